"""From a log's messages to the engine's events: which connection each is of, when it came, and where one broke.

A log does not say when a socket ended, so this looks ahead a bounded way to see which are heard from again.
"""

import json
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count, islice, pairwise

from sidecar import limits
from sidecar.capture import protobuf_json, scan, times
from sidecar.capture.coverage import Coverage
from sidecar.capture.messages import Break, Received, Row
from sidecar.capture.ticks import Ticker
from sidecar.events import INDEXER, NODE, Event, Message, Omitted, Opened, Retired
from sidecar.indexer import wire
from sidecar.limits import Undecodable
from sidecar.markets import is_ticker

LOOK_AHEAD, LOOK_AHEAD_BYTES = 20_000, 32 * limits.MIB
BEFORE_SNAPSHOT = 1_000  # messages; a node sends some hundreds before a new subscription's snapshot
_HABITUAL = 3  # gaps in the ids of one connection, which a websocket does not lose by accident
_UNREADABLE = b"\xff"  # stands in for a message that cannot be read, so that the engine distrusts its books

Timed = tuple[float, Event]


@dataclass(slots=True)
class _Message:
    """With no more of its JSON than is needed to place it."""

    line: int
    time: float | None
    source: str
    data: bytes
    key: str  # the Indexer's connection id, or the node's address
    kind: str = ""
    id: int | None = None
    market: str | None = None
    snapshot: bool = False


@dataclass
class _Socket:
    number: int
    filtered: bool
    last_id: int | None = None
    gaps: int = 0
    names: dict[str, str] = field(default_factory=dict)  # its markets, and the names that their books go by


class Streams:
    def __init__(self, rows: Iterator[Row], coverage: Coverage) -> None:
        self._rows, self._coverage = rows, coverage
        self._ahead: deque[_Message | Break | scan.Broken] = deque()
        self._bytes = 0
        self._coming: dict[tuple[str, str], deque[_Message]] = defaultdict(deque)  # the same, by source and key
        self._coming_books: Counter[tuple[str, str | None]] = Counter()  # and how many, by key and market
        self._coming_snapshots: deque[int] = deque()  # the node's, by their place among its messages
        self._node_read = self._node_passed = 0
        self._last_key = ""
        self._sockets: dict[str, _Socket] = {}
        self._ticker = Ticker()
        self.partial_snapshots = False
        self._fill()
        messages = [row for row in self._ahead if isinstance(row, _Message)]
        real = {row.source for row in messages if row.kind != "error"} or {row.source for row in messages}
        self.sources = [source for source in (NODE, INDEXER) if source in real]
        self._time = next((row.time for row in messages if row.time is not None), None)
        self.timed = self._time is not None
        self._node = next((row.key for row in messages if row.source == NODE), "")
        self._last_source = self.sources[0] if self.sources else NODE

    def events(self) -> Iterator[Timed]:
        while self._ahead:
            row = self._ahead[0]
            self._coverage.line = row.line
            if isinstance(row, _Message):
                yield from self._message(row)
            else:
                self._ahead.popleft()
                yield from self._break(row) if isinstance(row, Break) else self._broken(row)
            self._fill()

    def _fill(self) -> None:
        while len(self._ahead) < LOOK_AHEAD and (self._bytes < LOOK_AHEAD_BYTES or len(self._ahead) < 2):
            if (row := next(self._rows, None)) is None:
                return
            if not isinstance(row, Received):
                self._ahead.append(row)
                continue
            try:
                message = self._from_node(row) if row.source == NODE else self._from_indexer(row)
            except Undecodable as error:
                self._ahead.append(scan.Broken(row.line, str(error)))
                continue
            self._ahead.append(message)
            self._bytes += len(message.data)
            self._coming[message.source, message.key].append(message)
            self._coming_books[message.key, message.market] += 1

    def _from_node(self, row: Received) -> _Message:
        data = protobuf_json.to_wire(row.frame)
        self.partial_snapshots |= not self._node_read and protobuf_json.has_partial_snapshots(row.frame)
        self._node_read += 1
        if snapshot := protobuf_json.is_snapshot(row.frame):
            self._coming_snapshots.append(self._node_read)
        return _Message(row.line, row.time, NODE, data, row.server or "", snapshot=snapshot)

    def _from_indexer(self, row: Received) -> _Message:
        frame, kind = row.frame, wire.text(row.frame, "type")
        key = self._last_key = wire.text(frame, "connection_id")[:200] or self._last_key
        market = wire.text(frame, "id") if frame.get("channel") == wire.ORDERBOOK else None
        if kind == "error" and "message_id" not in frame:  # it may be the logger's own
            self._ahead.append(Break(row.line, sure=True))
        try:
            data = json.dumps(frame, separators=(",", ":")).encode()
        except (ValueError, RecursionError):
            raise Undecodable("it is nested too deeply") from None
        return _Message(
            row.line, row.time, INDEXER, data, key, kind, wire.message_id(frame), market, kind == "subscribed"
        )

    def _message(self, message: _Message) -> Iterator[Timed]:
        known = message.source in self.sources and (message.source == INDEXER or message.key == self._node)
        if known:
            yield from self._pass_time(message)
        self._take(message)
        if not known:
            if message.kind != "error":
                self._coverage.leave_out("of a second node" if message.source in self.sources else "of another source")
            return
        self._last_source = message.source
        if message.source == NODE:
            yield self._ticker.now, Message(NODE, 0, message.data)
        else:
            yield from ((self._ticker.now, event) for event in self._from_socket(message))

    def _take(self, message: _Message) -> None:
        self._ahead.popleft()
        self._bytes -= len(message.data)
        coming, book = self._coming[message.source, message.key], (message.key, message.market)
        coming.popleft()
        if not coming:
            del self._coming[message.source, message.key]
        self._coming_books[book] -= 1
        if not self._coming_books[book]:
            del self._coming_books[book]
        if message.source == NODE:
            self._node_passed += 1
            if message.snapshot:
                self._coming_snapshots.popleft()

    def _pass_time(self, message: _Message) -> Iterator[Timed]:
        if self._time is None:
            return
        if (time := message.time) is not None and (time < times.DAY) == (self._time < 1e9):
            if time < times.DAY:  # a time of day, which starts over at midnight
                time += times.DAY * round((self._time - time) / times.DAY)
            self._time = max(time, 0.0)
        for now, tick in self._ticker.until(self._time):
            # Where the next id is not the next, the socket was delivering what the log leaves out.
            for key, socket in self._sockets.items():
                if socket.filtered and self._skips(socket, self._next_of(key)):
                    yield now, Omitted(socket.number)
            yield now, tick

    def _next_of(self, key: str) -> _Message | None:
        return self._coming[INDEXER, key][0] if (INDEXER, key) in self._coming else None

    def _skips(self, socket: _Socket, message: _Message | None) -> bool:
        if message is None or message.id is None or socket.last_id is None:
            return False
        return message.id > socket.last_id + 1

    def _from_socket(self, message: _Message) -> Iterator[Event]:
        if message.key not in self._sockets:
            yield from self._open(message)
        socket, data = self._sockets[message.key], message.data
        if self._skips(socket, message):
            yield from self._gap(socket, message)
        if message.id is not None:
            socket.last_id = message.id if message.kind == "connected" else max(message.id, socket.last_id or 0)
        if message.snapshot and message.market and message.market not in socket.names and is_ticker(message.market):
            yield from self._subscribe(socket, message.market)
        if message.market and (name := socket.names.get(message.market, message.market)) != message.market:
            data = json.dumps(json.loads(data) | {"id": name}).encode()
        yield Message(INDEXER, socket.number, data)

    def _open(self, first: _Message) -> Iterator[Event]:
        if len(self._sockets) >= limits.CAPTURE_SOCKETS:
            yield from self._retire(next(iter(self._sockets)))
        coming = self._coming.get((INDEXER, first.key), ())
        ids = sorted({each.id for each in (first, *coming) if each.id is not None})
        gaps = sum(later > earlier + 1 for earlier, later in pairwise(ids))
        used = {socket.number for socket in self._sockets.values()}
        number = next(number for number in count() if number not in used)
        # Whoever kept the greeting kept the start of the stream, and had no reason to leave out just a message or two.
        self._sockets[first.key] = _Socket(number, filtered=gaps >= _HABITUAL or (bool(ids) and ids[0] > 1))

    def _gap(self, socket: _Socket, message: _Message) -> Iterator[Event]:
        last, now = socket.last_id or 0, message.id or 0
        soon = islice(self._coming.get((INDEXER, message.key), ()), 200)
        if missing := now - last - 1 - len({each.id for each in soon if last < (each.id or 0) < now}):
            socket.gaps += 1
            socket.filtered |= socket.gaps >= _HABITUAL
            self._coverage.gap(missing, socket.filtered)
        if socket.filtered:
            yield Omitted(socket.number)

    def _subscribe(self, socket: _Socket, market: str) -> Iterator[Event]:
        """A socket takes a book over from one that has fallen silent on it. If both go on, each has its own."""
        for key, other in list(self._sockets.items()):
            if other is not socket and market in other.names and (key, market) not in self._coming_books:
                del other.names[market]
                if not other.names and (INDEXER, key) not in self._coming:
                    yield from self._retire(key)
        taken = {other.names.get(market) for other in self._sockets.values()}
        names = (f"{market[:100]}#{number}" if number > 1 else market for number in count(1))
        socket.names[market] = next(name for name in names if name not in taken)

    def _retire(self, key: str) -> Iterator[Event]:
        yield Retired(self._sockets.pop(key).number)

    def _break(self, row: Break) -> Iterator[Timed]:
        now = self._ticker.now
        if any(source == INDEXER for source, _ in self._coming):  # else it is a closing notice
            for key, socket in list(self._sockets.items()):
                if self._has_ended(socket, self._next_of(key), row):
                    self._coverage.breaks += 1
                    yield from ((now, event) for event in self._retire(key))
        if NODE in self.sources and 0 < self._node_passed < self._node_read:
            soon = bool(self._coming_snapshots) and self._coming_snapshots[0] - self._node_passed <= BEFORE_SNAPSHOT
            if soon or (row.sure and self._node_read - self._node_passed < BEFORE_SNAPSHOT):
                self._coverage.breaks += 1
                yield now, Opened(NODE, 0)

    def _has_ended(self, socket: _Socket, following: _Message | None, row: Break) -> bool:
        if following is None:  # a mere word in a line of text ends it only if another socket then begins
            return row.sure or any(source == INDEXER and key not in self._sockets for source, key in self._coming)
        starts_over = following.snapshot and (following.id or 0) <= (socket.last_id or 0)
        return following.kind == "connected" or (row.sure and starts_over)

    def _broken(self, row: scan.Broken) -> Iterator[Timed]:
        if row.cut:
            self._coverage.cut_at = row.line
            return
        what = "a node message" if self._last_source == NODE else "an Indexer message"
        self._coverage.unreadable(f"line {row.line} is not {what}: {row.why}")
        if self._last_source == NODE:
            yield self._ticker.now, Message(NODE, 0, _UNREADABLE)
        else:  # there is no telling which socket it came on
            yield from (
                (self._ticker.now, Message(INDEXER, each.number, _UNREADABLE)) for each in self._sockets.values()
            )
