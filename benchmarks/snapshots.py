"""Repeated snapshots, and input made to take as much memory as it can."""

import asyncio
import gc
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import yaml

from benchmarks.figure import Figure, megabytes
from benchmarks.live import Command, Sidecar, require_healthy, running
from sidecar import limits
from sidecar.engine import Engine
from sidecar.events import NODE, Message, Rules
from sidecar.sim import encode
from sidecar.sim.encode import Order, Update
from sidecar.sim.network import Network, pairs

_BOTH = ("--node", "{node}", "--indexer", "{indexer}", "--data-dir", "{scratch}")
_SNIPPET = Path(__file__).resolve().parent.parent / "deploy/snippets/cosmos-operator.yaml"  # the chart's defaults


def _exchange(orders: int) -> Network:
    return Network(pairs(300), actions=0, depth=100, standing=round(orders / 300))


def _snapshot(network: Network) -> bytes:
    return encode.messages("D", [network.exchange.snapshot(network.exchange.pairs)])[0]


def _peak(sidecar: Sidecar) -> float:
    return megabytes(sidecar.pid, "VmHWM") * 1e6 / limits.MIB


def compared_in_place() -> Iterator[Figure]:
    network = _exchange(100_000)
    first = _snapshot(network)
    for at, order in enumerate(list(network.exchange.resting.values())[::500]):  # as if lost on the stream
        network.exchange.forget(order)
        if at % 2:
            network.exchange.submit(replace(order, quantums=order.quantums + 1))
    later = _snapshot(network)
    times: list[list[float]] = [[], []]
    gc.collect()
    gc.freeze()  # the simulator's books are no part of either
    for _ in range(9):
        engine = Engine(Rules(), [NODE])
        for taken, data in zip(times, (first, later), strict=True):
            gc.collect()
            began = time.process_time()
            engine.apply(0, Message(NODE, 0, data))
            taken.append(time.process_time() - began)
    yield Figure("A first snapshot of 100,000 orders", 1000 * min(times[0]), "ms")
    yield Figure("  a later one in which 200 differ, against that", min(times[1]) / min(times[0]), "x", at_most=0.5)


async def _send(network: Network, sidecar: Sidecar, *messages: bytes, then: float = 4) -> None:
    await sidecar.until_synced()
    for message in messages:
        network.node.send_raw(message)
    await asyncio.sleep(then)


async def repeated(orders: int, most: float) -> list[Figure]:
    network = _exchange(orders)
    told = network.exchange.snapshot(network.exchange.pairs)
    (snapshot,) = encode.messages("D", [told])
    network.exchange.snapshot = lambda pairs: told  # type: ignore[method-assign]
    async with running(network, Command(_BOTH)) as (sidecar,):
        await sidecar.until_synced()
        await asyncio.sleep(62)  # the loop lag of the first has been forgotten, and both flight segments are in use
        for _ in range(6):
            await _send(network, sidecar, snapshot, then=8)
        peak, totals = _peak(sidecar), await sidecar.totals()
    require_healthy(totals)
    return [
        Figure(
            f"{orders:,} orders, both sources, flight recorder, repeated snapshots: peak", peak, "MiB", at_most=most
        ),
        Figure("  worst event loop lag", 1000 * totals["dydx_sidecar_event_loop_lag_seconds"], "ms"),
    ]


def _costly_orders(count: int) -> list[bytes]:
    """Each with a long id, a level of its own, and its own deadline. All get popped."""
    events = []
    for at in range(count):
        id = encode.order_id(f"{at:063}", 0, at, encode.LONG_TERM, 0)
        order = Order(id, 0, False, 2**40 + at, 2**40, good_til_time=2**31 + at)
        events += [encode.place(order), encode.total_filled(id, 2**39)]
    return [*events, encode.place(Order(encode.order_id("x", 0, 2, 64, 0), 0, True, 2**41, 1, 0, 2**31))]


async def hostile() -> list[Figure]:
    """Under the chart's defaults: fill both sources to their limits, and then send the worst that each may."""
    container = yaml.safe_load(_SNIPPET.read_text())["spec"]["podTemplate"]["containers"][1]
    most = int(next(each["value"] for each in container["env"] if each["name"].endswith("MAX_ORDERS")))
    limit, bounds = int(container["resources"]["limits"]["memory"].removesuffix("Mi")), limits.node_bounds(most)
    events, network = _costly_orders(most - 200), Network(pairs(1), actions=0, standing=2)
    stream = [
        encode.messages("D", [Update("book", 0, 1, 0, events[at : at + 2000])])[0] for at in range(0, len(events), 2000)
    ]
    others = [
        Order(encode.order_id(f"{at:050}", 0, 1, 64, 0), 0, True, at + 1, 1, 0, 2**31)
        for at in range(bounds.message_bytes // 200)
    ]
    parts = [event for each in others for event in (encode.place(each), encode.total_filled(each.id, 0))]
    blows = [
        encode.messages("D", [Update("snapshot", 0, 1, 0, parts[:200])])[0],  # all are lost at once
        encode.messages("D", [Update("snapshot", 0, 1, 0, parts)])[0],  # and as many others come
        encode.nested(
            1,
            encode.nested(
                3,
                b"\x12\x00" * (bounds.fields - 10) + encode.nested(9, bytes(bounds.message_bytes - 2 * bounds.fields)),
            ),
        ),
        encode.nested(1, encode.nested(1, b"\x01" * (bounds.message_bytes - 20))),
        b"\x0a\x00" * (bounds.fields - 10),
    ]
    flags = [*_BOTH, "--max-orders", str(most), "--max-backoff", "1s", "--node-audit-rate", "0", "--stall-after", "1m"]
    async with running(network, Command([*flags, "--indexer-audit-rate", "0"], quiet=True)) as (sidecar,):
        client = network.indexer.clients[0]
        for at in range(0, most - 10_000, 10_000):
            levels = [[f"{10**30 + price}", f"{10**30}"] for price in range(at, at + 10_000)]
            client.send(
                {"type": "channel_data", "channel": "v4_orderbook", "id": "BTC-USD", "contents": {"asks": levels}}
            )
        for blow in blows:
            await _send(network, sidecar, *stream, then=12)
            client.send(
                {"type": "pong", "junk": [{"a": "\U0001f600" + "x" * 100}] * (limits.INDEXER_MESSAGE_VALUES // 4)}
            )
            await _send(network, sidecar, blow, then=6)
            network.node.end_streams()
            await asyncio.sleep(3)
        peak, totals = _peak(sidecar), await sidecar.totals()
    return [
        Figure(f"Input made to fill the chart's {most:,} orders and then overflow: peak", peak, "MiB", at_most=limit),
        Figure("  orders that it lost at once", totals["dydx_book_missing_removals"], "", at_least=most - 200),
    ]
