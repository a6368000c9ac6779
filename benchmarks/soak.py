"""Both sources with their audits, unbroken, with order ids that are never reused, and faults: memory must level off."""

import gc
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle

from benchmarks.figure import Figure, megabytes
from benchmarks.wired import Wired
from sidecar.sim.exchange import decimal_text
from sidecar.sim.faults import Faults
from sidecar.sim.network import Network, pairs

_WARM_UP = _MEASURED = 1200  # simulated seconds
_KEPT = 20  # incidents of a kind, so that their buffers are full after the warm-up


def soak() -> Iterator[Figure]:
    network = Network(pairs(10), actions=10)
    wired, faults = Wired(network), Faults(network)
    engine, tickers = wired.engine, cycle(pair.ticker for pair in network.exchange.pairs.values())
    engine.incidents.kept_per_class = _KEPT
    kinds: Iterator[Callable[[str], object]] = cycle(
        [
            *(partial(faults.lose_removal, kind=kind) for kind in ("expired", "filled", "replaced", "timed_out")),
            *(partial(faults.lose_cancellation, where=where, after=2) for where in ("node", "stream")),
            partial(faults.leave_phantom, seconds=100),
            partial(faults.cross_node, seconds=1),
            partial(faults.trap_node, outcome="equal"),
            partial(faults.stick_indexer_level, seconds=1),
            partial(faults.trap_indexer, outcome="equal"),
        ]
    )
    readings = []
    for seconds in (_WARM_UP, _MEASURED):
        for _ in range(seconds // 2):
            wired.advance(2)
            next(kinds)(next(tickers))
            faults.injected.clear()
            network.exchange.losses.clear()
        decimal_text.cache_clear()  # the simulator's, which takes hours to fill
        gc.collect()
        readings.append((megabytes("self"), sys.getallocatedblocks()))
    (warm, warm_blocks), (end, end_blocks) = readings
    yield Figure(
        "Soak: reconnects", sum(sum(feed.reconnects.values()) for feed in engine.feeds.values()), "", at_most=0
    )
    for name, feed in engine.feeds.items():
        found = sum((Counter(market.missing_removals) for market in feed.markets.values()), Counter[str]())
        yield Figure(f"  missing removals found on the {name}", found.total(), "", at_least=50)
        yield Figure("    by its audit", found["audit"], "", at_least=20)
    yield Figure(
        f"  resident growth over {_MEASURED // 60} minutes, after as many of warm-up", end - warm, "MB", at_most=2
    )
    yield Figure("  growth in live Python allocations", 100 * (end_blocks / warm_blocks - 1), "%", at_most=2)
