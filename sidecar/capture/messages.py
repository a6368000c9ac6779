"""From the values in a log to the sources' messages, and the rows that say a connection broke."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from sidecar.capture import scan, times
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

ELIDED = "Node.js has printed [Object] in place of its levels, so they are lost. Log JSON.stringify(message) instead"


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


def is_whole(value: Any) -> bool:
    return isinstance(value, dict) and next(_unwrap(value, None, None, 0), None) is not None


def rows(found: Iterable[scan.Found], skipped: Counter[str]) -> Iterator[Row]:
    """`skipped` counts what is left out, by what it is."""
    tardis = False
    for each in found:
        if isinstance(each, scan.Broken):
            yield each
        elif isinstance(each, scan.Text):
            if each.text.strip(" \t\ufeff\x1a"):
                skipped["other"] += 1
            if _TROUBLE.search(each.text) or (tardis and not each.text):  # Tardis marks a disconnect by an empty line
                yield Break(each.line, sure=not each.text)
        else:
            tardis, nothing = bool(_TARDIS.fullmatch(each.prefix)), True
            for source, frame, time, server in _unwrap(each.value, times.in_text(each.prefix), None, 0):
                nothing = False
                if source == "client":
                    skipped["sent"] += 1
                elif source == "break":
                    skipped["other"] += 1
                    yield Break(each.line, sure=True)
                else:
                    _refuse_others(frame, each.line)
                    yield Received(each.line, time, source, frame, server)
            if nothing:
                skipped["other"] += 1
                if _TROUBLE.search(each.prefix):
                    yield Break(each.line, sure=False)


def _refuse_others(frame: dict[str, Any], line: int) -> None:
    if (channel := wire.text(frame, "channel")).startswith("v3_"):
        raise Refused(f"line {line} is of dYdX v3 (channel {printable(channel, 40)}), and replay reads only v4")
    if is_normalised(frame) and (exchange := wire.text(frame, "exchange")) not in ("", "dydx-v4"):
        raise Refused(f"line {line} is of the exchange {printable(exchange, 40)}, and replay reads only dydx-v4")


def is_normalised(frame: dict[str, Any]) -> bool:
    """A change of a book in Tardis's own form, which has neither connections nor message ids."""
    return frame.get("type") == "book_change"


def _unwrap(
    value: Any, time: float | None, server: str | None, depth: int
) -> Iterator[tuple[str, dict[str, Any], float | None, str | None]]:
    """Whose each message is (a source's, the client's, or the logger's word of a break), with its time and server."""
    if isinstance(value, str) and value[:40].lstrip().startswith(("{", "[")):
        value = scan.parse(value)
    if depth > _NESTING:
        return
    if isinstance(value, list):
        for item in value:
            yield from _unwrap(item, time, server, depth + 1)
    elif isinstance(value, dict):
        own = None if value.keys() <= _INDEXER_KEYS else times.in_keys(value)
        time = time if own is None else own
        kind = wire.text(value, "type")
        if is_normalised(value):
            yield INDEXER, value, time, server
            return
        if "contents" not in value and "updates" not in value:
            server = next((value[key] for key in _SERVER_KEYS if isinstance(value.get(key), str)), server)
            inside = (found for item in value.values() for found in _unwrap(item, time, server, depth + 1))
            if first := next(inside, None):
                yield first
                yield from inside
                return
        if kind in _FROM_CLIENT or "clob_pair_id" in value or isinstance(value.get("clobPairId"), list):
            yield "client", value, time, server
        elif kind in _FROM_INDEXER or (kind and ("message_id" in value or "channel" in value)):
            yield INDEXER, value, time, server
        elif "updates" in value:
            yield NODE, value, time, server
        elif depth < 2 and _says_break(value):
            yield "break", value, time, server


def _says_break(row: dict[str, Any]) -> bool:
    if any(row.get(key) for key in ("error", "err", "exception")):
        return True
    said = " ".join(wire.text(row, key)[:100] for key in ("type", "event", "level", "levelname", "status"))
    return bool(re.search("error|disconnect|reconnect|close", said, re.IGNORECASE))
