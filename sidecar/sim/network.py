"""An exchange, its traders, a node and an Indexer, stepped together."""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from functools import partial
from typing import NoReturn

from sidecar.sim.exchange import Exchange, Pair
from sidecar.sim.indexer import SimIndexer
from sidecar.sim.node import SimNode
from sidecar.sim.node_socket import SimNodeSocket
from sidecar.sim.schedule import Schedule
from sidecar.sim.traders import Traders

STEP = 0.05  # the node's flush interval
BLOCK_SECONDS = 1.1
_CUT_FLUSHES = 0.1  # On mainnet, about this share of messages ends in the middle of an order's turn.


def pairs(count: int) -> list[Pair]:
    known = [
        Pair(0, "BTC-USD", 10_033_200_000, tick=100_000, atomic_resolution=-10),
        Pair(1, "ETH-USD", 3_632_000_000, tick=100_000, atomic_resolution=-9),
        Pair(2, "LINK-USD", 2_400_000_000, tick=1_000_000, atomic_resolution=-7),
        Pair(3, "SOL-USD", 2_260_000_000, tick=100_000, atomic_resolution=-8),
        Pair(4, "PEPE-USD", 2_180_000_000, tick=1_000_000, atomic_resolution=-1),
    ]
    return known[:count] + [Pair(id, f"SIM{id}-USD", 5_000_000_000, atomic_resolution=-6) for id in range(5, count)]


class Network:
    """The same seed gives the same books. `actions` a step make about two order events each."""

    def __init__(
        self,
        markets: Iterable[Pair],
        *,
        seed: int = 0,
        layout: str = "D",
        actions: int = 6,
        depth: int = 24,
        standing: int = 40,
        began: float | None = None,
    ) -> None:
        self.actions = actions
        self.halted = False
        self.block_steps = round(BLOCK_SECONDS / STEP)  # fewer make a node that is catching up
        self.block_seconds = BLOCK_SECONDS  # of block time
        self.schedule = Schedule()
        self.exchange = Exchange((), height=32_000_000, time=time.time() if began is None else began)
        self.traders = Traders(self.exchange, seed, depth, standing)
        self.node = SimNode(self.exchange, layout)
        self.node_socket = SimNodeSocket(self.node)
        self.indexer = SimIndexer(self.exchange, self.schedule, seed)
        self._steps_in_block = 0
        self._cuts = random.Random(seed)
        for pair in markets:
            self.list_market(pair)
            self.indexer.publish(self.exchange.level_changes)
            self.exchange.updates, self.exchange.level_changes = [], []

    @property
    def node_address(self) -> str:
        return f"127.0.0.1:{self.node.port}"

    @property
    def indexer_url(self) -> str:
        return f"ws://127.0.0.1:{self.indexer.port}/v4/ws"

    def pair(self, ticker: str) -> Pair:
        return next(pair for pair in self.exchange.pairs.values() if pair.ticker == ticker)

    def list_market(self, pair: Pair) -> None:
        self.exchange.pairs[pair.id] = pair
        self.traders.open_market(pair)

    def step(self) -> None:
        if not self.halted:
            earlier = len(self.exchange.updates)
            self.traders.act(self.actions)
            self._now_and_then_cut_the_flush(after=earlier)
            self._steps_in_block += 1
            if self._steps_in_block >= self.block_steps:
                self.next_block()
            self.flush()
        self.schedule.advance(STEP)
        self.node.advance(self.schedule.now)

    def _now_and_then_cut_the_flush(self, after: int) -> None:
        """The node's timer takes no notice of turns. This sends the first few updates as a message of their own."""
        updates = self.exchange.updates
        if len(updates) > after + 1 and self._cuts.random() < _CUT_FLUSHES:
            cut = self._cuts.randrange(after + 1, len(updates))
            self.node.publish(updates[:cut])
            del updates[:cut]

    def next_block(self) -> None:
        self._steps_in_block = 0
        if self.actions and self.exchange.pairs:
            self.traders.before_block()
        self.flush()
        self.exchange.next_block(self.block_seconds)
        self.flush()
        self.node.send_snapshots()
        announce = partial(self.indexer.publish_block, self.exchange.height, self.exchange.time)
        self.schedule.later(self.indexer.lag, announce)

    def flush(self) -> None:
        exchange = self.exchange
        self.node.publish(exchange.updates)
        if exchange.level_changes:
            self.schedule.later(self.indexer.lag, partial(self.indexer.publish, exchange.level_changes))
        exchange.updates, exchange.level_changes = [], []

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        try:
            await self.node.start()
            await self.node_socket.start()
            await self.indexer.start()
            yield
        finally:
            await self.node.stop()
            await self.node_socket.stop()
            await self.indexer.stop()

    async def run(self) -> NoReturn:
        """Step in real time."""
        due = time.monotonic()
        while True:
            due = max(due + STEP, time.monotonic() - 1)
            await asyncio.sleep(max(due - time.monotonic(), STEP / 5))  # however late, let the sockets drain
            self.step()
