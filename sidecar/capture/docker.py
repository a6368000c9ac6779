"""A container's log. Docker and the kubelet stamp each line with a time, and split a long one every 16 KiB."""

import json
import re
from collections.abc import Callable, Iterator
from functools import partial

from sidecar.capture import messages, scan

_SPLIT = 1 << 14
_TIME = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{1,9}(?:Z|[+-]\d\d:\d\d)"
_STAMP = re.compile(rf"({_TIME}) (?:std(?:out|err) ([PF]) )?", re.ASCII)
_JSON_FILE = re.compile(r'\s*\{\s*"log":\s*".*?"\s*,\s*"(?:stream|time)"|\s*\{\s*"log":\s*"[^\n]*$')

_Unstamp = Callable[[str], tuple[str, str, str]]  # to the time, the text and which output it is of


def reader(head: str) -> Callable[[Iterator[str]], Iterator[scan.Found]] | None:
    """For a file that begins so, if it is such a log."""
    if _JSON_FILE.match(head):
        return partial(_values, _of_json_file)
    return partial(_values, _of_stamped_line) if _STAMP.match(head) else None


def _of_json_file(piece: str) -> tuple[str, str, str]:
    try:
        row = json.loads(piece)
        return str(row.get("time", ""))[:40], row["log"] + "", str(row.get("stream"))
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return "", piece, ""


def _of_stamped_line(piece: str) -> tuple[str, str, str]:
    stamp = _STAMP.match(piece)
    text = piece[stamp.end() :] if stamp else piece
    if len(piece.encode(errors="replace")) > _SPLIT:  # `docker logs -t` leaves each part's stamp in the line
        text = _STAMP.sub("", text)
    if stamp and stamp[2] == "P":
        text = text.removesuffix("\n")
    return stamp[1] if stamp else "", text, ""


def _values(unstamp: _Unstamp, pieces: Iterator[str]) -> Iterator[scan.Found]:
    """The scanner gets what the program wrote. What it finds is then given its line's number and stamp."""
    line, stamp, was_stamped = 0, "", False

    def written() -> Iterator[str]:
        nonlocal line, stamp, was_stamped
        parts: list[str] = []
        size, output, at_start = 0, "", True
        for piece in pieces:
            line, at_start = line + at_start, piece.endswith("\n")
            time, text, its_output = unstamp(piece)
            if parts and its_output != output:
                continue  # a notice on the other output, in the middle of a message
            parts.append(text)
            was_stamped = bool(time)
            stamp, size, output = time or stamp, size + len(text), its_output
            if text.endswith("\n") or size >= scan.PIECE:
                yield "".join(parts)
                parts, size = [], 0
        if parts:
            yield "".join(parts)

    for found in scan.Scanner(messages.is_whole).scan(written()):
        found = found._replace(line=line)
        if isinstance(found, scan.Value):
            yield found._replace(prefix=f"{stamp} {found.prefix}")
        elif found != scan.Text(line, "") or not was_stamped:  # only a bare empty line is Tardis's disconnect
            yield found
