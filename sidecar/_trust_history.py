"""How long each book has gone untrusted, and when it lost or regained trust."""

from collections import defaultdict
from collections.abc import Callable

from sidecar import trust
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market

_BOOKS_A_SECOND = 150  # of each of the three groups that are judged again and again


# Told of the books of one source that lost or regained trust at one tick, for the same reasons. Its arguments are the
# source, whether they are now trusted, each reason that they have had since they lost trust, and their names.
OnTrustChange = Callable[[str, bool, tuple[str, ...], list[str]], None]


class TrustHistory:
    """Follows the books of one source, to the nearest tick.

    Judging hundreds of books at every tick would cost more than keeping them. So the more books there are, the less
    often all of them are judged. The same goes for those that are untrusted or crossed, of which there are usually so
    few that they are judged at every tick. A book that is newly in doubt always is.
    """

    def __init__(self, feed: Feed, listeners: list[OnTrustChange]) -> None:
        self._feed, self._listeners = feed, listeners
        self._untrusted: dict[Market, tuple[str, ...]] = {}
        self._judged_at = feed.clock.now

    def tick(self) -> None:
        feed, now = self._feed, self._feed.clock.now
        for market in self._untrusted:
            market._untrusted_seconds += now - self._judged_at
        self._judged_at = now
        changes: defaultdict[tuple[bool, tuple[str, ...]], list[str]] = defaultdict(list)
        for market in self._due():
            if feed.markets.get(market.name) is not market:
                self._untrusted.pop(market, None)
            elif change := self._judge(market):
                changes[change].append(market.name)
        for (trusted, reasons), names in changes.items():
            for listener in self._listeners:
                listener(feed.name, trusted, reasons, sorted(names))

    def _due(self) -> set[Market]:
        feed = self._feed
        due, feed._newly_in_doubt = feed._newly_in_doubt, set()
        for books in (self._untrusted, feed.crossings.episodes, feed.markets.values()):
            if feed.clock.every(len(books) / _BOOKS_A_SECOND):
                due.update(books)
        return due

    def _judge(self, market: Market) -> tuple[bool, tuple[str, ...]] | None:
        """Returns whether the book is now trusted and why it was not, if that has changed. Its start is no news."""
        is_news, reasons_now = market._has_been_trusted, trust.reasons(self._feed, market)
        if not reasons_now:
            market._has_been_trusted = True
            reasons = self._untrusted.pop(market, None)
            return (True, reasons) if reasons and is_news else None
        earlier = self._untrusted.get(market, ())
        self._untrusted[market] = tuple(dict.fromkeys((*earlier, *reasons_now)))
        return (False, self._untrusted[market]) if is_news and not earlier else None
