"""Faults to inject, and the record of those that were."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from sidecar.events import INDEXER, NODE
from sidecar.sim import encode
from sidecar.sim.encode import Order
from sidecar.sim.exchange import Loss, Pair
from sidecar.sim.network import Network
from sidecar.sim.traders import LOT

_TRAP_LOTS = {"bid_larger": (300, 100), "ask_larger": (100, 300), "equal": (200, 200)}
_TOO_BIG_TO_FILL = 1_000_000  # lots
_REMEMBERED = 10_000
_SLIP, _SLIP_EVERY = 0.9, 1.0  # a lagging stream loses so many seconds in so many


@dataclass(frozen=True)
class Fault:
    """In the words of the incident that it should cause."""

    at: float  # simulated seconds
    source: str
    market: str | None
    kind: str
    reason: str | None
    price: str | None = None


class Faults:
    def __init__(self, network: Network) -> None:
        self.injected: deque[Fault] = deque(maxlen=_REMEMBERED)
        self._buy = True  # Lost orders are bids, or else asks.
        self._prices_used: dict[int, int] = {}
        self._network, self._exchange, self._schedule = network, network.exchange, network.schedule

    def lose_removal(self, ticker: str, kind: str) -> None:
        """An order leaves the node's book unannounced, in such a way that `kind` is the first evidence of it.

        `timed_out` is an `expired` by block time. `snapshot` shows only when the node sends another.
        """
        network, exchange, pair = self._network, self._exchange, self._network.pair(ticker)
        new_order = partial(network.traders.new_order, pair, self._buy)
        if kind == "filled":
            order = new_order(self._inside_best_price(pair), 50, blocks=20)
            exchange.submit(order)
            taker = network.traders.new_order(pair, not order.buy, order.subticks, 50, blocks=1)
            exchange.submit(taker, rests=False, lose_removals=True)
        else:
            far_away = self._ticks_away(pair, 2 * network.traders.random.randint(50, 500) + 1)
            order = new_order(
                far_away, 50, blocks=1 if kind == "expired" else 0, seconds=1 if kind == "timed_out" else 3600
            )
            exchange.submit(order)
            exchange.lose(order)
            if kind == "replaced":
                exchange.submit(again := replace(order))
                exchange.cancel(again)
        network.flush()
        self._note(NODE, pair, "missing_removal", "expired" if kind == "timed_out" else kind, order.subticks)

    def cross_node(self, ticker: str, seconds: float | None) -> None:
        """A bid's removal is `seconds` late, or never comes, and the market moves down through it."""
        pair = self._network.pair(ticker)
        ghost = self._ghost_bid(pair, pair.fair + 5 * pair.tick, 100)
        self._network.flush()
        self._meet(ghost, ghost.subticks - 2 * pair.tick, _TOO_BIG_TO_FILL, seconds)
        self._note(NODE, pair, "crossing", None, ghost.subticks)

    def trap_node(self, ticker: str, outcome: str, seconds: float = 0.5) -> None:
        """The same within one message, so that neither level is the older."""
        pair, (bid_lots, ask_lots) = self._network.pair(ticker), _TRAP_LOTS[outcome]
        ghost = self._ghost_bid(pair, (pair.best(True) or pair.fair) + pair.tick, bid_lots)
        self._meet(ghost, ghost.subticks, ask_lots, seconds)
        self._note(NODE, pair, "trap", outcome, ghost.subticks)

    def drop_subscription(self) -> None:
        self._network.node.drop_subscribers()
        self._note(NODE, None, "stall", "silent")

    def lose_stateful_fill(self, ticker: str) -> None:
        """A long-term bid is fully filled and its removal is lost. The next block resets its total."""
        network, pair = self._network, self._network.pair(ticker)
        order = network.traders.new_order(pair, self._buy, self._inside_best_price(pair), 50)
        self._exchange.submit(order)
        taker = network.traders.new_order(pair, not order.buy, order.subticks, 50, blocks=1)
        self._exchange.submit(taker, rests=False, lose_removals=True)
        network.flush()
        self._note(NODE, pair, "missing_removal", "filled", order.subticks)

    def lose_cancellation(self, ticker: str, where: str, *, best: bool = False, after: float = 0.0) -> str:
        """A long-term bid that crosses nothing rests for `after` seconds and is cancelled. Returns its price.

        `where` its removal is lost: on the `node`'s stream, on the Indexer's `stream`, or before the Indexer's `store`.
        """
        network, exchange, pair = self._network, self._exchange, self._network.pair(ticker)
        price = self._inside_best_price(pair) if best else self._free_price(pair)
        order = network.traders.new_order(pair, self._buy, price, 50)
        exchange.submit(order)

        def cancel() -> None:
            if exchange.resting.get(order.id) is not order:
                return
            if where == "node":
                exchange.lose(order)
            else:
                (network.indexer.unsent if where == "stream" else network.indexer.unstored).add(
                    (ticker, order.buy, price)
                )
                exchange.cancel(order)
            source, kind = (NODE if where == "node" else INDEXER), "phantom" if where == "store" else "audit"
            self._note(source, pair, "missing_removal", kind, price)

        self._schedule.later(after, cancel)
        return pair.price(price)

    def lose_standing_order(self, ticker: str, where: str) -> None:
        """The same for any long-term order that already rests, though others may share its level."""
        network, exchange, pair = self._network, self._exchange, self._network.pair(ticker)
        orders = [each for each in exchange.resting.values() if each.pair == pair.id and each.good_til_time]
        if not orders:
            return
        order = network.traders.random.choice(orders)
        if where == "node":
            exchange.lose(order)
            return
        alone = len(pair.levels[order.buy][order.subticks]) == 1
        lost = network.indexer.unannounced if not alone else network.indexer.unsent
        (network.indexer.unstored if alone and where == "store" else lost).add((ticker, order.buy, order.subticks))
        exchange.cancel(order)

    def lose_placement(
        self,
        ticker: str,
        where: str,
        *,
        best: bool = False,
        seconds: float | None = None,
        _too_big_to_fill: bool = False,
    ) -> str:
        """A long-term bid rests, for `seconds` or for good, and `where` its placement is lost. Returns its price."""
        network, exchange, pair = self._network, self._exchange, self._network.pair(ticker)
        price = self._inside_best_price(pair) if best else self._free_price(pair)
        if best and _too_big_to_fill:
            price = self._clear_asks_up_to(pair, pair.fair + 5 * pair.tick)
        order = network.traders.new_order(pair, self._buy, price, _TOO_BIG_TO_FILL if _too_big_to_fill else 50)
        network.flush()
        exchange.submit(order, post_only=True)
        if exchange.resting.get(order.id) is not order:
            return pair.price(price)
        if where == "node":
            exchange.updates.pop()  # The rest of its turn is sent.
            exchange.note_loss(order, order.quantums)
        else:
            (network.indexer.unannounced if where == "stream" else network.indexer.unplaced).add(
                (ticker, order.buy, price)
            )

        def cancel() -> None:
            network.indexer.unplaced.discard((ticker, order.buy, price))
            exchange.cancel(order)

        if seconds is not None:
            self._schedule.later(seconds, cancel)
        return pair.price(price)

    def delay_books(self, behind: float, seconds: float | None) -> None:
        """The Indexer's books fall `behind` seconds behind, complete and in order, while its heights stay punctual."""
        self._fall_behind(partial(setattr, self._network.indexer, "books_delay"), behind, seconds)
        self._note(INDEXER, None, "lag", None)

    def mute_subscription(self, ticker: str) -> None:
        """One market's updates stop on our connection, until it is subscribed to again."""
        self._network.indexer.carrier(ticker).muted.add(ticker)

    def lose_indexer_message(self, ticker: str) -> None:
        self._network.indexer.carrier(ticker).loses_next.add(ticker)

    def hasten_snapshot(self) -> None:
        """The node's next periodic snapshot comes with its next block."""
        node = self._network.node
        for subscription in node.subscriptions:
            if subscription.snapshot_height is not None:
                subscription.snapshot_height -= node.snapshot_interval

    def hide_from_snapshots(self, ticker: str, after: float, seconds: float) -> None:
        """Lose a cancellation on the node, and hold its periodic snapshots back so that only an audit can find it."""
        node = self._network.node
        self.lose_cancellation(ticker, "node", after=after)
        self._schedule.later(after, partial(setattr, node, "snapshot_interval", 0))
        self._schedule.later(after + seconds, partial(setattr, node, "snapshot_interval", node.snapshot_interval))

    def leave_phantom(self, ticker: str, seconds: float) -> None:
        """The Indexer's store misses a removal, until its own clean-up finds the order."""
        pair = self._network.pair(ticker)
        self.lose_cancellation(ticker, "store", after=0.5)
        subticks = self._last_free_price(pair)
        self._schedule.later(seconds, partial(self._clean_up, pair, subticks, True))

    def lag_node(self, behind: float, seconds: float | None) -> None:
        """The stream falls `behind` seconds behind its node, delivering all the while, and stays so for `seconds`."""
        self._fall_behind(partial(setattr, self._network.node, "delay"), behind, seconds)
        self._note(NODE, None, "lag", None)

    def lag_indexer_connection(self, ticker: str, behind: float, seconds: float | None) -> None:
        """The same for one connection. A new one lands on a healthy server."""
        self._fall_behind(partial(setattr, self._network.indexer.carrier(ticker), "delay"), behind, seconds)
        self._note(INDEXER, None, "lag", None)

    def freeze_indexer(self, seconds: float) -> None:
        """Every book stands still on the stream while the heights go on. Afterwards the server restarts."""
        indexer = self._network.indexer
        indexer.frozen = {pair.ticker for pair in self._exchange.pairs.values()}

        def restart() -> None:
            indexer.frozen = set()
            for client in indexer.clients:
                client.close(1012)

        self._schedule.later(seconds, restart)
        self._note(INDEXER, None, "stall", "frozen")

    def halt_chain(self, seconds: float) -> None:
        def resume() -> None:
            self._network.halted = False
            self._exchange.time += seconds  # the next block has the time of day

        self._network.halted = True
        self._schedule.later(seconds, resume)
        for source in (NODE, INDEXER):
            self._note(source, None, "stall", "chain_halted")

    def stick_indexer_level(self, ticker: str, seconds: float | None) -> None:
        """The Indexer keeps a bid above the market, until its removal comes late or it deletes it in silence."""
        indexer, pair = self._network.indexer, self._network.pair(ticker)
        price = pair.fair + 21 * pair.tick
        self._publish([(pair, True, price, 100 * LOT)])
        self._exchange.losses.append(Loss("store", pair, True, price))
        asks = indexer.store(pair).levels[False]
        self._publish([(pair, False, at, size) for at, (size, _) in asks.items() if at <= price])
        if seconds is not None:
            self._schedule.later(seconds, partial(self._clean_up, pair, price, True))
        self._note(INDEXER, pair, "crossing", None, price)

    def trap_indexer(self, ticker: str, outcome: str, seconds: float = 0.5) -> None:
        """A bid and an ask at one price, in one batch."""
        indexer, pair = self._network.indexer, self._network.pair(ticker)
        price = max(indexer.store(pair).levels[True]) + pair.tick
        both = list(zip((True, False), _TRAP_LOTS[outcome], strict=True))
        self._publish([(pair, buy, price, lots * LOT) for buy, lots in both])
        self._exchange.losses.extend(Loss("store", pair, buy, price) for buy, _ in both)
        self._note_overwritten(pair, price, True, False)
        self._schedule.later(seconds, partial(self._clean_up, pair, price, True, False))
        self._note(INDEXER, pair, "trap", outcome, price)

    def silence_indexer_connection(self, ticker: str) -> None:
        self._network.indexer.carrier(ticker).silent = True
        self._note(INDEXER, None, "stall", "silent")

    def _lose_whole_turn(self, ticker: str, *, best: bool, seconds: float | None) -> None:
        """A long-term order comes to rest, and the node's stream loses its taker update too, which leaves no trace."""
        exchange, pair = self._exchange, self._network.pair(ticker)
        price = self._inside_best_price(pair) if best else self._free_price(pair)
        order = self._network.traders.new_order(pair, self._buy, price, 50)
        self._network.flush()
        exchange.submit(order, post_only=True)
        if exchange.resting.get(order.id) is order:
            del exchange.updates[-2:], exchange.updates[0]
            exchange.note_loss(order, order.quantums)
            if seconds is not None:
                self._schedule.later(seconds, partial(exchange.cancel, order))

    def _leave_touched_phantom(self, ticker: str, every: float) -> None:
        """The Indexer's store keeps an order at the best price, and another comes and goes there `every` so often."""
        exchange, pair, buy = self._exchange, self._network.pair(ticker), self._buy
        price = self._inside_best_price(pair)
        exchange._left_in_store[pair, buy, price] = 50 * LOT
        exchange.losses.append(Loss("store", pair, buy, price))

        def touch() -> None:
            if (pair, buy, price) in exchange._left_in_store and not self._network.halted:
                order = self._network.traders.new_order(pair, buy, price, 7, blocks=2)
                exchange.submit(order, post_only=True)

        touch()
        self._schedule.every(every, touch)

    def _flush_store(self) -> None:
        """The Indexer's store forgets every order that rests."""
        exchange = self._exchange
        self._network.flush()
        exchange._unknown_to_store.update(exchange.resting)
        exchange._left_in_store.clear()
        for order in exchange.resting.values():
            exchange.losses.append(
                Loss("store", exchange.pairs[order.pair], order.buy, order.subticks, order.remaining)
            )
        self._schedule.later(self._network.indexer.lag, self._network.indexer._flush_store)

    def _slow_consumer(self, seconds: float) -> None:
        """The Indexer's books come at a fifth of their speed, and so fall ever later, until they catch up at once."""
        set_delay = partial(setattr, self._network.indexer, "books_delay")
        for second in range(1, int(seconds)):
            self._schedule.later(second, partial(set_delay, 0.8 * second))
        self._schedule.later(seconds, partial(set_delay, 0.0))

    def _fall_behind(self, set_delay: Callable[[float], None], behind: float, seconds: float | None) -> None:
        steps = math.ceil(behind / _SLIP)
        for step in range(1, steps + 1):
            self._schedule.later(step * _SLIP_EVERY, partial(set_delay, behind * step / steps))
        if seconds is not None:
            self._schedule.later(steps * _SLIP_EVERY + seconds, partial(set_delay, 0.0))

    def _clean_up(self, pair: Pair, price: int, *sides: bool) -> None:
        self._network.indexer.publish([(pair, buy, price, 0) for buy in sides])
        self._note_overwritten(pair, price, *sides)

    def _note_overwritten(self, pair: Pair, price: int, *sides: bool) -> None:
        """A real level at the price of a false one is lost with it."""
        real = ((buy, pair.size_at(buy, price)) for buy in sides)
        self._exchange.losses.extend(Loss("store", pair, buy, price, size) for buy, size in real if size)

    def _publish(self, changes: list[tuple[Pair, bool, int, int]]) -> None:
        indexer = self._network.indexer
        indexer.send_batches()
        indexer.publish(changes)
        indexer.send_batches()

    def _free_price(self, pair: Pair) -> int:
        """An odd tick some way from the market, that no recent fault has used."""
        self._prices_used[pair.id] = self._prices_used.get(pair.id, -1) + 1
        return self._last_free_price(pair)

    def _last_free_price(self, pair: Pair) -> int:
        return self._ticks_away(pair, 11 + 2 * (self._prices_used[pair.id] % 40))

    def _inside_best_price(self, pair: Pair) -> int:
        return (pair.best(self._buy) or pair.fair) + (pair.tick if self._buy else -pair.tick)

    def _ticks_away(self, pair: Pair, ticks: int) -> int:
        return pair.fair + (-ticks if self._buy else ticks) * pair.tick

    def _clear_asks_up_to(self, pair: Pair, price: int) -> int:
        sweep = self._network.traders.new_order(pair, True, price, 100 * _TOO_BIG_TO_FILL, blocks=1)
        self._exchange.submit(sweep, rests=False)
        return price

    def _ghost_bid(self, pair: Pair, price: int, lots: int) -> Order:
        """Take any asks up to `price`, rest a bid there, and lose its removal."""
        traders = self._network.traders
        self._network.flush()
        ghost = traders.new_order(pair, True, self._clear_asks_up_to(pair, price), lots)
        self._exchange.submit(ghost)
        self._exchange.lose(ghost)
        return ghost

    def _meet(self, ghost: Order, price: int, lots: int, seconds: float | None) -> None:
        ask = self._network.traders.new_order(self._exchange.pairs[ghost.pair], False, price, lots)
        self._exchange.submit(ask)
        self._network.flush()
        misled = set(self._network.node.subscriptions)

        def heal() -> None:
            if misled.intersection(self._network.node.subscriptions):  # A later subscriber never held that order.
                self._exchange.emit("book", ghost.pair, encode.remove(ghost.id))
            self._exchange.cancel(ask)

        if seconds is not None:
            self._schedule.later(seconds, heal)

    def _note(self, source: str, pair: Pair | None, kind: str, reason: str | None, subticks: int = 0) -> None:
        market, price = (pair.ticker, pair.price(subticks)) if pair else (None, None)
        self.injected.append(Fault(self._schedule.now, source, market, kind, reason, price))
