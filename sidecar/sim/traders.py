"""Seeded order flow, in about the proportions seen on mainnet."""

import random
from dataclasses import replace
from functools import partial
from itertools import count

from sidecar.sim import encode
from sidecar.sim.encode import Order
from sidecar.sim.exchange import Exchange, Pair

LOT = 1_000_000  # quantums
_ADDRESS_LETTERS = "023456789acdefghjklmnpqrstuvwxyz"
_DAY = 86_400
_SCATTER = 7919  # a prime, to spread standing orders evenly over the depth


class Traders:
    """They quote on even ticks only. A fault takes an odd one if it is to have a level to itself."""

    def __init__(self, exchange: Exchange, seed: int, depth: int, standing: int) -> None:
        self.random = random.Random(seed)
        self._quirks = random.Random(seed)  # apart, so that they leave the usual flow of a seed as it is
        self.quiet: set[int] = set()  # pairs that nobody trades
        self._exchange, self._depth, self._standing = exchange, depth, standing
        self._owners = ["dydx1" + "".join(self.random.choices(_ADDRESS_LETTERS, k=38)) for _ in range(24)]
        self.long_term_moves = 0  # in each block
        self._repeats_sizes = False  # as makers do, who place the same size at the same price again and again
        self._standing_orders: list[Order] = []
        self._moving: set[bytes] = set()
        self._client_ids = count()
        self._quotes: dict[int, list[Order]] = {}  # the short-term orders they may cancel

    def new_order(
        self, pair: Pair, buy: bool, subticks: int, lots: int, *, blocks: int = 0, seconds: int = _DAY
    ) -> Order:
        """Short-term if it is good for some `blocks`."""
        flags = encode.SHORT_TERM if blocks else encode.LONG_TERM
        owner, subaccount = self.random.choice(self._owners), self.random.choice((0, 0, 0, 1, 128))
        order = Order(
            encode.order_id(owner, subaccount, next(self._client_ids), flags, pair.id),
            pair.id,
            buy,
            subticks,
            lots * LOT,
        )
        if blocks:
            order.good_til_block = self._exchange.height + blocks
        else:
            order.good_til_time = int(self._exchange.time) + seconds
        return order

    def open_market(self, pair: Pair) -> None:
        """Long-term orders on both sides, so that a quiet book is not an empty one."""
        self._quotes[pair.id] = []
        for at in range(self._standing):
            buy, away = bool(at % 2), 4 + at // 2 * _SCATTER % self._depth
            order = self.new_order(pair, buy, self._price(pair, buy, away), self.random.randint(200, 5000))
            self._standing_orders.append(order)
            self._exchange.submit(order)

    def act(self, times: int) -> None:
        pairs = [pair for pair in self._exchange.pairs.values() if not pair.settled and pair.id not in self.quiet]
        for pair in self.random.choices(pairs, k=times) if pairs else ():
            roll, quotes = self.random.random(), self._quotes[pair.id]
            if roll < 0.45 or len(quotes) < 10:
                self._quote(pair, quotes)
            elif roll < 0.86 or len(quotes) > 100:
                self._exchange.cancel(self._pick(quotes))
            elif roll < 0.985:
                self._replace(pair, quotes)
            else:
                self._rarely(pair, quotes)

    def stir(self, pair: Pair) -> None:
        """All that happens in a thin market: now and then, somebody places a long-term order or cancels one."""
        exchange, rng = self._exchange, self.random
        quotes = self._quotes[pair.id] = [each for each in self._quotes[pair.id] if each.id in exchange.resting]
        if len(quotes) > rng.randint(0, 6):
            exchange.cancel(self._pick(quotes))
        else:
            buy = rng.random() < 0.5
            price = self._price(pair, buy, rng.randint(2, self._depth))
            quotes.append(self.new_order(pair, buy, price, rng.randint(1, 900)))
            exchange.submit(quotes[-1], post_only=True)

    def _move_the_mid(self, pair: Pair, up: bool) -> None:
        """A taker clears the way for one step, and a new long-term order keeps the side that it took from as deep."""
        pair.fair += 2 * pair.tick * (1 if up else -1)
        self._exchange.submit(self.new_order(pair, up, self._price(pair, up, -1), 10**5, blocks=1), rests=False)
        standing = self.new_order(
            pair, not up, self._price(pair, not up, self._depth + 3), self.random.randint(200, 5000)
        )
        self._exchange.submit(standing, post_only=True)

    def before_block(self) -> None:
        """What is rare, and healthy, and easily taken for a fault."""
        pair = self._quirks.choice(list(self._exchange.pairs))
        if pair not in self.quiet and self._quirks.random() < 0.2:
            for order in self._quotes[pair][-1:]:
                if self._exchange.resting.get(order.id) is order and not order.filled:
                    self._exchange.fill_shrunk(order)
        if pair not in self.quiet and self._quirks.random() < 0.1:
            self._take_an_unusual_turn(self._exchange.pairs[pair])
        for _ in range(self.long_term_moves):
            self._move_long_term()

    def _take_an_unusual_turn(self, pair: Pair) -> None:
        """Each of these has size left after its turn, and two of them leave makers resting within their limit."""
        exchange, buy = self._exchange, self._quirks.random() < 0.5
        price = pair.best(not buy)
        if price is None or pair.settled:
            return
        maker = next(iter(pair.levels[not buy][price].values()))
        id = encode.order_id(self._owners[0], 7, exchange.height, encode.SHORT_TERM, pair.id)
        taker = Order(id, pair.id, buy, price, 10 * LOT + pair.size_at(not buy, price), exchange.height + 1)
        turns = [exchange._refuse, exchange._liquidate]
        if all(each.good_til_block for each in pair.levels[not buy][price].values()):
            turns.append(partial(self._trade_with_itself, maker))
        self._quirks.choice(turns)(taker)

    def _trade_with_itself(self, maker: Order, taker: Order) -> None:
        subaccount = maker.id[: 2 + maker.id[1]]
        self._exchange.submit(replace(taker, id=subaccount + taker.id[2 + taker.id[1] :]), rests=False)

    def _move_long_term(self) -> None:
        """As a vault does: cancel a standing order, and place it anew under the same id, now or later."""
        exchange, rng = self._exchange, self._quirks
        at = rng.randrange(len(self._standing_orders))
        old = self._standing_orders[at]
        if exchange.resting.get(old.id) is old:
            exchange.cancel(old)
            self._moving.add(old.id)
        if old.id in self._moving and not old.filled and rng.random() < 0.8:
            self._moving.remove(old.id)
            price = self._price(exchange.pairs[old.pair], old.buy, rng.randint(4, self._depth + 3))
            self._standing_orders[at] = replace(old, subticks=price)
            exchange.submit(self._standing_orders[at], post_only=True)

    def _price(self, pair: Pair, buy: bool, away: int) -> int:
        return pair.fair + 2 * pair.tick * (-away if buy else away)

    def _pick(self, quotes: list[Order]) -> Order:
        return quotes.pop(self.random.randrange(len(quotes)))

    def _quote(self, pair: Pair, quotes: list[Order]) -> None:
        buy = self.random.random() < 0.5
        away = min(int(self.random.expovariate(4 / self._depth)), self._depth) - 1  # some would cross, and are refused
        lots, blocks = self.random.randint(1, 900), self.random.randint(3, 20)
        lots = 100 + away % 7 if self._repeats_sizes and lots % 4 else lots
        quotes.append(self.new_order(pair, buy, self._price(pair, buy, away), lots, blocks=blocks))
        quotes[-1]._reduce_only = lots % 10 == 0
        self._exchange.submit(quotes[-1], post_only=True)

    def _replace(self, pair: Pair, quotes: list[Order]) -> None:
        old = self._pick(quotes)
        if old.quantums // LOT % 2:  # Otherwise the new order's own turn removes it.
            self._exchange.cancel(old)
        price = self._price(pair, old.buy, self.random.randint(1, self._depth))
        quotes.append(Order(old.id, pair.id, old.buy, price, old.quantums, self._exchange.height + 20))
        self._exchange.submit(quotes[-1], post_only=True)

    def _rarely(self, pair: Pair, quotes: list[Order]) -> None:
        exchange, roll, buy = self._exchange, self.random.random(), self.random.random() < 0.5
        if roll < 0.6:
            taker = self.new_order(pair, buy, self._price(pair, buy, -2), self.random.randint(1, 1500), blocks=3)
            exchange.submit(taker, rests=roll < 0.2)
        elif roll < 0.8:
            price, seconds = self._price(pair, buy, self.random.randint(2, self._depth)), self.random.randint(5, 60)
            exchange.submit(self.new_order(pair, buy, price, 100, seconds=seconds), post_only=True)
        elif roll < 0.95:
            for order in quotes:
                if order.filled and exchange.resting.get(order.id) is order:
                    exchange.unfill(order)
        else:
            exchange.emit("fill", pair.id, encode.fill([]))
