"""Which books REST should be asked for out of turn, because a verdict waits for its word."""

from collections.abc import Iterator
from enum import IntEnum, auto

from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.stalls import Stream
from sidecar.indexer._times import LONGEST_DELAY, SETTLED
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
        self._timed_by: dict[int, str] = {}  # by connection

    def on(self, stream: Stream) -> Iterator[tuple[Priority, str]]:
        waiting = False
        for name, market in self._books.carried[stream.number].items() if self._feed.is_sound(stream) else ():
            if priority := self.priority(market):
                waiting = True
                yield priority, name
        if (waiting or self._is_in_doubt(stream)) and (lively := self._book_to_time_by(stream)):
            yield Priority.TIMING, lively

    def priority(self, market: Market) -> Priority | None:
        return min((*self._by_rest(market), *self._by_node(market)), default=None)

    def _by_rest(self, market: Market) -> Iterator[Priority]:
        seen = self._rest.seen.get(market)
        if seen is None or not seen.doubts:
            return
        heard_at = self._books.heard_at(market)
        for rank, doubt in seen.doubts.items():
            level = market.book.level_at(rank)
            if self._ledger.kind_at(market, rank) or (
                level and self._ledger._went_with_the_store(market, level.changed_at)
            ):
                continue
            # A level that only REST has, in one look at a busy book, mostly means that the answer was a second old.
            if level or doubt.first < seen.last.at or heard_at < doubt.first - SETTLED:
                yield _by_depth(market, rank)

    def _by_node(self, market: Market) -> Iterator[Priority]:
        compared, now = self._twins.compared.get(market), self._feed.clock.now
        if compared is None:
            return
        for rank, suspect in (*compared.extra.items(), *compared.lacking.items()):
            seen = self._rest.look_since(market, suspect.since)
            has_spoken = seen is not None and seen.changed_after > suspect.since
            if now - suspect.since >= 2 * SETTLED and not has_spoken and not self._ledger.kind_at(market, rank):
                yield _by_depth(market, rank)
        looked_at = self._rest.seen[market].last.at if market in self._rest.seen else 0.0
        if compared.drift and any(looked_at < at + SETTLED <= now for _, at in compared.drift.moves.values()):
            yield Priority.DEEPER

    def _is_in_doubt(self, stream: Stream) -> bool:
        """Decides whether this connection's books are late, may be, or have lately all fallen silent."""
        since = self._timing.silent_since(stream)
        has_paused = self._timing.pause <= self._feed.clock.now - since < LONGEST_DELAY
        flow = self._timing.flows[stream.number]
        is_late = max(flow.late_by, self._timing._longest_wait(flow)) > SETTLED
        return is_late or (has_paused and self._rest.replica.changed_after <= since)

    def _book_to_time_by(self, stream: Stream) -> str | None:
        """Chooses a lively book, and keeps to it for as long as it is among the last to have had an update."""
        carried, failures = self._books.carried[stream.number], self._rest.replica.failures
        heard_at = {name: self._books.heard_at(market) for name, market in carried.items() if name not in failures}
        if not heard_at:
            return None
        liveliest, name = max(heard_at, key=heard_at.__getitem__), self._timed_by.get(stream.number, "")
        if name not in heard_at or heard_at[name] < heard_at[liveliest] - self._timing.pause:
            name = self._timed_by[stream.number] = liveliest
        return name


def _by_depth(market: Market, rank: int) -> Priority:
    return Priority.BEST_PRICE if market.book.is_at_best(rank) else Priority.DEEPER
