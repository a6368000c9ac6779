"""The raw book: price levels, and their orders, exactly as the source gave them. Every number is an integer."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable
from heapq import heapify, heappop, heappush, nsmallest

from msgspec import Struct

from sidecar.released.book import ReleasedLevel

BEYOND = 1 << 255  # a rank worse than any price
_SLACK = 32


class Order(Struct, eq=False):
    key: bytes
    book: Book
    level: Level
    quantums: int
    good_til_block: int
    good_til_time: int
    filled: int = 0
    expiry: dict[bytes, Order] | None = None  # its bucket among the deadlines
    placed: tuple[int, float] = (0, 0.0)  # the height and the engine time
    checked_at: float = 0.0  # that time, or when the chain was last asked about it
    # Its neighbours in its level's queue. The first has the last ahead of it, unless it is alone.
    ahead: Order | None = None
    behind: Order | None = None

    @property
    def is_timed(self) -> bool:
        return bool(self.good_til_time) and not self.good_til_block

    @property
    def remaining(self) -> int:
        return max(self.quantums - self.filled, 0)


class Level(Struct, ReleasedLevel, eq=False):
    """`rank` is the price of an ask and minus the price of a bid, so that lower is better on both sides.

    Its orders are linked to each other, as a dict for each level would take a tenth more memory.
    """

    side: Side
    rank: int
    opener: Order | None = None  # the first in its queue
    size: int = 0
    offset: int = 0
    changed_at: float = 0.0  # on the Indexer only: the engine time of its offset

    def __repr__(self) -> str:
        return f"<{self.side.name} {self.price} x {self.size} at offset {self.offset}>"

    @property
    def price(self) -> int:
        return abs(self.rank)

    def front(self, count: int | None) -> list[Order]:
        """The first so many orders in its queue, or all."""
        orders: list[Order] = []
        order = self.opener
        while order is not None and len(orders) != count:
            orders.append(order)
            order = order.behind
        return orders

    def append(self, order: Order) -> None:
        """To the back of its queue. Its size is the caller's to change."""
        first = self.opener
        if first is None:
            self.opener = order
        else:
            order.ahead = last = first.ahead or first
            last.behind = first.ahead = order

    def remove(self, order: Order) -> None:
        ahead, behind = order.ahead, order.behind
        if order is self.opener:
            self.opener = behind
        elif ahead is not None:
            ahead.behind = behind
        if follower := behind or self.opener:
            follower.ahead = None if ahead is follower else ahead
        order.ahead = order.behind = None

    def empty(self) -> None:
        """Its orders point at it and at each other; do not leave those cycles to the collector."""
        order, self.opener = self.opener, None
        while order is not None:
            order.ahead, order.behind, order = None, None, order.behind


class Side:
    """Sorts no more than it is asked to, so that a change costs the same in a book of any size.

    A healthy book needs only its best level, which a heap gives. Levels that are gone stay in the heap
    until they come to its top. While the book is crossed, the levels in the cross are kept in order too.
    """

    __slots__ = (
        "_heap",
        "_rebuild_at",
        "_sorted",
        "_sorted_ranks",
        "bound",
        "by_rank",
        "count",
        "horizon",
        "name",
        "sign",
    )

    def __init__(self, name: str, sign: int) -> None:
        self.name = name
        self.sign = sign
        self.by_rank: dict[int, Level] = {}  # also levels whose orders all rest fully filled
        self.count = 0  # levels that have size
        self.bound = BEYOND  # no level is better than this
        self.horizon = BEYOND  # the last rank of a snapshot that was cut off; past it, levels may be missing
        self._heap: list[int] = []
        self._rebuild_at = _SLACK  # entries
        self._sorted: list[Level] = []  # best first, with none left out
        self._sorted_ranks: list[int] = []

    def resize(self, level: Level, size: int) -> None:
        """Set a level's size. It is part of the book only while it has some."""
        before, level.size = level.size, size
        if size and not before:
            self.enter(level)
        elif before and not size:
            self.leave(level)

    def enter(self, level: Level) -> None:
        """A level that had no size has some."""
        rank, ranks = level.rank, self._sorted_ranks
        self.count += 1
        if rank < self.bound:
            self.bound = rank
        if ranks and rank < ranks[-1]:
            at = bisect_left(ranks, rank)
            ranks.insert(at, rank)
            self._sorted.insert(at, level)
        elif len(self._heap) < self._rebuild_at:
            heappush(self._heap, rank)
        else:
            self._heap, self._rebuild_at = list(self.by_rank), 2 * len(self.by_rank) + _SLACK
            heapify(self._heap)

    def leave(self, level: Level) -> None:
        """A level that had size has none."""
        self.count -= 1
        ranks = self._sorted_ranks
        if ranks and level.rank <= ranks[-1]:
            at = bisect_left(ranks, level.rank)
            del ranks[at], self._sorted[at]

    def put(self, price: int, size: int, offset: int, now: float = 0.0) -> None:
        """Apply a level-by-level update: the size is absolute, and zero removes."""
        rank = price if self.sign > 0 else -price
        level = self.by_rank.get(rank)
        if level is None:
            if size:
                level = self.by_rank[rank] = Level(self, rank, None, size, offset, now)
                self.enter(level)
        elif size:
            level.size, level.offset, level.changed_at = size, offset, now
        else:
            level.size = 0
            self.leave(level)
            del self.by_rank[rank]

    def has(self, price: int) -> bool:
        level = self.by_rank.get(price * self.sign)
        return level is not None and level.size > 0

    def best(self) -> Level | None:
        level = self._sorted[0] if self._sorted else self._top_of_heap()
        self.bound = BEYOND if level is None else level.rank
        return level

    def is_past_horizon(self) -> bool:
        """Whether the real best level may be one that we were never told of."""
        if self.horizon == BEYOND or (self.bound <= self.horizon and self.has(abs(self.bound))):
            return False
        return self.best() is None or self.bound > self.horizon

    def first(self, count: int | None = None) -> list[Level]:
        """So many levels, or all, best first. This looks at every level: it is for showing, not for judging."""
        ranks = nsmallest(
            self.count if count is None else count, [r for r, level in self.by_rank.items() if level.size]
        )
        return [self.by_rank[rank] for rank in ranks]

    def down_to(self, rank: int) -> list[Level]:
        """Best first, at least every level as good as `rank`. The list is the side's own."""
        ranks = self._sorted_ranks
        while (level := self._top_of_heap()) is not None and level.rank <= rank:
            heappop(self._heap)
            if not ranks or level.rank > ranks[-1]:  # the heap may hold a rank twice
                ranks.append(level.rank)
                self._sorted.append(level)
        return self._sorted

    def stop_sorting(self) -> None:
        for rank in self._sorted_ranks:
            heappush(self._heap, rank)
        self._sorted, self._sorted_ranks = [], []

    def clear(self) -> None:
        for level in self.by_rank.values():
            level.empty()
        self.by_rank, self._heap, self._sorted, self._sorted_ranks = {}, [], [], []
        self.count, self.bound, self.horizon = 0, BEYOND, BEYOND

    def _top_of_heap(self) -> Level | None:
        heap = self._heap
        while heap:
            level = self.by_rank.get(heap[0])
            if level is not None and level.size:
                return level
            heappop(heap)
        return None


class Book:
    __slots__ = ("asks", "bids", "market", "updated_at")

    def __init__(self, market: str) -> None:
        self.market = market
        self.bids = Side("bid", -1)
        self.asks = Side("ask", 1)
        self.updated_at: float | None = None  # Unix time

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.bids, self.asks

    def side_of(self, rank: int) -> Side:
        return self.bids if rank < 0 else self.asks

    def level_at(self, rank: int) -> Level | None:
        return (self.bids if rank < 0 else self.asks).by_rank.get(rank)

    def is_at_best(self, rank: int) -> bool:
        """Whether a level there is, or would be, the best of its side."""
        best = self.side_of(rank).best()
        return best is None or rank <= best.rank

    def put_all(self, changes: Iterable[tuple[bool, int, int]], offset: int, now: float) -> None:
        """`Side.put` for each side, price and size, with its commonest case written in."""
        bids, asks = self.bids, self.asks
        for is_bid, price, size in changes:
            level = bids.by_rank.get(-price) if is_bid else asks.by_rank.get(price)
            if level is not None and size:
                level.size, level.offset, level.changed_at = size, offset, now
            elif level is not None or size:
                (bids if is_bid else asks).put(price, size, offset, now)

    def cross(self) -> tuple[Level, Level] | None:
        """The best bid and the best ask, if they cross."""
        if self.bids.bound + self.asks.bound <= 0:
            bid, ask = self.bids.best(), self.asks.best()
            if bid is not None and ask is not None and bid.rank + ask.rank <= 0:
                return bid, ask
        return None

    def level_count(self) -> int:
        return self.bids.count + self.asks.count

    def orders(self) -> list[Order]:
        return [order for side in self.sides for level in side.by_rank.values() for order in level.front(None)]

    def clear(self) -> None:
        self.bids.clear()
        self.asks.clear()
