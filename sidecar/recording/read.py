"""Reading one of our own recordings, or any number of other programs' logs, as events."""

import io
import json
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial

from sidecar import limits
from sidecar.capture import merge
from sidecar.capture.coverage import Coverage
from sidecar.capture.messages import ELIDED, Received, Refused, Row
from sidecar.capture.scan import Broken
from sidecar.capture.streams import Streams
from sidecar.clock import EPSILON
from sidecar.events import INDEXER, NODE, Rules
from sidecar.recording import files, format, logs
from sidecar.recording.files import File
from sidecar.recording.format import Header, Record, RecordingError
from sidecar.recording.stream import ByteStream, CutShort, unpacked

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
    return open_files(files.given(file))


def is_own(file: File) -> bool:
    try:
        with file.open() as opened:
            return unpacked(opened).peek(len(format.MAGIC)) == format.MAGIC
    except (OSError, RecordingError):
        return False  # reading it will say why


def open_files(
    given: Sequence[File], stall_after: float = Rules().stall_after, is_wanted: Callable[[str], bool] | None = None
) -> Recording:
    """Several must be logs of one run. A log's Indexer markets are left out unless `is_wanted`."""
    if len(given) > 1:
        coverage = Coverage()
        kind, rows = _merged(given, coverage)
    else:
        with ExitStack() as stack:
            stream = unpacked(stack.enter_context(given[0].open()))
            if not (head := stream.peek(len(format.MAGIC))):
                stream.check()
                raise RecordingError("it is empty, or was cut short before its first message")
            if head == format.MAGIC:
                return _own(stream, stack)
            kind = logs.recognise(stream)
            coverage = Coverage(kind.unit)
            rows = _until_damage(logs.rows(stream, kind, coverage.skipped), coverage, "", stack.pop_all())
    try:
        streams = Streams(rows, coverage, stall_after, is_wanted)
    except Refused as error:
        raise RecordingError(str(error)) from None
    if not streams.sources:
        raise RecordingError(_nothing_in_it(coverage, streams._first_broken))
    whose = " and ".join({NODE: "node", INDEXER: "Indexer"}[source] for source in streams.sources)
    description = kind.description.format(whose=whose, timed="with" if streams.timed else "without")
    description += f", in {len(coverage.files):,} files" * (len(coverage.files) > 1)
    records = _events(streams, coverage)
    return Recording(
        description, streams.sources, records, streams.timed, None, streams.partial_snapshots, coverage=coverage
    )


def _nothing_in_it(coverage: Coverage, broken: Broken | None = None) -> str:
    if coverage.damage or coverage.skipped["elided"]:
        return coverage.damage or ELIDED
    if broken:
        return f"it holds no whole message, and {coverage.place(broken.line)} cannot be read: {broken.why}"
    return (
        "its format is unknown, and replay found no whole message from a node or an Indexer in it. Replay reads the "
        "sidecar's own recordings, logs and CSV files of JSON messages, Tardis's normalised books, and node messages "
        f"of up to {limits.FRAME_BYTES // limits.MIB} MiB that each follow their length"
    )


def _events(streams: Streams, coverage: Coverage) -> Records:
    try:
        yield from streams.events()
    except Refused as error:
        raise RecordingError(str(error)) from None
    if coverage.damage:
        raise RecordingError(coverage.damage)
    if coverage.cut_at:
        raise CutShort


def _until_damage(rows: Iterator[Row], coverage: Coverage, name: str, stack: ExitStack) -> Generator[Row, None, None]:
    """The reader is ahead of the replay, which must still get all that came before any damage."""
    line = 0
    with stack:
        try:
            for row in rows:
                line = row.line
                yield row
        except RecordingError as error:
            where = [f"in {name}"] if name else []
            if line and "line " not in str(error):
                where.append(f"after {coverage.unit} {line}")
            coverage.damage = coverage.damage or ", ".join([*where, str(error)])


def _read(file: File, coverage: Coverage, skipped: Counter[str]) -> tuple[logs.Kind, Generator[Row, None, None]]:
    with ExitStack() as stack:
        try:
            stream = unpacked(stack.enter_context(file.open()))
            if stream.peek(len(format.MAGIC)) == format.MAGIC:
                raise RecordingError(
                    "it is one of the sidecar's own recordings, which cannot be merged with other files"
                )
            kind = logs.recognise(stream)
        except (OSError, RecordingError) as error:
            raise RecordingError(f"{file.name}: {getattr(error, 'strerror', None) or error}") from error
        return kind, _until_damage(logs.rows(stream, kind, skipped), coverage, file.name, stack.pop_all())


def _merged(given: Sequence[File], coverage: Coverage) -> tuple[logs.Kind, Iterator[Row]]:
    """A look at the first message of each says when it is due to be opened."""
    parts, kinds = [], []
    for file in given:
        trial = Coverage()
        kind, rows = _read(file, trial, trial.skipped)
        try:
            with closing(rows):
                first = next((row for row in rows if isinstance(row, Received)), None)
        except Refused as error:
            raise RecordingError(f"{file.name}: {error}") from None
        if first is not None:
            kinds.append(kind)
            coverage.files.append(file.name)
            parts.append(merge.Part(merge.Start.of(first), partial(_rows_of, file, coverage)))
        elif trial.damage or trial.skipped["elided"] or (file.was_named and file.size):
            raise RecordingError(_nothing_in_it(trial) if trial.damage else f"{file.name}: {_nothing_in_it(trial)}")
        else:
            coverage.passed_over.append(file.name)
    if not parts:
        raise RecordingError(_nothing_in_it(coverage))
    coverage.unit = kinds[0].unit
    return kinds[0], merge.rows(parts, coverage)


def _rows_of(file: File, coverage: Coverage) -> Iterator[Row]:
    return _read(file, coverage, coverage.skipped)[1]


def _own(stream: ByteStream, stack: ExitStack) -> Recording:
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
    if (
        not isinstance(header, Header)
        or not header.sources
        or not set(header.sources) <= {NODE, INDEXER}
        or not header.rules.stall_after > EPSILON
    ):
        raise RecordingError("its header is damaged")
    description, records = (
        f"book-sidecar recording, format {header.version}",
        _own_frames(stream, header, stack.pop_all()),
    )
    return Recording(description, header.sources, records, timed=True, rules=header.rules, header=header)


def _own_frames(stream: ByteStream, header: Header, stack: ExitStack) -> Records:
    most = max(limits.FRAME_BYTES, limits.node_bounds(min(header.rules.max_orders or 0, 10**7)).message_bytes)
    with stack:
        try:
            while stream.has_more():
                kind, connection, now, length = format.FRAME.unpack(stream.take(format.FRAME.size))
                if not 0 <= now < 1e12:
                    raise ValueError("it has no sensible time")
                yield now, format.decode(kind, connection, stream.take(length, most))
        except ValueError as error:
            raise RecordingError(f"a frame is damaged: {error}") from error
        except CutShort:
            if stream.go_on():
                raise RecordingError("it breaks off, and something else was appended to it") from None
            raise
