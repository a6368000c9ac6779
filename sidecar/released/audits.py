"""The Indexer's audits as 0.2.0 named them. Each is a view of its feed's witnesses and judge, which do the work."""

from collections.abc import Callable
from typing import Any

from sidecar.book.raw import Level
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.detect.stalls import Stream
from sidecar.events import BookAnswer
from sidecar.indexer.suspects import Priority
from sidecar.indexer.wire import LevelChange


class Frozen(Part):
    def __init__(self, feed: Any, books: object = None, heights: object = None) -> None:
        self._feed = feed

    def heard(self, stream: Stream, market: Market, now: float) -> None:
        self._feed.timing.heard(stream, market, [])

    def silent_since(self, stream: Stream) -> float:
        return float(self._feed.timing.silent_since(stream))

    def wants_witness(self, stream: Stream, market: Market, checked_at: float) -> bool:
        is_last = self._feed.timing.flows[stream.number].liveliest == market.name
        return bool(
            is_last and checked_at < self.silent_since(stream) + self._feed.rules.stall_after <= self._feed.clock.now
        )

    def rest_shows(self, stream: Stream, market: Market, *, moved: bool) -> None:
        """The judge reads that from REST's answers itself."""

    def is_suspected(self, stream: Stream) -> bool:
        return bool(self._feed.judge.may_be_frozen(stream))


class BookAudit(Part):
    def __init__(self, feed: Any, books: object = None, frozen: object = None) -> None:
        self._feed = feed
        self.results: dict[str, int] = feed.questions.results
        self.urgency: Callable[[Market], int] = self._urgency

    @property
    def working(self) -> bool:
        return bool(self._feed.questions.working)

    @property
    def age(self) -> float | None:
        age: float | None = self._feed.questions.age
        return age

    def looked_at(self, market: Market) -> float | None:
        at: float | None = self._feed.questions.looked_at(market)
        return at

    def denies(self, market: Market, level: Level) -> bool:
        seen = self._feed.rest.seen.get(market)
        return seen is not None and level.rank in seen.doubts and not seen.doubts[level.rank].size

    def changed(self, market: Market, changes: list[LevelChange]) -> None:
        self._feed.rest.changed(market, changes)

    def answered(self, answer: BookAnswer) -> None:
        self._feed.questions.answered(answer)

    def _urgency(self, market: Market) -> int:
        return {None: 0, Priority.BEST_PRICE: 2}.get(self._feed.suspects.priority(market), 1)


class Phantoms(Part):
    def __init__(self, feed: Any, books: object = None, frozen: object = None, audit: object = None) -> None:
        self._feed = feed

    def standing(self, market: Market) -> list[Level]:
        return list(self._feed.phantom_levels(market))
