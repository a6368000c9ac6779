"""From a log's messages to the engine's events: when each came, and where the node's subscription began anew."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice, pairwise

from google.protobuf.message import DecodeError

from sidecar.capture import scan, subaccounts, times
from sidecar.capture.ahead import LOOK_AHEAD, LOOK_AHEAD_BYTES, Logged, LookAhead
from sidecar.capture.coverage import LINES, Coverage, Silence
from sidecar.capture.messages import Break, Ended, Refused, Row
from sidecar.capture.pulse import Pulse
from sidecar.capture.sockets import Sockets
from sidecar.capture.ticks import Ticker
from sidecar.events import INDEXER, NODE, Event, Excused, Message, Opened
from sidecar.limits import Undecodable
from sidecar.node.layouts import Decoder

__all__ = ["BEFORE_SNAPSHOT", "LOOK_AHEAD", "LOOK_AHEAD_BYTES", "Streams", "Timed"]

BEFORE_SNAPSHOT = 1_000  # messages; a node sends some hundreds before a new subscription's snapshot
_JITTER = 2.0  # seconds by which a log's time may step back
_UNREADABLE = b"\xff"  # stands in for a message that cannot be read, so that the engine distrusts its books

Timed = tuple[float, Event]


class Streams:
    """Raises Refused, here or among its events, for a log that cannot be judged."""

    def __init__(
        self,
        rows: Iterator[Row],
        coverage: Coverage,
        stall_after: float = 10.0,
        is_wanted: Callable[[str], bool] | None = None,
    ) -> None:
        self._ahead, self._coverage, self._stall_after = LookAhead(rows), coverage, stall_after
        self._sockets = Sockets(self._ahead, coverage, stall_after, is_wanted)
        self._ticker = Ticker()
        self.partial_snapshots = bool(self._ahead.partial_snapshots)
        messages = [row for row in self._ahead.rows if isinstance(row, Logged)]
        self._first_broken = next((row for row in self._ahead.rows if isinstance(row, scan.Broken)), None)
        real = {row.source for row in messages if row.kind != "error"} or {row.source for row in messages}
        self.sources = [source for source in (NODE, INDEXER) if source in real]
        self._time = _first_time(messages, stall_after)
        self.timed = self._time is not None
        coverage._first_time = self._time
        self._last_source = self.sources[0] if self.sources else NODE
        self._node = next((row.key for row in messages if row.source == NODE), "")
        self._node_pulse, self._node_line = Pulse(stall_after, may_be_quiet=False), 0
        self._node_is_away = False  # its subscription has ended, and the next has yet to speak
        traders = subaccounts._count_traders(each.data for each in self._ahead.of(NODE, self._node))
        if complaint := traders.complaint():
            raise Refused(complaint)
        if doubt := traders.doubt():
            coverage._may_be_filtered = True
            coverage._doubt(doubt)

    def events(self) -> Iterator[Timed]:
        while self._ahead.rows:
            row = self._ahead.rows[0]
            self._coverage.line = row.line
            if isinstance(row, Logged):
                yield from self._message(row)
            else:
                self._ahead.take()
                if isinstance(row, Ended):
                    self._sockets.file_ended(row.line)
                else:
                    yield from self._now(self._break(row) if isinstance(row, Break) else self._broken(row))
            self._ahead.fill()

    def _now(self, events: Iterable[Event]) -> Iterator[Timed]:
        return ((self._ticker.now, event) for event in events)

    def _message(self, message: Logged) -> Iterator[Timed]:
        source = message.source
        if source not in self.sources or (source == NODE and message.key != self._node):
            self._ahead.take()
            if message.kind != "error":
                self._coverage.leave_out("of a second node" if source in self.sources else "of another source")
            return
        gap = self._gap_before(message)
        if source == INDEXER:
            yield from self._now(self._sockets.before(message, gap))
        yield from self._pass_time(gap)
        if source == NODE:
            if self._hear_node(message):
                yield self._ticker.now, Opened(NODE, 0)
            self._ahead.take()
            yield self._ticker.now, Message(NODE, 0, message.data)
        else:
            self._ahead.take()
            yield from self._now(self._sockets.receive(message, self._ticker.now))
        self._last_source = source

    def _gap_before(self, message: Logged) -> float:
        """Returns the seconds since the last message, or 0 in a log without times."""
        gap = 0.0 if self._time is None else self._time_of(message, self._time) - self._time
        if gap < -_JITTER:
            raise Refused(
                f"time steps back by {-gap:,.0f} s at {self._coverage.place(message.line)}. If this file was made by "
                "joining others, name those files in one replay command, which merges them by time"
            )
        return gap

    def _pass_time(self, gap: float) -> Iterator[Timed]:
        if self._time is None:
            return
        if gap >= self._stall_after and self._node_begins_anew(gap):
            self._coverage.silence(Silence.RESTART, gap)
            self._node_is_away = True
            yield self._ticker.now, Opened(NODE, 0)
        self._time += max(gap, 0.0)
        for now, tick in self._ticker.until(self._time):
            yield from self._now(self._excuses(now))
            yield now, tick
        if gap > 1:
            yield from self._now(self._excuses(self._ticker.now))

    def _time_of(self, message: Logged, last: float) -> float:
        if (time := message.time) is None or (time < times.DAY) != (last < 1e9):
            return last
        # A time of day starts over at midnight.
        return time + times.DAY * round((last - time) / times.DAY) if time < times.DAY else time

    def _excuses(self, now: float) -> Iterator[Event]:
        yield from self._sockets.at(now)
        pulse = self._node_pulse
        if self._node_is_away or (pulse.is_thin and pulse.silence(now) >= self._stall_after / 2):
            yield Excused(NODE, 0)

    def _hear_node(self, message: Logged) -> bool:
        """Notes a node message, and returns whether it turns out to be the first of a new subscription."""
        pulse, now = self._node_pulse, self._ticker.now
        silence, is_new = pulse.silence(now), False
        if self._node_is_away:
            self._node_pulse, self._node_is_away = Pulse(self._stall_after, may_be_quiet=False), False
        elif silence > self._stall_after / 5 and self._node_begins_anew(silence):
            self._coverage.breaks += 1
            is_new = True
        elif silence >= self._stall_after and pulse.is_thin:
            self._coverage.silence(Silence.THIN, silence)
        self._node_pulse.heard(now)
        self._node_line = message.line
        return is_new

    def _node_begins_anew(self, silence: float) -> bool:
        """Whether the subscription that speaks after this silence is another. If not, its next snapshot is an audit."""
        coming = self._ahead.of(NODE, self._node)
        if not (self._node_line and coming):
            return False
        is_long, in_another_file = silence >= self._stall_after, coming[0].line // LINES != self._node_line // LINES
        # If no snapshot follows that, a file between the two is missing.
        if in_another_file and (is_long or self._node_pulse.was_busy):
            return True
        return (is_long or in_another_file) and self._snapshot_follows(within=self._stall_after)

    def _snapshot_follows(self, within: float = times.DAY) -> bool:
        coming = self._ahead.of(NODE, self._node)
        for each in islice(coming, BEFORE_SNAPSHOT):
            if abs((each.time or 0) - (coming[0].time or 0)) > within and each.time and coming[0].time:
                break
            if each.snapshot is None:
                each.snapshot = False
                with suppress(Undecodable, DecodeError):
                    each.snapshot = any(step.snapshot for step in Decoder().steps(each.data))
            if each.snapshot:
                return True
        return False

    def _break(self, row: Break) -> Iterator[Event]:
        yield from self._sockets.broke(row)
        coming = len(self._ahead.of(NODE, self._node))
        if (
            self._node_line
            and coming
            and not self._node_is_away
            and (self._snapshot_follows() or (row.sure and coming < BEFORE_SNAPSHOT))
        ):
            self._coverage.breaks += 1
            self._node_is_away = True
            yield Opened(NODE, 0)

    def _broken(self, row: scan.Broken) -> Iterator[Event]:
        if row.cut and self._node_goes_on_after(row):
            row = row._replace(why="its file ends inside it. If rotation split it, join the files in order with cat")
        elif row.cut:
            self._coverage.cut_at = self._coverage.cut_at or row.line
            return
        what = "a node message" if self._last_source == NODE else "an Indexer message"
        self._coverage.unreadable(f"{self._coverage.place(row.line)} is not {what}: {row.why}")
        if self._last_source == NODE:
            yield Message(NODE, 0, _UNREADABLE)
        else:  # there is no telling which socket it came on
            yield from (Message(INDEXER, number, _UNREADABLE) for number in self._sockets.numbers)

    def _node_goes_on_after(self, cut: scan.Broken) -> bool:
        """Says whether another file continues the subscription whose log was cut, so that a message is missing."""
        is_the_nodes = self._last_source == NODE and cut.line // LINES == self._node_line // LINES
        return is_the_nodes and bool(self._ahead.of(NODE, self._node)) and not self._snapshot_follows()


def _first_time(messages: list[Logged], stall_after: float) -> float | None:
    """None if the times are not the messages' own, but those of the documents that hold them."""
    known = list(dict.fromkeys(each.time for each in messages if each.time is not None))
    are_few = 3 * len(known) <= len(messages) and all(abs(b - a) >= stall_after for a, b in pairwise(known))
    is_framed = any(each.snapshot is None for each in messages[:1])
    return None if not known or (are_few and not is_framed) else known[0]
