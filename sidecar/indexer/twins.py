"""The node as a witness: where each book and its twin on the node differ, and since when. It decides nothing."""

import zlib
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from sidecar import typed_json
from sidecar.book.raw import Level
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.detect.stalls import Stream
from sidecar.detect.witness import NodeWitness, Twin
from sidecar.indexer._times import NODE_LOOK_EVERY, SETTLED, SWEEP
from sidecar.indexer.books import IndexerBooks
from sidecar.indexer.looks import Glimpse, look_at
from sidecar.indexer.timing import Probe, Timing
from sidecar.indexer.wire import LevelChange
from sidecar.released._judge import Drift as Drift

_SWEEP_STEP = 0.25  # seconds; a few books are compared at each step, so that no tick takes long
_SUSPECTS = 100  # of each kind on each side, the best first
_TIMED_BOOKS = 8  # of each connection, at most
_ENOUGH_ORDERS = 12  # Once the looks have shown this many new orders, a further book adds only cost.
_TOP = 20  # levels on each side of a look


@dataclass(slots=True)
class Suspect:
    """A level that only one of the two books has had since then. Orders may come and go on top of one of ours."""

    since: float
    size: int = 0  # in the units of the book that has it
    _is_covered: bool = False  # Another order rests on top of it just now.


@dataclass(slots=True)
class Compared:
    """Where one of our books differs from the node's."""

    extra: dict[int, Suspect] = field(default_factory=dict)  # by our rank: the levels of ours that the node lacks
    lacking: dict[int, Suspect] = field(default_factory=dict)  # the node's levels that we lack
    drift: Drift | None = None  # unused, and kept for programs that were written against 0.3.0
    mended_late_at: float = 0.0  # likewise
    _last_look: Glimpse | None = None  # at the node's book, while its connection is timed by it
    _baseline_at: float | None = None  # the first sweep since our book fell silent; what it found is no movement
    _swept_for: float | None = None  # the last change of the node's book, as of the last sweep in that silence

    def has_news(self, before: float) -> bool:
        """Decides whether some difference dates from before then."""
        return any(each.since <= before for each in (*self.extra.values(), *self.lacking.values()))


class Twins(Part):
    def __init__(self, feed: Feed, books: IndexerBooks, timing: Timing, node: NodeWitness | None) -> None:
        self._feed, self._books, self._timing, self._node = feed, books, timing, node
        self._slots = max(int(min(SWEEP, feed.rules.phantom_after / 4) / _SWEEP_STEP), 1)
        self.compared: dict[Market, Compared] = {}

    def twin_of(self, market: Market) -> Twin | None:
        """Returns the node's book of this market, while both streams are sound and of the same moment."""
        stream = self._feed.stream_of(market)
        if self._node is None or stream is None or not self._feed.is_sound(stream):
            return None
        return self._node.twin_in_step(market, stream)

    def seconds_behind(self) -> float:
        """Returns the most by which the node's books may be behind the Indexer's store."""
        return self._node.seconds_behind() if self._node else 0.0

    def lacked_levels(self) -> Iterator[tuple[Level, Suspect]]:
        """Yields the node's levels that our books lack."""
        for market, compared in self.compared.items():
            if compared.lacking and (twin := self.twin_of(market)):
                yield from ((level, each) for rank, each in compared.lacking.items() if (level := twin.level(rank)))

    def changed(self, market: Market, changes: list[LevelChange]) -> None:
        """Drops the suspects that an update has changed. One stays if its size is added to, and then returns."""
        compared = self.compared.get(market)
        if compared is None or not (compared.extra or compared.lacking):
            return
        for is_bid, price, size in changes:
            compared.lacking.pop(rank := -price if is_bid else price, None)
            if (suspect := compared.extra.get(rank)) is None:
                continue
            if size > suspect.size or (size == suspect.size and suspect._is_covered):
                suspect._is_covered = size > suspect.size
            else:
                del compared.extra[rank]

    def tick(self) -> None:
        feed, clock = self._feed, self._feed.clock
        if self._node is None:
            return
        if clock.every(_SWEEP_STEP):
            slot = int(clock.now // _SWEEP_STEP) % self._slots
            for name in self._books.carriers:
                if zlib.crc32(name.encode()) % self._slots == slot:
                    self._sweep(feed.markets[name])
        if clock.every(min(NODE_LOOK_EVERY, self._timing.pause / 2)):
            for stream in feed.streams.values():
                self._probe(stream, self._node)
            for name in self._books.carriers:
                self._sweep_if_silent(feed.markets[name])
        for market, compared in self.compared.items() if clock.every(1.0) else ():
            if compared.extra or compared.lacking:
                self._drop_what_agrees(market, compared)

    def forget(self, market: Market) -> None:
        self.compared.pop(market, None)

    def save_book(self, market: Market) -> Compared | None:
        return deepcopy(self.compared.get(market))

    def restore_book(self, market: Market, saved: Any) -> None:
        self.compared[market] = typed_json.read(Compared, saved)
        if glimpse := self.compared[market]._last_look:
            glimpse.sizes()  # raises ValueError if it is damaged

    def _sweep(self, market: Market) -> None:
        """Compares a whole book with the node's, and makes a suspect of each level that only one of them has."""
        if (twin := self.twin_of(market)) is None:
            return
        now, compared = self._feed.clock.now, self.compared.setdefault(market, Compared())
        settled = now - SETTLED  # most younger levels that the node lacks are just about to go
        for side, their_side in zip(market.book.sides, twin.market.book.sides, strict=True):
            ours, theirs = side.by_rank, {rank * twin.subtick: level for rank, level in their_side.by_rank.items()}
            extra = [rank for rank in ours.keys() - theirs.keys() if ours[rank].changed_at <= settled]
            lacking = [rank for rank in theirs.keys() - ours.keys() if self._books.was_told_of(market, rank)]
            for suspects, ranks, levels in ((compared.extra, extra, ours), (compared.lacking, lacking, theirs)):
                for rank in sorted(ranks)[:_SUSPECTS]:
                    if len(suspects) < 4 * _SUSPECTS:
                        suspects.setdefault(rank, Suspect(now, levels[rank].size))

    def _drop_what_agrees(self, market: Market, compared: Compared) -> None:
        """Drops the suspects that the node no longer speaks against, or cannot, as its own book is wrong there."""
        twin, node = self.twin_of(market), self._node
        if twin is None or node is None:
            compared.extra, compared.lacking = {}, {}
            return
        compared.extra = {
            rank: each
            for rank, each in compared.extra.items()
            if (ours := market.book.level_at(rank)) and ours.size != twin._size_at(rank)
            if not node._is_known_wrong_at(twin, rank)
        }
        compared.lacking = {
            rank: each
            for rank, each in compared.lacking.items()
            if (theirs := twin.level(rank)) and theirs.size == each.size
            if not node._is_known_wrong_at(twin, rank)
        }

    def _probe(self, stream: Stream, node: NodeWitness) -> None:
        """Times a connection by the node's books of its liveliest markets, and keeps to each while it is lively."""
        now, lately, probes = (
            self._feed.clock.now,
            self._timing.silent_since(stream) - self._timing.pause,
            list[Probe](),
        )

        def fitness(market: Market) -> tuple[bool, float, str]:
            is_timed = self.compared.setdefault(market, Compared())._last_look is not None
            return is_timed and self._books.heard_at(market) >= lately, self._books.heard_at(market), market.name

        for place, market in enumerate(sorted(self._books.carried[stream.number].values(), key=fitness, reverse=True)):
            is_needed = place < _TIMED_BOOKS and sum(len(each.sizes) for each in probes) < _ENOUGH_ORDERS
            compared, twin = self.compared[market], node.twin(market) if is_needed else None
            earlier, look = compared._last_look, look_at(market.book, twin.top(_TOP), _TOP, now) if twin else None
            compared._last_look = look.glimpse() if look else None
            if earlier and look:
                probes.append(self._timing._make_probe(market, look, earlier, node.seconds_behind()))
        self._timing._open(stream, probes)

    def _sweep_if_silent(self, market: Market) -> None:
        """Sweeps a book as soon as it has fallen silent, and again after each change of the node's."""
        now, heard_at, compared = self._feed.clock.now, self._books.heard_at(market), self.compared[market]
        twin = self.twin_of(market) if now - heard_at >= self._timing.pause else None
        if twin is None:
            compared._baseline_at = None
        elif compared._baseline_at is None or compared._swept_for != twin.market.book.updated_at:
            compared._baseline_at, compared._swept_for = compared._baseline_at or now, twin.market.book.updated_at
            self._sweep(market)
