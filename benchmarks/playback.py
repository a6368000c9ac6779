"""The whole exchange, simulated ahead of time and then served, so that the load does not depend on the simulator."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from sidecar.sim import encode
from sidecar.sim.network import STEP, Network, pairs
from sidecar.sim.node_socket import as_json

SECONDS = 115
_DEPTH = 100


class _Step(NamedTuple):
    messages: list[bytes]
    events: int
    levels: list[tuple[int, bool, int, int]]  # pair id, is a bid, subticks, size
    height: int
    time: float


@cache
def _simulate(actions: int, markets: int, standing: int) -> tuple[float, list[_Step]]:
    network = Network(pairs(markets), actions=actions, depth=_DEPTH, standing=standing)
    exchange, began, steps = network.exchange, network.exchange.time, []
    for at in range(1, round(SECONDS / STEP) + 1):
        network.traders.act(actions)
        if at % network.block_steps == 0:
            exchange.next_block(network.block_steps * STEP)
        events = sum(len(update.parts) for update in exchange.updates if update.kind == "book")
        levels = [(pair.id, buy, subticks, size) for pair, buy, subticks, size in exchange.level_changes]
        steps.append(_Step(encode.messages("D", exchange.updates), events, levels, exchange.height, exchange.time))
        exchange.updates, exchange.level_changes = [], []
    return began, steps


class Playback(Network):
    """It stands still, giving snapshots, until it is told to play."""

    def __init__(self, actions: int, markets: int = 300, standing: int = 275) -> None:
        began, self._recorded = _simulate(actions, markets, standing)
        super().__init__(pairs(markets), began=began, depth=_DEPTH, standing=standing)
        self.node.look_up = lambda id: (True, self.exchange.height)  # type: ignore[method-assign]
        self.events = 0
        self._playing: Iterator[_Step] = iter(())

    def prepare_json(self) -> None:
        """For the node's websocket, whose JSON the simulator cannot write as fast as it plays."""
        written = {message: as_json(message) for step in self._recorded for message in step.messages}
        self.node_socket.render = lambda message: written.get(message) or as_json(message)

    def play(self) -> None:
        self._playing = iter(self._recorded)

    def step(self) -> None:
        self.node.send_snapshots()
        if step := next(self._playing, None):
            exchange = self.exchange
            for message in step.messages:
                self.node.send_raw(message)
            self.events += step.events
            self.indexer.publish([(exchange.pairs[pair], buy, price, size) for pair, buy, price, size in step.levels])
            if step.height > exchange.height:
                exchange.height, exchange.time = step.height, step.time
                self.indexer.publish_block(step.height, step.time)
        self.schedule.advance(STEP)
