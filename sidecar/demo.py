"""`book-sidecar demo`: the real sidecar against the simulator, with faults on a schedule."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from sidecar.app import App
from sidecar.config import values
from sidecar.config.settings import _DEMO_DEFAULTS, Settings
from sidecar.export.server import url_of
from sidecar.retry import first_to_end
from sidecar.sim.faults import Faults
from sidecar.sim.network import Network, pairs

ROUND_SECONDS = 130.0
_RARELY = 10_000  # blocks
_SNAPSHOT_AT = 16  # after the loss that only a snapshot shows, and before the subscription is dropped


def network() -> Network:
    simulated = Network(pairs(5), actions=10)
    simulated.node.snapshot_interval = _RARELY  # or one would now and then mend a fault before it shows
    return simulated


def schedule_faults(simulated: Network, say: Callable[[str], None]) -> None:
    faults = Faults(simulated)
    script: list[tuple[float, Callable[[], object], str, str]] = [
        (
            1,
            partial(faults.leave_phantom, "PEPE-USD", 42),
            "Indexer PEPE-USD: its own store misses a removal",
            'dydx_book_phantom_levels, and dydx_book_missing_removals_total{kind="phantom"} some 25 s later',
        ),
        (
            2,
            partial(faults.lose_cancellation, "ETH-USD", "stream", after=1),
            "Indexer ETH-USD: its stream leaves out a removal that crosses nothing",
            'dydx_book_missing_removals_total{source="indexer",kind="audit"}, after two REST books',
        ),
        (
            3,
            partial(faults.cross_node, "BTC-USD", 12),
            "node BTC-USD: a bid's removal is 12 s late, and the asks move down through it",
            "dydx_book_crossed_age_seconds and dydx_book_uncross_pops_total; /api/trust?source=node&market=BTC-USD "
            "answers 503, and 200 again half a minute after",
        ),
        (
            5,
            partial(faults.stick_indexer_level, "SOL-USD", 55),
            "Indexer SOL-USD: a bid stays on above the market",
            "dydx_book_uncross_verdicts_total, and the ladder of SOL-USD on the status page",
        ),
        (
            7,
            partial(faults.trap_node, "ETH-USD", "bid_larger"),
            "node ETH-USD: a bid and an ask cross within one message",
            "dydx_book_same_offset_traps_total",
        ),
        (
            9,
            partial(faults.trap_indexer, "LINK-USD", "ask_larger"),
            "Indexer LINK-USD: a bid and an ask cross within one batch",
            'dydx_book_same_offset_traps_total{source="indexer"}',
        ),
        *(
            (
                at,
                partial(faults.lose_removal, "ETH-USD", kind),
                f"node ETH-USD: an order {what}, and its removal never comes",
                f'dydx_book_missing_removals_total{{kind="{kind}"}}',
            )
            for at, kind, what in (
                (10, "expired", "is cancelled just before it expires"),
                (11, "filled", "is filled"),
                (12, "replaced", "is replaced"),
                (13, "snapshot", "that is good for an hour is cancelled"),
            )
        ),
        (
            18,
            partial(faults.lose_placement, "SOL-USD", "node", best=True, seconds=5, _too_big_to_fill=True),
            "node SOL-USD: a new best bid rests for 5 s, and its placement is lost",
            "the log, which says at once that the book has lost trust, and that it has regained it when the order "
            "goes; /api/trust?source=node&market=SOL-USD answers 503 in between",
        ),
        (
            24,
            faults.drop_subscription,
            "node: the subscription is dropped without a word",
            'dydx_stream_stalled and dydx_stream_stalls_total{cause="silent"}, once the silence has lasted',
        ),
        (
            37,
            partial(faults.lose_cancellation, "BTC-USD", "node", after=31),
            "node BTC-USD: a long-term order will be cancelled in 31 s, with no removal and no snapshot to show it",
            'dydx_book_missing_removals_total{source="node",kind="audit"}, once the chain has been asked',
        ),
        (
            44,
            partial(faults.halt_chain, 14),
            "both: the chain halts for 14 s",
            'dydx_stream_stalls_total{cause="chain_halted"}; nothing resubscribes',
        ),
        (
            60,
            partial(faults.freeze_indexer, 45),
            "Indexer: every book freezes for 45 s while the heights go on",
            'dydx_stream_stalls_total{cause="frozen"}, after 30 s',
        ),
        (
            82,
            partial(faults.lag_node, 30, 8),
            "node: the stream falls 30 s behind its node, delivering all the while",
            "dydx_stream_lag_blocks, and an incident once it has been past 20 blocks for 10 s",
        ),
    ]

    def inject(action: Callable[[], object], what: str, where: str) -> None:
        action()
        say(f"[{simulated.schedule.now:4.0f} s] Injecting, {what}.\n         Look at {where}.")

    def begin_round() -> None:
        for at, action, what, where in script:
            simulated.schedule.later(at, partial(inject, action, what, where))
        simulated.schedule.later(_SNAPSHOT_AT, faults.hasten_snapshot)

    begin_round()
    simulated.schedule.every(ROUND_SECONDS, begin_round)


async def demo(settings: Settings) -> None:
    simulated, say = network(), partial(print, flush=True)
    async with simulated.serving():
        node, indexer = values.node_address(simulated.node_address), values.indexer_url(simulated.indexer_url)
        brisk: dict[str, Any] = {
            name: values.duration(text) for name, text in _DEMO_DEFAULTS.items() if name not in settings.given
        }
        settings = replace(settings, node=node, indexer=indexer, node_tls=False, node_token=None, **brisk)
        app = App(replace(settings, node_token_file=None, node_websocket=None), simulated=True)
        async with app.serving() as address:
            say(f"Simulated node: {simulated.node_address}   Simulated Indexer: {simulated.indexer_url}")
            say(f"Status page: {url_of(address)}/   Metrics: {url_of(address)}/metrics")
            say(f"The faults repeat every {ROUND_SECONDS:.0f} s. Ctrl-C stops.\n")
            schedule_faults(simulated, say)
            await first_to_end(app.watch(), simulated.run())
