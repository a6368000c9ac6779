"""Crossing episodes, and the pops, traps and stale levels that the uncrossed view shows during them."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from sidecar import typed_json
from sidecar.book.raw import Level, Side
from sidecar.book.uncross import Trap, uncross
from sidecar.clock import EPSILON, NEVER, Clock
from sidecar.detect.episode import Episode
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.events import Rules
from sidecar.incidents.incident import Evidence, Incident
from sidecar.incidents.log import IncidentLog
from sidecar.released.detect import ReleasedCrossings

__all__ = ["DURATION_BUCKETS", "Crossings", "Episode", "Mark", "Witness", "is_current", "level_in_words"]

DURATION_BUCKETS = (0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 120.0, 300.0, 600.0)
_POPS_SHOWN = 20
_SLACK = 256

Witness = Callable[[Market, Level], str]


@dataclass(slots=True)
class Mark:
    """What has been counted about one level at one offset, so that nothing is counted twice."""

    offset: int
    popped_since: float | None = None  # when the view last began to drop it
    verdict: str | None = None
    stale: bool = False  # `is_counted`, by the name that it has in recordings
    trapped_with: list[int] = field(default_factory=list)  # on a bid: the prices of asks

    @property
    def is_counted(self) -> bool:
        """As a missing removal, of any kind."""
        return self.stale

    def count(self) -> None:
        self.stale = True

    def copy(self) -> "Mark":
        return Mark(self.offset, self.popped_since, self.verdict, self.stale, self.trapped_with[:])


@dataclass(slots=True)
class _SavedBook:
    bid_marks: list[tuple[int, Mark]]  # by price
    ask_marks: list[tuple[int, Mark]]
    crossed_since: float | None
    crossing: Incident | None
    stale_due: float = 0.0  # It is put off while the book may be frozen, so the marks alone do not give it.


class Crossings(Part, ReleasedCrossings):
    """Judges the books of one source."""

    def __init__(
        self,
        source: str,
        rules: Rules,
        clock: Clock,
        incidents: IncidentLog,
        height: Callable[[], int],
        is_frozen: Callable[[Market], bool] = lambda market: False,
        whose_loss: Callable[[Market, Level], Evidence] = lambda market, level: {},
        witness: Witness | None = None,
    ) -> None:
        self._source, self._rules, self._clock, self._incidents, self._height = source, rules, clock, incidents, height
        self.witness = witness
        self.is_frozen = is_frozen  # its levels are then no missing removals
        self._whose_loss = whose_loss
        self.episodes: dict[Market, Episode] = {}
        self.marks: dict[Level, Mark] = {}
        self.stale_due = NEVER
        self.durations = [0] * (len(DURATION_BUCKETS) + 1)
        self.duration_sum = 0.0
        self._prune_at = _SLACK

    def age(self, market: Market) -> float:
        episode = self.episodes.get(market)
        return self._clock.now - episode.began if episode else 0.0

    def judge(self, market: Market, cause: str = "uncrossed") -> None:
        """Look at a book that has just changed. `cause` is how its episode ended, if it has."""
        best = market.book.cross()
        if best is None:
            self.end(market, cause)
            return
        episode = self.episodes.get(market) or self._begin(market, *best)
        view = uncross(market.book)
        episode.reach = view.reach
        for trap in view.traps:
            self._trap(market, trap)
        dropped = view.dropped
        offsets = [level.offset for level in dropped]
        one_sided = not (view.traps or (view.dropped_bids and view.dropped_asks))
        episode.newest = max(offsets) if one_sided else None
        if offsets == episode.offsets and dropped == episode.dropped:
            return
        before = dict(zip(episode.dropped, episode.offsets, strict=True))
        for level in dropped:
            if before.get(level) != level.offset:
                self._pop(market, episode, level)
        episode.dropped, episode.offsets = dropped, offsets
        episode.prune()

    def follow(self, market: Market, changed: Iterable[int]) -> None:
        """The same as judge, told the ranks that have changed.

        A crash comes one level a message, and walking the whole cross for each would be quadratic.
        """
        episode = self.episodes.get(market)
        if episode is None or (further := episode.extend(market.book, changed)) is None:
            self.judge(market)
            return
        for level in further:
            self._pop(market, episode, level)
        episode.prune()

    def end(self, market: Market, how: str) -> None:
        episode = self.episodes.pop(market, None)
        if episode is None:
            return
        for side in market.book.sides:
            side.stop_sorting()
        if len(episode.dropped) > max(len(self.marks) // 2, _SLACK):  # or a vast cross would be remembered for long
            self._prune()
        self._incidents.finish(episode.incident, episode.began, how)
        if self._clock.wall is not None:
            duration = self._clock.now - episode.began
            market.crossed_seconds += duration
            self.duration_sum += duration
            self.durations[bisect_left(DURATION_BUCKETS, duration - EPSILON)] += 1

    def find_stale_levels(self) -> None:
        now = self._clock.now
        for market, episode in self.episodes.items():
            if now < episode.stale_due:
                continue
            if self.is_frozen(market):
                episode.stale_due = now + self._rules.stale_after
                continue
            episode.stale_due = NEVER
            while episode.ripening:
                level, due = next(iter(episode.ripening.items()))
                if now < due:
                    episode.stale_due = due
                    break
                del episode.ripening[level]
                mark = self._mark(level) if episode.drops(level) else None
                if mark is None or mark.is_counted or mark.popped_since is None:
                    continue
                mark.count()
                market.missing_removals["stale_level"] += 1
                if market.book.is_at_best(level.rank):
                    market.wrong_best_at = now
                more = self._whose_loss(market, level) | self._by_hook(market, level)
                describe = partial(_describe_stale, market, level, now - mark.popped_since, mark.verdict, more)
                self._incidents.report(
                    self._source, market.name, "missing_removal", "stale_level", self._height(), describe
                )
        self.stale_due = min((episode.stale_due for episode in self.episodes.values()), default=NEVER)

    def is_popped(self, market: Market, level: Level) -> bool:
        return market in self.episodes and self.episodes[market].drops(level)

    def is_counted(self, level: Level) -> bool:
        """Whether this level, at this offset, has been a missing removal of any kind."""
        mark = self.marks.get(level)
        return mark is not None and mark.offset == level.offset and mark.is_counted

    def mark_counted(self, level: Level) -> None:
        self._mark(level).count()

    def forget(self, market: Market) -> None:
        self.end(market, "lost_sync")
        for side in market.book.sides if self.marks else ():
            for level in side.by_rank.values():
                self.marks.pop(level, None)

    def stop(self) -> None:
        for episode in self.episodes.values():
            self._incidents.finish(episode.incident, episode.began, "sidecar_stopped")

    def save_book(self, market: Market) -> _SavedBook | None:
        episode = self.episodes.get(market)
        bids, asks = map(self._save_marks, market.book.sides)
        if episode is not None:
            stale_due = episode.stale_due if episode.stale_due < NEVER else 0.0
            return _SavedBook(bids, asks, episode.began, deepcopy(episode.incident), stale_due)
        return _SavedBook(bids, asks, None, None) if bids or asks else None

    def restore_book(self, market: Market, saved: Any) -> None:
        state, book = typed_json.read(_SavedBook, saved), market.book
        for side, marks in zip(book.sides, (state.bid_marks, state.ask_marks), strict=True):
            self.marks |= {side.by_rank[price * side.sign]: mark for price, mark in marks}
        if state.crossed_since is not None and book.cross():
            dropped = uncross(book).dropped
            offsets = [level.offset for level in dropped]
            episode = Episode(state.crossed_since, state.crossing, dropped, offsets, state.stale_due)
            self.episodes[market] = episode
            popped = [(since, level) for level in dropped if (since := self._mark(level).popped_since) is not None]
            for since, level in sorted(popped, key=lambda entry: entry[0]):
                episode.ripening[level] = since + self._rules.stale_after - EPSILON
            self.stale_due = 0.0
            if state.crossing is not None:
                state.crossing.evidence = {"pop_count": 0, "pops": []} | state.crossing.evidence
                self._incidents.resume(state.crossing)

    def _save_marks(self, side: Side) -> list[tuple[int, Mark]]:
        marked = ((level, self.marks.get(level)) for level in side.by_rank.values()) if self.marks else ()
        return [(level.price, mark.copy()) for level, mark in marked if mark and mark.offset == level.offset]

    def _begin(self, market: Market, bid: Level, ask: Level) -> Episode:
        market.crossings += 1
        describe = partial(_describe_crossing, market, bid, ask)
        incident = self._incidents.report(
            self._source, market.name, "crossing", None, self._height(), describe, lasting=True
        )
        episode = self.episodes[market] = Episode(self._clock.now, incident)
        return episode

    def _trap(self, market: Market, trap: Trap) -> None:
        trapped_with = self._mark(trap.bid).trapped_with
        if trap.ask.price not in trapped_with:
            trapped_with.append(trap.ask.price)
            market.traps[trap.outcome] += 1
            describe = partial(_describe_trap, market, trap)
            self._incidents.report(self._source, market.name, "trap", trap.outcome, self._height(), describe)

    def _pop(self, market: Market, episode: Episode, level: Level) -> None:
        """The view has begun to drop this level: for the first time at this offset, or again after a break."""
        mark = self._mark(level)
        if mark.popped_since is None:
            market.pops[level.side.name] += 1
            mark.verdict = self.witness(market, level) if self.witness else None
            if episode.incident is not None:
                evidence = episode.incident.evidence
                evidence["pop_count"] += 1
                if len(evidence["pops"]) < _POPS_SHOWN:
                    evidence["pops"].append(market.evidence(level) | {"verdict": mark.verdict})
        mark.popped_since = self._clock.now
        due = episode.ripening[level] = mark.popped_since + self._rules.stale_after - EPSILON
        episode.ripening.move_to_end(level)
        episode.stale_due = min(episode.stale_due, due)
        self.stale_due = min(self.stale_due, episode.stale_due)

    def _prune(self) -> None:
        self.marks = {level: mark for level, mark in self.marks.items() if is_current(level, mark)}
        self._prune_at = 2 * len(self.marks) + _SLACK

    def _mark(self, level: Level) -> Mark:
        mark = self.marks.get(level)
        if mark is None or mark.offset != level.offset:
            if len(self.marks) >= self._prune_at:
                self._prune()
            mark = self.marks[level] = Mark(level.offset)
        return mark


def is_current(level: Level, mark: Mark) -> bool:
    return level.offset == mark.offset and level.side.by_rank.get(level.rank) is level


def level_in_words(level: Evidence) -> str:
    return f"{level['side']} {level['price']} x {level['size']} (offset {level['offset']})"


def _describe_crossing(market: Market, best_bid: Level, best_ask: Level) -> tuple[str, Evidence]:
    bid, ask = market.evidence(best_bid), market.evidence(best_ask)
    return f"{level_in_words(bid)} crosses {level_in_words(ask)}", {"bid": bid, "ask": ask, "pop_count": 0, "pops": []}


def _describe_trap(market: Market, trap: Trap) -> tuple[str, Evidence]:
    bid, ask = market.evidence(trap.bid, trap.bid_size), market.evidence(trap.ask, trap.ask_size)
    remainder = market.size(abs(trap.bid_size - trap.ask_size))
    summary = f"{level_in_words(bid)} and {level_in_words(ask)} cross at the same offset; {remainder} is left"
    return summary, {"bid": bid, "ask": ask, "remainder": remainder}


def _describe_stale(
    market: Market, level: Level, seconds: float, verdict: str | None, more: Evidence
) -> tuple[str, Evidence]:
    stale = market.evidence(level) | {"verdict": verdict}
    rival = next(best for best in market.book.cross() or () if best.side is not level.side)
    evidence = {"level": stale, "against": market.evidence(rival), "popped_seconds": round(seconds, 3), **more}
    return f"{level_in_words(stale)} has been popped for {seconds:.1f} s and was never removed", evidence
