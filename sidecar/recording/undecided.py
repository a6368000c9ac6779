"""What the engine was still waiting to decide when a recording ended."""

from collections.abc import Iterator

from sidecar.book.order_id import describe
from sidecar.book.raw import Level, Order
from sidecar.detect.crossing import level_in_words
from sidecar.detect.market import Market
from sidecar.engine import Engine
from sidecar.text import counted

_SHOWN = 10


def undecided(engine: Engine) -> list[str]:
    lines: list[str] = []
    more = 0
    for line in (line for find in (_indexer, _orders, _popped) for line in find(engine)):
        if len(lines) < _SHOWN:
            lines.append(f"undecided at the end: {line}")
        else:
            more += 1
    return lines + [f"and {more:,} more that are undecided"] * bool(more)


def _orders(engine: Engine) -> Iterator[str]:
    node, grace = engine.node, engine.rules.grace_blocks
    orders, height, block_time = node.orders, node.height, node.block_time.time

    def why(order: Order) -> str | None:
        if order.key in orders.filled_at:
            return f"was fully filled at height {orders.filled_at[order.key]}"
        if 0 < order.good_til_block < height:
            return f"was good until block {order.good_til_block}"
        if order.is_timed and block_time is not None and order.good_til_time < block_time - 1:
            return "has expired by block time"
        absent_at = node.audit.absent_at(order.key)
        return None if absent_at is None else f"was gone from the chain at height {absent_at}"

    for order in orders.resting.values():
        if order.book.market in node.markets and (reason := why(order)):
            yield (
                f"node {order.book.market}: order {describe(order.key)} {reason} and still rests at height {height}, "
                f"within the grace of {counted(grace, 'block')}: its removal may be late or lost"
            )


def _popped(engine: Engine) -> Iterator[str]:
    for feed in engine.feeds.values():
        for market, episode in feed.crossings.episodes.items():
            for level in episode.dropped if market.name in feed.markets else ():
                if not feed.crossings.is_counted(level):
                    shown = level_in_words(market.evidence(level))
                    yield f"{feed.name} {market.name}: {shown} is still popped: its removal may be late or lost"


def _indexer(engine: Engine) -> Iterator[str]:
    """Gives one line for them all, as a busy book always differs from its witnesses in some levels."""
    disputed = list(_disputed_levels(engine))
    if disputed:
        witnesses = " or ".join(sorted({witness for witness, _, _ in disputed}))
        _, market, oldest = min(disputed, key=lambda entry: entry[2].changed_at)
        yield (
            f"indexer: {witnesses} disagrees with {counted(len(disputed), 'level')}, the oldest being {market.name} "
            f"{level_in_words(market.evidence(oldest))}"
        )


def _disputed_levels(engine: Engine) -> Iterator[tuple[str, Market, Level]]:
    """Yields each level that a witness has lastingly disagreed with, and that is not yet a finding."""
    indexer, old = engine.indexer, engine.clock.now - engine.rules.stale_after
    for market in indexer.synced_markets():
        seen, compared = indexer.rest.seen.get(market), indexer.twins.compared.get(market)
        doubted = {rank: "the node" for rank, each in compared.extra.items() if each.since <= old} if compared else {}
        if seen:
            doubted |= {rank: "REST" for rank, each in seen.doubts.items() if each.first < seen.last.at}
        for rank, witness in sorted(doubted.items()):
            level = market.book.level_at(rank)
            if level and not (indexer.ledger.kind_at(market, rank) or indexer.crossings.is_counted(level)):
                yield witness, market, level
