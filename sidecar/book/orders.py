"""Order-by-order books: placements, removals and cumulative fills, summed into levels."""

from collections.abc import Iterable, Mapping

from sidecar import limits
from sidecar.book.deadlines import Deadlines
from sidecar.book.levels import Book, Level
from sidecar.book.order_id import is_stateful
from sidecar.clock import Clock

BUY, SELL = 1, 2

# An order's key is its id as encoded on the wire. The changes are bare tuples because there are
# tens of thousands a second, and are told apart by their length.
Place = tuple[bytes, int, int, int, int, int, int]  # key, pair, side, quantums, subticks, good til block, good til time
Fill = tuple[bytes, int]  # key, total filled
Remove = tuple[bytes]
Change = Place | Fill | Remove


class Order:
    # Set only on an order that is_timed, as stateful ones are:
    placed: tuple[int, float]  # the height and the engine time
    checked_at: float  # that time, or when the chain was last asked about it

    __slots__ = (
        *("book", "checked_at", "expiry", "filled", "good_til_block", "good_til_time"),
        *("key", "level", "placed", "quantums"),
    )

    def __init__(self, key: bytes, book: Book, level: Level, quantums: int, block: int, time: int) -> None:
        self.key = key
        self.book = book
        self.level = level
        self.quantums = quantums
        self.filled = 0
        self.good_til_block = block
        self.good_til_time = time
        self.expiry: dict[bytes, Order] | None = None  # its bucket among the deadlines

    @property
    def is_timed(self) -> bool:
        return bool(self.good_til_time) and not self.good_til_block

    @property
    def remaining(self) -> int:
        return max(self.quantums - self.filled, 0)


class Orders:
    """The resting orders of every watched pair. What looks wrong is set aside for the caller to judge."""

    def __init__(self, books: Mapping[int, Book], clock: Clock | None = None) -> None:
        self._books, self._clock = books, clock or Clock()
        self.resting: dict[bytes, Order] = {}
        self.by_block: Deadlines[Order] = Deadlines()
        self.by_time: Deadlines[Order] = Deadlines()
        self.by_fill: Deadlines[Order] = Deadlines()
        self.with_fills: set[bytes] = set()  # orders whose total is not zero
        self.filled_at: dict[bytes, int] = {}  # fully filled orders, and the height at which each was
        self.spent: set[bytes] = set()  # those of them that are stateful, and were so in a finalized block

        self.touched: set[Book] = set()
        self.replaced: list[Order] = []
        self.unknown_removals: list[bytes] = []

    def apply(self, changes: Iterable[Change], offset: int, height: int) -> None:
        resting, books, touch, by_block = self.resting, self._books, self.touched.add, self.by_block
        placed = height, self._clock.now
        for change in changes:
            if len(change) == 2:
                order = resting.get(change[0])
                if order is not None and order.filled != change[1]:
                    self._fill(order, change[1], offset, height)
            elif len(change) == 1:
                order = resting.get(change[0])
                if order is None:
                    self.unknown_removals.append(change[0])
                else:
                    order.level.offset = offset
                    self.discard(order)
            else:
                key, pair, side_number, quantums, rank, block, time = change
                try:
                    book = books[pair]
                except KeyError:
                    continue
                if key in resting:
                    order = resting[key]
                    order.level.offset = offset
                    self.discard(order)
                    self.replaced.append(order)
                if side_number == BUY:
                    side, rank = book.bids, -rank
                else:
                    side = book.asks
                level = side.by_rank.get(rank)
                if level is None:
                    level = side.by_rank[rank] = Level(side, rank, {})
                order = resting[key] = level.orders[key] = Order(key, book, level, quantums, block, time)
                level.offset = offset
                if level.size:
                    level.size += quantums
                else:
                    side.resize(level, quantums)
                if block:
                    order.expiry = bucket = by_block.buckets.get(block) or by_block.bucket(block)
                    bucket[key] = order
                elif time:
                    order.expiry = bucket = self.by_time.bucket(time)
                    bucket[key] = order
                    order.placed, order.checked_at = placed, placed[1]
                touch(book)
        if len(resting) > limits.ORDERS:
            raise limits.OverLimit(f"more than {limits.ORDERS:,} orders rest; watch fewer markets in one process")

    def apply_final(self, changes: Iterable[Change], offset: int, height: int) -> None:
        """The changes of a finalized block. The chain forgets a stateful order that it fills, and resets its total."""
        for change in changes:
            self.apply((change,), offset, height)
            if len(change) == 2 and change[1] and change[0] in self.filled_at and is_stateful(change[0]):
                self.spent.add(change[0])

    def discard(self, order: Order) -> None:
        """Take an order out, leaving its level's offset as it is."""
        key, level = order.key, order.level
        del self.resting[key], level.orders[key]
        if order.expiry is not None:
            del order.expiry[key]
        remaining = order.quantums
        if order.filled:
            remaining = order.remaining
            self._forget_fills(key)
        if remaining < level.size:
            level.size -= remaining
        else:
            level.side.resize(level, 0)
        if not level.orders:
            del level.side.by_rank[level.rank]
        self.touched.add(order.book)

    def requeue(self, orders: Iterable[Order], offset: int) -> None:
        """Send each to the back of its level in turn, and give the level this offset."""
        for order in orders:
            level = order.level
            level.offset = offset
            if len(level.orders) > 1 and level.orders.get(order.key) is order:
                level.orders[order.key] = level.orders.pop(order.key)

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
