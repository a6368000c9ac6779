"""The engine's state as the JSON API gives it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sidecar import __version__, trust
from sidecar.book.order_id import describe
from sidecar.book.raw import Order
from sidecar.book.uncross import uncross
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.engine import Engine
from sidecar.export._trust_answer import Moment, Question, answer
from sidecar.incidents.incident import _expiry
from sidecar.text import iso_time

Json = dict[str, Any]
_WORST_FIRST = ("chain halted", "stalled", "frozen", "lagging", "live")


def market_name(engine: Engine, asked: str | None) -> str | None:
    """The label of the market that a ticker in any case, or a pair id, means."""
    return None if asked is None else engine._market_name(asked)


def books(
    engine: Engine, source: str | None = None, market: str | None = None, depth: int | None = None, orders: bool = False
) -> Iterator[Json]:
    """Each book is read at the moment it is asked for, so a caller may let the engine run in between."""
    for feed in engine.feeds.values():
        for each in list(feed.markets.values()):
            if source in (None, feed.name) and market in (None, each.name):
                yield _book(engine, feed, each, depth, orders and feed is engine.node)


def _book(engine: Engine, feed: Feed, market: Market, depth: int | None, orders: bool) -> Json:
    """With a `depth`, that many levels past those that the view drops."""
    view = uncross(market.book)
    book: Json = {"source": feed.name, "market": market.name, "synced": market.synced}
    uncrossed = {}
    for side, dropped, cut in (
        (market.book.bids, len(view.dropped_bids), view.bid_cut),
        (market.book.asks, len(view.dropped_asks), view.ask_cut),
    ):
        levels = side.first(None if depth is None else depth + dropped)
        raw: list[list[Any]] = [[market.price(each.price), market.size(each.size), each.offset] for each in levels]
        book[f"{side.name}s"] = raw
        if orders:
            for shown, level in zip(raw, levels, strict=True):
                shown.append([_order(market, order) for order in level.front(None)])
        kept = uncrossed[f"uncrossed_{side.name}s"] = raw[dropped:]
        if kept and cut:
            kept[0] = [kept[0][0], market.size(levels[dropped].size - cut), *kept[0][2:]]
    if feed is engine.indexer and (phantoms := engine.indexer.phantom_levels(market)):
        book["phantoms"] = [[level.side.name, market.price(level.price)] for level in phantoms]
    if feed is engine.indexer and (absent := engine.indexer.absent_ranks(market)):
        book["absent"] = [[market.book.side_of(rank).name, market.price(abs(rank))] for rank in absent]
    return book | uncrossed


def _order(market: Market, order: Order) -> Json:
    return {
        "order_id": describe(order.key),
        "size": market.size(order.quantums),
        "remaining": market.size(order.remaining),
        **_expiry(order.good_til_block, order.good_til_time),
    }


def trusted(engine: Engine, source: str | None = None, markets: Sequence[str] = ()) -> Json:
    """Raises LookupError for a source or a market that is not watched. Having no book at all is not being trusted."""
    return answer(engine, Question(source, markets), Moment(engine.clock.now, engine.clock.wall))


def status(engine: Engine, addresses: Mapping[str, str] | None = None, host: str | None = None) -> Json:
    markets = [_market(engine, feed, market) for feed in engine.feeds.values() for market in feed.markets.values()]
    markets.sort(key=_worst_first)
    return {
        "version": __version__,
        "host": host,
        "time": _time(engine.clock.wall),
        "since": _time(engine.began),
        "simulated": engine.incidents.simulated,
        "sources": [
            _source(engine, feed, markets) | {"address": (addresses or {}).get(name)}
            for name, feed in engine.feeds.items()
        ],
        "markets": markets,
    }


def _source(engine: Engine, feed: Feed, rows: list[Json]) -> Json:
    synced = sum(market.synced for market in feed.markets.values())
    conditions = {feed.condition(stream) for stream in feed.streams.values() if stream.open}
    state = min(conditions, key=_WORST_FIRST.index, default="down")
    if state == "live" and not synced == len(feed.markets) > 0:
        state = "syncing"
    if feed.idle:
        state = "nothing to watch"
    return {
        "source": feed.name,
        "state": state,
        "markets": len(feed.markets),
        "synced": synced,
        "trusted": sum(not row["reasons"] for row in rows if row["source"] == feed.name),
        "crossed": len(feed.crossings.episodes),
        "height": feed.height or None,
        "source_height": feed.source_height or None,
        "block_age_seconds": None if feed._undated_blocks() else feed._block_age(engine.clock.wall),
        "lag_blocks": feed.lag.known_worst,
        "audit_age_seconds": (engine.node if feed is engine.node else engine.indexer).questions.age,
        "layout": engine.node.decoder.name if feed is engine.node else None,
        "connections": sum(stream.open for stream in feed.streams.values()),
        "messages": feed.messages,
        "last_message": _time(feed.last_message_at),
        "stalls": sum(feed.stalls.counts.values()),
        "reconnects": sum(feed.reconnects.values()),
        "notices": feed._notices(),
        "last_problem": feed.last_problem,
        "last_problem_time": _time(feed.last_problem_at),
    }


def _market(engine: Engine, feed: Feed, market: Market) -> Json:
    bid, ask = (market.price(best.price) if (best := side.best()) else None for side in market.book.sides)
    return {
        "source": feed.name,
        "market": market.name,
        "synced": market.synced,
        "reasons": trust.reasons(feed, market),
        "stream": feed.condition(stream) if (stream := feed.stream_of(market)) else None,
        "phantoms": len(engine.indexer.phantom_levels(market)) if feed is engine.indexer else 0,
        "absent": len(engine.indexer.absent_ranks(market)) if feed is engine.indexer else 0,
        "crossed": market in feed.crossings.episodes,
        "crossed_seconds": round(feed.crossings.age(market), 1),
        "bid": bid,
        "ask": ask,
        "crossings": market.crossings,
        "pops": sum(market.pops.values()),
        "traps": sum(market.traps.values()),
        "missing_removals": sum(market.missing_removals.values()),
    }


def _worst_first(row: Json) -> tuple[Any, ...]:
    """Trouble now before trouble in the past, and the node's before the Indexer's, where crossing is routine."""
    faults = row["crossings"] + row["traps"] + row["missing_removals"]
    in_trouble = row["reasons"] or row["stream"] != "live" or row["phantoms"] or row["absent"]
    rank = 0 if row["crossed"] else 1 if in_trouble else 2 if faults else 3
    return rank, rank < 3 and row["source"] != "node", -row["crossed_seconds"], -faults, row["market"]


def _time(timestamp: float | None) -> str | None:
    return None if timestamp is None else iso_time(timestamp)
