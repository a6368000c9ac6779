"""Every metric, read from the engine at scrape time."""

import platform
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, starmap
from typing import NamedTuple

from prometheus_client import Metric
from prometheus_client.registry import Collector

from sidecar import __version__, trust
from sidecar.detect import block_delay
from sidecar.detect.crossing import DURATION_BUCKETS
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.engine import Engine
from sidecar.export.exposition import Families, Reading


class Spec(NamedTuple):
    name: str  # a counter's ends in _total
    help: str
    read: Callable[..., Reading]
    label: str = ""


def _best_prices(feed: Feed, market: Market) -> dict[str, float]:
    if (exponent := market.listing.price_exponent) is None:
        return {}
    known = (side for side in market.book.sides if not side.is_past_horizon())
    return {side.name: _as_float(best.price, exponent) for side in known if (best := side.best())}


def _as_float(value: int, exponent: int) -> float:
    return float(value * 10**exponent if exponent >= 0 else value / 10**-exponent)


_PER_MARKET = (
    Spec("dydx_book_synced", "1 if the book has a snapshot and an unbroken stream since.", lambda f, m: m.synced),
    Spec("dydx_book_untrusted_seconds_total", "Time spent untrusted.", lambda f, m: m._untrusted_seconds),
    Spec(
        "dydx_book_crossed",
        "1 if the raw best bid is at or above the best ask.",
        lambda f, m: m in f.crossings.episodes,
    ),
    Spec(
        "dydx_book_crossed_age_seconds", "Age of the running crossing episode, else 0.", lambda f, m: f.crossings.age(m)
    ),
    Spec(
        "dydx_book_crossed_seconds_total",
        "Time spent crossed, the running episode included.",
        lambda f, m: m.crossed_seconds + f.crossings.age(m),
    ),
    Spec("dydx_book_crossings_total", "Crossing episodes begun.", lambda f, m: m.crossings),
    Spec("dydx_book_uncross_pops_total", "Levels dropped by the uncrossed view.", lambda f, m: m.pops, "side"),
    Spec(
        "dydx_book_same_offset_traps_total", "Crossed pairs of levels with one offset.", lambda f, m: m.traps, "outcome"
    ),
    Spec(
        "dydx_book_missing_removals_total",
        "Orders and levels that should have been removed and were not.",
        lambda f, m: m.missing_removals,
        "kind",
    ),
    Spec("dydx_book_best_price", "Best price in the raw book.", _best_prices, "side"),
    Spec(
        "dydx_book_levels",
        "Price levels in the raw book.",
        lambda f, m: {side.name: side.count for side in m.book.sides},
        "side",
    ),
    Spec("dydx_book_last_update_timestamp_seconds", "When the book last changed.", lambda f, m: m.book.updated_at or 0),
)

_OF_THE_NODE = (
    Spec("dydx_oracle_price", "The market's oracle price, as the node last sent it.", lambda f, m: f.oracles.price(m)),
)
_OF_THE_INDEXER = (
    Spec(
        "dydx_book_wrong_best_prices_total",
        "Findings of the audits that were at the best price.",
        lambda f, m: m.wrong_best_prices,
    ),
)
_AGAINST_THE_NODE = (
    Spec(
        "dydx_book_phantom_levels",
        "Indexer levels that stand although the node has long lacked them.",
        lambda f, m: len(f.phantom_levels(m)),
    ),
    Spec(
        "dydx_book_absent_levels",
        "Levels that have long stood on the node, and that the Indexer lacks.",
        lambda f, m: len(f.absent_ranks(m)),
    ),
    Spec(
        "dydx_book_divergence_ratio",
        "Distance of the Indexer's uncrossed mid price from the node's, over the node's.",
        lambda f, m: f.witness.divergence(m),
    ),
)

_PER_SOURCE = (
    Spec("dydx_book_audits_total", "Questions put to the chain or to REST.", lambda f: f.questions.results, "result"),
    Spec(
        "dydx_book_audit_age_seconds",
        "The longest that an order or book has gone unaudited.",
        lambda f: f.questions.age,
    ),
    Spec("dydx_stream_up", "1 if a stream to the source is open.", lambda f: f.up),
    Spec("dydx_stream_idle", "1 if every market that was asked for is settled.", lambda f: f.idle),
    Spec("dydx_stream_stalled", "1 if a stream has stalled and not delivered since.", lambda f: f.stalled),
    Spec("dydx_stream_chain_halted", "1 if a stall is put down to a halted chain.", lambda f: f.halted),
    Spec("dydx_stream_stalls_total", "Stalls begun.", lambda f: f.stalls.counts, "cause"),
    Spec("dydx_stream_reconnects_total", "Connections lost, given up or refused.", lambda f: f.reconnects, "reason"),
    Spec("dydx_stream_messages_total", "Messages received.", lambda f: f.messages),
    Spec("dydx_stream_anomalies_total", "Messages that were unusable or made no sense.", lambda f: f.anomalies, "kind"),
    Spec("dydx_stream_last_message_timestamp_seconds", "When the last message came.", lambda f: f.last_message_at or 0),
    Spec("dydx_stream_block_height", "Height of the slowest connection; 0 if unknown.", lambda f: f.height),
    Spec("dydx_stream_source_block_height", "The source's own height; 0 if unknown.", lambda f: f.source_height),
    Spec("dydx_stream_lag_blocks", "How far the slowest connection is behind its source.", lambda f: f.lag.known_worst),
    Spec("dydx_stream_block_timestamp_seconds", "Time of the source's latest block.", lambda f: f.block_timestamp),
    Spec(
        "dydx_stream_connections",
        "Connections to the source.",
        lambda f: {state: sum(s.open == (state == "open") for s in f.streams.values()) for state in ("open", "closed")},
        "state",
    ),
)


def family(name: str, help: str, readings: Iterable[tuple[dict[str, str], Reading]], label: str = "") -> Metric:
    """Builds a metric whose text is not worth keeping from one scrape to the next."""
    series = list(readings)
    return Families().read(name, help, [labels for labels, _ in series], [reading for _, reading in series], label)


class EngineCollector(Collector):
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._families = Families()

    def collect(self) -> Iterator[Metric]:
        engine = self._engine
        feeds = [({"source": feed.name}, feed) for feed in engine.feeds.values()]
        yield from self._of_markets(_PER_MARKET, engine.feeds.values())
        yield from self._of_trust()
        yield _histogram(
            "dydx_book_crossed_duration_seconds",
            "Lengths of crossing episodes that have ended.",
            DURATION_BUCKETS,
            {name: (feed.crossings.durations, feed.crossings.duration_sum) for name, feed in engine.feeds.items()},
        )
        yield _histogram(
            "dydx_stream_block_delay_seconds",
            "First receipt of a height minus that block's time.",
            block_delay.BUCKETS,
            {name: (feed.block_delays.counts, feed.block_delays.total) for name, feed in engine.feeds.items()},
        )
        for spec in _PER_SOURCE:
            yield family(spec.name, spec.help, ((labels, spec.read(feed)) for labels, feed in feeds), spec.label)
        if (node := engine.node).name in engine.feeds:
            yield from self._of_markets(_OF_THE_NODE, [node], by_source=False)
            came = "When any market's price last came."
            yield family("dydx_oracle_last_update_timestamp_seconds", came, [({}, node.oracles.updated_at)])
            info = {"version": node.info.version, "chain_id": node.info.chain_id}
            yield family("dydx_node_info", "Always 1.", [(info, 1 if any(info.values()) else None)])
        indexer = engine.indexer
        if indexer.name in engine.feeds:
            source = {"source": indexer.name}
            yield family("dydx_stream_error_frames_total", "Errors the Indexer sent.", [(source, indexer.error_frames)])
            delay = "Receipt minus block time, on the slowest connection."
            yield family("dydx_stream_delay_seconds", delay, [(source, indexer.delay)])
            again = [(source, indexer.resubscriptions)]
            yield family("dydx_stream_resubscriptions_total", "Single markets subscribed to afresh.", again)
            yield from self._of_markets(_OF_THE_INDEXER, [indexer])
        if witness := engine.witness:
            verdicts = "Indexer pops, by whether the node's book lacks the level too."
            yield family("dydx_book_uncross_verdicts_total", verdicts, [({}, witness.verdicts)], "verdict")
            differ = "1 if the node and the Indexer are on different chains."
            yield family("dydx_sidecar_chains_differ", differ, [({}, witness._chains_differ())])
            yield from self._of_markets(_AGAINST_THE_NODE, [indexer], by_source=False)
        build = {"version": __version__, "python": platform.python_version()}
        yield family("dydx_sidecar_build_info", "Always 1.", [(build, 1)])

    def _of_trust(self) -> Iterator[Metric]:
        """Each book is judged once for all three metrics."""
        feeds = self._engine.feeds.values()
        why = {market: trust.reasons(feed, market) for feed in feeds for market in feed.markets.values()}
        specs = (
            Spec("dydx_book_trusted", "1 if nothing speaks against trading on it now.", lambda f, m: not why[m]),
            Spec(
                "dydx_book_untrusted_reason",
                "Always 1, and present only while the book is untrusted. The label is its first reason.",
                lambda f, m: dict.fromkeys(why[m][:1], 1),
                "reason",
            ),
        )
        yield from self._of_markets(specs, feeds)
        counts = []
        for feed in feeds:
            held = Counter(reason for market in feed.markets.values() for reason in why[market])
            counts.append(({"source": feed.name}, {reason: held[reason] for reason in trust.REASONS}))
        yield family("dydx_stream_untrusted_books", "Books that are untrusted for this reason now.", counts, "reason")

    def _of_markets(self, specs: Iterable[Spec], feeds: Iterable[Feed], *, by_source: bool = True) -> Iterator[Metric]:
        markets = [(feed, market) for feed in feeds for market in feed.markets.values()]
        labels = [
            {"source": feed.name, "market": each.name} if by_source else {"market": each.name} for feed, each in markets
        ]
        for spec in specs:
            yield self._families.read(spec.name, spec.help, labels, list(starmap(spec.read, markets)), spec.label)


def _histogram(name: str, help: str, buckets: Sequence[float], readings: dict[str, tuple[list[int], float]]) -> Metric:
    """`readings` are by source: the count in each bucket and past the last, and the sum."""
    metric = Metric(name, help, "histogram")
    for source, (counts, total) in readings.items():
        for bound, count in zip((*map(str, buckets), "+Inf"), accumulate(counts), strict=True):
            metric.add_sample(f"{name}_bucket", {"source": source, "le": bound}, count)
        metric.add_sample(f"{name}_count", {"source": source}, sum(counts))
        metric.add_sample(f"{name}_sum", {"source": source}, total)
    return metric
