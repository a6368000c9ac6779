"""The recording format. docs/recordings.md specifies it; released versions must stay readable."""

import struct
import zlib
from dataclasses import dataclass
from typing import Any

from sidecar import events, typed_json
from sidecar.events import INDEXER, NODE, Event, Message, Rules, Tick
from sidecar.recording.states import BookState, SourceState

MAGIC = b"BOOKSIDECAR\n"
VERSION = 4
SUFFIX = ".rec.gz"
FRAME = struct.Struct(">BHdI")  # kind, connection, engine time, payload length
_WALL = struct.Struct(">d")


class RecordingError(Exception):
    """A recording cannot be read or written; the message names the cause."""


@dataclass(slots=True)
class Header:
    version: int
    sidecar: str
    sources: list[str]
    rules: Rules
    simulated: bool = False
    incident: str | None = None  # the id of the one that a flight recording was saved for


Record = Event | Header | SourceState | BookState

_MESSAGE_KINDS = {NODE: 1, INDEXER: 2}
_TICK = 3
_JSON_KINDS: dict[type[Any], int] = {
    Header: 0,
    events.Markets: 4,
    events.Opened: 5,
    events.Closed: 6,
    events.Retired: 7,
    events.Unsubscribed: 8,
    events.Block: 9,
    events.Stopped: 10,
    SourceState: 11,
    BookState: 12,
    events.OrderAnswer: 13,
    events.BookAnswer: 14,
    events.NodeInfo: 15,
}
_SOURCES = {kind: source for source, kind in _MESSAGE_KINDS.items()}
_CLASSES = {kind: cls for cls, kind in _JSON_KINDS.items()}


def head(now: float, message: Message) -> bytes:
    """What stands before a message's own bytes."""
    return FRAME.pack(_MESSAGE_KINDS[message.source], message.connection, now, len(message.data))


def encode(now: float, record: Record) -> bytes:
    if type(record) is Message:
        return head(now, record) + record.data
    if type(record) is Tick:
        return FRAME.pack(_TICK, 0, now, _WALL.size) + _WALL.pack(record.wall)
    payload = typed_json.dumps(record)
    return FRAME.pack(_JSON_KINDS[type(record)], 0, now, len(payload)) + payload


def decode(kind: int, connection: int, payload: bytes) -> Record:
    """Raises ValueError."""
    if kind in _SOURCES:
        return Message(_SOURCES[kind], connection, payload)
    if kind == _TICK:
        if len(payload) != _WALL.size or not 0 <= (wall := _WALL.unpack(payload)[0]) < 1e12:
            raise ValueError("a tick has no sensible time")
        return Tick(wall)
    if kind not in _CLASSES:
        raise ValueError(f"unknown frame kind {kind}")
    record: Record = typed_json.loads(_CLASSES[kind], payload)
    return record


def compressor() -> "zlib._Compress":
    """One gzip member. The fastest level already takes most of what there is to take."""
    return zlib.compressobj(1, zlib.DEFLATED, zlib.MAX_WBITS | 16)
