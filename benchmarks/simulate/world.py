"""A network under drawn conditions, with the drawn faults on its schedule."""

import random
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from benchmarks.simulate.conditions import Conditions, Happening
from benchmarks.wired import Wired
from sidecar.sim.exchange import Pair
from sidecar.sim.faults import Faults
from sidecar.sim.indexer import Client, SimIndexer
from sidecar.sim.network import STEP, Network, pairs
from sidecar.sim.node import SimNode

_THIN_PAUSE = 4.0, 20.0  # seconds between two things that happen in a thin market
_LIST_REFRESH = 20.0


class World:
    def __init__(self, drawn: Conditions) -> None:
        self.drawn, self._random = drawn, random.Random(drawn.seed)
        *listed, self._unlisted = pairs(drawn.markets + 1)
        for pair in listed:
            pair.volatility = 0.005  # a real node has hundreds of oracle prices to keep its stream talking
        self._tickers = [pair.ticker for pair in listed]
        depth = max(drawn.standing // 2, 12)
        network = self.network = Network(
            listed, seed=drawn.seed, actions=drawn.actions, depth=depth, standing=drawn.standing, began=1.7e9
        )
        self.wired = Wired(network, drawn.sources, **dict(drawn.settings))
        self._faults, self._later = Faults(network), network.schedule.later
        self.on_happening: Callable[[Happening, str], None] = lambda happening, ticker: None  # just after it
        network.traders._repeats_sizes = drawn.repeats_sizes
        network.block_steps, network.block_seconds = round(drawn.block_seconds / STEP), drawn.block_seconds
        network.traders.long_term_moves = int(drawn.busy == drawn.markets)
        node, indexer = network.node, network.indexer
        node.snapshot_interval, node.query_blocks_behind = drawn.snapshot_interval, drawn.query_blocks_behind
        indexer.rest, indexer.replica_lag, indexer.writers = drawn.rest, drawn.rest_age, drawn.writers
        indexer.rest_depth, indexer.snapshot_depth = drawn.rest_depth, drawn.snapshot_depth
        indexer.rest_fails, indexer.snapshot_gap = {self._tickers[at] for at in drawn.rest_fails}, drawn.snapshot_gap
        self.rest_is_stale = False  # for some market, by more than its drawn age
        self._delay = 0.0
        for pair in listed[drawn.busy :]:
            network.traders.quiet.add(pair.id)
            self._later(self._random.uniform(*_THIN_PAUSE), partial(self._stir, pair))
        network.schedule.every(10, self._change_delay)
        network.schedule.every(1, partial(self._move_mids, listed[: drawn.busy]))
        for happening in drawn.happenings:
            self._later(happening.at, partial(self._happen, happening))

    def _stir(self, pair: Pair) -> None:
        if not self.network.halted:
            self.network.traders.stir(pair)
        self._later(self._random.uniform(*_THIN_PAUSE), partial(self._stir, pair))

    def _move_mids(self, busy: list[Pair]) -> None:
        for pair in busy if not self.network.halted else ():
            if self._random.random() < self.drawn.mid_moves:
                self.network.traders._move_the_mid(pair, self._random.random() < 0.5)

    def _change_delay(self) -> None:
        """Of every stream that no fault is holding back."""
        before, self._delay = self._delay, self._random.uniform(0, self.drawn.stream_delay)
        queues: list[SimNode | SimIndexer | Client] = [self.network.node, self.network.indexer]
        for queue in [*queues, *self.network.indexer.clients]:
            if queue.delay in (before, 0.0):
                queue.delay = self._delay

    def _happen(self, happening: Happening) -> None:
        if self.network.halted:
            self._later(5, partial(self._happen, happening))
            return
        # It may be aimed at a connection that is not there just now, or at a side that is empty.
        with suppress(StopIteration, ValueError):
            ticker, self._faults._buy = self._tickers[happening.market], happening.buy
            self._actions(ticker, happening.best, happening.share)[happening.what]()
            self.on_happening(happening, ticker)

    def _actions(self, ticker: str, best: bool, share: float) -> dict[str, Callable[[], object]]:
        faults, outcome = self._faults, self._random.choice(("bid_larger", "ask_larger", "equal"))
        actions: dict[str, Callable[[], object]] = {
            "stateful_fill": partial(faults.lose_stateful_fill, ticker),
            "node_message": self._lose_node_message,
            "node_cross": partial(faults.cross_node, ticker, None if best else 20 * share),
            "node_trap": partial(faults.trap_node, ticker, outcome),
            "node_drop": faults.drop_subscription,
            "node_lag": partial(faults.lag_node, 15 + 65 * share, 30),
            "indexer_message": partial(faults.lose_indexer_message, ticker),
            "indexer_cross": partial(faults.stick_indexer_level, ticker, None if best else 30 * share),
            "indexer_trap": partial(faults.trap_indexer, ticker, outcome),
            "indexer_silence": partial(faults.silence_indexer_connection, ticker),
            "indexer_lag": partial(faults.lag_indexer_connection, ticker, 15 + 65 * share, 30),
            "freeze": partial(faults.freeze_indexer, 20 + 60 * share),
            "late_books": partial(self._delay_books, 10 + 80 * share, at_once=best),
            "mute": partial(faults.mute_subscription, ticker),
            "stuck_rest": partial(self._stick_rest, self.network.indexer.stick_rest, 30 + 120 * share),
            "stale_rest": partial(self._stick_rest, partial(self.network.indexer._stick_rest_but_for, ticker), 150),
            "late_rest": partial(self._delay_rest, 5 + 85 * share),
            "slow_consumer": partial(faults._slow_consumer, 40 + 80 * share),
            "touched_phantom": partial(faults._leave_touched_phantom, ticker, 20 + 40 * share),
            "flush": faults._flush_store,
            "node_turn": partial(
                faults._lose_whole_turn, ticker, best=best, seconds=None if share < 0.5 else 60 * share
            ),
            "doubled": partial(setattr, self.network.node, "_doubled_pair", self.network.pair(ticker).id),
            "stuck_twin": partial(self._add_stuck_twin, every=2 if best else 3),
            "node_restart": partial(self.wired.restart_node, 30 * share),
            "indexer_restart": self._restart_indexer,
            "halt": partial(faults.halt_chain, 5 + 50 * share),
            "listing": self._list_market,
        }
        for kind in ("filled", "expired", "timed_out", "replaced"):
            actions[kind] = partial(faults.lose_removal, ticker, kind)
        for where in ("node", "stream", "store"):
            lasts = None if share < 0.7 else 100 * share
            actions |= {
                f"{where}_cancellation": partial(faults.lose_cancellation, ticker, where, best=best, after=20 * share),
                f"{where}_standing": partial(faults.lose_standing_order, ticker, where),
                f"{where}_placement": partial(faults.lose_placement, ticker, where, best=best, seconds=lasts),
            }
        return actions

    def _delay_books(self, behind: float, *, at_once: bool) -> None:
        if at_once:
            self.network.indexer.books_delay = behind
            self._later(90, partial(setattr, self.network.indexer, "books_delay", 0.0))
        else:
            self._faults.delay_books(behind, 70)

    def _stick_rest(self, stick: Callable[[], None], seconds: float) -> None:
        def recover() -> None:
            self.rest_is_stale = self.network.indexer.replica_lag > self.drawn.rest_age
            self.network.indexer.stick_rest(False)

        stick()
        self.rest_is_stale = True
        self._later(seconds, recover)

    def _delay_rest(self, seconds: float) -> None:
        """For good, as a replica that cannot keep up does."""
        self.network.indexer.replica_lag = max(self.network.indexer.replica_lag, seconds)
        self.rest_is_stale = True

    def _add_stuck_twin(self, every: int) -> None:
        node, exchange = self.network.node, self.network.exchange
        node._stuck_twin, node._twin_answers_every = (exchange.height - 600, exchange.time - 600), every

    def _lose_node_message(self) -> None:
        exchange = self.network.exchange
        self.network.flush()
        before = dict(exchange.resting)
        self.network.traders.act(8)
        exchange.updates.clear()
        for id, order in before.items():
            if exchange.resting.get(id) is not order:
                exchange.note_loss(order)
        for id, order in exchange.resting.items():
            if before.get(id) is not order or order.filled:
                exchange.note_loss(order, order.remaining)

    def _restart_indexer(self) -> None:
        for client in self.network.indexer.clients:
            client.close(1012)

    def _list_market(self) -> None:
        self.network.list_market(self._unlisted)
        self._later(_LIST_REFRESH, self.wired.refresh_markets)
