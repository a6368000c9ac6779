"""The node audits the Indexer's store: a level that the Indexer holds on to, and the node has not had for long."""

import zlib
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

from sidecar import typed_json
from sidecar.book.levels import Level
from sidecar.clock import EPSILON
from sidecar.detect.crossing import level_in_words
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.incidents.incident import Evidence
from sidecar.indexer.audit import BookAudit
from sidecar.indexer.books import IndexerBooks
from sidecar.indexer.frozen import Frozen

_SWEEP = 15.0  # seconds in which every book is compared once, a few at a time
_SWEEP_STEP = 0.25
_SETTLED = 5.0  # the Indexer and its REST may be so many seconds behind the node
_SUSPECTS = 200  # in a market, the best first
_WAIT_FOR_REST = 30.0


@dataclass(slots=True)
class _Suspect:
    offset: int
    since: float  # when the node was first seen to lack it
    counted: bool = False


class Phantoms(Part):
    def __init__(self, feed: Feed, books: IndexerBooks, frozen: Frozen, audit: BookAudit) -> None:
        self._feed, self._books, self._frozen, self._audit = feed, books, frozen, audit
        self._suspects: dict[Market, dict[int, _Suspect]] = {}  # by rank
        self._slots = max(int(min(_SWEEP, feed.rules.phantom_after / 4) / _SWEEP_STEP), 1)
        audit.urgency = self._urgency

    def standing(self, market: Market) -> list[Level]:
        return [level for level, suspect in self._current(market) if suspect.counted]

    def tick(self) -> None:
        clock = self._feed.clock
        if self._feed.witness is None:
            return
        if clock.every(_SWEEP_STEP):
            slot = int(clock.now // _SWEEP_STEP) % self._slots
            for name in self._books.carriers:
                if zlib.crc32(name.encode()) % self._slots == slot:
                    self._sweep(self._feed.markets[name])
        # In the order of their names, which is the same after a checkpoint.
        for market in sorted(self._suspects, key=lambda market: market.name):
            self._follow(market)

    def forget(self, market: Market) -> None:
        self._suspects.pop(market, None)

    def save_book(self, market: Market) -> dict[int, _Suspect] | None:
        return deepcopy(self._suspects.get(market))

    def restore_book(self, market: Market, saved: Any) -> None:
        self._suspects[market] = typed_json.read(dict[int, _Suspect], saved)

    def _witness(self, market: Market) -> tuple[Market, int] | None:
        feed, stream = self._feed, self._feed.stream_of(market)
        if feed.witness is None or stream is None or not feed.is_sound(stream) or self._frozen.is_suspected(stream):
            return None
        return feed.witness.contemporary(market, stream)

    def _sweep(self, market: Market) -> None:
        if (found := self._witness(market)) is None:
            return
        (twin, subtick), now = found, self._feed.clock.now
        settled = now - min(
            _SETTLED, self._slots * _SWEEP_STEP
        )  # most younger levels that the node lacks are just about to go
        for side, theirs in zip(market.book.sides, twin.book.sides, strict=True):
            has = theirs.by_rank
            lacked = [
                rank
                for rank, level in side.by_rank.items()
                if level.changed_at <= settled and (rank // subtick not in has or rank % subtick)
            ]
            for rank in sorted(lacked)[: _SUSPECTS // 2]:
                suspects = self._suspects.setdefault(market, {})
                if len(suspects) < 2 * _SUSPECTS:
                    suspects.setdefault(rank, _Suspect(side.by_rank[rank].offset, now))

    def _follow(self, market: Market) -> None:
        """At every tick, so that a level which the node has even for a moment starts over."""
        found, kept = self._witness(market), {}
        due = self._feed.clock.now - self._feed.rules.phantom_after + EPSILON
        for level, suspect in self._current(market):
            if found is None:
                if not suspect.counted:
                    continue
            elif not level.rank % found[1] and level.rank // found[1] in found[0].book.side_of(level.rank).by_rank:
                continue
            elif not suspect.counted and suspect.since <= due:
                self._judge(market, level, suspect)
            kept[level.rank] = suspect
        if kept:
            self._suspects[market] = kept
        else:
            del self._suspects[market]

    def _judge(self, market: Market, level: Level, suspect: _Suspect) -> None:
        feed, audit = self._feed, self._audit
        if audit.denies(market, level) or feed.crossings.is_popped(market, level) or feed.crossings.is_counted(level):
            return
        asked, lacked = self._rest_has_looked(market, level, suspect), feed.clock.now - suspect.since
        if not asked and audit.working and lacked < feed.rules.phantom_after + _WAIT_FOR_REST:
            return
        suspect.counted = True
        feed.crossings.mark_counted(level)
        self._books.missing_removal(market, level, "phantom", partial(_describe, lacked, asked))

    def _current(self, market: Market) -> list[tuple[Level, _Suspect]]:
        found = (
            (market.book.side_of(rank).by_rank.get(rank), each) for rank, each in self._suspects.get(market, {}).items()
        )
        return [(level, suspect) for level, suspect in found if level is not None and level.offset == suspect.offset]

    def _rest_has_looked(self, market: Market, level: Level, suspect: _Suspect) -> bool:
        at = self._audit.looked_at(market)
        return at is not None and at >= self._telling_from(level, suspect)

    def _telling_from(self, level: Level, suspect: _Suspect) -> float:
        """An earlier REST book may be from before the removal, or see the level as too young to judge."""
        return max(suspect.since + _SETTLED, level.changed_at + self._feed.rules.stale_after)

    def _urgency(self, market: Market) -> int:
        if market not in self._suspects:
            return 0
        unasked = [
            level
            for level, suspect in self._current(market)
            if self._feed.clock.now >= self._telling_from(level, suspect)
            and not self._rest_has_looked(market, level, suspect)
        ]
        return bool(unasked) + any(level is level.side.best() for level in unasked)


def _describe(lacked: float, asked: bool, level: Evidence) -> tuple[str, Evidence]:
    blame = (
        "REST does not deny it, so it was the venue and not this connection"
        if asked
        else "REST could not be asked, so it was either the venue or this connection"
    )
    summary = f"{level_in_words(level)} stands on the Indexer, and the node has not had it for {lacked:.0f} s. {blame}"
    return summary, {"lacked_seconds": round(lacked, 3), "rest_asked": asked}
