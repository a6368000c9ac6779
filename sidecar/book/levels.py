"""The raw book: price levels exactly as the source gave them. Every number is an integer."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sidecar.book.orders import Order


class Level:
    """`rank` is the price of a bid and minus the price of an ask, so that higher is better on both sides."""

    __slots__ = ("offset", "orders", "rank", "side", "size")

    def __init__(self, side: Side, rank: int) -> None:
        self.side = side
        self.rank = rank
        self.size = 0
        self.offset = 0
        self.orders: dict[bytes, Order] = {}  # in queue order; the Indexer names none

    @property
    def price(self) -> int:
        return abs(self.rank)


class Side:
    """`ladder` holds the levels that have size, best last: most changes are near the top, so little has to move."""

    __slots__ = ("_loading", "_ranks", "by_rank", "ladder", "name", "sign")

    def __init__(self, name: str, sign: int) -> None:
        self.name = name
        self.sign = sign
        self.by_rank: dict[int, Level] = {}  # also levels whose orders all rest fully filled
        self.ladder: list[Level] = []
        self._ranks: list[int] = []  # the ladder's ranks: bisecting plain integers is several times faster
        self._loading = False

    def resize(self, level: Level, size: int) -> None:
        """Set a level's size, and move it on or off the ladder if that is what the new size means."""
        before, level.size = level.size, size
        if self._loading:
            return
        if size and not before:
            at = bisect_left(self._ranks, level.rank)
            self._ranks.insert(at, level.rank)
            self.ladder.insert(at, level)
        elif before and not size:
            at = bisect_left(self._ranks, level.rank)
            del self._ranks[at], self.ladder[at]

    def put(self, price: int, size: int, offset: int) -> None:
        """Apply a level-by-level update: the size is absolute, and zero removes."""
        rank = price * self.sign
        level = self.by_rank.get(rank)
        if size:
            if level is None:
                level = self.by_rank[rank] = Level(self, rank)
            level.offset = offset
            self.resize(level, size)
        elif level is not None:
            self.resize(level, 0)
            del self.by_rank[rank]

    def has(self, price: int) -> bool:
        level = self.by_rank.get(price * self.sign)
        return level is not None and level.size > 0

    def clear(self) -> None:
        for level in self.by_rank.values():
            level.orders.clear()  # an order points back at its level; do not leave the cycle to the collector
        self.by_rank, self.ladder, self._ranks = {}, [], []

    @contextmanager
    def loading(self) -> Iterator[None]:
        """Sort once at the end: a snapshot comes best first, the worst order for inserting one by one."""
        self._loading = True
        try:
            yield
        finally:
            self._loading = False
            self._ranks = sorted(rank for rank, level in self.by_rank.items() if level.size)
            self.ladder = [self.by_rank[rank] for rank in self._ranks]


class Book:
    __slots__ = ("asks", "bids")

    def __init__(self) -> None:
        self.bids = Side("bid", 1)
        self.asks = Side("ask", -1)

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.bids, self.asks

    def crossed(self) -> bool:
        bids, asks = self.bids.ladder, self.asks.ladder
        return bids[-1].rank + asks[-1].rank >= 0 if bids and asks else False

    @contextmanager
    def loading(self) -> Iterator[None]:
        with self.bids.loading(), self.asks.loading():
            yield

    def level_count(self) -> int:
        return len(self.bids.ladder) + len(self.asks.ladder)

    def orders(self) -> list[Order]:
        return [order for side in self.sides for level in side.by_rank.values() for order in level.orders.values()]

    def clear(self) -> None:
        self.bids.clear()
        self.asks.clear()
