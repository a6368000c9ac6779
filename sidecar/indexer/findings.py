"""Carrying out the judge's rulings: counting each once, evicting, and asking for snapshots and connections."""

from collections import defaultdict
from copy import deepcopy
from functools import partial
from typing import Any

from sidecar import typed_json
from sidecar.book.raw import Level
from sidecar.clock import EPSILON
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.detect.patience import Patience
from sidecar.detect.stalls import Stream
from sidecar.detect.witness import Twin
from sidecar.incidents.incident import Evidence
from sidecar.indexer import wording
from sidecar.indexer._flush import last_placed_at
from sidecar.indexer._times import CALM, RENEW_AFTER
from sidecar.indexer.books import IndexerBooks
from sidecar.indexer.judge import RIGHT, Judge, Remedy, Ruling, Verdict
from sidecar.indexer.ledger import Awaited, Entry, Ledger
from sidecar.indexer.rest import RestWitness
from sidecar.indexer.timing import Timing
from sidecar.indexer.twins import Twins
from sidecar.released._judge import ReleasedFindings


class Findings(Part, ReleasedFindings):
    def __init__(
        self,
        feed: Feed,
        books: IndexerBooks,
        judge: Judge,
        ledger: Ledger,
        rest: RestWitness,
        twins: Twins,
        timing: Timing,
    ) -> None:
        self._feed, self._books, self._judge, self._ledger = feed, books, judge, ledger
        self._rest, self._twins, self._timing = rest, twins, timing
        self._patience: defaultdict[int, Patience] = defaultdict(Patience)  # by frozen connection
        self.silent: set[str] = set()  # books that alone have fallen silent

    def tick(self) -> None:
        feed = self._feed
        each_second = feed.clock.every(min(1.0, self._timing.pause / 2))
        for stream in feed.streams.values():
            self._rule_on_connection(stream, each_second)
        due = feed.clock.now - feed.rules.phantom_after + EPSILON
        last_due = feed.clock.ticked_at - feed.rules.phantom_after + EPSILON
        newly_due = [
            market.name
            for market, compared in self._twins.compared.items()
            if compared.extra and any(last_due < each.since <= due for each in compared.extra.values())
        ]
        # In the order of their names, which is the same after a checkpoint.
        for name in sorted(self._books.carriers if each_second else newly_due):
            self.rule_on(feed.markets[name])

    def rule_on(self, market: Market) -> None:
        """Has the judge rule on a synced book, and on each of its levels that a witness doubts."""
        self.silent.discard(market.name)
        if market.name in self._ledger.accounts:
            self._review(market)
        stream = self._books.carrier_of(market)
        if not (self._judge._has_something_to_rule_on(market) and self._feed.is_sound(stream)):
            return
        if (ruling := self._judge._whole_store(market)) is not RIGHT:
            if ruling.verdict is Verdict.WRONG:
                self._count_store_loss(market, ruling, self._rest.seen[market].before)
        elif (ruling := self._judge.book(market)).verdict is Verdict.WRONG:
            self.silent.add(market.name)
            self._feed.note_problem(ruling.why)
            self._resubscribe(market)
        elif ruling is RIGHT and not self._judge.may_be_frozen(stream):
            self._rule_on_rest_differences(market)
            self._rule_on_node_differences(market)

    def took_snapshot(self, market: Market) -> None:
        account = self._ledger.accounts.get(market.name)
        if account is None:
            return
        awaited, account.awaited = account.awaited, {}
        for rank, case in awaited.items():
            entry = Entry("phantom", case.size, case.was_best)
            if market.book.level_at(rank) is None and self._books.was_told_of(market, rank):
                self._count(market, rank, "audit", case, by_snapshot=True)
            elif case.lacked_since is not None and self._stands(market, rank, entry):
                account.entries[rank], case.fault = entry, self._judge.whose_phantom(case.lacked_since)
                self._count(market, rank, "phantom", case, by_snapshot=True)
        for entry in account.entries.values():
            entry.kind = "phantom" if entry.kind == "audit" else entry.kind  # if it is still there, the store has it
        self._review(market)

    def forget(self, market: Market) -> None:
        self.silent.discard(market.name)

    def save(self) -> dict[int, Patience]:
        return deepcopy(dict(self._patience))

    def restore(self, saved: Any) -> None:
        self._patience.update(typed_json.read(dict[int, Patience], saved))

    def _rest_differs(self, market: Market) -> bool:
        """Decides whether REST's last answer is the second to show a difference, or shows one that has been counted."""
        seen = self._rest.seen[market]
        return any(
            doubt.first == seen.before < seen.last.at
            or self._ledger.kind_at(market, rank)
            or self._ledger._went_with_the_store(market, doubt.first)
            for rank, doubt in seen.doubts.items()
        )

    def _rule_on_connection(self, stream: Stream, each_second: bool) -> None:
        feed, now, since = self._feed, self._feed.clock.now, self._timing.silent_since(stream)
        if stream.stall_cause != "frozen":
            self._patience.pop(stream.number, None)
        long_enough = 3 * feed.rules.stall_after - EPSILON
        if now - since < long_enough or not (each_second or feed.clock.ticked_at - since < long_enough):
            return
        ruling, has_heights = self._judge.connection(stream), self._timing.has_heights(stream)
        if ruling.verdict is Verdict.WRONG and stream.stall_cause is None:
            feed.stalls.begin(stream, "frozen" if has_heights else "silent", since, ruling.why)
        if stream.stall_cause == "frozen" and self._patience[stream.number].is_over(now, 2 * long_enough):
            stream.ask_resync("frozen", f"its books have sent nothing for {now - since:.0f} s")
        elif ruling.verdict is Verdict.WRONG and not has_heights:
            stream.ask_resync("stall", f"nothing came for {now - since:.0f} s, though {ruling.why}")

    def _rule_on_rest_differences(self, market: Market) -> None:
        seen, evicted = self._rest.seen.get(market), False
        mismatches: defaultdict[str, dict[int, int]] = defaultdict(dict)  # by kind: each rank, and REST's size there
        for rank, doubt in sorted(seen.doubts.items()) if seen else ():
            ruling, level = self._judge.rest_difference(market, rank, doubt), market.book.level_at(rank)
            if ruling.kind.endswith("_mismatch") and not self._ledger.kind_at(market, rank):
                mismatches[ruling.kind][rank] = doubt.size
            remedy = self._take_loss(market, level, ruling) if level and ruling.kind == "audit" else ruling.remedy
            evicted |= remedy is Remedy.EVICT
            if remedy is Remedy.RESUBSCRIBE:
                self._resubscribe(market)
        if evicted:
            self._feed.crossings.judge(market, "eviction")
        for kind, sizes in mismatches.items():
            self._ledger.open(market).entries |= {rank: Entry(kind, size) for rank, size in sizes.items()}
            self._feed.anomaly(kind, wording._mismatches(market, kind, sizes))

    def _count_store_loss(self, market: Market, ruling: Ruling, lost_by: float) -> None:
        """One incident stands for every level that the book had by then, and none of those is evicted."""
        feed = self._feed
        self._ledger.open(market)._store_lost_at = lost_by
        feed.anomaly(ruling.kind, f"the store has lost most of {market.name} at once: {ruling.why}")
        describe = partial(wording._store_loss, ruling.why)
        feed.incidents.report(feed.name, market.name, ruling.kind, None, feed.height, describe)

    def _take_loss(self, market: Market, level: Level, ruling: Ruling) -> Remedy:
        """Counts and evicts a level whose removal was lost, and returns the remedy that it gets.

        A level that has been counted as something else stays until a new snapshot.
        """
        if self._feed.crossings.is_counted(level):
            return Remedy.RESUBSCRIBE
        if ruling.verdict is Verdict.NOT_KNOWN:
            self._ledger.open(market).awaited[level.rank] = self._case(market, level, ruling)
            return ruling.remedy
        self._count(market, level.rank, "audit", self._case(market, level, ruling))
        self._ledger.open(market).evicted_at = self._feed.clock.now
        self._books.change(market, [(level.rank < 0, level.price, 0)], level.offset)
        del self._rest.seen[market].doubts[level.rank]
        return ruling.remedy

    def _rule_on_node_differences(self, market: Market) -> None:
        feed, compared, twin = self._feed, self._twins.compared.get(market), self._twins.twin_of(market)
        if compared is None or twin is None:
            return
        for rank, suspect in sorted(compared.extra.items()):
            level = market.book.level_at(rank)
            if level is None or suspect._is_covered or twin.level(rank):
                continue
            if feed.crossings.is_counted(level) or self._ledger.kind_at(market, rank):
                continue
            if (ruling := self._judge.extra_level(market, level, suspect)).verdict is Verdict.WRONG:
                case = self._case(market, level, ruling, suspect.since)
                self._ledger.open(market).entries[rank] = Entry(ruling.kind, level.size, case.was_best)
                self._count(market, rank, ruling.kind, case)
            elif ruling.remedy is Remedy.RESUBSCRIBE:
                self._ledger.open(market).awaited[rank] = self._case(market, level, ruling, suspect.since)
                self._resubscribe(market)
        for rank, suspect in sorted(compared.lacking.items()):
            if self._ledger.kind_at(market, rank) or (level := twin.level(rank)) is None:
                continue
            if (ruling := self._judge.lacking_level(market, rank, suspect)).verdict is Verdict.WRONG:
                self._ledger.open(market).entries[rank] = Entry(ruling.kind, level.size)
                self._report_absent(market, twin, level, ruling, suspect.since)

    def _report_absent(self, market: Market, twin: Twin, level: Level, ruling: Ruling, lacked_since: float) -> None:
        """Reports an absent level, unless one incident about the whole store stands for it."""
        feed, placed_at = self._feed, last_placed_at(level)
        if self._ledger._went_with_the_store(market, placed_at):
            return
        before_snapshot = self._books.snapshot_of(market).at - EPSILON
        may_have_gone_with_others = ruling.fault == "store" and placed_at <= before_snapshot
        if may_have_gone_with_others and (loss := self._judge._store_at_snapshot(market, twin)) is not RIGHT:
            self._count_store_loss(market, loss, before_snapshot)
            return
        is_best = market.book.is_at_best(level.rank * twin.subtick)
        evidence = {"since_snapshot": False, "best_price": is_best, "fault": ruling.fault}
        describe = partial(wording.absent, twin.market.evidence(level), evidence | self._lacked(market, lacked_since))
        feed.incidents.report(feed.name, market.name, "absent_level", None, feed.height, describe)

    def _review(self, market: Market) -> None:
        """Strikes out what no longer stands, and counts what has come to be at the best price."""
        account, now = self._ledger.accounts[market.name], self._feed.clock.now
        account.entries = {rank: each for rank, each in account.entries.items() if self._stands(market, rank, each)}
        account.awaited = {
            rank: each
            for rank, each in account.awaited.items()
            if (level := market.book.level_at(rank))
            and level.offset == each.offset
            and not self._feed.crossings.is_counted(level)
        }
        for rank, entry in account.entries.items():
            if entry.kind != "store_mismatch" and not entry.was_best and market.book.is_at_best(rank):
                entry.was_best = True
                market.wrong_best_prices += 1
            if entry.kind in ("phantom", "audit"):
                self._feed.crossings.mark_counted(market.book.side_of(rank).by_rank[rank])
            if entry.kind == "audit":
                self._resubscribe(market)
        if now - account.patience.until > CALM:
            account.patience = Patience()

    def _stands(self, market: Market, rank: int, entry: Entry) -> bool:
        level, twin = market.book.level_at(rank), self._twins.twin_of(market)
        if entry.kind.endswith("_mismatch"):
            seen = self._rest.seen.get(market)
            return seen is not None and rank in seen.doubts and seen.doubts[rank].size == entry.size
        ours, is_absent = level.size if level else 0, entry.kind == "absent_level"
        if twin is None:
            return ours == (0 if is_absent else entry.size)
        # Other orders may rest on top of it for a while. Only the node tells those from a new level.
        theirs = twin._size_at(rank)
        return ours != theirs and (theirs > 0 if is_absent else ours >= entry.size)

    def _resubscribe(self, market: Market) -> None:
        if self._ledger.open(market).patience.is_over(self._feed.clock.now, RENEW_AFTER):
            self._books.resubscribe(market)

    def _case(self, market: Market, level: Level, ruling: Ruling, lacked_since: float | None = None) -> Awaited:
        """Returns the facts about a level of ours, in a form that outlasts its book."""
        is_best, since_snapshot = market.book.is_at_best(level.rank), self._books.since_snapshot(market, level)
        return Awaited(level.size, level.offset, level.changed_at, ruling.fault, is_best, since_snapshot, lacked_since)

    def _count(self, market: Market, rank: int, kind: str, case: Awaited, *, by_snapshot: bool = False) -> None:
        self._ledger.open(market).awaited.pop(rank, None)
        evidence: Evidence = {"since_snapshot": case.since_snapshot, "best_price": case.was_best, "fault": case.fault}
        evidence["unchanged_seconds"] = round(self._feed.clock.now - case.changed_at, 3)
        if case.lacked_since is not None:
            evidence |= self._lacked(market, case.lacked_since)
            evidence |= {"rest_asked": True, "by_snapshot": True} if by_snapshot else {}
        if kind == "phantom" and (twin := self._twins.twin_of(market)) and twin.market._has_shown_a_loss:
            evidence |= {"fault": "unknown", "node_has_lost": True}
        market.wrong_best_prices += case.was_best
        level = market.evidence(Level(market.book.side_of(rank), rank, size=case.size, offset=case.offset))
        describe = partial(wording.phantom if kind == "phantom" else wording.lost, level, evidence)
        self._feed.missing_removal(market, kind, describe, at_best=case.was_best)

    def _lacked(self, market: Market, since: float) -> Evidence:
        seen = self._rest.seen.get(market)
        lacked, asked = self._feed.clock.now - since, seen is not None and seen.last.at > since
        return {"lacked_seconds": round(lacked, 3), "rest_asked": asked}
