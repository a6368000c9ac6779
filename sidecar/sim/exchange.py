"""The truth: books with price-time matching, blocks and expiry, and the updates a node would stream about them."""

import math
import random
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from sidecar.sim import encode
from sidecar.sim.encode import Order, Update

Queue = dict[bytes, Order]
_HISTORY = 200  # blocks of state that can be queried
_LOSSES = 10_000
_PRICE_THRESHOLD = 0.001  # an oracle price is sent only once it has moved by this share


@dataclass(eq=False)
class Pair:
    id: int
    ticker: str
    fair: int  # subticks; quotes gather round it
    tick: int = 100_000
    atomic_resolution: int = -10
    conversion_exponent: int = -9
    settled: bool = False
    levels: dict[bool, dict[int, Queue]] = field(default_factory=lambda: {True: {}, False: {}})  # by: is a bid
    volatility: float = 0.001  # of its oracle price, in a block. This is a wild market's; a calm one's is a tenth.
    drift: float = 0.0  # since that price was last sent
    oracle_offset: int = 0  # of that price from `fair`

    @property
    def perpetual(self) -> int:
        """Never the pair's own id, since on the real chain it need not be."""
        return self.id + 1000

    @property
    def oracle(self) -> int:
        return self.id + 5000

    @property
    def price_exponent(self) -> int:
        return self.conversion_exponent - self.atomic_resolution - 6

    def oracle_price(self, *, snapshot: bool = False) -> bytes:
        return encode.price(self.oracle, self.fair + self.oracle_offset, self.price_exponent, snapshot)

    def best(self, buy: bool) -> int | None:
        return (max if buy else min)(self.levels[buy], default=None)

    def size_at(self, buy: bool, subticks: int) -> int:
        return sum(order.remaining for order in self.levels[buy].get(subticks, {}).values())

    def price(self, subticks: int) -> str:
        return decimal_text(subticks, self.price_exponent)

    def size(self, quantums: int) -> str:
        return decimal_text(quantums, self.atomic_resolution)

    def ladder(self, buy: bool) -> list[list[str]]:
        """Best first, in human units."""
        prices = sorted(self.levels[buy], reverse=buy)
        return [[self.price(subticks), self.size(self.size_at(buy, subticks))] for subticks in prices]


class Loss(NamedTuple):
    """A change that some client will never be told of."""

    where: str  # on the `node`'s stream; or the Indexer's `store`, its whole `stream`, or one `connection`
    pair: Pair
    buy: bool
    subticks: int
    size: int = 0  # what the change left there; 0 is a removal
    order_id: bytes = b""  # on the node


@lru_cache(maxsize=1 << 16)
def decimal_text(value: int, exponent: int) -> str:
    return f"{Decimal(value).scaleb(exponent).normalize():f}"


def _is_within_limit(price: int, taker: Order) -> bool:
    return price <= taker.subticks if taker.buy else price >= taker.subticks


class Exchange:
    def __init__(self, pairs: Iterable[Pair], height: int, time: float) -> None:
        self.pairs = {pair.id: pair for pair in pairs}
        self.height, self.time = height, time
        self.resting: Queue = {}
        self.updates: list[Update] = []  # since the last flush, for the node
        self.level_changes: list[tuple[Pair, bool, int, int]] = []  # and for the Indexer: is a bid, subticks, size
        self.losses: deque[Loss] = deque(maxlen=_LOSSES)  # whoever loses something notes it here
        self.prices_are_stale = False  # blocks go on, and no oracle price moves
        self._mode = encode.CHECK_TX
        self._by_block: dict[int, list[Order]] = {}
        self._by_time: Queue = {}
        self._matched: list[Order] = []  # stateful makers that were fully filled ahead of the next block
        self._in_state: dict[bytes, list[list[int]]] = {}  # stateful ids -> [from, until) heights; until 0 is still
        self._left_state: deque[tuple[int, bytes]] = deque()
        self._oracles = random.Random(height)
        # The Indexer's store adds up orders as it hears of them, so its mistakes outlast later changes of a level.
        self._unknown_to_store: set[bytes] = set()  # orders that it has forgotten
        self._left_in_store: dict[
            tuple[Pair, bool, int], int
        ] = {}  # by level: the size of orders that it never removed

    def emit(self, kind: str, topic: int, *parts: bytes) -> None:
        self.updates.append(Update(kind, topic, self.height, self._mode, parts))

    def submit(self, order: Order, *, post_only: bool = False, rests: bool = True, lose_removals: bool = False) -> None:
        """Gives an order its turn: matches it, and rests what is left. An order that never rests gets no removal."""
        order._time_in_force = (
            encode._POST_ONLY if post_only else encode._GOOD_TIL_CANCELLED if rests else encode._IMMEDIATE_OR_CANCEL
        )
        removed = [older] if (older := self.resting.get(order.id)) else []
        for each in removed:
            self.forget(each)
        makers: list[Order] = []
        status = encode._SUCCESS
        while order.remaining and (maker := self._best_maker(order)):
            if maker._shares_a_subaccount_with(order) and not lose_removals:  # A self-trade cancels the maker.
                self.forget(maker)
                removed.append(maker)
            elif post_only:
                status = encode._POST_ONLY_WOULD_CROSS
                break
            else:
                self._trade(order, maker)
                makers.append(maker)
        self.emit("taker", order.pair, encode._taker(order, status))
        for each in removed:
            self.emit("book", order.pair, encode.remove(each.id))
        if makers:
            self._announce_match(makers, order, lose_removals=lose_removals)
        else:
            self.emit("book", order.pair, encode.total_filled(order.id, order.filled))
        if status == encode._SUCCESS and rests and order.remaining:
            self._rest(order)

    def _refuse(self, order: Order) -> None:
        """Gives a turn to an order whose subaccount lacks collateral, which leaves every maker where it is."""
        self.emit("taker", order.pair, encode._taker(order, encode._UNDERCOLLATERALIZED))
        self.emit("book", order.pair, encode.total_filled(order.id, 0))

    def _liquidate(self, order: Order) -> None:
        """Gives a turn to a liquidation that cannot trade with the best maker, and so leaves that one resting."""
        levels = self.pairs[order.pair].levels[not order.buy]
        prices = sorted((price for price in levels if _is_within_limit(price, order)), reverse=not order.buy)
        makers = []
        for maker in [maker for price in prices for maker in levels[price].values()][1:]:
            if order.remaining:
                self._trade(order, maker)
                makers.append(maker)
        self.emit("taker", order.pair, encode._liquidation(order))
        if makers:
            self._announce_match(makers, None)

    def _best_maker(self, taker: Order) -> Order | None:
        pair = self.pairs[taker.pair]
        price = pair.best(not taker.buy)
        if price is None or not _is_within_limit(price, taker):
            return None
        return next(iter(pair.levels[not taker.buy][price].values()))

    def _trade(self, taker: Order, maker: Order) -> None:
        traded = min(taker.remaining, maker.remaining)
        taker.filled += traded
        maker.filled += traded
        if maker.remaining:
            self._level_changed(maker)
        else:
            self.forget(maker)
            self._matched += [maker] * bool(maker.good_til_time)

    def _announce_match(self, makers: list[Order], taker: Order | None, *, lose_removals: bool = False) -> None:
        """Makers that are fully filled are removed before the fill, and those that may only reduce a position after."""
        pair, orders = makers[0].pair, [*makers, *filter(None, [taker])]
        for maker in makers:
            if not maker.remaining and lose_removals:
                self.note_loss(maker)
            elif not maker.remaining:
                self.emit("book", pair, encode.remove(maker.id))
        self.emit("fill", pair, encode.fill(orders))
        self.emit("book", pair, *(encode.total_filled(each.id, each.filled) for each in orders))
        for maker in makers:
            if maker._reduce_only:
                self.cancel(maker)

    def cancel(self, order: Order) -> None:
        if self.resting.get(order.id) is order:
            self.forget(order)
            self.emit("book", order.pair, encode.remove(order.id))

    def forget(self, order: Order) -> None:
        """Take an order off the book without a word on the stream."""
        levels = self.pairs[order.pair].levels[order.buy]
        del self.resting[order.id], levels[order.subticks][order.id]
        if self._by_time.pop(order.id, None):
            self._in_state[order.id][-1][1] = self.height
            self._left_state.append((self.height, order.id))
        if not levels[order.subticks]:
            del levels[order.subticks]
        self._level_changed(order)

    def lose(self, order: Order) -> None:
        """Cancel an order, and lose its removal on the node's stream."""
        self.forget(order)
        self.note_loss(order)

    def note_loss(self, order: Order, size: int = 0) -> None:
        self.losses.append(Loss("node", self.pairs[order.pair], order.buy, order.subticks, size, order.id))

    def has_in_state(self, id: bytes, height: int) -> bool:
        return any(since <= height < (until or height + 1) for since, until in self._in_state.get(id, ()))

    def unfill(self, order: Order) -> None:
        """A match made ahead of consensus that the block left out: the total goes back down."""
        order.filled = 0
        self.emit("book", order.pair, encode.total_filled(order.id, 0))
        self._level_changed(order)

    def fill_shrunk(self, order: Order) -> None:
        """A trader halves an order, and the block fills the larger one, which the proposer had already matched."""
        self.cancel(order)
        self.submit(shrunk := replace(order, quantums=order.quantums // 2, filled=0), post_only=True)
        self._mode = encode.DELIVER_TX
        self.emit("fill", order.pair, encode.fill([replace(order, filled=order.quantums)]))
        self._mode = encode.PREPARE_CHECK_STATE
        self.cancel(shrunk)
        self._mode = encode.CHECK_TX

    def next_block(self, seconds: float) -> None:
        self.height += 1
        self.time += seconds
        while self._left_state and self._left_state[0][0] < self.height - _HISTORY:
            left_at, id = self._left_state.popleft()
            if id in self._in_state and self._in_state[id][-1][1] == left_at:
                del self._in_state[id]
        self._mode = encode.PREPARE_CHECK_STATE
        expired = [height for height in self._by_block if height <= self.height]
        due = [order for height in expired for order in self._by_block.pop(height)]
        for order in due + [order for order in self._by_time.values() if order.good_til_time <= self.time]:
            self.cancel(order)
        self._mode = encode.DELIVER_TX
        for order in self._matched:  # the chain forgets it, and says so with a total of zero
            self.emit("fill", order.pair, encode.fill([order]))
            self.emit("book", order.pair, encode.total_filled(order.id, 0))
        self._matched = []
        for pair in self.pairs.values():
            pair.drift += self._oracles.gauss(0, pair.volatility)
            if abs(pair.drift) >= _PRICE_THRESHOLD and not (pair.settled or self.prices_are_stale):
                pair.drift, pair.oracle_offset = 0.0, round(pair.tick * math.tanh(pair.drift / _PRICE_THRESHOLD))
                self.emit("price", pair.oracle, pair.oracle_price())
        self._mode = encode.CHECK_TX

    def snapshot(self, pairs: Iterable[int]) -> Update:
        events = [
            event
            for pair in pairs
            if pair in self.pairs
            for buy, levels in self.pairs[pair].levels.items()
            for subticks in sorted(levels, reverse=buy)
            for order in levels[subticks].values()
            for event in (encode.place(order), encode.total_filled(order.id, order.filled))
        ]
        return Update("snapshot", -1, self.height, encode.PREPARE_CHECK_STATE, events)

    def settle(self, pair: Pair) -> None:
        pair.settled = True
        for order in [order for order in self.resting.values() if order.pair == pair.id]:
            self.cancel(order)

    def _rest(self, order: Order) -> None:
        self.resting[order.id] = order
        self.pairs[order.pair].levels[order.buy].setdefault(order.subticks, {})[order.id] = order
        if order.good_til_block:
            self._by_block.setdefault(order.good_til_block, []).append(order)
        else:
            self._by_time[order.id] = order
            self._in_state[order.id] = [*self._in_state.get(order.id, ())[-_HISTORY:], [self.height, 0]]
        self.emit("book", order.pair, encode.place(order), encode.total_filled(order.id, order.filled))
        self._level_changed(order)

    def _level_changed(self, order: Order) -> None:
        pair = self.pairs[order.pair]
        queue, left = pair.levels[order.buy].get(order.subticks, {}), self._left_in_store
        size = sum(each.remaining for each in queue.values() if each.id not in self._unknown_to_store)
        change = pair, order.buy, order.subticks, size + (left.get((pair, order.buy, order.subticks), 0) if left else 0)
        if order.id not in self._unknown_to_store:
            self.level_changes.append(change)
        elif order.id not in queue:
            self._unknown_to_store.remove(order.id)
            self.losses.append(Loss("stream", *change))
