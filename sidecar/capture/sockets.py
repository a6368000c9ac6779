"""The Indexer's sockets in a log: which carries each book, where one ended, and what the gaps in its ids mean."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count, islice, pairwise

from sidecar import limits
from sidecar.capture.ahead import NORMALISED, Logged, LookAhead
from sidecar.capture.coverage import LINES, Coverage, Silence
from sidecar.capture.messages import Break
from sidecar.capture.pulse import Pulse
from sidecar.events import INDEXER, Event, Excused, Message, Omitted, Retired
from sidecar.indexer import wire
from sidecar.markets import is_ticker

_HABITUAL = 3  # gaps in the ids of one connection, which may as well be a logger's filter


@dataclass
class _Socket:
    number: int
    filtered: bool
    pulse: Pulse
    last_id: int | None = None
    last_line: int = 0
    gaps: int = 0
    is_logged: bool = True  # the file that it is in goes on
    names: dict[str, str] = field(default_factory=dict)  # its markets, and the names that their books go by


class Sockets:
    def __init__(
        self, ahead: LookAhead, coverage: Coverage, stall_after: float, is_wanted: Callable[[str], bool] | None
    ) -> None:
        self._ahead, self._coverage, self._stall_after, self._is_wanted = ahead, coverage, stall_after, is_wanted
        self._open: dict[str, _Socket] = {}

    @property
    def numbers(self) -> list[int]:
        return [socket.number for socket in self._open.values()]

    def before(self, message: Logged, gap: float) -> Iterator[Event]:
        """Before the time up to this message passes. A socket that another replaces ended at its last message."""
        is_long, own = gap >= self._stall_after, self._open.get(message.key)
        is_greeting = message.kind == "connected"
        starts_over = is_long and message.snapshot and message.key == NORMALISED
        if message.source != INDEXER or not (own is None or is_greeting or starts_over):
            return
        for key, socket in list(self._open.items()):
            is_replaced = socket.names and all(self._ahead.has_book(message.key, each) for each in socket.names)
            following = self._next_of(key)
            if socket is own or ((is_long or is_replaced) and (following is None or following.kind == "connected")):
                if is_long:
                    self._coverage.silence(Silence.RESTART, gap)
                yield self._retire(key)

    def at(self, now: float) -> Iterator[Event]:
        """Before each tick, and each message that comes after a silence."""
        for key, socket in list(self._open.items()):
            is_silent = socket.pulse.silence(now) >= self._stall_after / 2
            if not (is_silent or socket.filtered):
                continue
            # Where the next id is not the next, the socket may have been delivering what the log leaves out.
            skips = self._skips(socket, self._next_of(key))
            if skips and socket.filtered:
                yield Omitted(socket.number)
            elif is_silent and not socket.is_logged:
                yield self._retire(key)
            elif is_silent and (skips or socket.pulse.is_thin):
                yield Excused(INDEXER, socket.number)

    def receive(self, message: Logged, now: float) -> Iterator[Event]:
        """It is no longer among those ahead."""
        if message.key not in self._open:
            yield from self._make_room()
            if len(self._open) >= limits.CAPTURE_SOCKETS:
                self._coverage.leave_out(f"on sockets past the limit of {limits.CAPTURE_SOCKETS} that are open at once")
                return
            self._begin(message)
        socket, data, market = self._open[message.key], message.data, message.market
        if self._skips(socket, message):
            yield from self._gap(socket, message)
        elif socket.pulse.is_thin and socket.pulse.silence(now) >= self._stall_after:
            self._coverage.silence(Silence.THIN, socket.pulse.silence(now))
        socket.pulse.heard(now)
        socket.pulse.has_heights |= message.is_height
        socket.last_line, socket.is_logged = message.line, True
        if message.id is not None:
            socket.last_id = max(message.id, socket.last_id or 0)
        if market and message.snapshot and market not in socket.names and is_ticker(market):
            yield from self._subscribe(socket, market)
        is_early = market and message.key == NORMALISED and market not in socket.names  # as Tardis's files begin
        if market and (is_early or (self._is_wanted and not self._is_wanted(market))):
            self._coverage.skipped["early"] += bool(is_early)
            data = json.dumps({"type": wire.UPDATES[0], "channel": "other", "message_id": message.id}).encode()
        elif market and (name := socket.names.get(market, market)) != market:
            data = json.dumps(json.loads(data) | {"id": name}).encode()
        yield Message(INDEXER, socket.number, data)

    def broke(self, row: Break) -> Iterator[Event]:
        if self._ahead.keys(INDEXER):  # else it is a closing notice
            for key, socket in list(self._open.items()):
                if self._has_ended(socket, self._next_of(key), row):
                    self._coverage.breaks += 1
                    yield self._retire(key)

    def file_ended(self, line: int) -> None:
        for key, socket in self._open.items():
            if socket.last_line // LINES == line // LINES and self._next_of(key) is None:
                socket.is_logged = False

    def _has_ended(self, socket: _Socket, following: Logged | None, row: Break) -> bool:
        if following is None:  # a mere word in a line of text ends it only if another socket then begins
            return row.sure or any(key not in self._open for key in self._ahead.keys(INDEXER))
        starts_over = following.key == NORMALISED or (following.id or 0) <= (socket.last_id or 0)
        return following.kind == "connected" or (row.sure and bool(following.snapshot) and starts_over)

    def _next_of(self, key: str) -> Logged | None:
        return next(iter(self._ahead.of(INDEXER, key)), None)

    def _skips(self, socket: _Socket, message: Logged | None) -> bool:
        if message is None or message.id is None or socket.last_id is None:
            return False
        return message.id > socket.last_id + 1

    def _make_room(self) -> Iterator[Event]:
        """At the limit, ends the oldest socket that has no message coming. A socket that is in use keeps its place."""
        if len(self._open) >= limits.CAPTURE_SOCKETS:
            idle = next((key for key in self._open if self._next_of(key) is None), None)
            if idle is not None:
                if self._open[idle].names:
                    self._coverage._doubt(
                        f"The log has more sockets than replay can follow, which is at most {limits.CAPTURE_SOCKETS} "
                        "at once. It dropped the oldest silent ones and their books, though they may not have ended"
                    )
                yield self._retire(idle)

    def _begin(self, first: Logged) -> None:
        own = [first]
        for each in self._ahead.of(INDEXER, first.key):
            if each.kind == "connected":  # the next socket, in a log with no connection ids
                break
            own.append(each)
        ids = sorted({each.id for each in own if each.id is not None})
        gaps = sum(later > earlier + 1 for earlier, later in pairwise(ids))
        number = min(set(range(len(self._open) + 1)).difference(self.numbers))
        # Whoever kept the greeting kept the start of the stream, and had no reason to leave out just a message or two.
        filtered = gaps >= _HABITUAL or (bool(ids) and ids[0] > 1)
        self._open[first.key] = _Socket(number, filtered, Pulse(self._stall_after, may_be_quiet=True))

    def _gap(self, socket: _Socket, message: Logged) -> Iterator[Event]:
        last, now = socket.last_id or 0, message.id or 0
        soon = islice(self._ahead.of(INDEXER, message.key), 200)
        if missing := now - last - 1 - len({each.id for each in soon if last < (each.id or 0) < now}):
            socket.gaps += 1
            socket.filtered |= socket.gaps >= _HABITUAL
            self._coverage.gap(missing, socket.filtered)
        if socket.filtered:
            yield Omitted(socket.number)

    def _subscribe(self, socket: _Socket, market: str) -> Iterator[Event]:
        """A socket takes a book over from one that has fallen silent on it. If both go on, each has its own."""
        for key, other in list(self._open.items()):
            if other is not socket and market in other.names and not self._ahead.has_book(key, market):
                del other.names[market]
                if not other.names and self._next_of(key) is None:
                    yield self._retire(key)
        taken = {other.names.get(market) for other in self._open.values()}
        names = (f"{market[:100]}#{number}" if number > 1 else market for number in count(1))
        if len(socket.names) < limits.MARKETS:
            socket.names[market] = next(name for name in names if name not in taken)

    def _retire(self, key: str) -> Event:
        return Retired(self._open.pop(key).number)
