"""REST as a witness: what its answers show of each book, and how fresh they are known to be. It decides nothing."""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from sidecar import typed_json
from sidecar.book.raw import Book
from sidecar.clock import Clock
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.events import Rules
from sidecar.indexer.books import IndexerBooks
from sidecar.indexer.looks import FEW, SETTLED, Glimpse, Look, look_at, sides
from sidecar.indexer.wire import LevelChange


@dataclass(slots=True)
class Doubt:
    """A difference that every look since `first` has shown. Any update at its price removes it."""

    size: int  # in REST; 0 if it is absent
    first: float
    dated: float | None = None  # the first of those looks that is known to be newer than our own word on that price


@dataclass(slots=True)
class Seen:
    """What REST has said of one book since its snapshot."""

    last: Glimpse
    before: float = 0.0  # when the look before the last was asked for
    changed_after: float = 0.0  # REST's own, as of the last look
    doubts: dict[int, Doubt] = field(default_factory=dict)  # by rank
    mended_late_at: float = 0.0  # when an update last brought just what REST had shown long before


@dataclass(slots=True)
class Replica:
    """What all the answers together show of the store behind them."""

    depth: int = 0  # a side with fewer levels is whole
    is_cut: bool = False  # a side of that many has been seen to leave levels out
    changed_after: float = 0.0  # it has changed since then
    reached: float = 0.0  # it has had every update that came to us before then
    is_stuck: bool = False
    failures: dict[str, int] = field(default_factory=dict)  # in a row, of each market whose last answer was none


class RestWitness(Part):
    def __init__(self, rules: Rules, clock: Clock, books: IndexerBooks) -> None:
        self._rules, self._clock, self._books = rules, clock, books
        self.replica = Replica()
        self.seen: dict[Market, Seen] = {}

    def can_be_asked(self, market: Market) -> bool:
        replica = self.replica
        return self._rules.indexer_audit_rate > 0 and not replica.is_stuck and market.name not in replica.failures

    def look_since(self, market: Market, moment: float) -> Seen | None:
        """If the last look is late enough to show what the node had at that moment."""
        seen = self.seen.get(market)
        return seen if seen and seen.last.at >= moment + 2 * SETTLED else None

    def failed(self, market: Market) -> None:
        self.replica.failures[market.name] = self.replica.failures.get(market.name, 0) + 1

    def take(self, market: Market, levels: list[LevelChange], asked_at: float) -> tuple[Look, Glimpse | None] | None:
        """Returns the look and the one before it, or None if the answer cannot be of the present."""
        sizes = {-price if is_bid else price: size for is_bid, price, size in levels if size}
        if not sizes and market.book.level_count() > FEW:  # a replica that has lost its data
            self.failed(market)
            return None
        self.replica.failures.pop(market.name, None)
        self._learn_depth(market.book, sizes)
        if self.replica.is_cut:
            self._books.cut_at(market, self.replica.depth)
        look = look_at(market.book, sizes, max(self.replica.depth, 1), asked_at)
        seen, glimpse = self.seen.get(market), look.glimpse()
        earlier = seen.last if seen else None
        differences = [each for each in look.differences(market.book) if self._books.was_told_of(market, each[0])]
        if earlier is not None:
            self._date(market, look, earlier, differences, has_changed=glimpse.packed != earlier.packed)
        if seen is None:
            seen = self.seen[market] = Seen(glimpse)
        seen.before, seen.last, seen.changed_after = seen.last.at, glimpse, self.replica.changed_after
        seen.doubts = {} if self.replica.is_stuck else self._doubts(market, seen, differences, earlier)
        return None if self.replica.is_stuck else (look, earlier)

    def changed(self, market: Market, changes: list[LevelChange]) -> None:
        """Call it before the book takes them."""
        seen = self.seen.get(market)
        if seen is not None and seen.doubts:
            for is_bid, price, size in changes:
                doubt = seen.doubts.pop(rank := -price if is_bid else price, None)
                if doubt is not None and doubt.size == size and self._is_late(market, rank, doubt):
                    seen.mended_late_at = self._clock.now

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

    def _is_late(self, market: Market, rank: int, doubt: Doubt) -> bool:
        """Of an update that brings REST's size. An order that came and went while REST stood still does that too."""
        level = market.book.level_at(rank)
        came_and_went = level is not None and level.size > doubt.size and level.changed_at > self.replica.changed_after
        may_be_stuck = came_and_went and doubt.dated is None
        return not may_be_stuck and self._clock.now - doubt.first > self._rules.stall_after

    def _learn_depth(self, book: Book, sizes: dict[int, int]) -> None:
        """The depth is a server's setting, and may be lowered while we run."""
        replica, both = self.replica, sides(sizes)
        longest = max(map(len, both))
        if longest > replica.depth:
            replica.depth, replica.is_cut = longest, False
        for side, ranks in zip(book.sides, both, strict=True):
            if ranks and len(ranks) == longest and sum(map(max(ranks).__lt__, side.by_rank)) > FEW:
                replica.depth, replica.is_cut = longest, True

    def _date(
        self, market: Market, look: Look, earlier: Glimpse, differences: list[tuple[int, int]], *, has_changed: bool
    ) -> None:
        replica, book = self.replica, market.book
        if not has_changed:
            ours = (book.level_at(rank) for rank, _ in differences)
            missed = sum(each is not None and each.changed_at > earlier.at for each in ours)
            levels = (level for side in book.sides for level in side.by_rank.values())
            replica.is_stuck |= missed > FEW and any(
                earlier.at < each.changed_at <= look.at - SETTLED for each in levels
            )
            return
        replica.is_stuck, replica.changed_after = False, max(replica.changed_after, earlier.at - SETTLED)
        for rank, size in look.grown_since(earlier).items():
            level = book.level_at(rank)
            if level is not None and level.size == size and not self._books.since_snapshot(market, level):
                replica.reached = max(replica.reached, min(level.changed_at, earlier.at - SETTLED))

    def _doubts(
        self, market: Market, seen: Seen, differences: list[tuple[int, int]], earlier: Glimpse | None
    ) -> dict[int, Doubt]:
        at, doubts, shown = seen.last.at, {}, earlier.sizes() if earlier else {}
        for rank, size in differences:
            level, doubt = market.book.level_at(rank), seen.doubts.get(rank)
            if level and level.changed_at > at - SETTLED and not self._books.since_snapshot(market, level):
                continue
            doubt = doubts[rank] = doubt if doubt and doubt.size == size else Doubt(size, at)
            if level is None:
                is_newer = self.replica.reached > min(doubt.first, self._books.heard_at(market))
            else:
                was_shown = level.changed_at <= seen.before and shown.get(float(rank)) == float(level.size)
                is_newer = was_shown or self.replica.reached > level.changed_at
            if is_newer and doubt.dated is None:
                doubt.dated = at
        return doubts
