"""The node's books by CLOB pair, and the orders that rest in them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from sidecar import limits, typed_json
from sidecar.book.raw import Book, Order, Side
from sidecar.book.resting import BUY, SELL, Orders
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.markets import Listing, unlisted


class _Synced(dict[int, Book]):
    """Asks about a pair that it lacks."""

    def __init__(self, missing: Callable[[int], Book]) -> None:
        self._missing = missing

    def __missing__(self, pair: int) -> Book:
        return self._missing(pair)


@dataclass(slots=True)
class _SavedSide:
    """In columns, which take a fraction of the time and memory of a tuple for each row. A price may be a rank."""

    prices: list[int]
    offsets: list[int]
    # The orders, level by level in queue order:
    order_ids: list[bytes]
    order_prices: list[int]
    quantums: list[int]
    filled: list[int]
    good_til_blocks: list[int]
    good_til_times: list[int]
    # Of those that expire by time:
    placed: list[tuple[int, float]] = field(default_factory=list)
    checked_at: list[float] = field(default_factory=list)


@dataclass(slots=True)
class _SavedBook:
    bids: _SavedSide
    asks: _SavedSide
    filled_at: list[tuple[bytes, int]]
    spent: list[bytes] = field(default_factory=list)


class NodeBooks(Part):
    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self.by_pair: dict[int, Market] = {}
        self.unnamed: dict[str, Market] = {}  # pairs subscribed to ahead of their listing: kept, and not shown
        self._unweighed = 0  # bytes received
        self._weight = 0  # of the ids, before those
        self.synced = _Synced(self._adopt)
        self.orders = Orders(self.synced, self._feed.clock, self._feed.rules.max_orders)

    def sync(self, market: Market, pair: int) -> Book:
        market.synced, self.synced[pair] = True, market.book
        return market.book

    def market_of(self, book: Book) -> Market:
        return self._feed.market(book.market)

    def rename(self, listings: list[Listing], ahead: Iterable[int]) -> list[Market]:
        """Give each pair the name that it now has, and drop those that are gone. Returns the ones renamed."""
        feed, ahead = self._feed, set(ahead)
        wanted = {listing.pair: listing for listing in listings if listing.pair is not None}
        renamed = []
        for pair, market in list(self.by_pair.items()):
            was_unnamed, listing = market.name in self.unnamed, wanted.get(pair)
            if (pair in ahead) if was_unnamed else (listing is not None and listing.name == market.name):
                continue
            del (self.unnamed if was_unnamed else feed.markets)[market.name]
            feed.incidents.forget(feed.name, market.name)
            if listing is None:
                feed.lose_sync(market)
                self.drop(market)
            else:
                market.name = market.book.market = listing.name
                renamed.append(market)
        for pair, listing in wanted.items():
            feed.markets.pop(listing.name, None)  # it may be one that was asked for before it had a pair
            if pair in self.by_pair:
                feed.markets[listing.name] = self.by_pair[pair]
        self._await(ahead - self.by_pair.keys() - wanted.keys())
        return renamed

    def drop(self, market: Market) -> None:
        if market.listing.pair is not None:
            self.by_pair.pop(market.listing.pair, None)

    def weigh_ids(self, received: int) -> None:
        """Now and then, as long ids could make a few orders take the memory of many."""
        allowed = limits.ID_BYTES_PER_ORDER * max(self.orders.most, 10_000)
        self._unweighed += received
        if self._unweighed > max(allowed - self._weight, allowed // 4):
            self._unweighed, self._weight = 0, sum(map(len, self.orders.resting))
            if self._weight > allowed:
                raise limits.OverLimit(f"the ids of the resting orders take more than {allowed:,} bytes")

    def start_over(self) -> None:
        """For when every market has lost its sync."""
        self.orders = Orders(self.synced, self._feed.clock, self._feed.rules.max_orders)

    def forget(self, market: Market) -> None:
        self.orders.clear(market.book)
        if market.listing.pair is not None:
            self.synced.pop(market.listing.pair, None)

    def save(self) -> list[int]:
        return [int(name) for name in self.unnamed]

    def restore(self, saved: Any) -> None:
        self._await(typed_json.read(list[int], saved))

    def save_book(self, market: Market) -> _SavedBook:
        book, orders = market.book, self.orders
        filled_at = [(key, height) for key, height in orders.filled_at.items() if orders.resting[key].book is book]
        spent = [key for key, _ in filled_at if key in orders.spent]
        return _SavedBook(_save_side(book.bids), _save_side(book.asks), filled_at, spent)

    def restore_book(self, market: Market, saved: Any) -> None:
        state, pair, orders = typed_json.read(_SavedBook, saved), market.listing.pair, self.orders
        if pair is None:
            raise ValueError(f"market {market.name} has orders and no pair id")
        book, filled_at = self.sync(market, pair), dict(state.filled_at)
        for side, number, columns in ((book.bids, BUY, state.bids), (book.asks, SELL, state.asks)):
            terms = columns.quantums, columns.order_prices, columns.good_til_blocks, columns.good_til_times
            for key, filled, size, price, block, time in zip(columns.order_ids, columns.filled, *terms, strict=True):
                orders.apply(
                    ((key, pair, number, size, abs(price), block, time), (key, filled)), 0, filled_at.get(key, 0)
                )
            timed = (order for key in columns.order_ids if (order := orders.resting[key]).is_timed)
            for order, placed, checked_at in zip(timed, columns.placed, columns.checked_at, strict=False):
                order.placed, order.checked_at = placed, checked_at
            for price, offset in zip(columns.prices, columns.offsets, strict=True):
                side.by_rank[abs(price) * side.sign].offset = offset
        orders.spent.update(key for key in state.spent if key in orders.filled_at)
        orders.touched.clear()

    def _await(self, pairs: Iterable[int]) -> None:
        for pair in sorted(pairs)[: limits.MARKETS]:
            self.by_pair[pair] = self.unnamed[str(pair)] = Market(Listing(str(pair), pair))

    def _adopt(self, pair: int) -> Book:
        """With no market list, a pair that first appears after the snapshot was empty in it."""
        if self._feed.listed:
            raise KeyError(pair)
        return self.sync(self.by_pair.get(pair) or self._feed.add_market(unlisted(str(pair))), pair)


def _save_side(side: Side) -> _SavedSide:
    levels = side.by_rank.values()
    orders: list[Order] = []
    for level in levels:
        order = level.opener
        while order is not None:  # `front`, without a list for each level
            orders.append(order)
            order = order.behind
    timed = [order for order in orders if order.good_til_time and not order.good_til_block]
    return _SavedSide(
        list(side.by_rank),
        [level.offset for level in levels],
        [order.key for order in orders],
        [order.level.rank for order in orders],
        [order.quantums for order in orders],
        [order.filled for order in orders],
        [order.good_til_block for order in orders],
        [order.good_til_time for order in orders],
        [order.placed for order in timed],
        [order.checked_at for order in timed],
    )
