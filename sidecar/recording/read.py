"""Recognising a recording by its contents, and reading it as events."""

import io
import json
from collections.abc import Iterator
from dataclasses import dataclass, field

from sidecar import limits
from sidecar.capture import messages, scan
from sidecar.capture.coverage import Coverage
from sidecar.capture.streams import Streams
from sidecar.capture.ticks import Ticker
from sidecar.events import INDEXER, NODE, Message, Rules
from sidecar.recording import format
from sidecar.recording.format import Header, Record, RecordingError
from sidecar.recording.stream import ByteStream, CutShort, unpacked
from sidecar.text import encoding_of

_MILLISECONDS = range(1_500_000_000_000, 4_200_000_000_000)  # 2017 to 2103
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
    header: Header | None = None  # of one of our own
    coverage: Coverage = field(default_factory=Coverage)  # of anybody else's


def open_recording(file: io.BufferedIOBase) -> Recording:
    stream = unpacked(file)
    head = stream.peek(64)
    if not head:
        raise RecordingError("it is empty, or was cut short before its first message")
    if head.startswith(format.MAGIC):
        return _own(stream)
    coverage = Coverage("message")
    if int.from_bytes(head[:6]) in _MILLISECONDS and len(head) >= 10:
        records = _timed_frames(stream, coverage)
        return Recording("node messages with receive times", [NODE], records, timed=True, coverage=coverage)
    if (
        len(head) > 4
        and int.from_bytes(head[:4]) <= limits.FRAME_BYTES
        and (head[4] in b"\x0a\x10\x18" or not any(head[:4]))
    ):
        records = _untimed_frames(stream, coverage)
        return Recording("node messages without times", [NODE], records, timed=False, coverage=coverage)
    for magic, name in _ARCHIVES.items():
        if head.startswith(magic):
            raise RecordingError(f"it is a {name} archive. Unpack it first: only gzip is read directly")
    return _log(stream, encoding_of(head))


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
    return Recording(
        description, header.sources, _own_frames(stream, header), timed=True, rules=header.rules, header=header
    )


def _frames_left(stream: ByteStream) -> bool:
    if stream.peek(1):
        return True
    if stream.cut:
        raise CutShort
    return False


def _own_frames(stream: ByteStream, header: Header) -> Records:
    most = max(limits.FRAME_BYTES, limits.node_bounds(min(header.rules.max_orders or 0, 10**7)).message_bytes)
    while _frames_left(stream):
        kind, connection, now, length = format.FRAME.unpack(stream.take(format.FRAME.size))
        try:
            if not 0 <= now < 1e12:
                raise ValueError("it has no sensible time")
            record = format.decode(kind, connection, stream.take(length, most))
        except ValueError as error:
            raise RecordingError(f"a frame is damaged: {error}") from error
        yield now, record


def _timed_frames(stream: ByteStream, coverage: Coverage) -> Records:
    ticker = Ticker()
    while _frames_left(stream):
        coverage.line += 1
        prefix = stream.take(10)
        if int.from_bytes(prefix[:6]) not in _MILLISECONDS:
            raise RecordingError(f"frame {coverage.line} has no sensible time: the file is damaged")
        data = stream.take(int.from_bytes(prefix[6:]))
        yield from ticker.until(int.from_bytes(prefix[:6]) / 1000)
        yield ticker.now, Message(NODE, 0, data)


def _untimed_frames(stream: ByteStream, coverage: Coverage) -> Records:
    while _frames_left(stream):
        coverage.line += 1
        yield 0.0, Message(NODE, 0, stream.take(int.from_bytes(stream.take(4))))


def _log(stream: ByteStream, encoding: str) -> Recording:
    text = io.TextIOWrapper(io.BufferedReader(stream), encoding, errors="replace")
    coverage, damage = Coverage(), list[RecordingError]()

    def rows() -> Iterator[messages.Row]:
        """The reader is ahead of the replay, which must still get all that came before any damage."""
        found = scan.Scanner(messages.is_whole).scan(iter(lambda: text.readline(scan.PIECE), ""))
        try:
            yield from messages.rows(found, coverage.skipped)
        except messages.Refused as error:
            raise RecordingError(str(error)) from None
        except (RecordingError, UnicodeError) as error:
            damage.append(RecordingError(f"{error}"))

    def records() -> Records:
        yield from streams.events()
        if damage:
            raise RecordingError(f"past line {coverage.line}, {damage[0]}")
        if stream.cut or coverage.cut_at:
            raise CutShort

    streams = Streams(rows(), coverage)
    if not streams.sources:
        cause = (
            next(map(str, damage), None) or "its format is unknown: it holds no whole message of a node or an Indexer"
        )
        raise RecordingError(
            f"{cause}. Replay reads its own recordings, node messages framed by length "
            f"(at most {limits.FRAME_BYTES // limits.MIB} MiB each), and logs of JSON messages"
        )
    whose = " and ".join({NODE: "node", INDEXER: "Indexer"}[source] for source in streams.sources)
    description = f"a JSON log of {whose} messages, {'with' if streams.timed else 'without'} times"
    return Recording(
        description, streams.sources, records(), streams.timed, None, streams.partial_snapshots, coverage=coverage
    )
