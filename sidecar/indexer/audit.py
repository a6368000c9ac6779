"""REST audits the Indexer's stream.

REST and the stream are seconds apart, in either direction, so in a busy book they always differ. A difference is only a
doubt, which any update at that price removes. It becomes a finding when a later REST book shows it again.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from sidecar import typed_json
from sidecar.book.levels import Level
from sidecar.clock import EPSILON
from sidecar.detect.audits import RESULTS, Budget, Standing
from sidecar.detect.crossing import level_in_words
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.detect.stalls import Stream
from sidecar.events import BookAnswer
from sidecar.incidents.incident import Evidence
from sidecar.indexer import rest_book
from sidecar.indexer.books import IndexerBooks
from sidecar.indexer.frozen import FEW, Frozen
from sidecar.indexer.wire import LevelChange
from sidecar.requests import AuditBook

_MARKET_APART = 10.1  # seconds between two questions about one market; the tenth allows for the network
_LOOKS_APART = 5.0
_CATCH_UP = 10.0  # for the stream to bring a level that REST had first
_AT_ONCE = 4


@dataclass(slots=True)
class _Doubt:
    size: int  # in REST; 0 if it is absent
    since: float
    confirmed_at: float | None = None  # when a second REST book showed another size than ours
    counted: bool = False


@dataclass(slots=True)
class _Looks:
    """What REST has said of one book since its snapshot."""

    at: float | None = None  # when the last usable one was asked for
    digest: int = 0
    has_agreed: bool = False
    undecided: int = 0  # looks whose result waits for a confirmed doubt
    doubts: dict[int, _Doubt] = field(default_factory=dict)  # by rank


class BookAudit(Part):
    def __init__(self, feed: Feed, books: IndexerBooks, frozen: Frozen) -> None:
        self._feed, self._books, self._frozen = feed, books, frozen
        self._budget = Budget(feed.rules.indexer_audit_rate)
        self._standing = Standing()
        self._looks: dict[Market, _Looks] = {}
        self._asked_at: dict[str, float] = {}
        self._asking: set[str] = set()
        self.results = dict.fromkeys(RESULTS, 0)
        # How much another witness wants REST's word on a market: 0 not at all, 2 for a best price.
        self.urgency: Callable[[Market], int] = lambda market: 0

    @property
    def working(self) -> bool:
        return self._budget.per_tick > 0 and not self._standing.failures

    @property
    def age(self) -> float | None:
        """How long the book that has waited longest has gone unchecked. None while there can be no audit."""
        markets = self._feed.synced_markets()
        if not (self._budget.per_tick and markets) or self._standing.hopeless:
            return None
        return self._feed.clock.now - min(map(self._checked_at, markets))

    def looked_at(self, market: Market) -> float | None:
        return self._looks[market].at if market in self._looks else None

    def denies(self, market: Market, level: Level) -> bool:
        doubt = self._looks[market].doubts.get(level.rank) if market in self._looks else None
        return doubt is not None and not doubt.size

    def changed(self, market: Market, changes: list[LevelChange]) -> None:
        looks = self._looks.get(market)
        if looks is not None and looks.doubts:
            for is_bid, price, _ in changes:
                looks.doubts.pop(-price if is_bid else price, None)

    def tick(self) -> None:
        feed, now = self._feed, self._feed.clock.now
        for market, looks in self._looks.items() if feed.clock.every(1.0) else ():
            if looks.undecided:
                self._decide(market, looks)
        for _ in range(self._budget.per_tick):
            if now < self._standing.paused_until or len(self._asking) >= _AT_ONCE or not self._budget.allows(now):
                return
            if (name := self._next_market()) is None:
                return
            self._budget.spend(now)
            self._asking.add(name)
            self._asked_at = {each: at for each, at in self._asked_at.items() if now - at < _MARKET_APART} | {name: now}
            feed.requests.append(AuditBook(name, now))

    def answered(self, answer: BookAnswer) -> None:
        feed, market = self._feed, self._feed.markets.get(answer.market)
        self._asking.discard(answer.market)
        if answer.levels is None:
            self.results["failed"] += 1
            self._standing.failed(feed.clock.now)
            return
        self._standing.answered()
        stream = feed.stream_of(market) if market else None
        if market is None or stream is None or not feed.is_sound(stream):
            return
        if answer.asked_at < self._books.snapshot_of(market).at:
            return
        looks = self._looks.setdefault(market, _Looks())
        found = rest_book.compare(market.book, answer.levels, answer.asked_at - feed.rules.stale_after + EPSILON)
        # A replica that has stopped, or lost its data, would have us evict levels that are real.
        stopped = found.digest == looks.digest and found.recent > FEW
        if stopped or (not answer.levels and market.book.level_count() > FEW):
            self.results["failed"] += 1
            looks.doubts = {rank: doubt for rank, doubt in looks.doubts.items() if doubt.counted}
        else:
            self._weigh(market, stream, looks, found, answer.asked_at)
            looks.at = answer.asked_at
        looks.digest = found.digest

    def forget(self, market: Market) -> None:
        self._looks.pop(market, None)

    def save(self) -> Standing:
        return deepcopy(self._standing)

    def restore(self, saved: Any) -> None:
        self._standing = typed_json.read(Standing, saved)

    def save_book(self, market: Market) -> _Looks | None:
        return deepcopy(self._looks.get(market))

    def restore_book(self, market: Market, saved: Any) -> None:
        self._looks[market] = typed_json.read(_Looks, saved)

    def _weigh(self, market: Market, stream: Stream, looks: _Looks, found: rest_book.Differences, asked: float) -> None:
        feed, now, before = self._feed, self._feed.clock.now, looks.doubts
        looks.doubts = {
            rank: before[rank] if rank in before and before[rank].size == size else _Doubt(size, now)
            for rank, size in found.sizes.items()
        }
        open_doubts = {rank: doubt for rank, doubt in looks.doubts.items() if not doubt.counted}
        ripe = asked - _LOOKS_APART - feed.seconds_behind(stream) + EPSILON
        confirmed = {rank: doubt for rank, doubt in open_doubts.items() if doubt.since <= ripe}
        silent_since = self._frozen.silent_since(stream)
        moving = len(open_doubts) > FEW or (looks.at is not None and found.digest != looks.digest and bool(before))
        if self._frozen.is_suspected(stream) or (
            moving and all(each.since > silent_since for each in confirmed.values())
        ):
            confirmed = {}  # nothing has come on this connection since the first look: its books may be frozen
        # A difference that may date from the snapshot shows no movement.
        moved = len(open_doubts) > len(confirmed) and (
            moving or looks.has_agreed or silent_since > self._books.snapshot_of(market).at
        )
        self._frozen.rest_shows(stream, market, moved=moved)
        looks.has_agreed |= not open_doubts

        lost = [self._lost(market, rank, doubt) for rank, doubt in confirmed.items() if not doubt.size]
        for rank, doubt in confirmed.items():
            if doubt.size:
                doubt.confirmed_at = doubt.confirmed_at or now
            elif not doubt.counted:
                del looks.doubts[rank]
        if lost:
            feed.crossings.judge(market, "eviction")
        waits = any(doubt.size for doubt in confirmed.values())
        if waits and not any(lost):
            looks.undecided += 1
        else:
            self.results["differed" if any(lost) else "agreed"] += 1
            looks.undecided = max(looks.undecided, waits)

    def _lost(self, market: Market, rank: int, doubt: _Doubt) -> bool:
        """Evict a level that two REST books lack. False if it has been counted as something else."""
        level = market.book.side_of(rank).by_rank.get(rank)
        if level is None:
            return False
        if self._feed.crossings.is_counted(level):
            doubt.counted = True
            self._books.resubscribe(market)
            return False
        self._books.missing_removal(market, level, "audit", partial(_describe, self._feed.clock.now - level.changed_at))
        self._books.change(market, [(rank < 0, level.price, 0)], level.offset)
        return True

    def _decide(self, market: Market, looks: _Looks) -> None:
        """A level that REST has and we lack, or have in another size, is a fault if still no update comes for it."""
        feed, stream = self._feed, self._feed.stream_of(market)
        if stream is None or not feed.is_sound(stream) or self._frozen.is_suspected(stream):
            return
        waiting = {rank: doubt for rank, doubt in looks.doubts.items() if doubt.confirmed_at and not doubt.counted}
        due = feed.clock.now - _CATCH_UP - feed.seconds_behind(stream)
        wrong = [rank for rank, doubt in waiting.items() if (doubt.confirmed_at or 0) <= due]
        if waiting and not wrong:
            return
        self.results["differed" if wrong else "agreed"] += looks.undecided
        looks.undecided = 0
        if not wrong:
            return
        for rank in wrong:
            waiting[rank].counted = True
        side, size = market.book.side_of(wrong[0]), waiting[wrong[0]].size
        feed.anomaly(
            "snapshot_mismatch",
            f"REST has {len(wrong)} levels of {market.name} that the stream left out or sized otherwise, "
            f"such as {side.name} {market.price(abs(wrong[0]))} x {market.size(size)}",
        )
        if any((best := market.book.side_of(rank).best()) is None or rank <= best.rank for rank in wrong):
            market.wrong_best_prices += 1
            self._books.resubscribe(market)

    def _checked_at(self, market: Market) -> float:
        return self.looked_at(market) or self._books.snapshot_of(market).at

    def _next_market(self) -> str | None:
        feed, now = self._feed, self._feed.clock.now + EPSILON
        ranked = [
            (self._priority(market, stream), self._checked_at(market), name)
            for stream in filter(feed.is_sound, feed.streams.values())
            for name, market in self._books.carried[stream.number].items()
            # Before stale_after no level has been unchanged for long enough.
            if now - self._books.snapshot_of(market).at >= feed.rules.stale_after
            and now - self._asked_at.get(name, -_MARKET_APART) >= _MARKET_APART
            and name not in self._asking
        ]
        return min(ranked)[2] if ranked else None

    def _priority(self, market: Market, stream: Stream) -> int:
        """Lower is sooner."""
        looks, urgency = self._looks.get(market), self.urgency(market)
        if looks is not None and any(not (doubt.counted or doubt.confirmed_at) for doubt in looks.doubts.values()):
            return 0
        if urgency:
            return 3 - urgency
        if self._frozen.wants_witness(stream, market, self._checked_at(market)):
            return 3
        return 4 if looks is None else 5


def _describe(unchanged: float, level: Evidence) -> tuple[str, Evidence]:
    summary = (
        f"{level_in_words(level)} is gone from the Indexer's own book, by two REST answers, and no removal came. "
        "It was this connection and not the venue"
    )
    return summary, {"unchanged_seconds": round(unchanged, 3)}
