"""The Indexer's books, and which connection carries each."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from sidecar import limits, typed_json
from sidecar.book.raw import BEYOND, Level, Side
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.detect.stalls import Stream
from sidecar.indexer.wire import DEPTH, LevelChange
from sidecar.limits import OverLimit
from sidecar.released.detect import ReleasedIndexerBooks
from sidecar.requests import Resubscribe

_DEPTH_EVERY = 2.0  # seconds between two searches for books that have run past their snapshot's depth


@dataclass(frozen=True, slots=True)
class Snapshot:
    offset: int = -1
    at: float = 0.0
    counts: tuple[int, int] = (0, 0)  # of its bids and asks
    last_ranks: tuple[int, int] = (BEYOND, BEYOND)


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
    heard_at: float | None = None


class IndexerBooks(Part, ReleasedIndexerBooks):
    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self.carriers: dict[str, int] = {}  # each synced market's connection
        self.carried: defaultdict[int, dict[str, Market]] = defaultdict(dict)  # and the other way round
        self.levels = 0
        self.updated_at: dict[Market, float] = {}  # each one's last update, or its snapshot
        self._snapshots: dict[Market, Snapshot] = {}
        self._longest = 0  # the most levels on a side of any snapshot, which may be the server's limit

    def snapshot_of(self, market: Market) -> Snapshot:
        """Returns the snapshot that a synced book began with."""
        return self._snapshots[market]

    def carrier_of(self, market: Market) -> Stream:
        """Returns the connection that carries a synced book."""
        return self._feed.streams[self.carriers[market.name]]

    def since_snapshot(self, market: Market, level: Level) -> bool:
        return level.offset == self._snapshots[market].offset

    def heard_at(self, market: Market) -> float:
        return self.updated_at[market]

    def was_told_of(self, market: Market, rank: int) -> bool:
        """Decides whether we would know of a level at this price. Past the end of a cut snapshot, we may not."""
        snapshot, side = self._snapshots[market], market.book.side_of(rank)
        count, other = snapshot.counts if rank < 0 else reversed(snapshot.counts)
        is_whole = count < min(self._longest, DEPTH) and count != other and side.horizon == BEYOND
        return is_whole or rank in side.by_rank or rank <= min(snapshot.last_ranks[rank > 0], side.horizon)

    def cut_at(self, market: Market, depth: int) -> None:
        """Marks where this book's snapshot was cut off, given that the Indexer sends only `depth` levels a side."""
        snapshot = self._snapshots[market]
        for side, count, last in zip(market.book.sides, snapshot.counts, snapshot.last_ranks, strict=True):
            if count == depth or count >= DEPTH:
                side.horizon = last

    def load(self, market: Market, connection: int, changes: list[LevelChange], offset: int) -> None:
        """Replaces a book with a snapshot."""
        self.forget(market)
        market.book.clear()
        self.change(market, changes, offset)
        bids, asks = market.book.sides
        last_ranks = max(bids.by_rank, default=BEYOND), max(asks.by_rank, default=BEYOND)
        self._carry(market, connection, Snapshot(offset, self._feed.clock.now, (bids.count, asks.count), last_ranks))
        self.cut_at(market, DEPTH)
        self._longest = max(self._longest, bids.count, asks.count)

    def change(self, market: Market, changes: list[LevelChange], offset: int) -> None:
        bids, asks = market.book.sides
        before, now = bids.count + asks.count, self._feed.clock.now
        market.book.put_all(changes, offset, now)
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

    def forget(self, market: Market) -> None:
        self.levels -= market.book.level_count()
        if market.name in self.carriers:
            del self._snapshots[market], self.updated_at[market]
            del self.carried[self.carriers.pop(market.name)][market.name]

    def save(self) -> int:
        return self._longest

    def restore(self, saved: Any) -> None:
        self._longest = typed_json.read(int, saved)

    def save_book(self, market: Market) -> _SavedBook:
        bids, asks = map(_save_side, market.book.sides)
        return _SavedBook(self.carriers[market.name], bids, asks, self._snapshots[market], self.updated_at[market])

    def restore_book(self, market: Market, saved: Any) -> None:
        state = typed_json.read(_SavedBook, saved)
        for side, columns in zip(market.book.sides, (state.bids, state.asks), strict=True):
            times = columns.changed_at or [self._feed.clock.now] * len(columns.prices)
            for level in zip(map(abs, columns.prices), columns.sizes, columns.offsets, times, strict=True):
                side.put(*level)
            side.horizon = columns.horizon or side.horizon
        self.levels += market.book.level_count()
        self._carry(market, self._feed.stream(state.connection).number, state.snapshot)
        self.updated_at[market] = self._feed.clock.now if state.heard_at is None else state.heard_at

    def _carry(self, market: Market, connection: int, snapshot: Snapshot) -> None:
        self._snapshots[market], self.updated_at[market] = snapshot, snapshot.at
        market.synced, self.carriers[market.name], self.carried[connection][market.name] = True, connection, market


def _save_side(side: Side) -> _SavedSide:
    levels = side.by_rank.values()
    sizes, offsets = [each.size for each in levels], [each.offset for each in levels]
    return _SavedSide(list(side.by_rank), sizes, offsets, side.horizon, [each.changed_at for each in levels])
