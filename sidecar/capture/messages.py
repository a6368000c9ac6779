"""From the values in a log to the sources' messages, and the rows that say a connection broke."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from sidecar.capture import scan, times
from sidecar.capture._wrappings import EXPORT_ALL
from sidecar.events import INDEXER, NODE
from sidecar.indexer import wire
from sidecar.text import printable

_FROM_INDEXER = ("connected", "subscribed", "unsubscribed", "error", "pong", *wire.UPDATES)
_FROM_CLIENT = ("subscribe", "unsubscribe", "ping")
_INDEXER_KEYS = {"type", "connection_id", "message_id", "id", "channel", "version", "contents"}
_SERVER_KEYS = ("server_address", "server", "endpoint", "host", "node")
_TROUBLE = re.compile(r"error|exception|traceback|connect|closed|ended|subscrib|start|settings", re.IGNORECASE)
_TARDIS = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d+Z ")
_NESTING = 8

ELIDED = "Node.js printed [Object] in place of the price levels, so they are lost. Log JSON.stringify(message) instead"


class Refused(Exception):
    """The log is of something that replay cannot judge."""


@dataclass(slots=True)
class Received:
    line: int
    time: float | None
    source: str
    frame: dict[str, Any]
    server: str | None = None  # where an envelope names one
    data: bytes | None = None  # in place of the frame, for a node message that is not JSON


@dataclass(slots=True)
class Break:
    """A row that may mean that a connection ended. What follows it shows whether one did."""

    line: int
    sure: bool  # a row of data says so, and not just a word in a line of text


@dataclass(slots=True)
class Ended:
    """One of several files has no more."""

    line: int


Row = Received | Break | Ended | scan.Broken


def moved(row: Row, lines: int) -> Row:
    return row._replace(line=row.line + lines) if isinstance(row, scan.Broken) else replace(row, line=row.line + lines)


class _Inner(NamedTuple):
    """Something that a value holds, with what the envelopes around it say."""

    whose: str  # a source, "client", "break" for the logger's word of one, or "broken" for a message that is cut
    frame: dict[str, Any]
    time: float | times._TwoTimes | None
    server: str | None


def is_whole(value: Any) -> bool:
    return isinstance(value, dict) and next(_inside(value, None, None, 0), None) is not None


def rows(found: Iterable[scan.Found], skipped: Counter[str]) -> Iterator[Row]:
    """`skipped` counts what is left out, by what it is."""
    sifter = _Sifter(skipped)
    return (row for each in found for row in sifter.rows(each))


class _Sifter:
    """Turns what a scanner finds into rows, and counts what is no row."""

    def __init__(self, skipped: Counter[str]) -> None:
        self._skipped = skipped
        self._follows_a_stamp = False

    def rows(self, found: scan.Found, host_time: float | None = None, is_yearless: bool = False) -> Iterator[Row]:
        """The host's time is preferred to one in the program's prefix, unless only the program's has a year."""
        if isinstance(found, scan.Broken):
            yield found
        elif isinstance(found, scan.Text):
            self._skipped["other"] += bool(found.text.strip(" \t\ufeff\x1a"))
            # Tardis marks a disconnect by an empty line.
            if _TROUBLE.search(found.text) or (self._follows_a_stamp and not found.text):
                yield Break(found.line, sure=not found.text)
        else:
            self._follows_a_stamp = host_time is not None or bool(_TARDIS.fullmatch(found.prefix))
            own = times.in_text(found.prefix) if found.prefix else None
            is_own_better = host_time is None or (is_yearless and own is not None and own >= times.DAY)
            yield from self._of_value(found, own if is_own_better else host_time)

    def _of_value(self, found: scan.Value, time: float | None) -> Iterator[Row]:
        _refuse_journal_in_pieces(found)
        inner = None
        for inner in _inside(found.value, time, None, 0):
            if inner.whose == "client":
                self._skipped["sent"] += 1
            elif inner.whose == "break":
                self._skipped["other"] += 1
                yield Break(found.line, sure=True)
            elif inner.whose == "broken":
                yield scan.Broken(found.line, inner.frame["why"])
            else:
                _refuse_others(inner.frame, found.line)
                if isinstance(inner.time, times._TwoTimes):
                    one, other = (printable(key, 40) for key in inner.time)
                    raise Refused(
                        f"line {found.line} has two times that disagree, '{one}' and '{other}', and replay cannot tell "
                        "which is when the message came. Remove the other, or name the right one received_at"
                    )
                yield Received(found.line, inner.time, inner.whose, inner.frame, inner.server)
        if inner is None:
            self._skipped["other"] += 1
            if _TROUBLE.search(found.prefix):
                yield Break(found.line, sure=False)


def _refuse_journal_in_pieces(found: scan.Value) -> None:
    """A journal's entries get here only in a format such as json-pretty, where they pass for plain envelopes."""
    row = found.value
    if isinstance(row, dict) and "__CURSOR" in row and (row.get("MESSAGE", "") is None or "_LINE_BREAK" in row):
        raise Refused(f"the journal entry at line {found.line} is not whole. {EXPORT_ALL}")


def _refuse_others(frame: dict[str, Any], line: int) -> None:
    if (channel := wire.text(frame, "channel")).startswith("v3_"):
        raise Refused(f"line {line} is of dYdX v3 (channel {printable(channel, 40)}), and replay reads only v4")
    if is_normalised(frame) and (exchange := wire.text(frame, "exchange")) not in ("", "dydx-v4"):
        raise Refused(f"line {line} comes from the exchange {printable(exchange, 40)}, and replay reads only dydx-v4")


def is_normalised(frame: dict[str, Any]) -> bool:
    """A change of a book in Tardis's own form, which has neither connections nor message ids."""
    return frame.get("type") == "book_change"


def _inside(value: Any, time: float | times._TwoTimes | None, server: str | None, depth: int) -> Iterator[_Inner]:
    if isinstance(value, str) and value[:40].lstrip().startswith(("{", "[")):
        value = scan.parse(value) or value
    if depth > _NESTING:
        return
    if isinstance(value, str) and not depth:
        yield from _after_words(value, time, server, depth)
    elif isinstance(value, list):
        for item in value:
            yield from _inside(item, time, server, depth + 1)
    elif isinstance(value, dict):
        own = None if value.keys() <= _INDEXER_KEYS else times._in_keys(value)
        if time is None or isinstance(own, float):  # a time from outside settles a doubt between two keys
            time = own
        kind = wire.text(value, "type")
        if is_normalised(value):
            yield _Inner(INDEXER, value, time, server)
            return
        if "contents" not in value and "updates" not in value:
            server = next((value[key] for key in _SERVER_KEYS if isinstance(value.get(key), str)), server)
            inside = (found for item in value.values() for found in _inside(item, time, server, depth + 1))
            if first := next(inside, None):
                yield first
                yield from inside
                return
        if kind in _FROM_CLIENT or "clob_pair_id" in value or isinstance(value.get("clobPairId"), list):
            yield _Inner("client", value, time, server)
        elif kind in _FROM_INDEXER or (kind and ("message_id" in value or "channel" in value)):
            yield _Inner(INDEXER, value, time, server)
        elif "updates" in value:
            yield _Inner(NODE, value, time, server)
        elif depth < 2 and _says_break(value):
            yield _Inner("break", value, time, server)
        else:
            for text in value.values():
                if isinstance(text, str) and (found := list(_after_words(text, time, server, depth))):
                    yield from found
                    return


def _after_words(text: str, time: float | times._TwoTimes | None, server: str | None, depth: int) -> Iterator[_Inner]:
    """Looks in a string such as `recv: {...}`. It is the last resort, as a logger may also quote a message so."""
    found = scan._after_words(text)
    if isinstance(found, scan.Broken):
        yield _Inner("broken", {"why": found.why}, None, None)
    elif found is not None:
        yield from _inside(found.value, times.in_text(found.prefix) if time is None else time, server, depth + 1)


def _says_break(row: dict[str, Any]) -> bool:
    if any(row.get(key) for key in ("error", "err", "exception")):
        return True
    said = " ".join(wire.text(row, key)[:100] for key in ("type", "event", "level", "levelname", "status"))
    return bool(re.search("error|disconnect|reconnect|close", said, re.IGNORECASE))
