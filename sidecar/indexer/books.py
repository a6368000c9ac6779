"""The Indexer's books, and which connection carries each."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from sidecar import limits, typed_json
from sidecar.book.levels import Level, Side
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.incidents.incident import Evidence
from sidecar.indexer.wire import DEPTH, LevelChange
from sidecar.limits import OverLimit
from sidecar.requests import Resubscribe

_DEPTH_EVERY = 0.5


@dataclass(frozen=True, slots=True)
class Snapshot:
    offset: int = -1
    at: float = 0.0


@dataclass(slots=True)
class _SavedSide:
    prices: list[int]  # or ranks
    sizes: list[int]
    offsets: list[int]
    horizon: int | None = None
    changed_at: list[float] = field(default_factory=list)


@dataclass(slots=True)
class _SavedBook:
    connection: int
    bids: _SavedSide
    asks: _SavedSide
    snapshot: Snapshot = field(default_factory=Snapshot)


class IndexerBooks(Part):
    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self.carriers: dict[str, int] = {}  # each synced market's connection
        self.carried: defaultdict[int, dict[str, Market]] = defaultdict(dict)  # and the other way round
        self.levels = 0
        self._snapshots: dict[Market, Snapshot] = {}

    def snapshot_of(self, market: Market) -> Snapshot:
        """That of a synced market."""
        return self._snapshots[market]

    def since_snapshot(self, market: Market, level: Level) -> bool:
        return level.offset == self._snapshots[market].offset

    def load(self, market: Market, connection: int, changes: list[LevelChange], offset: int) -> None:
        """Take a snapshot."""
        self.forget(market)
        market.book.clear()
        self.change(market, changes, offset)
        for side in market.book.sides:
            if side.count >= DEPTH:
                side.horizon = max(side.by_rank)
        self._carry(market, connection, Snapshot(offset, self._feed.clock.now))

    def change(self, market: Market, changes: list[LevelChange], offset: int) -> None:
        bids, asks = market.book.sides
        before, now = bids.count + asks.count, self._feed.clock.now
        for is_bid, price, size in changes:
            (bids if is_bid else asks).put(price, size, offset, now)
        grown = bids.count + asks.count - before
        self.levels += grown
        if grown > 0 and self.levels > (
            most := min(limits.INDEXER_LEVELS, self._feed.rules.max_orders or limits.INDEXER_LEVELS)
        ):
            raise OverLimit(f"the Indexer's books hold more than {most:,} levels")

    def tick(self) -> None:
        feed = self._feed
        for market in filter(feed.crossed_too_long, feed.crossings.episodes):
            self.resubscribe(market)
        for markets in self.carried.values() if feed.clock.every(_DEPTH_EVERY) else ():
            for market in markets.values():
                if market.book.bids.is_past_horizon() or market.book.asks.is_past_horizon():
                    self.resubscribe(market)

    def resubscribe(self, market: Market) -> None:
        self._feed.requests.append(Resubscribe(self.carriers[market.name], market.name))

    def missing_removal(
        self, market: Market, level: Level, kind: str, describe: Callable[[Evidence], tuple[str, Evidence]]
    ) -> None:
        """Count a level that a witness denies. `describe` takes it as incidents show it."""
        best, since_snapshot = level is level.side.best(), self.since_snapshot(market, level)
        market.wrong_best_prices += best

        def with_level() -> tuple[str, Evidence]:
            shown = market.evidence(level)
            summary, evidence = describe(shown)
            summary += "; it has not changed since the snapshot, so the gap after that may be to blame" * since_snapshot
            return summary, {"level": shown, "since_snapshot": since_snapshot, "best_price": best} | evidence

        self._feed.missing_removal(market, kind, with_level)

    def forget(self, market: Market) -> None:
        self.levels -= market.book.level_count()
        if market.name in self.carriers:
            del self._snapshots[market], self.carried[self.carriers.pop(market.name)][market.name]

    def save_book(self, market: Market) -> _SavedBook:
        bids, asks = map(_save_side, market.book.sides)
        return _SavedBook(self.carriers[market.name], bids, asks, self._snapshots[market])

    def restore_book(self, market: Market, saved: Any) -> None:
        state = typed_json.read(_SavedBook, saved)
        for side, columns in zip(market.book.sides, (state.bids, state.asks), strict=True):
            times = columns.changed_at or [self._feed.clock.now] * len(columns.prices)
            for level in zip(map(abs, columns.prices), columns.sizes, columns.offsets, times, strict=True):
                side.put(*level)
            side.horizon = columns.horizon or side.horizon
        self.levels += market.book.level_count()
        self._carry(market, self._feed.stream(state.connection).number, state.snapshot)

    def _carry(self, market: Market, connection: int, snapshot: Snapshot) -> None:
        self._snapshots[market] = snapshot
        market.synced, self.carriers[market.name], self.carried[connection][market.name] = True, connection, market


def _save_side(side: Side) -> _SavedSide:
    levels = side.by_rank.values()
    sizes, offsets = [each.size for each in levels], [each.offset for each in levels]
    return _SavedSide(list(side.by_rank), sizes, offsets, side.horizon, [each.changed_at for each in levels])
