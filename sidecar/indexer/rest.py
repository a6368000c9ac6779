"""REST as a witness: what its answers show of each book, and how fresh they are known to be. It decides nothing."""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from sidecar import typed_json
from sidecar.book.raw import Book, Level
from sidecar.clock import Clock
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.events import Rules
from sidecar.indexer._times import SETTLED
from sidecar.indexer.books import IndexerBooks
from sidecar.indexer.looks import FEW, Glimpse, Look, look_at, sides
from sidecar.indexer.wire import LevelChange


@dataclass(slots=True)
class Doubt:
    """A difference that every look since `first` has shown. Any update at its price removes it."""

    size: int  # in REST; 0 if it is absent
    first: float
    dated: float | None = None  # the first of those looks that is known to be newer than our own word on that price
    _was_shown: bool = False  # The look before `first` had this level, and was newer than our snapshot.


@dataclass(slots=True)
class Seen:
    """What REST has said of one book since its snapshot. One market's answers can be stale while the next's are not."""

    last: Glimpse
    before: float = 0.0  # when the look before the last was asked for
    changed_after: float = 0.0  # REST's copy of this book has changed since then.
    doubts: dict[int, Doubt] = field(default_factory=dict)  # by rank
    mended_late_at: float = 0.0  # unused, and kept for programs that were written against 0.3.0
    _reached: float = 0.0  # That copy has had every update that came to us before then.
    _is_stuck: bool = False
    _oldest: float | None = None  # the last change of the oldest level that the last look had just as we have it


@dataclass(slots=True)
class Replica:
    """What all the answers together show of the store behind them."""

    depth: int = 0  # a side with fewer levels is whole
    is_cut: bool = False  # a side of that many has been seen to leave levels out
    changed_after: float = 0.0  # some book in it has changed since then
    reached: float = 0.0  # unused, and kept for programs that were written against 0.3.0
    is_stuck: bool = False  # of the book that was last asked for
    failures: dict[str, int] = field(default_factory=dict)  # in a row, of each market whose last answer was none


class RestWitness(Part):
    def __init__(self, rules: Rules, clock: Clock, books: IndexerBooks) -> None:
        self._rules, self._clock, self._books = rules, clock, books
        self.replica = Replica()
        self.seen: dict[Market, Seen] = {}

    def can_be_asked(self, market: Market) -> bool:
        is_failing = market.name in self.replica.failures
        return self._rules.indexer_audit_rate > 0 and not is_failing and not self._is_stuck(market)

    def look_since(self, market: Market, moment: float) -> Seen | None:
        """Returns what REST has said, if its last look is late enough to show what the node had at that moment."""
        seen = self.seen.get(market)
        return seen if seen and seen.last.at >= moment + 2 * SETTLED else None

    def failed(self, market: Market) -> None:
        self.replica.failures[market.name] = self.replica.failures.get(market.name, 0) + 1

    def take(self, market: Market, levels: list[LevelChange], asked_at: float) -> tuple[Look, Glimpse | None] | None:
        """Takes in an answer. Returns it as a look, with the look before, or None if it cannot be of the present."""
        sizes = {-price if is_bid else price: size for is_bid, price, size in levels if size}
        if not sizes and self._has_lately_grown(market, asked_at):  # Even a store that was flushed would have that.
            self.failed(market)
            return None
        self.replica.failures.pop(market.name, None)
        self._learn_depth(market.book, sizes)
        if self.replica.is_cut:
            self._books.cut_at(market, self.replica.depth)
        look = look_at(market.book, sizes, max(self.replica.depth, 1), asked_at)
        glimpse = look.glimpse()
        earlier = self.seen[market].last if market in self.seen else None
        seen = self.seen.setdefault(market, Seen(glimpse))
        differences = [each for each in look.differences(market.book) if self._books.was_told_of(market, each[0])]
        was_past_snapshot = self._is_past_snapshot(market)
        if earlier is not None and earlier.packed != glimpse.packed:
            self._note_change(market, seen, look)
        elif earlier is not None:
            seen._is_stuck |= self._has_missed_updates(market, earlier, look, differences)
        seen.before, seen.last, self.replica.is_stuck = seen.last.at, glimpse, seen._is_stuck
        ours = (market.book.level_at(rank) for rank in sizes)
        seen._oldest = min((each.changed_at for each in ours if each and each.size == sizes[each.rank]), default=None)
        shown = earlier.sizes() if earlier else {}
        seen.doubts = {} if seen._is_stuck else self._doubts(market, differences, shown, was_past_snapshot)
        if not (seen.doubts or seen._is_stuck):
            seen._reached = max(seen._reached, asked_at - SETTLED)
        return None if seen._is_stuck else (look, earlier)

    def changed(self, market: Market, changes: list[LevelChange]) -> None:
        """Drops the doubts about prices that an update has changed."""
        seen = self.seen.get(market)
        if seen is not None and seen.doubts:
            for is_bid, price, _ in changes:
                seen.doubts.pop(-price if is_bid else price, None)

    def unlist(self, market: Market) -> None:
        self.replica.failures.pop(market.name, None)

    def forget(self, market: Market) -> None:
        self.seen.pop(market, None)

    def save(self) -> Replica:
        return deepcopy(self.replica)

    def restore(self, saved: Any) -> None:
        self.replica = typed_json.read(Replica, saved)

    def save_book(self, market: Market) -> Seen | None:
        return deepcopy(self.seen.get(market))

    def restore_book(self, market: Market, saved: Any) -> None:
        self.seen[market] = typed_json.read(Seen, saved)
        self.seen[market].last.sizes()  # raises ValueError if it is damaged

    def _is_stuck(self, market: Market) -> bool:
        return market in self.seen and self.seen[market]._is_stuck

    def _has_shown(self, market: Market, level: Level) -> bool:
        """Decides whether REST has had this level since our snapshot, so that the gap after that is not to blame."""
        if not self._is_past_snapshot(market):
            return False
        doubt = self.seen[market].doubts.get(level.rank)
        return doubt._was_shown if doubt else self.seen[market].last.shows(level.rank)

    def _has_kept_older(self, level: Level, since: float) -> bool:
        """Decides whether a look since then, at any book, had a level as old as this one. A flush would spare none."""
        looks = (each for each in self.seen.values() if each.last.at >= since)
        return any(each._oldest is not None and each._oldest <= level.changed_at for each in looks)

    def _is_past_snapshot(self, market: Market) -> bool:
        return market in self.seen and self.seen[market]._reached > self._books.snapshot_of(market).at

    def _has_lately_grown(self, market: Market, asked_at: float) -> bool:
        levels = (level for side in market.book.sides for level in side.by_rank.values())
        lately = asked_at - self._rules.stale_after
        return any(each.changed_at > lately and not self._books.since_snapshot(market, each) for each in levels)

    def _learn_depth(self, book: Book, sizes: dict[int, int]) -> None:
        """The depth is a server's setting, and may be lowered while we run."""
        replica, both = self.replica, sides(sizes)
        longest = max(map(len, both))
        if longest > replica.depth:
            replica.depth, replica.is_cut = longest, False
        for side, ranks in zip(book.sides, both, strict=True):
            if ranks and len(ranks) == longest and sum(map(max(ranks).__lt__, side.by_rank)) > FEW:
                replica.depth, replica.is_cut = longest, True

    def _has_missed_updates(
        self, market: Market, earlier: Glimpse, look: Look, differences: list[tuple[int, int]]
    ) -> bool:
        """Decides whether an answer that equals the one before should have changed."""
        ours = (market.book.level_at(rank) for rank, _ in differences)
        missed = sum(each is not None and each.changed_at > earlier.at for each in ours)
        levels = (level for side in market.book.sides for level in side.by_rank.values())
        return missed > FEW and any(earlier.at < each.changed_at <= look.at - SETTLED for each in levels)

    def _note_change(self, market: Market, seen: Seen, look: Look) -> None:
        """An answer that differs from the one before is at least as fresh as the new orders in it."""
        moment = seen.last.at - SETTLED
        seen._is_stuck, seen.changed_after = False, moment
        self.replica.changed_after = max(self.replica.changed_after, moment)
        for rank, size in look.grown_since(seen.last).items():
            level = market.book.level_at(rank)
            if level is not None and level.size == size and not self._books.since_snapshot(market, level):
                seen._reached = max(seen._reached, min(level.changed_at, moment))

    def _doubts(
        self, market: Market, differences: list[tuple[int, int]], shown: dict[float, float], was_past_snapshot: bool
    ) -> dict[int, Doubt]:
        """Carries over the differences that the last look had too, and dates those in which REST is the newer."""
        seen, doubts = self.seen[market], {}
        for rank, size in differences:
            level, doubt = market.book.level_at(rank), seen.doubts.get(rank)
            if level and level.changed_at > seen.last.at - SETTLED and not self._books.since_snapshot(market, level):
                continue
            ours = float(level.size) if level and level.changed_at <= seen.before else 0.0
            was_shown = ours == shown.get(float(rank))
            if doubt is None or doubt.size != size:
                doubt = Doubt(size, seen.last.at, _was_shown=was_shown and was_past_snapshot)
            # That REST had our size dates only a removal. A level can go back and forth between two sizes.
            is_newer = (was_shown and not size) or seen._reached > (level.changed_at if level else doubt.first)
            if is_newer and doubt.dated is None:
                doubt.dated = seen.last.at
            doubts[rank] = doubt
        return doubts
