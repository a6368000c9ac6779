"""Simulated streams, as lists of wire messages."""

import json
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from sidecar.events import INDEXER, NODE
from sidecar.indexer.wire import ORDERBOOK
from sidecar.node.layouts import Decoder
from sidecar.sim import encode
from sidecar.sim.exchange import Pair
from sidecar.sim.indexer import Client
from sidecar.sim.network import Network, pairs
from sidecar.sim.node import Subscription
from sidecar.sim.traders import Traders

ACTIONS = 36  # a step; about 66 order events a message, as two busy mainnet markets give


class Workload(NamedTuple):
    setup: list[bytes]  # not timed
    messages: list[bytes]
    source: str = NODE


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


def simulated(scale: int = 1, spread: int = 1, crossed_levels: int = 0) -> Workload:
    """Two markets. About 2,500 orders rest, `scale` times over, and as on mainnet most placements open a new level."""
    network = Network([], actions=ACTIONS, depth=2000 * scale, standing=1200 * scale, began=1.7e9)
    if spread > 1:
        _spread_over_markets(network.traders, spread)
    for pair in pairs(2):
        network.list_market(replace(pair, fair=10**11))
    tap = Tap(network)
    setup = tap.take(100)
    for pair in network.exchange.pairs.values() if crossed_levels else ():
        _strand_bids(network, pair.id, crossed_levels)
    return Workload(setup + tap.take(40), tap.take(660))


def unbatched(crossed_levels: int = 0) -> Workload:
    """One market as the Indexer sends it level by level, on a book some 100 levels a side."""
    network = Network(pairs(1), actions=ACTIONS, depth=100, standing=200, began=1.7e9)
    pair, client = network.pair("BTC-USD"), Client("benchmark", subscriptions={(ORDERBOOK, "BTC-USD"): False})
    contents = network.indexer.store(pair).snapshot()
    contents["bids"] += [
        {"price": pair.price(pair.fair + (2 * at + 41) * pair.tick), "size": "1"} for at in range(crossed_levels)
    ]
    client.send({"type": "subscribed", "channel": ORDERBOOK, "id": pair.ticker, "contents": contents})
    network.indexer.clients.append(client)
    for _ in range(600):
        network.step()
    frames = [str(client.outbox.get_nowait()).encode() for _ in range(client.outbox.qsize())]
    messages = [frame for frame in frames if frame.startswith(b"{")]
    return Workload(messages[:5000], messages[5000:], INDEXER)


def crash(levels: int) -> Workload:
    """Unbatched, the asks fall through so many bids, whose removals then come late."""

    def frame(id: int, kind: str, contents: object) -> bytes:
        told = {"type": kind, "message_id": id, "channel": ORDERBOOK, "id": "BTC-USD", "contents": contents}
        return json.dumps(told).encode()

    prices = [str(100_000 - at) for at in range(levels)]
    changes = [*({"asks": [[each, "1"]]} for each in prices), *({"bids": [[each, "0"]]} for each in prices)]
    snapshot = frame(0, "subscribed", {"bids": [{"price": each, "size": "1"} for each in prices]})
    return Workload([snapshot], [frame(at, "channel_data", each) for at, each in enumerate(changes, 1)], INDEXER)


def thin_books() -> Workload:
    """300 independent markets with a few orders each, so that nearly every event opens or closes a best level."""
    network = Network(
        [replace(pair, fair=10**11) for pair in pairs(300)], actions=ACTIONS, depth=2000, standing=8, began=1.7e9
    )
    tap = Tap(network)
    return Workload(tap.take(400), tap.take(660))


def _spread_over_markets(traders: Traders, spread: int) -> None:
    """The same orders and levels, with each market's dealt out by price to so many pair ids."""
    new_order = traders.new_order

    def dealt(pair: Pair, buy: bool, subticks: int, lots: int, **expiry: int) -> encode.Order:
        order = new_order(pair, buy, subticks, lots, **expiry)
        alias = pair.id + 2 * (subticks // (2 * pair.tick) % spread)
        order.id = order.id.removesuffix(encode.number(4, pair.id)) + encode.number(4, alias)
        return order

    traders.new_order = dealt  # type: ignore[method-assign]


def _strand_bids(network: Network, pair_id: int, levels: int) -> None:
    """Bids whose removals were lost, above a market that goes on trading underneath them."""
    exchange = network.exchange
    pair = exchange.pairs[pair_id]
    for at in range(levels):
        ghost = network.traders.new_order(pair, True, pair.fair + (2 * at + 41) * pair.tick, 100)
        exchange.emit("book", pair.id, encode.place(ghost))
    network.flush()
