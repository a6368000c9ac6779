"""Several files of one run as one: by time, or else by message id. A file is open only while it is due."""

from collections.abc import Callable, Iterator, Sequence
from heapq import heappop, heappush
from typing import NamedTuple

from sidecar import limits
from sidecar.capture.coverage import LINES, Coverage
from sidecar.capture.messages import Ended, Received, Refused, Row, moved
from sidecar.events import NODE
from sidecar.indexer import wire

_Key = tuple[float, int]


class Start(NamedTuple):
    """Of a message, what decides its turn."""

    time: float | None
    connection: str
    id: int

    @classmethod
    def of(cls, row: Received) -> "Start":
        return cls(row.time, wire.text(row.frame, "connection_id")[:200], wire.message_id(row.frame) or 0)


class Part(NamedTuple):
    start: Start
    open: Callable[[], Iterator[Row]]


def rows(parts: Sequence[Part], coverage: Coverage) -> Iterator[Row]:
    """Raises Refused. Ties go to the earlier file, so files with neither times nor ids follow one another."""
    timed = [name for name, part in zip(coverage.files, parts, strict=True) if part.start.time is not None]
    if 0 < len(timed) < len(parts):
        untimed = next(name for name in coverage.files if name not in timed)
        raise Refused(
            f"{timed[0]} has times and {untimed} has none, so they cannot be merged. Replay them one at a time"
        )
    connections: dict[str, int] = {}

    def key(start: Start, before: _Key) -> _Key:
        if timed:
            return before[0] if start.time is None else start.time, start.id
        if len(connections) >= limits.REPLAYED_FILES:
            return before
        return connections.setdefault(start.connection, len(connections)), start.id

    due: list[tuple[_Key, int, Row | None]] = sorted(
        (key(each.start, (0, 0)), at, None) for at, each in enumerate(parts)
    )
    reading: dict[int, Iterator[Row]] = {}
    node_part = None
    while due:
        turn, at, row = heappop(due)
        if row is None:
            if len(reading) >= limits.OPEN_FILES:
                raise Refused(f"more than {limits.OPEN_FILES} of the files cover one moment. Replay fewer files")
            reading[at] = parts[at].open()
        else:
            if isinstance(row, Received) and row.source == NODE:
                node_part = node_part if node_part in reading else at
                if node_part != at:  # two subscriptions at once: the snapshot of one would empty the other's books
                    row.server = coverage.files[at]
            yield moved(row, at * LINES)
        if (row := next(reading[at], None)) is None:
            del reading[at]
            yield Ended(at * LINES)
        else:
            heappush(due, (key(Start.of(row), turn) if isinstance(row, Received) else turn, at, row))
