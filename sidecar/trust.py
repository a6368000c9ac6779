"""Whether a book can be traded on now, and if not, why not.

Trust is withdrawn on doubt, so no rule here waits for a finding. None of them costs more in a deeper book.
"""

from collections.abc import Callable, Iterator

from sidecar.detect._one_chain import RECENT_BLOCK
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.stalls import SLOWEST_PACE

REASONS = (
    *("unsynced", "stalled", "lagging", "behind", "unconfirmed"),
    *("crossed", "wrong_best_price", "lost_update", "disputed"),
)
_AFTER_A_WRONG_PRICE = 30.0  # seconds


def reasons(feed: Feed, market: Market) -> list[str]:
    """Returns every reason not to trust this book. It is trusted while there are none."""
    found = set(_reasons_that_hold(feed, market))
    return sorted(found, key=REASONS.index) if found else []


def is_trusted(feed: Feed, market: Market) -> bool:
    return not any(_reasons_that_hold(feed, market))


def _reasons_that_hold(feed: Feed, market: Market) -> Iterator[str]:
    for reason, holds in _ON_EVERY_SOURCE.items():
        if holds(feed, market):
            yield reason
    for reason, holds_here in feed._trust_rules.items():
        if holds_here(market):
            yield reason


def _lacks_a_snapshot_of_its_best_price(feed: Feed, market: Market) -> bool:
    return not market.synced or market.book.bids.is_past_horizon() or market.book.asks.is_past_horizon()


def _stream_has_stalled(feed: Feed, market: Market) -> bool:
    stream = feed._stream_meant_for(market)
    return stream is not None and stream.stall_cause is not None


def _stream_is_behind_its_source(feed: Feed, market: Market) -> bool:
    stream = feed._stream_meant_for(market)
    return stream is not None and feed.lag.is_behind(stream)


def _latest_block_is_old(feed: Feed, market: Market) -> bool:
    """When queries fail and the stream goes on, the last block that we know the time of is not the latest."""
    age = feed._block_age(feed.clock.wall)
    return age is not None and age > RECENT_BLOCK and age - SLOWEST_PACE * feed._undated_blocks() > RECENT_BLOCK


def _source_has_stopped_answering(feed: Feed, market: Market) -> bool:
    progress = feed.stalls.progress
    return progress.height > 0 and feed.clock.now - progress.seen_at >= 3 * feed.rules.stall_after


def _best_price_was_lately_found_wrong(feed: Feed, market: Market) -> bool:
    return market.wrong_best_at is not None and feed.clock.now - market.wrong_best_at < _AFTER_A_WRONG_PRICE


# Each source adds rules of its own, in its feed's `_trust_rules`.
_ON_EVERY_SOURCE: dict[str, Callable[[Feed, Market], bool]] = {
    "unsynced": _lacks_a_snapshot_of_its_best_price,
    "stalled": _stream_has_stalled,
    "lagging": _stream_is_behind_its_source,
    "behind": _latest_block_is_old,
    "unconfirmed": _source_has_stopped_answering,
    "wrong_best_price": _best_price_was_lately_found_wrong,
}
