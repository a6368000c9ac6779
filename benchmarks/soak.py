"""Churn with order ids that are never reused, and faults: memory must level off."""

import gc
import sys
from collections.abc import Iterator
from itertools import cycle

from benchmarks.figure import Figure, megabytes
from benchmarks.workloads import Tap, order_events
from sidecar.engine import Engine
from sidecar.events import NODE, Message, Opened, Rules, Tick
from sidecar.sim.faults import Faults
from sidecar.sim.network import STEP, Network, pairs

_WARM_UP = 1_000_000  # long enough to fill the incident buffers
_MEASURED = 1_000_000


def soak() -> Iterator[Figure]:
    network = Network(pairs(10), actions=36)
    network.node.snapshot_interval = 50
    tap, faults, engine = Tap(network), Faults(network), Engine(Rules(), [NODE])
    tickers = cycle(pair.ticker for pair in network.exchange.pairs.values())
    kinds = cycle(("expired", "filled", "replaced", "snapshot", "timed_out", "cross", "trap"))
    events, readings = 0, []
    for goal in (_WARM_UP, _WARM_UP + _MEASURED):
        while events < goal:
            kind, ticker = next(kinds), next(tickers)
            if kind == "cross":
                faults.cross_node(ticker, 1)
            elif kind == "trap":
                faults.trap_node(ticker, "equal")
            else:
                faults.lose_removal(ticker, kind)
            faults.injected.clear()
            now, messages = engine.clock.now + 2 * STEP, tap.take(2)
            events += order_events(messages)
            engine.apply(now, Tick(now))
            if network.exchange.height % 200 == 0:
                engine.apply(now, Opened(NODE, 0))  # a reconnect; the next periodic snapshot syncs it
            for message in messages:
                engine.apply(now, Message(NODE, 0, message))
        gc.collect()
        readings.append((megabytes("self"), sys.getallocatedblocks()))
    (warm, warm_blocks), (end, end_blocks) = readings
    found = sum(sum(market.missing_removals.values()) for market in engine.node.markets.values())
    yield Figure("Soak: missing removals found", found, "", at_least=1000)
    yield Figure("  resident growth over a million events, after warm-up", end - warm, "MB", at_most=2)
    yield Figure("  growth in live Python allocations", 100 * (end_blocks / warm_blocks - 1), "%", at_most=2)
