"""Which book REST is asked for next, and handing its answers to the witnesses."""

from copy import deepcopy
from typing import Any

from sidecar import typed_json
from sidecar.clock import EPSILON
from sidecar.detect.audits import HOPELESS, RESULTS, Scheduler, Standing
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.detect.stalls import Stream
from sidecar.events import BookAnswer
from sidecar.indexer._disputes import Disputes, best_ranks
from sidecar.indexer._times import MARKET_APART
from sidecar.indexer.books import IndexerBooks
from sidecar.indexer.findings import Findings
from sidecar.indexer.rest import RestWitness
from sidecar.indexer.suspects import Priority, Suspects
from sidecar.indexer.timing import Timing
from sidecar.requests import AuditBook

_AT_ONCE = 4
_DOUBLINGS = 6


class RestQuestions(Part):
    def __init__(
        self,
        feed: Feed,
        books: IndexerBooks,
        rest: RestWitness,
        timing: Timing,
        suspects: Suspects,
        findings: Findings,
        *,
        _disputes: Disputes | None = None,
    ) -> None:
        self._disputes = _disputes or Disputes(feed, dict)
        self._feed, self._books, self._rest, self._timing = feed, books, rest, timing
        self._suspects, self._findings = suspects, findings
        self._scheduler = Scheduler(feed.rules.indexer_audit_rate, self._next_suspect, self._next_in_turn)
        self._standing = Standing()
        self._asked_at: dict[str, float] = {}
        self.results = dict.fromkeys(RESULTS, 0)

    @property
    def working(self) -> bool:
        return self._scheduler.is_on and not self._standing.failures

    @property
    def age(self) -> float | None:
        """How long the book that has waited longest has gone unchecked. None while there can be no audit."""
        markets, failures = self._feed.synced_markets(), self._rest.replica.failures
        if not (self._scheduler.is_on and markets) or (
            not self._standing.has_answered and sum(failures.values()) >= HOPELESS
        ):
            return None
        return self._feed.clock.now - min(self.looked_at(each) or self._books.snapshot_of(each).at for each in markets)

    def looked_at(self, market: Market) -> float | None:
        seen = self._rest.seen.get(market)
        return seen.last.at if seen else None

    def tick(self) -> None:
        now = self._feed.clock.now
        if now >= self._standing.paused_until:
            for name in self._scheduler.due(now, _AT_ONCE):
                self._asked_at[name] = now
                self._feed.requests.append(AuditBook(name, now))

    def answered(self, answer: BookAnswer) -> None:
        feed, market = self._feed, self._feed.markets.get(answer.market)
        self._scheduler.unanswered.discard(answer.market)
        if market is None:
            return
        if answer.levels is None:
            self.results["failed"] += 1
            self._rest.failed(market)
            self._disputes.hear(market, "REST", None, answer.asked_at)
            # One market's failure says nothing of the next's.
            if self._books.carriers.keys() <= self._rest.replica.failures.keys():
                self._standing.failed(feed.clock.now)
            return
        self._standing.answered()
        stream = feed.stream_of(market)
        if stream is None or not self._may_ask(stream) or answer.asked_at < self._books.snapshot_of(market).at:
            return
        taken = self._rest.take(market, answer.levels, answer.asked_at)
        is_stuck = bool(answer.levels) and self._rest._is_stuck(market)
        self._disputes.hear(market, "REST", None if is_stuck else best_ranks(answer.levels), answer.asked_at)
        if taken is None:
            self.results["failed"] += 1
            return
        look, earlier = taken
        if earlier is None:
            self._timing._expect_another_look(market, look)
        else:
            self._timing.compare(stream, market, look, earlier)
        if feed.is_sound(stream):
            self.results["differed" if self._findings._rest_differs(market) else "agreed"] += 1
            self._findings.rule_on(market)

    def unlist(self, market: Market) -> None:
        self._asked_at.pop(market.name, None)

    def save(self) -> Standing:
        return deepcopy(self._standing)

    def restore(self, saved: Any) -> None:
        self._standing = typed_json.read(Standing, saved)

    def _may_ask(self, stream: Stream) -> bool:
        """Late books are not audited, but only REST may be there to show when they have caught up."""
        is_late = stream.open and stream.stall_cause is None and self._timing.flows[stream.number].late_by > 0
        return is_late or self._feed.is_sound(stream)

    def _waited(self, name: str) -> float:
        return self._feed.clock.now + EPSILON - self._asked_at.get(name, -MARKET_APART)

    def _is_free(self, name: str) -> bool:
        return self._waited(name) >= MARKET_APART and name not in self._scheduler.unanswered

    def _next_in_turn(self) -> str | None:
        streams = filter(self._feed.is_sound, self._feed.streams.values())
        names = (name for stream in streams for name in self._books.carried[stream.number] if self._is_free(name))
        return max(names, key=self._waited, default=None)

    def _next_suspect(self) -> str | None:
        """Chooses the book to ask for out of turn. One that fails is asked for ever more rarely."""
        if not any(map(self._is_free, self._books.carriers)):
            return None
        failures = self._rest.replica.failures
        wanted = [
            (priority, -self._waited(name), name)
            for stream in filter(self._may_ask, self._feed.streams.values())
            for priority, name in (*self._disputed_on(stream), *self._suspects.on(stream))
            if self._is_free(name) and self._waited(name) >= MARKET_APART * 2 ** min(failures.get(name, 0), _DOUBLINGS)
        ]
        return min(wanted)[2] if wanted else None

    def _disputed_on(self, stream: Stream) -> list[tuple[Priority, str]]:
        carried = self._books.carried[stream.number].items() if self._feed.is_sound(stream) else ()
        return [(Priority.BEST_PRICE, name) for name, market in carried if self._disputes.wants_a_look(market)]
