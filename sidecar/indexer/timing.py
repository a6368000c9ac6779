"""The stream's own timing as a witness: which books are silent, and how far its updates have come. It decides nothing.

Heights say nothing of that, as they come by another path. But updates come in order. A *probe* is the orders that were
placed between two looks of a witness. Once we hold most of them, the stream has passed the first look, and the time
that it took to bring them is how late it is. While we wait for them, it is at least as late as the probe is old.
The probes that are made of several books at one moment count as one.
"""

from collections import defaultdict
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

from sidecar import typed_json
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.detect.stalls import Stream
from sidecar.indexer._times import AGES_DIFFER, FETCH, NEXT_LOOK_WITHIN, PROBE_KEPT, SETTLED
from sidecar.indexer.books import IndexerBooks
from sidecar.indexer.looks import FEW, Glimpse, Look
from sidecar.indexer.wire import LevelChange

_MOST_FORMER_SIZES = 20_000  # of one book


@dataclass(slots=True)
class Probe:
    """The orders placed between two looks, while the stream has yet to bring them."""

    market: str
    after: float
    at: float
    sizes: dict[int, int]
    held: dict[int, bool]  # those of them that we hold now
    most: int = 0  # that we have held at once
    took: float = 0.0  # until then
    _is_exact: bool = False  # It counts as held the orders that we had already seen go when the second look came.


@dataclass(slots=True)
class Pace:
    """One book's updates."""

    steady_since: float = 0.0  # no gap since then was longer than half of stall_after
    passed: float = 0.0
    _watched_until: float = 0.0  # Another look may come by then, and may be a little behind our stream.
    _former_sizes: list[tuple[float, int, int]] = field(default_factory=list)  # when each ended, its rank, and the size


@dataclass(slots=True)
class Flow:
    """One connection's updates."""

    heard_at: float = 0.0  # its last update of a book, or when it last had no heights or books to go with one
    liveliest: str | None = None  # the book that had it
    passed: float = 0.0  # it has brought all that the Indexer had by then
    sound_since: float = 0.0  # when it was last stalled or late
    late_by: float = 0.0  # seconds: the greater of the last two measurements
    measured_at: float = 0.0
    probes: list[Probe] = field(default_factory=list)
    _last_took: float = 0.0  # the later of those two


class Timing(Part):
    def __init__(self, feed: Feed, books: IndexerBooks, without_heights: set[int]) -> None:
        self._feed, self._books, self._without_heights = feed, books, without_heights
        self.pause = feed.rules.stall_after / 2  # a book that is silent for longer is not busy
        self.flows: defaultdict[int, Flow] = defaultdict(Flow)
        self._paces: defaultdict[Market, Pace] = defaultdict(Pace)

    def heard(self, stream: Stream, market: Market, changes: list[LevelChange]) -> None:
        """Takes note of an update, before the book takes it."""
        now, flow = self._feed.clock.now, self.flows[stream.number]
        flow.heard_at, flow.liveliest = now, market.name
        pace = self._paces[market]
        if not pace.steady_since or now - self._books.heard_at(market) > self.pause:
            pace.steady_since = now
        if pace._watched_until:
            self._note_former_sizes(pace, market, changes)
        if flow.probes:
            for probe in [each for each in flow.probes if each.market == market.name]:
                self._follow(flow, probe, changes)

    def compare(self, stream: Stream, market: Market, look: Look, earlier: Glimpse, behind: float = 0.0) -> None:
        """Makes a probe of two looks of one witness, which may be `behind` seconds behind the Indexer's store."""
        self._open(stream, [self._make_probe(market, look, earlier, behind)])

    def has_heights(self, stream: Stream) -> bool:
        return stream.number not in self._without_heights

    def silent_since(self, stream: Stream) -> float:
        return max(self.flows[stream.number].heard_at, stream.opened_at)

    def passed(self, stream: Stream, market: Market) -> float:
        """Returns a moment by which this book has had all that the Indexer had."""
        flow, pace = self.flows[stream.number], self._paces.get(market)
        return max(flow.passed, pace.passed if pace else 0.0)

    def stopped_together(self, stream: Stream) -> int:
        """Counts the books that were busy until the connection's last update."""
        books = self._books.carried[stream.number].values()
        return sum(self._busy_for(market) >= self._feed.rules.stall_after for market in books)

    def tick(self) -> None:
        feed, now = self._feed, self._feed.clock.now
        for number in self.flows.keys() - feed.streams.keys():
            del self.flows[number]
        for stream in feed.streams.values():
            flow = self.flows[stream.number]
            # Without a heartbeat there is no other way to see that a connection has fallen silent.
            beats = now - max(stream.dated_at, stream.opened_at) < feed.rules.stall_after
            if not (stream.open and (beats or not self.has_heights(stream)) and self._books.carried[stream.number]):
                flow.heard_at = now
            if stream.stall_cause or feed.lag.is_behind(stream):
                flow.sound_since = now
            elif self._seems_late(stream):
                flow.sound_since = max(flow.sound_since, flow.heard_at)
            if flow.probes and now - flow.probes[0].at > PROBE_KEPT:
                del flow.probes[0]
            if now - max(flow.measured_at, stream.opened_at) > PROBE_KEPT:
                flow.late_by = flow._last_took = 0.0

    def forget(self, market: Market) -> None:
        self._paces.pop(market, None)
        for flow in self.flows.values():
            flow.probes = [each for each in flow.probes if each.market != market.name]

    def save(self) -> dict[int, Flow]:
        return deepcopy(dict(self.flows))

    def restore(self, saved: Any) -> None:
        self.flows.update(typed_json.read(dict[int, Flow], saved))

    def save_book(self, market: Market) -> Pace | None:
        pace = self._paces.get(market)
        return pace and replace(pace, _former_sizes=list(pace._former_sizes))

    def restore_book(self, market: Market, saved: Any) -> None:
        self._paces[market] = typed_json.read(Pace, saved)

    def _busy_for(self, market: Market) -> float:
        """Returns for how long this book had had updates without a pause, when its connection last had any."""
        heard_at, pace = self._books.heard_at(market), self._paces.get(market)
        is_busy = heard_at >= self.silent_since(self._books.carrier_of(market)) - self.pause
        return heard_at - pace.steady_since if is_busy and pace and pace.steady_since else 0.0

    def _make_probe(self, market: Market, look: Look, earlier: Glimpse, behind: float) -> Probe:
        pace, sizes, held = self._paces[market], {}, {}
        pace._former_sizes = [each for each in pace._former_sizes if each[0] >= look.at - max(behind, SETTLED)]
        just_gone = {(rank, size) for _, rank, size in pace._former_sizes}
        for rank, size in look.grown_since(earlier).items():
            level = market.book.level_at(rank)
            if (rank, size) in just_gone:
                sizes[rank], held[rank] = size, True
            elif level is None or level.size != size:
                sizes[rank] = size
            elif level.changed_at >= earlier.at - SETTLED and not self._books.since_snapshot(market, level):
                sizes[rank], held[rank] = size, True
        is_exact = look.at <= pace._watched_until
        self._expect_another_look(market, look)
        return Probe(market.name, earlier.at - behind, look.at, sizes, held, len(held), _is_exact=is_exact)

    def _open(self, stream: Stream, probes: list[Probe]) -> None:
        """Takes in probes that were made at one moment. They count as one, so that many quiet books can add up."""
        flow, probes = self.flows[stream.number], [each for each in probes if each.sizes]
        # The more probes are open, the further apart they are, so that few cover a long time.
        if probes and (not flow.probes or probes[0].at - flow.probes[-1].at >= len(flow.probes) / 2):
            flow.probes += probes
        self._pass(flow, probes)

    def _expect_another_look(self, market: Market, look: Look) -> None:
        self._paces[market]._watched_until = look.at + NEXT_LOOK_WITHIN

    def _note_former_sizes(self, pace: Pace, market: Market, changes: list[LevelChange]) -> None:
        now = self._feed.clock.now
        if now > pace._watched_until + FETCH or len(pace._former_sizes) > _MOST_FORMER_SIZES:
            pace._former_sizes, pace._watched_until = [], 0.0
            return
        levels = (market.book.level_at(-price if is_bid else price) for is_bid, price, _ in changes)
        pace._former_sizes += ((now, level.rank, level.size) for level in levels if level)

    def _unbrought(self, market: Market) -> list[float]:
        """Returns when a witness showed several new orders in this book, since its last update."""
        flow, heard_at = self.flows[self._books.carriers[market.name]], self._books.heard_at(market)
        probes = (each for each in flow.probes if each.market == market.name and each.after > heard_at)
        return [each.at for each in probes if len(each.sizes) > FEW]

    def _may_be_late(self, stream: Stream) -> bool:
        """Decides whether this connection is worth timing, because it is late or has left many orders out."""
        return self._possible_lateness(self.flows[stream.number]) > SETTLED

    def _possible_lateness(self, flow: Flow) -> float:
        """Returns how late this connection may be, going by every open probe, whether it is exact or not."""
        return max(flow.late_by, self._longest_wait(flow, flow.probes))

    def _seems_late(self, stream: Stream) -> bool:
        """Decides whether this connection's books are more than `stale_after` late, as far as anything shows."""
        flow = self.flows[stream.number]
        # Without the node, the next probe that could clear the doubt waits for REST's next look.
        allowance = 0.0 if self._feed.witness else SETTLED
        waited = self._longest_wait(flow, (each for each in flow.probes if each._is_exact)) if flow.probes else 0.0
        return max(flow.late_by, waited - allowance) > self._feed.rules.stale_after

    def _longest_wait(self, flow: Flow, probes: Iterable[Probe]) -> float:
        """Returns for how long a connection has gone without many orders that a witness has shown.

        A few say nothing. They may all have come and gone before the look of a witness that is a little old.
        Nor does a book that has fallen silent while others go on, as that is no fault of the connection.
        """
        shown, brought, lately = 0, 0, flow.heard_at - self._feed.rules.stale_after
        for probe in (each for each in probes if self._books.heard_at(self._feed.markets[each.market]) >= lately):
            shown, brought = shown + len(probe.sizes), brought + probe.most
            if 8 * brought > shown:  # The stream may have come this far, so the count starts over.
                shown = brought = 0
            elif shown > 2 * FEW:
                return self._feed.clock.now - probe.at
        return 0.0

    def _follow(self, flow: Flow, probe: Probe, changes: list[LevelChange]) -> None:
        sizes, held, most = probe.sizes, probe.held, probe.most
        for is_bid, price, size in changes:
            if (rank := -price if is_bid else price) not in sizes:
                continue
            if sizes[rank] == size:
                held[rank] = True
                most = max(most, len(held))
            else:
                held.pop(rank, None)
        if most > probe.most:
            probe.most, probe.took = most, self._feed.clock.now - probe.at
            self._pass(flow, [each for each in flow.probes if each.at == probe.at])

    def _pass(self, flow: Flow, probes: list[Probe]) -> None:
        """Ends these probes of one moment, and any from before them, if most of their orders have come.

        A late stream can match an order or two by chance, so only several orders measure how late it is.
        """
        shown, brought = sum(len(each.sizes) for each in probes), sum(each.most for each in probes)
        if 2 * brought <= shown:
            return
        if brought > FEW or brought == shown:
            flow.probes = [each for each in flow.probes if each.at != probes[0].at]
        if brought > FEW:
            took = max(each.took for each in probes)
            flow.late_by, flow._last_took, flow.measured_at = max(took, flow._last_took), took, self._feed.clock.now
        elif self._possible_lateness(flow) > self._feed.rules.stale_after:
            return
        after = min(each.after for each in probes)
        flow.passed = max(flow.passed, after - AGES_DIFFER)
        for pace in (self._paces[self._feed.markets[each.market]] for each in probes):
            pace.passed = max(pace.passed, after)
        flow.probes = [each for each in flow.probes if each.at > after]
