"""Making outside text safe to show, and text files readable however they were saved."""

import codecs
import difflib
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from sidecar.limits import LAST_TIMESTAMP

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def printable(text: str, limit: int = 300) -> str:
    """One bounded line, with control characters spelled out so that they cannot steer a terminal."""
    if len(text) > limit:
        text = text[:limit] + "..."
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def redact(text: str, secrets: Iterable[str]) -> str:
    for secret in secrets:
        text = text.replace(secret, "[redacted]")
    return text


def suggestion(wrong: str, right: Iterable[str]) -> str:
    """A sentence naming the nearest right word, with a leading space; nothing if none is near."""
    by_lower = {word.lower(): word for word in right}
    wrong = wrong.lower()
    near = [word for word in by_lower if word.startswith(wrong + "-")] or difflib.get_close_matches(wrong, by_lower, 1)
    return f" Did you mean {by_lower[near[0]]}?" if near else ""


def encoding_of(head: bytes) -> str:
    """The encoding of a file whose text starts with ASCII, from its first four bytes."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = [byte == 0 for byte in head[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    if zeros == [True, False, True, False]:
        return "utf-16-be"
    return "utf-8-sig"


def iso_time(timestamp: float) -> str:
    moment = _EPOCH + timedelta(seconds=round(min(max(timestamp, 0), LAST_TIMESTAMP), 3))
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
