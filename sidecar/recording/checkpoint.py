"""The engine's state at one moment, so that a recording can begin in the middle of a stream.

Counters are left out: a replay counts from zero. What has been counted is kept, so that it is not counted again.
"""

from copy import deepcopy
from dataclasses import dataclass, replace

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
from sidecar.incidents.incident import Incident
from sidecar.indexer.ids import Ids
from sidecar.markets import Listing
from sidecar.node.layouts import Decoder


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
class BookState:
    """One synced market. A rank is a bid's price, or minus an ask's."""

    source: str
    market: str
    connection: int
    bids: list[tuple[int, int, int]]  # rank, size, offset
    asks: list[tuple[int, int, int]]
    orders: list[tuple[bytes, bool, int, int, int, int, int]]  # id, is a bid, rank, quantums, filled, block, time
    filled_at: list[tuple[bytes, int]]
    marks: list[tuple[bool, int, Mark]]  # is a bid, rank
    crossed_since: float | None
    crossing: Incident | None


def capture_source(engine: Engine, feed: Feed) -> SourceState:
    node = engine.node
    node_state = NodeState(
        node.offset,
        "".join(layout.name for layout in node.decoder.candidates),
        node.has_snapshot,
        list(node.evictor.evicted),
        node.evicted_in_silence,
        deepcopy(node.block_time),
        replace(node.quiet),
    )
    return SourceState(
        feed.name,
        engine.clock.wall_offset,
        feed.listed,
        [market.listing for market in feed.markets.values()],
        deepcopy(list(feed.streams.values())),
        replace(feed.stalls.progress),
        node_state if feed is node else None,
        deepcopy(dict(engine.indexer.ids)) if feed is engine.indexer else {},
    )


def capture(engine: Engine) -> list[SourceState | BookState]:
    """Copies that share nothing mutable with the engine, so that another thread may encode them."""
    states: list[SourceState | BookState] = []
    for feed in engine.feeds.values():
        states.append(capture_source(engine, feed))
        marks: dict[object, list[tuple[int, Mark]]] = {}
        for level, mark in feed.crossings.marks.items():
            if is_current(level, mark):
                marks.setdefault(level.side, []).append((level.rank, deepcopy(mark)))
        states += [_capture_book(engine, feed, market, marks) for market in feed.markets.values() if market.synced]
    return states


def _capture_book(engine: Engine, feed: Feed, market: Market, marks: dict[object, list[tuple[int, Mark]]]) -> BookState:
    book, episode = market.book, feed.crossings.episodes.get(market)
    bids, asks = ([(level.rank, level.size, level.offset) for level in side.by_rank.values()] for side in book.sides)
    orders = (
        [
            (order.key, is_bid, rank, order.quantums, order.filled, order.good_til_block, order.good_til_time)
            for is_bid, side in ((True, book.bids), (False, book.asks))
            for rank, level in side.by_rank.items()
            for order in level.orders.values()
        ]
        if feed.name == NODE
        else []
    )
    node_orders = engine.node.orders
    filled_at = [
        (key, height)
        for key, height in node_orders.filled_at.items()
        if feed.name == NODE and node_orders.resting[key].pair == market.listing.pair
    ]
    return BookState(
        feed.name,
        market.name,
        engine.indexer.carriers[market.name] if feed.name == INDEXER else 0,
        bids,
        asks,
        orders,
        filled_at,
        [(side is book.bids, rank, mark) for side in book.sides for rank, mark in marks.get(side, ())],
        episode.began if episode else None,
        deepcopy(episode.incident) if episode else None,
    )


def restore_source(engine: Engine, state: SourceState) -> None:
    feed = engine.feeds[state.source]
    engine.clock.wall_offset = state.wall_offset
    feed.set_markets(state.listings)
    feed.listed, feed.stalls.progress = state.listed, state.progress
    for stream in state.streams:
        feed.streams[stream.number] = stream
        if stream.stall_incident is not None:
            engine.incidents.keep(stream.stall_incident)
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
    with book.bids.loading(), book.asks.loading():
        if state.source == NODE:
            _restore_orders(engine, market, state)
        for side, levels in ((book.bids, state.bids), (book.asks, state.asks)):
            for rank, size, offset in levels:
                if state.source == NODE:
                    side.by_rank[rank].offset = offset
                else:
                    side.put(abs(rank), size, offset)
    if state.source == INDEXER:
        engine.indexer.carriers[market.name] = state.connection
        engine.indexer.levels += book.level_count()
    crossings = feed.crossings
    for is_bid, rank, mark in state.marks:
        crossings.marks[(book.bids if is_bid else book.asks).by_rank[rank]] = mark
    if state.crossed_since is not None and book.crossed():
        dropped = uncross(book).dropped(book)
        offsets = [level.offset for level in dropped]
        crossings.episodes[market] = Episode(state.crossed_since, state.crossing, dropped, offsets, stale_due=0.0)
        crossings.stale_due = 0.0
        if state.crossing is not None:
            engine.incidents.keep(state.crossing)


def _restore_orders(engine: Engine, market: Market, state: BookState) -> None:
    pair, orders, filled_at = market.listing.pair, engine.node.orders, dict(state.filled_at)
    if pair is None:
        raise ValueError(f"market {market.name} has orders and no pair id")
    engine.node.books[pair] = market.book
    for key, is_bid, rank, quantums, filled, block, time in state.orders:
        placement = (key, pair, BUY if is_bid else SELL, quantums, abs(rank), block, time)
        orders.apply((placement, (key, filled)), 0, filled_at.get(key, 0))
    orders.touched.clear()
    orders.overfilled.clear()
