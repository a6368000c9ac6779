"""Simulated node streams, as lists of wire messages."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from sidecar.node.layouts import Decoder
from sidecar.sim import encode
from sidecar.sim.network import Network, pairs
from sidecar.sim.node import Subscription

ACTIONS = 36  # a step; about 66 order events a message, as two busy mainnet markets give


class Workload(NamedTuple):
    setup: list[bytes]  # not timed
    messages: list[bytes]


def order_events(messages: Iterable[bytes]) -> int:
    decoder = Decoder()
    return sum(len(step.events) for message in messages for step in decoder.steps(message))


class Tap:
    """A subscription to a simulated node without the gRPC."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._subscription = Subscription(dict.fromkeys(network.exchange.pairs), set())
        network.node.subscriptions.append(self._subscription)

    def take(self, steps: int) -> list[bytes]:
        for _ in range(steps):
            self._network.step()
        outbox = self._subscription.outbox
        return [item for item in (outbox.get_nowait() for _ in range(outbox.qsize())) if isinstance(item, bytes)]


def simulated(markets: int = 2, scale: int = 1, crossed_levels: int = 0) -> Workload:
    """About 2,500 orders rest, `scale` times over, and as on mainnet most placements open a new level."""
    standing = 2400 * scale // markets
    listed = [replace(pair, fair=10**11) for pair in pairs(markets)]
    network = Network(listed, actions=ACTIONS, depth=2000 * scale, standing=max(standing, 8), began=1.7e9)
    tap = Tap(network)
    setup = tap.take(100)
    for pair in network.exchange.pairs.values() if crossed_levels else ():
        _strand_bids(network, pair.id, crossed_levels)
    return Workload(setup + tap.take(40), tap.take(660))


def _strand_bids(network: Network, pair_id: int, levels: int) -> None:
    """Bids whose removals were lost, above a market that goes on trading underneath them."""
    exchange = network.exchange
    pair = exchange.pairs[pair_id]
    for at in range(levels):
        ghost = network.traders.new_order(pair, True, pair.fair + (2 * at + 41) * pair.tick, 100)
        exchange.emit("book", pair.id, encode.place(ghost))
    network.flush()
