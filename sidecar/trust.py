"""Whether a book can be traded on now, and if not, why not. The size of the book does not matter."""

from collections.abc import Iterator

from sidecar.clock import EPSILON
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.indexer.feed import IndexerFeed

REASONS = ("unsynced", "stalled", "lagging", "behind", "unconfirmed", "crossed", "wrong_best_price")
_OLDEST_BLOCK = 60.0  # seconds
_AFTER_A_WRONG_PRICE = 30.0


def reasons(feed: Feed, market: Market) -> list[str]:
    """A book is trusted while there are none."""
    return [reason for reason, holds in zip(REASONS, _conditions(feed, market), strict=True) if holds]


def is_trusted(feed: Feed, market: Market) -> bool:
    return not any(_conditions(feed, market))


def _conditions(feed: Feed, market: Market) -> Iterator[bool]:
    now, wall, rules, progress = feed.clock.now, feed.clock.wall, feed.rules, feed.stalls.progress
    indexer = feed if isinstance(feed, IndexerFeed) else None
    stream = feed.stream_of(market) if indexer else feed.streams[0]
    yield not market.synced or market.book.bids.is_past_horizon() or market.book.asks.is_past_horizon()
    yield bool(stream and stream.stall_cause) or bool(indexer and market.name in indexer.findings.silent)
    yield stream is not None and feed.lag.is_behind(stream)
    yield wall is not None and feed.block_timestamp is not None and wall - feed.block_timestamp > _OLDEST_BLOCK
    yield progress.height > 0 and now - progress.seen_at >= 3 * rules.stall_after
    may_be_crossed_for = rules.stale_after - EPSILON if indexer else 0.0
    yield market in feed.crossings.episodes and feed.crossings.age(market) >= may_be_crossed_for
    found_lately = market.wrong_best_at is not None and now - market.wrong_best_at < _AFTER_A_WRONG_PRICE
    yield found_lately or bool(indexer and indexer.ledger.stands_at_best(market))
