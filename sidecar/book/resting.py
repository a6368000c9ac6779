"""Order-by-order books: placements, removals and cumulative fills, summed into levels."""

from collections.abc import Iterable, Mapping

from sidecar import limits
from sidecar.book.deadlines import Deadlines
from sidecar.book.order_id import is_stateful
from sidecar.book.raw import Book, Level, Order
from sidecar.clock import Clock
from sidecar.released.book import ReleasedOrders

BUY, SELL = 1, 2

# An order's key is its id as encoded on the wire. The changes are bare tuples because there are
# tens of thousands a second, and are told apart by their length.
Place = tuple[bytes, int, int, int, int, int, int]  # key, pair, side, quantums, subticks, good til block, good til time
Fill = tuple[bytes, int]  # key, total filled
Remove = tuple[bytes]
Change = Place | Fill | Remove


class Orders(ReleasedOrders):
    """The resting orders of every watched pair. What looks wrong is set aside for the caller to judge."""

    def __init__(self, books: Mapping[int, Book], clock: Clock | None = None, most: int | None = None) -> None:
        self.most = most or limits.ORDERS
        self._books, self._clock = books, clock or Clock()
        self.resting: dict[bytes, Order] = {}
        self.by_block: Deadlines[Order] = Deadlines()
        self.by_time: Deadlines[Order] = Deadlines()
        self.by_fill: Deadlines[Order] = Deadlines()
        self._undated: dict[bytes, Order] = {}  # the bucket of those that never fall due
        self.with_fills: set[bytes] = set()  # orders whose total is not zero
        self.filled_at: dict[bytes, int] = {}  # fully filled orders, and the height at which each was
        self.spent: set[bytes] = set()  # those of them that are stateful, and were so in a finalized block

        self.touched: set[Book] = set()
        self.replaced: list[Order] = []
        self.unknown_removals: list[bytes] = []

    def apply(self, changes: Iterable[Change], offset: int, height: int) -> list[bytes]:
        """Returns the ids of the placements among them, in order."""
        placed_keys: list[bytes] = []
        resting, books, touch, by_block = self.resting, self._books, self.touched.add, self.by_block
        placed = height, (now := self._clock.now)
        for change in changes:
            if len(change) == 7:
                key, pair, side_number, quantums, rank, block, time = change
                placed_keys.append(key)
                try:
                    book = books[pair]
                except KeyError:
                    continue
                if key in resting:
                    self._replace(resting[key], offset)
                if side_number == BUY:
                    side, rank = book.bids, -rank
                else:
                    side = book.asks
                if block:
                    bucket = by_block.buckets.get(block) or by_block.bucket(block)
                else:
                    bucket = self.by_time.bucket(time) if time else self._undated
                level = side.by_rank.get(rank)
                if level is None:
                    level = side.by_rank[rank] = Level(side, rank, None, quantums, offset)
                    order = level.opener = Order(key, book, level, quantums, block, time, 0, bucket, placed, now)
                    if quantums:
                        side.enter(level)
                else:
                    level.append(order := Order(key, book, level, quantums, block, time, 0, bucket, placed, now))
                    level.offset = offset
                    if level.size:
                        level.size += quantums
                    else:
                        side.resize(level, quantums)
                resting[key] = bucket[key] = order
                touch(book)
            elif (held := resting.get(change[0])) is None:
                if len(change) == 1:
                    self.unknown_removals.append(change[0])
            elif len(change) == 1:
                held.level.offset = offset
                self.discard(held)
            elif held.filled != change[1]:
                self._fill(held, change[1], offset, height)
        if len(resting) + len(self.replaced) > self.most:
            raise limits.OverLimit(f"more than {self.most:,} orders rest. Raise --max-orders, or watch fewer markets")
        return placed_keys

    def apply_final(self, changes: Iterable[Change], offset: int, height: int) -> list[bytes]:
        """The changes of a finalized block. The chain forgets a stateful order that it fills, and resets its total."""
        placed_keys = []
        for change in changes:
            placed_keys += self.apply((change,), offset, height)
            if len(change) == 2 and change[1] and change[0] in self.filled_at and is_stateful(change[0]):
                self.spent.add(change[0])
        return placed_keys

    def discard(self, order: Order) -> None:
        """Take an order out, leaving its level's offset as it is."""
        key, level = order.key, order.level
        del self.resting[key]
        if order.expiry is not None:
            del order.expiry[key]
        remaining = order.quantums
        if order.filled:
            remaining = order.remaining
            self._forget_fills(key)
        if remaining < level.size:
            level.size -= remaining
        elif level.size:
            level.size = 0
            level.side.leave(level)
        if order.ahead is None:  # it is alone, as most are
            level.opener = None
            del level.side.by_rank[level.rank]
        else:
            level.remove(order)
        self.touched.add(order.book)

    def requeue(self, orders: Iterable[Order], offset: int) -> None:
        """Give the levels of these orders this offset, and put each one's queue in their order."""
        told, expected, out_of_order = list(orders), None, set[Level]()
        for order in told:
            order.level.offset = offset
            if order is not expected and order is not order.level.opener:
                out_of_order.add(order.level)
            expected = order.behind
        for order in told if out_of_order else ():  # each goes to the back in turn
            if order.level in out_of_order and order.behind is not None:
                order.level.remove(order)
                order.level.append(order)

    def clear(self, book: Book) -> list[Order]:
        """Empty one book, and return the orders that rested in it."""
        orders = book.orders()
        for order in orders:
            del self.resting[order.key]
            if order.expiry is not None:
                del order.expiry[order.key]
            self._forget_fills(order.key)
        book.clear()
        return orders

    def _replace(self, order: Order, offset: int) -> None:
        order.level.offset = offset
        self.discard(order)
        self.replaced.append(order)

    def _fill(self, order: Order, total: int, offset: int, height: int) -> None:
        if order.key in self.spent:
            return
        level, before = order.level, order.remaining
        order.filled = total
        level.offset = offset
        level.side.resize(level, level.size - before + order.remaining)
        self.touched.add(order.book)
        if order.remaining or not total:
            self._forget_fills(order.key)
        elif order.key not in self.filled_at:
            self.filled_at[order.key] = height
            self.by_fill.bucket(height)[order.key] = order
        if total:
            self.with_fills.add(order.key)

    def _forget_fills(self, key: bytes) -> None:
        self.with_fills.discard(key)
        self.spent.discard(key)
        height = self.filled_at.pop(key, None)
        if height is not None:
            self.by_fill.buckets.get(height, {}).pop(key, None)
