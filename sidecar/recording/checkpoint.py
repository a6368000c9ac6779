"""The engine's state at one moment, so that a recording can begin in the middle of a stream.

Counters are left out: a replay counts from zero. What has been counted is kept, so that it is not counted again.
"""

from collections import defaultdict
from copy import deepcopy
from dataclasses import dataclass, replace

from sidecar import typed_json
from sidecar.book.levels import Side
from sidecar.book.orders import BUY, SELL
from sidecar.book.uncross import uncross
from sidecar.detect.block_time import BlockTime
from sidecar.detect.crossing import Episode, Mark, is_current
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.quiet import Quiet
from sidecar.detect.stalls import Progress, Stream
from sidecar.engine import Engine
from sidecar.events import INDEXER, NODE
from sidecar.incidents.incident import EvidenceShape, Incident
from sidecar.indexer.ids import Ids
from sidecar.markets import Listing
from sidecar.node.feed import NodeFeed
from sidecar.node.layouts import Decoder

_Marks = defaultdict[Side, list[tuple[int, Mark]]]


@dataclass(slots=True)
class NodeState:
    offset: int
    layouts: str
    has_snapshot: bool
    evicted: list[bytes]
    evicted_in_silence: bool
    block_time: BlockTime
    quiet: Quiet


@dataclass(slots=True)
class SourceState:
    source: str
    wall_offset: float | None
    listed: bool
    listings: list[Listing]
    streams: list[Stream]
    progress: Progress
    node: NodeState | None
    ids: dict[int, Ids]


@dataclass(slots=True)
class SideState:
    """In columns, which take a fraction of the time and memory of a tuple for each row."""

    prices: list[int]
    sizes: list[int]
    offsets: list[int]
    marks: list[tuple[int, Mark]]  # by price
    # The node's orders, level by level in queue order:
    order_ids: list[bytes]
    order_prices: list[int]
    quantums: list[int]
    filled: list[int]
    good_til_blocks: list[int]
    good_til_times: list[int]


@dataclass(slots=True)
class BookState:
    """One synced market."""

    source: str
    market: str
    connection: int
    bids: SideState
    asks: SideState
    filled_at: list[tuple[bytes, int]]
    crossed_since: float | None
    crossing: Incident | None


def _capture_node(node: NodeFeed) -> NodeState:
    return NodeState(
        node.offset,
        "".join(layout.name for layout in node.decoder.candidates),
        node.has_snapshot,
        list(node.evictor.evicted),
        node.evicted_in_silence,
        deepcopy(node.block_time),
        replace(node.quiet),
    )


def _capture_source(engine: Engine, feed: Feed) -> SourceState:
    return SourceState(
        feed.name,
        engine.clock.wall_offset,
        feed.listed,
        [market.listing for market in feed.markets.values()],
        deepcopy(list(feed.streams.values())),
        replace(feed.stalls.progress),
        _capture_node(engine.node) if feed is engine.node else None,
        deepcopy(dict(engine.indexer.ids)) if feed is engine.indexer else {},
    )


def capture(engine: Engine) -> list[SourceState | BookState]:
    """Copies that share nothing mutable with the engine, so that another thread may encode them."""
    states: list[SourceState | BookState] = []
    for feed in engine.feeds.values():
        states.append(_capture_source(engine, feed))
        marks: _Marks = defaultdict(list)
        for level, mark in feed.crossings.marks.items():
            if is_current(level, mark):
                marks[level.side].append((level.price, deepcopy(mark)))
        states += [_capture_book(engine, feed, market, marks) for market in feed.markets.values() if market.synced]
    return states


def _capture_book(engine: Engine, feed: Feed, market: Market, marks: _Marks) -> BookState:
    episode, orders = feed.crossings.episodes.get(market), engine.node.orders
    filled_at = orders.filled_at.items() if feed.name == NODE else ()
    return BookState(
        feed.name,
        market.name,
        engine.indexer.carriers[market.name] if feed.name == INDEXER else 0,
        _capture_side(market.book.bids, marks),
        _capture_side(market.book.asks, marks),
        [(key, height) for key, height in filled_at if orders.resting[key].book is market.book],
        episode.began if episode else None,
        deepcopy(episode.incident) if episode else None,
    )


def _capture_side(side: Side, marks: _Marks) -> SideState:
    levels = side.by_rank.values()
    prices = list(map(abs, side.by_rank))
    orders = [order for level in levels for order in level.orders.values()]
    return SideState(
        prices,
        [level.size for level in levels],
        [level.offset for level in levels],
        marks[side],
        [order.key for order in orders],
        [price for price, level in zip(prices, levels, strict=True) for _ in level.orders],
        [order.quantums for order in orders],
        [order.filled for order in orders],
        [order.good_til_block for order in orders],
        [order.good_til_time for order in orders],
    )


def _resume(engine: Engine, incident: Incident) -> None:
    typed_json.loads(EvidenceShape, typed_json.dumps(incident.evidence))
    engine.incidents.keep(incident)


def restore_source(engine: Engine, state: SourceState) -> None:
    feed = engine.feeds[state.source]
    engine.clock.wall_offset = state.wall_offset
    feed.set_markets(state.listings)
    feed.listed, feed.stalls.progress = state.listed, state.progress
    for stream in state.streams:
        feed.streams[stream.number] = stream
        if stream.stall_incident is not None:
            _resume(engine, stream.stall_incident)
    for number, ids in state.ids.items():
        engine.indexer.ids[engine.indexer.stream(number).number] = ids
    if state.node is not None:
        node, saved = engine.node, state.node
        node.link, node.decoder = node.streams[0], Decoder(saved.layouts)
        node.offset, node.has_snapshot, node.evicted_in_silence = (
            saved.offset,
            saved.has_snapshot,
            saved.evicted_in_silence,
        )
        node.block_time, node.quiet = saved.block_time, replace(saved.quiet, stall_after=engine.rules.stall_after)
        node.evictor.evicted.update(dict.fromkeys(saved.evicted))


def restore_book(engine: Engine, state: BookState) -> None:
    feed = engine.feeds[state.source]
    market = feed.markets[state.market]
    feed.lose_sync(market)
    market.synced, book = True, market.book
    crossings = feed.crossings
    for side, saved in ((book.bids, state.bids), (book.asks, state.asks)):
        if state.source == NODE:
            _restore_orders(engine, market, side, saved, dict(state.filled_at))
        for price, size, offset in zip(saved.prices, saved.sizes, saved.offsets, strict=True):
            if state.source == NODE:
                side.by_rank[price * side.sign].offset = offset
            else:
                side.put(price, size, offset)
        crossings.marks |= {side.by_rank[price * side.sign]: mark for price, mark in saved.marks}
    if state.source == INDEXER:
        engine.indexer.carriers[market.name] = state.connection
        engine.indexer.levels += book.level_count()
    if state.crossed_since is not None and book.cross():
        dropped = uncross(book).dropped
        offsets = [level.offset for level in dropped]
        crossings.episodes[market] = Episode(state.crossed_since, state.crossing, dropped, offsets, stale_due=0.0)
        crossings.stale_due = 0.0
        if state.crossing is not None:
            state.crossing.evidence = {"pop_count": 0, "pops": []} | state.crossing.evidence
            _resume(engine, state.crossing)


def _restore_orders(engine: Engine, market: Market, side: Side, saved: SideState, filled_at: dict[bytes, int]) -> None:
    pair, orders = market.listing.pair, engine.node.orders
    if pair is None:
        raise ValueError(f"market {market.name} has orders and no pair id")
    engine.node.books[pair] = market.book
    columns = saved.order_ids, saved.order_prices, saved.quantums, saved.filled
    for key, price, quantums, filled, block, time in zip(
        *columns, saved.good_til_blocks, saved.good_til_times, strict=True
    ):
        placement = (key, pair, BUY if side is market.book.bids else SELL, quantums, price, block, time)
        orders.apply((placement, (key, filled)), 0, filled_at.get(key, 0))
    orders.touched.clear()
    orders.overfilled.clear()
