"""Which books REST should be asked for out of turn, because a verdict waits for its word."""

from collections.abc import Iterator
from enum import IntEnum, auto

from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.stalls import Stream
from sidecar.indexer._times import SETTLED
from sidecar.indexer.books import IndexerBooks
from sidecar.indexer.ledger import Ledger
from sidecar.indexer.rest import RestWitness
from sidecar.indexer.timing import Timing
from sidecar.indexer.twins import Twins


class Priority(IntEnum):
    """Lower is sooner."""

    BEST_PRICE = auto()
    TIMING = auto()  # two looks at a lively book show how far its connection has come, and how fresh REST is
    DEEPER = auto()
    UNSURE = auto()  # unused, and kept for programs that were written against 0.3.0


class Suspects:
    def __init__(
        self, feed: Feed, books: IndexerBooks, rest: RestWitness, twins: Twins, timing: Timing, ledger: Ledger
    ) -> None:
        self._feed, self._books, self._ledger = feed, books, ledger
        self._rest, self._twins, self._timing = rest, twins, timing

    def on(self, stream: Stream) -> Iterator[tuple[Priority, str]]:
        """Yields the books on this connection that have a doubt to settle, and then one to time the connection by."""
        books = self._books.carried[stream.number].items() if self._feed.is_sound(stream) else ()
        doubted = [(priority, name) for name, market in books if (priority := self.priority(market))]
        yield from doubted
        if doubted or self._timing._may_be_late(stream):
            failures = self._rest.replica.failures
            usable = [market for name, market in self._books.carried[stream.number].items() if name not in failures]
            if usable:
                yield Priority.TIMING, max(usable, key=self._liveliness).name

    def priority(self, market: Market) -> Priority | None:
        doubted = (*self._doubted_by_rest(market), *self._doubted_by_node(market))
        ranks = [rank for rank in doubted if not self._ledger.kind_at(market, rank)]
        if not ranks:
            return None
        return Priority.BEST_PRICE if any(map(market.book.is_at_best, ranks)) else Priority.DEEPER

    def _doubted_by_rest(self, market: Market) -> Iterator[int]:
        """A level that only REST has, in only one look, mostly means that the answer was a second old."""
        if seen := self._rest.seen.get(market):
            for rank, doubt in seen.doubts.items():
                if market.book.level_at(rank) or doubt.first < seen.last.at:
                    yield rank

    def _doubted_by_node(self, market: Market) -> Iterator[int]:
        if compared := self._twins.compared.get(market):
            for rank, suspect in (*compared.extra.items(), *compared.lacking.items()):
                seen = self._rest.look_since(market, suspect.since)
                rest_has_spoken = seen is not None and seen._reached > suspect.since
                if self._feed.clock.now - suspect.since >= 2 * SETTLED and not rest_has_spoken:
                    yield rank

    def _liveliness(self, market: Market) -> tuple[float, float]:
        return self._timing._busy_for(market), self._books.heard_at(market)
