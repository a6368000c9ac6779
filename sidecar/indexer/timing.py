"""The stream's own timing as a witness: which books are silent, and how far its updates have come. It decides nothing.

Heights say nothing of that, as they come by another path. But updates come in order. So once we hold most of the orders
that were placed between two looks of a witness, the stream has passed the first of them, and the time that it took to
bring the last of those orders is how late it is.
"""

from collections import defaultdict
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

from sidecar import typed_json
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.detect.stalls import Stream
from sidecar.indexer.books import IndexerBooks
from sidecar.indexer.looks import FEW, SETTLED, Glimpse, Look
from sidecar.indexer.wire import LevelChange

_LONGEST = 150.0  # seconds that a probe, or a measurement, is kept
_PROBES_APART = 2.0  # seconds, for each that is open
_AGES_DIFFER = 2.0  # seconds by which one of REST's answers may be older than the next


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


@dataclass(slots=True)
class Pace:
    """One book's updates."""

    steady_since: float = 0.0  # no gap since then was longer than half of stall_after
    passed: float = 0.0


@dataclass(slots=True)
class Flow:
    """One connection's updates."""

    heard_at: float = 0.0  # its last update of a book, or when it last had no heights or books to go with one
    liveliest: str | None = None  # the book that had it
    passed: float = 0.0  # it has brought all that the Indexer had by then
    sound_since: float = 0.0
    late_by: float = 0.0  # seconds
    measured_at: float = 0.0
    probes: list[Probe] = field(default_factory=list)


class Timing(Part):
    def __init__(self, feed: Feed, books: IndexerBooks, without_heights: set[int]) -> None:
        self._feed, self._books, self._without_heights = feed, books, without_heights
        self.pause = feed.rules.stall_after / 2  # a book that is silent for longer is not busy
        self.flows: defaultdict[int, Flow] = defaultdict(Flow)
        self._paces: defaultdict[Market, Pace] = defaultdict(Pace)

    def heard(self, stream: Stream, market: Market, changes: list[LevelChange]) -> None:
        """Before the book takes this update."""
        now, flow = self._feed.clock.now, self.flows[stream.number]
        flow.heard_at, flow.liveliest = now, market.name
        if now - self._books.heard_at(market) > self.pause or market not in self._paces:
            self._paces[market].steady_since = now
        if flow.probes:
            for probe in [each for each in flow.probes if each.market == market.name]:
                self._follow(flow, market, probe, changes)

    def compare(self, stream: Stream, market: Market, look: Look, earlier: Glimpse, behind: float = 0.0) -> None:
        """Take in two looks of one witness, which may be `behind` seconds behind the Indexer's store."""
        flow, sizes, held = self.flows[stream.number], {}, {}
        for rank, size in look.grown_since(earlier).items():
            level = market.book.level_at(rank)
            if level is None or level.size != size:
                sizes[rank] = size
            elif level.changed_at >= earlier.at - SETTLED and not self._books.since_snapshot(market, level):
                sizes[rank], held[rank] = size, True
        probe = Probe(market.name, earlier.at - behind, look.at, sizes, held, len(held))
        if 2 * len(held) > len(sizes):
            self._pass(flow, market, probe)
        elif sizes and (not flow.probes or look.at - flow.probes[-1].at >= _PROBES_APART * len(flow.probes)):
            flow.probes.append(probe)

    def has_heights(self, stream: Stream) -> bool:
        return stream.number not in self._without_heights

    def silent_since(self, stream: Stream) -> float:
        return max(self.flows[stream.number].heard_at, stream.opened_at)

    def passed(self, stream: Stream, market: Market) -> float:
        """This book has had all that the Indexer had by then."""
        pace = self._paces.get(market)
        return max(self.flows[stream.number].passed, pace.passed if pace else 0.0)

    def stopped_together(self, stream: Stream) -> int:
        """The books that were busy until the connection's last update."""
        lately, long_enough = self.silent_since(stream) - self.pause, self._feed.rules.stall_after
        books = (market for market in self._books.carried[stream.number].values() if market in self._paces)
        return sum(
            (heard_at := self._books.heard_at(market)) >= lately
            and heard_at - self._paces[market].steady_since >= long_enough
            for market in books
        )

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
            if not feed.is_sound(stream):
                flow.sound_since = now
            if flow.probes and now - flow.probes[0].at > _LONGEST:
                del flow.probes[0]
            if now - max(flow.measured_at, stream.opened_at) > _LONGEST:
                flow.late_by = 0.0

    def forget(self, market: Market) -> None:
        self._paces.pop(market, None)
        for flow in self.flows.values():
            flow.probes = [each for each in flow.probes if each.market != market.name]

    def save(self) -> dict[int, Flow]:
        return deepcopy(dict(self.flows))

    def restore(self, saved: Any) -> None:
        self.flows.update(typed_json.read(dict[int, Flow], saved))

    def save_book(self, market: Market) -> Pace | None:
        return replace(self._paces[market]) if market in self._paces else None

    def restore_book(self, market: Market, saved: Any) -> None:
        self._paces[market] = typed_json.read(Pace, saved)

    def _follow(self, flow: Flow, market: Market, probe: Probe, changes: list[LevelChange]) -> None:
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
            if 2 * most > len(sizes):
                self._pass(flow, market, probe)

    def _pass(self, flow: Flow, market: Market, probe: Probe) -> None:
        """Most of this probe has come. That ends it if all has, and any that is from before it."""
        now, pace = self._feed.clock.now, self._paces[market]
        pace.passed, flow.passed = max(pace.passed, probe.after), max(flow.passed, probe.after - _AGES_DIFFER)
        ended = [each for each in flow.probes if each.at <= probe.after or each.most == len(each.sizes)]
        flow.probes = [each for each in flow.probes if each not in ended]
        for each in ended:
            if each.most > FEW and 2 * each.most > len(each.sizes):
                flow.late_by, flow.measured_at = each.took, now
        if flow.late_by > now - (probe.after + probe.at) / 2:  # it cannot be, with half of those orders here
            flow.late_by, flow.measured_at = probe.took, now
