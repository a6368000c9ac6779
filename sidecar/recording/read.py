"""Recognising a recording by its contents, and reading it as events."""

import io
import json
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from sidecar import limits
from sidecar.events import INDEXER, NODE, Message, Rules, Tick
from sidecar.limits import Undecodable
from sidecar.recording import format, protobuf_json
from sidecar.recording.format import Header, Record, RecordingError
from sidecar.recording.stream import ByteStream, CutShort, unpacked
from sidecar.text import encoding_of

_MILLISECONDS = range(1_500_000_000_000, 4_200_000_000_000)  # 2017 to 2103
_TICK_EVERY = 0.5
_TICKS_PER_GAP = 1000
_LINES_TO_TELL = 20
_NOT_MESSAGES = ("#", "//", "```")  # comments, and the fence of a paste
_NOT_PROTOBUF = b"\xff"  # stands in for a line that cannot be converted, so that the engine distrusts its books
_ARCHIVES = {b"PK\x03\x04": "zip", b"\x28\xb5\x2f\xfd": "zstd", b"\xfd7zX": "xz", b"BZh": "bzip2"}

Records = Iterator[tuple[float, Record]]


@dataclass
class Recording:
    description: str
    sources: list[str]
    records: Records  # raises CutShort at a cut, and RecordingError at damage
    timed: bool
    rules: Rules | None = None
    partial_snapshots: bool = False
    first_bad_line: str | None = None


def open_recording(file: io.BufferedIOBase) -> Recording:
    stream = unpacked(file)
    head = stream.peek(64)
    if not head:
        raise RecordingError("it is empty, or was cut short before its first message")
    if head.startswith(format.MAGIC):
        return _own(stream)
    if int.from_bytes(head[:6]) in _MILLISECONDS and len(head) >= 10:
        return Recording("node messages with receive times", [NODE], _timed_frames(stream), timed=True)
    encoding = encoding_of(head)
    start = head.decode(encoding, errors="ignore").lstrip()
    if start[:1] == "[":
        raise RecordingError("it is one JSON array. Put one message on each line, for instance with: jq -c '.[]'")
    if start.startswith(("{", ">", *_NOT_MESSAGES)) or (not start and head.strip(b"\0")):
        return _json_lines(stream, encoding)
    if (
        len(head) > 4
        and int.from_bytes(head[:4]) <= limits.FRAME_BYTES
        and (head[4] in b"\x0a\x10\x18" or not any(head[:4]))
    ):
        return Recording("node messages without times", [NODE], _untimed_frames(stream), timed=False)
    for magic, name in _ARCHIVES.items():
        if head.startswith(magic):
            raise RecordingError(f"it is a {name} archive. Unpack it first: only gzip is read directly")
    raise RecordingError(
        "its format is unknown. Replay reads its own recordings, node messages framed by length "
        f"(at most {limits.FRAME_BYTES // limits.MIB} MiB each), and one JSON message a line"
    )


def _own(stream: ByteStream) -> Recording:
    stream.take(len(format.MAGIC))
    try:
        kind, _, _, length = format.FRAME.unpack(stream.take(format.FRAME.size))
        payload = stream.take(length)
        version = json.loads(payload)["version"]
        if isinstance(version, int) and version > format.VERSION:
            raise RecordingError(f"it has format version {version}, newer than {format.VERSION}. Upgrade book-sidecar")
        header = format.decode(kind, 0, payload)
    except (CutShort, ValueError, LookupError, TypeError, RecursionError):
        raise RecordingError("its header is cut short or damaged") from None
    if not isinstance(header, Header) or not header.sources or not set(header.sources) <= {NODE, INDEXER}:
        raise RecordingError("its header is damaged")
    description = f"book-sidecar recording, format {header.version}"
    return Recording(description, header.sources, _own_frames(stream), timed=True, rules=header.rules)


def _frames_left(stream: ByteStream) -> bool:
    if stream.peek(1):
        return True
    if stream.cut:
        raise CutShort
    return False


def _own_frames(stream: ByteStream) -> Records:
    while _frames_left(stream):
        kind, connection, now, length = format.FRAME.unpack(stream.take(format.FRAME.size))
        try:
            if not 0 <= now < 1e12:
                raise ValueError("it has no sensible time")
            record = format.decode(kind, connection, stream.take(length))
        except ValueError as error:
            raise RecordingError(f"a frame is damaged: {error}") from error
        yield now, record


def _timed_frames(stream: ByteStream) -> Records:
    first = int.from_bytes(stream.peek(6))
    now = ticked = 0.0
    yield now, Tick(first / 1000)
    while _frames_left(stream):
        prefix = stream.take(10)
        if int.from_bytes(prefix[:6]) not in _MILLISECONDS:
            raise RecordingError("a frame has no sensible time: the file is damaged")
        data = stream.take(int.from_bytes(prefix[6:]))
        now = max(now, (int.from_bytes(prefix[:6]) - first) / 1000)
        for _ in range(min(int((now - ticked) / _TICK_EVERY), _TICKS_PER_GAP)):
            ticked += _TICK_EVERY
            yield min(ticked, now), Tick(first / 1000 + min(ticked, now))
        ticked = max(ticked, now - _TICK_EVERY)
        yield now, Message(NODE, 0, data)


def _untimed_frames(stream: ByteStream) -> Records:
    while _frames_left(stream):
        yield 0.0, Message(NODE, 0, stream.take(int.from_bytes(stream.take(4))))


def _lines(stream: ByteStream, encoding: str) -> Iterator[tuple[int, str]]:
    text = io.TextIOWrapper(io.BufferedReader(stream), encoding, errors="replace")
    for number, line in enumerate(iter(lambda: text.readline(limits.FRAME_BYTES + 1), ""), 1):
        if len(line) > limits.FRAME_BYTES:
            raise RecordingError(f"line {number} is longer than {limits.FRAME_BYTES // limits.MIB} MiB")
        message = line.strip().strip("\ufeff\x1a").removeprefix(">").strip(" ,")  # the example client prints "> {...}"
        if message and not message.startswith(_NOT_MESSAGES):
            if not line.endswith("\n") and _object(message) is None:
                raise CutShort
            yield number, message
    if stream.cut:
        raise CutShort


def _object(line: str) -> dict[str, Any] | None:
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def _json_lines(stream: ByteStream, encoding: str) -> Recording:
    lines, seen = _lines(stream, encoding), []
    try:
        for number, line in islice(lines, _LINES_TO_TELL):
            seen.append((number, line))
            first = _object(line) or {}
            if "type" in first:
                records = ((0.0, Message(INDEXER, 0, line.encode())) for _, line in chain(seen, lines))
                return Recording("Indexer messages, one JSON a line", [INDEXER], records, timed=False)
            if "updates" in first:
                recording = Recording("node messages, one protobuf JSON a line", [NODE], iter(()), timed=False)
                recording.partial_snapshots = protobuf_json.has_partial_snapshots(first)
                recording.records = _node_lines(chain(seen, lines), recording)
                return recording
    except CutShort:
        pass
    raise RecordingError(
        "no line at its start is a whole node or Indexer message. If it is indented JSON, "
        "put one message on each line, for instance with: jq -c ."
    )


def _node_lines(lines: Iterator[tuple[int, str]], recording: Recording) -> Records:
    for number, line in lines:
        try:
            message = _object(line)
            if message is None:
                raise Undecodable("it is not a JSON object")
            data = protobuf_json.to_wire(message)
        except Undecodable as error:
            recording.first_bad_line = recording.first_bad_line or f"line {number} is not a node message: {error}"
            data = _NOT_PROTOBUF
        yield 0.0, Message(NODE, 0, data)
