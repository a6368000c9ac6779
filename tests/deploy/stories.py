"""On-call stories, and who should hear of each."""

import math
from collections.abc import Callable
from typing import NamedTuple

from tests.support.oncall import END, Target

PACE = 0.625  # seconds a block
BOTH = ("node", "indexer")
_LABELS = {"stream_stalls_total": ',cause="silent"', "book_crossings_total": ',market="BTC-USD"'}
_LABELS |= dict.fromkeys(("book_crossed_seconds_total", "book_synced"), ',market="BTC-USD"')
_LABELS["book_missing_removals_total"] = ',market="BTC-USD",kind="expired"'


class Story(NamedTuple):
    targets: list[Target]
    told: dict[str, int | tuple[int, ...]]  # notifications by alert; several counts where scrape timing decides
    holds: Callable[[list], bool] = lambda told: True
    over_by: int = END  # no page fires from then on


def height(t):
    return 10_000 + int(t / PACE)


def sidecar(instance="a", pod=1, since=0, until=END, sources=("node",), indexer=None, labels=None, own=None, **changes):
    """A healthy sidecar that is a target from `since` to `until`. A change is a function of the time.

    `indexer` has the Indexer's changes where they differ, and `own` the series that have no source.
    """
    series = {
        ("up", ""): lambda t: 1,
        ("dydx_sidecar_build_info", ""): lambda t: 1,
        ("process_start_time_seconds", ""): lambda t: since - 8 if since else -9999,
    }
    for source in sources:
        of = {
            "stream_up": lambda t: 1,
            "stream_stalled": lambda t: 0,
            "stream_chain_halted": lambda t: 0,
            "stream_block_height": height,
            "stream_source_block_height": height,
            "stream_block_timestamp_seconds": lambda t: t,
        } | (indexer if source == "indexer" and indexer is not None else changes)
        series |= {(f"dydx_{name}", f',source="{source}"{_LABELS.get(name, "")}'): read for name, read in of.items()}
    names = {"namespace": "dydx", "instance": instance, "pod": f"{instance}-{pod}"} | (labels or {})
    return [Target(names, series | (own or {}), since, until)]


def standing(at, until):
    def clock(t):
        return at if at <= t < until else t

    heights = dict.fromkeys(("stream_block_height", "stream_source_block_height"), lambda t: height(clock(t)))
    return heights | {"stream_block_timestamp_seconds": clock}


def stopped(at, until=END):
    """A source that still answers, with a height that stands still."""
    flags = dict.fromkeys(("stream_stalled", "stream_chain_halted"), lambda t: int(at + 10 <= t < until))
    return standing(at, until) | flags | {"stream_stalls_total": lambda t: int(t >= at + 10)}


def away(at, until=END):
    return standing(at, until) | dict.fromkeys(("stream_up", "book_synced"), lambda t: int(not at <= t < until))


def then(first, time, second):
    healthy = {"stream_up": 1, "book_synced": 1}

    def either(name):
        return lambda t: (first if t < time else second).get(name, lambda t: healthy.get(name, 0))(t)

    return {name: either(name) for name in first | second}


def fleet(*changes, **common):
    return [each for name, own in zip("abc", changes, strict=True) for each in sidecar(name, **own, **common)]


def upgrade():
    """The chain halts for 20 minutes. Meanwhile each pod is replaced, and its node takes 5 minutes to start."""
    halt = stopped(600, 1800)
    starting = {name: lambda t, read=read: read(t) * (t >= 1300) for name, read in halt.items()}
    starting["stream_block_timestamp_seconds"] = lambda t: max(t * (t >= 1800), 600) if t >= 1300 else None
    new = fleet(*[starting] * 3, pod=2, since=1000, stream_up=lambda t: int(t >= 1300))
    return fleet(*[halt] * 3, until=900) + new


def cosmovisor(*returns):
    """The nodes exit at the halt, which ends at 1200."""
    return fleet(*(away(600, each) for each in returns), sources=BOTH, indexer=stopped(600, 1200))


def books(mid=lambda t: 100, levels=lambda t: 200, divergence=None, wrong=None):
    of, market = ',source="node",market="BTC-USD",side=', ',market="BTC-USD"'
    own = {("dydx_book_best_price", f'{of}"{side}"'): lambda t: mid(t) for side in ("bid", "ask")}
    own["dydx_book_levels", f'{of}"bid"'] = levels
    if divergence:
        own["dydx_book_divergence_ratio", market] = divergence
    if wrong:
        own["dydx_book_wrong_best_prices_total", f',source="indexer"{market}'] = wrong
    return {"own": own}


def oracle(came):
    return {"own": {("dydx_oracle_last_update_timestamp_seconds", ""): came}}


def paged_between(name, first, last):
    return lambda told: all(first <= each.time <= last for each in told if each.name == name)


def names_only(instance):
    return lambda told: all(each.instances == {instance} for each in told)


def after(time, value):
    return lambda t: value * (t >= time)


_SHARD = {"labels": {"full_node": "tokyo"}}
_AGREES = books(divergence=lambda t: 0)
_ODD = books(lambda t: 100 - 2 * (t >= 600), divergence=after(600, 0.02), wrong=after(665, 1))
_RESTARTS = {
    ("up", ""): lambda t: int(t < 600 or t % 90 >= 20),
    ("process_start_time_seconds", ""): lambda t: max(t // 90 * 90, 540),
}

STORIES = {
    "three healthy nodes in a fast market": Story(
        fleet(*[books(lambda t: 100 * 1.01 ** (min(t, 1500) / 60) * (1 + 0.02 * math.sin(t / 7)))] * 3), {}
    ),
    "a node in a crash loop": Story(
        sidecar(stream_up=lambda t: int(t < 600 or t % 120 >= 80)),
        {"NodeCrashLooping": (0, 1), "NodeStreamDown": (0, 1)},  # a slow scrape may never see it up
        lambda told: len(told) == 1,
    ),
    "a restart of 60 s": Story(sidecar(**away(600, 660)), {}),
    "a pause of 25 s": Story(sidecar(**stopped(600, 625)), {}),
    "a silence of 25 s": Story(sidecar(stream_stalled=lambda t: int(610 <= t < 625)), {}),
    "a node that falls ever further behind": Story(
        sidecar(stream_block_timestamp_seconds=lambda t: t if t < 600 else 600 + 0.7 * (t - 600)),
        {"NodeFallingBehind": 1},
    ),
    "a node that is catching up, and its stream after it": Story(
        sidecar(
            stream_block_timestamp_seconds=lambda t: min(t, 5 * t - 6000), stream_lag_blocks=lambda t: 50 * (t < 1500)
        ),
        {"NodeBehindClock": 1},
    ),
    "a stream that lags its node for ten minutes": Story(
        sidecar(stream_lag_blocks=lambda t: 200 * (600 <= t < 1200)), {"NodeStreamLagging": 1}
    ),
    "a crossing before a new pod's first scrape": Story(
        sidecar(until=500) + sidecar(pod=2, since=600, book_crossed_seconds_total=lambda t: 6), {"NodeBookCrossed": 1}
    ),
    "a crossing, and the removal that caused it": Story(
        sidecar(book_crossed_seconds_total=after(600, 6), book_missing_removals_total=after(600, 1)),
        {"NodeBookCrossed": 1},
    ),
    "one missing removal": Story(sidecar(book_missing_removals_total=after(600, 1)), {"NodeMissingRemovals": 1}),
    "an old crossing, seen by a new Prometheus": Story(sidecar(book_crossed_seconds_total=lambda t: 60), {}),
    "a late Indexer and no node": Story(
        sidecar(sources=["indexer"], stream_block_timestamp_seconds=lambda t: t - 200 * (t > 600)),
        {"IndexerBehindClock": 1},
    ),
    "an Indexer whose height is stuck, and no node": Story(
        sidecar(sources=["indexer"], **standing(600, END)), {"IndexerBehindClock": 1}
    ),
    "an Indexer that stops, and no node": Story(
        sidecar(sources=["indexer"], **stopped(600)), {"IndexerStreamStalled": 1}
    ),
    "an Indexer that stops, and then the only node dies": Story(
        sidecar(sources=BOTH, indexer=stopped(300), **away(900)), {"IndexerStreamStalled": 1, "NodeStreamDown": 1}
    ),
    "one chain's targets vanish": Story(
        sidecar() + sidecar("b", until=600, labels={"job": "-testnet"}), {"BookSidecarJobAbsent": 1}
    ),
    "one pause of 11 Indexer connections": Story(
        sidecar(
            sources=["indexer"],
            stream_connections=lambda t: 11,
            stream_stalls_total=lambda t: 0 if t < 600 else 4 if t < 610 else 11,
        ),
        {},
    ),
    "one of 11 Indexer connections stalls again and again": Story(
        sidecar(sources=["indexer"], stream_connections=lambda t: 11, stream_stalls_total=lambda t: t // 200),
        {"StreamStallsRecurring": 1},
    ),
    "a halt for an upgrade": Story(upgrade(), {"ChainHalted": 1}, over_by=2100),
    "a halt, and then a node dies": Story(
        fleet(stopped(600, 1200), stopped(600, 1200), then(stopped(600, 1200), 1400, away(1400))),
        {"ChainHalted": 1, "NodeStreamDown": 1},
        paged_between("NodeStreamDown", 1500, 1800),
    ),
    "a halt that no node returns from, and no Indexer": Story(
        fleet(*[then(stopped(600), 900, away(600))] * 3, **_SHARD), {"ChainHalted": 1, "NodeStreamDown": 1}
    ),
    "an upgrade under cosmovisor": Story(cosmovisor(1200, 1320, 1500), {"ChainHalted": 1}, over_by=1500),
    "an upgrade that one node never returns from": Story(
        cosmovisor(1200, 1320, END),
        {"ChainHalted": 1, "NodeStreamDown": 1},
        paged_between("NodeStreamDown", 1500, 1860),
    ),
    "one node of three stops": Story(fleet(stopped(600, 1200), {}, {}), {"NodeStreamStalled": 1}, over_by=1500),
    "a lone node stops": Story(sidecar(**stopped(600, 1200)), {"ChainHalted": 1}, over_by=1500),
    "a stall of 70 s every 4 minutes": Story(
        sidecar(
            stream_stalled=lambda t: int(t >= 240 and 10 <= t % 240 < 70),
            stream_stalls_total=lambda t: max((t - 10) // 240, 0),
        ),
        {"NodeStreamStalled": (0, 1), "StreamStallsRecurring": (0, 1)},  # a slow scrape sees each only once
        lambda told: len(told) == 1,
    ),
    "a dead node whose sidecar's pod is replaced": Story(
        sidecar(until=900, **away(300, 1800)) + sidecar(pod=2, since=1000, **away(300, 1800)),
        {"NodeStreamDown": 1},
        over_by=2100,
    ),
    "a dead node with two shards": Story(
        sidecar("tokyo-a", **_SHARD, **away(600)) + sidecar("tokyo-b", **_SHARD, **away(600)),
        {"NodeStreamDown": 1},
        names_only("tokyo"),
    ),
    "a sidecar that is down": Story(
        sidecar(own={("up", ""): lambda t: int(not 600 <= t < 1200)}), {"BookSidecarDown": 1}, over_by=1500
    ),
    "a sidecar that restarts every 90 s": Story(sidecar(own=_RESTARTS), {"BookSidecarRestarting": 1}),
    "the only market is settled": Story(
        sidecar(stream_up=lambda t: 0, stream_idle=lambda t: 1), {"BookSidecarNothingToWatch": 1}
    ),
    "a node 2% from its peers and the Indexer": Story(
        fleet(_ODD, _AGREES, _AGREES), {"NodePriceOffPeers": 1}, names_only("a")
    ),
    "the same, and only that node's sidecar has the Indexer": Story(
        fleet(_ODD, books(), books()), {"NodePriceOffPeers": 1}, names_only("a")
    ),
    "one connection to the Indexer is 2% from everything else": Story(
        fleet(books(divergence=after(600, 0.02)), _AGREES, _AGREES), {"IndexerDiverging": 1}, names_only("a")
    ),
    "a badly peered node": Story(
        fleet(books(levels=lambda t: 200 - 100 * (t >= 600), wrong=after(665, 1)), books(), books()),
        {"NodeThinnerThanPeers": 1},
        names_only("a"),
    ),
    "oracle prices stay stale after a halt": Story(
        fleet(*[stopped(600, 1200) | oracle(lambda t: min(t, 600))] * 3),
        {"ChainHalted": 1, "OraclePricesStale": 1},
        paged_between("OraclePricesStale", 1500, END),
    ),
    "oracle prices resume with the chain": Story(
        fleet(*[stopped(600, 1200) | oracle(lambda t: 600 if 600 <= t < 1320 else t)] * 3), {"ChainHalted": 1}
    ),
}
