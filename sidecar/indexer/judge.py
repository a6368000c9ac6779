"""The one judge of the Indexer's levels, books and connections. It reads the witnesses, and changes nothing.

| Of           | It is wrong if                                                    | Then                          |
|--------------|-------------------------------------------------------------------|-------------------------------|
| A level      | two REST books lack it, and the node does not hold it             | `audit`: evict it             |
|              | two REST books have another size, or have it while we do not      | `snapshot_mismatch`           |
|              | the node has long lacked it, and REST shows it or cannot be asked | `phantom`: it stays           |
|              | the node has long lacked it, past REST's reach                    | `audit`: subscribe again      |
|              | that, at the best price, and REST has had no turn to say          | a new snapshot decides        |
|              | the node and the chain have long had it, and we and REST have not | `absent_level`                |
|              | two REST books lack it, and the node holds it too                 | `store_mismatch`              |
| A book       | two REST books lack most of it, and have little that we lack      | one `store_mismatch` for all  |
|              | its snapshot and REST lack most of the node's older levels        | the same, for absent levels   |
|              | it gets no updates while a witness shows it moving                | subscribe again               |
| A connection | none of its books gets any, and one moves or ten were busy        | a `frozen` stall              |

Nothing is wrong while its stream may yet bring the update, and nothing while the witness may be the one that is behind.
"""

from enum import Enum, auto
from typing import NamedTuple

from sidecar.book.raw import Level
from sidecar.clock import EPSILON
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.stalls import Stream
from sidecar.detect.witness import Twin
from sidecar.indexer._flush import are_most_of_the_older, gone_together, last_placed_at
from sidecar.indexer._times import BEFORE_NEXT_LOOK, FETCH, PROBE_KEPT, SETTLED, WAIT_FOR_A_WITNESS
from sidecar.indexer._times import LONGEST_DELAY as LONGEST_DELAY
from sidecar.indexer._times import LOOKS_APART as LOOKS_APART
from sidecar.indexer.books import IndexerBooks
from sidecar.indexer.ids import LostMessages
from sidecar.indexer.ledger import Ledger
from sidecar.indexer.looks import FEW
from sidecar.indexer.rest import Doubt, RestWitness, Seen
from sidecar.indexer.timing import Timing
from sidecar.indexer.twins import Suspect, Twins

BUSY_BOOKS = 10  # that do not all fall quiet by chance


class Verdict(Enum):
    RIGHT = auto()
    WRONG = auto()
    NOT_KNOWN = auto()


class Remedy(Enum):
    NONE = auto()
    EVICT = auto()
    RESUBSCRIBE = auto()


class Ruling(NamedTuple):
    verdict: Verdict
    kind: str = ""  # what it counts as
    fault: str = "unknown"
    remedy: Remedy = Remedy.NONE
    why: str = ""


class Movement(NamedTuple):
    """How a witness's book has moved away from ours since our last update of it."""

    witness: str
    times: list[float]  # when each difference was first seen
    only_removals: bool

    @property
    def is_sustained(self) -> bool:
        """Decides whether the book has moved by more than one lost message would explain."""
        return len(self.times) > FEW or len(set(self.times)) > 1


RIGHT, NOT_KNOWN = Ruling(Verdict.RIGHT), Ruling(Verdict.NOT_KNOWN)


class Judge:
    def __init__(
        self,
        feed: Feed,
        books: IndexerBooks,
        ids: LostMessages,
        rest: RestWitness,
        twins: Twins,
        timing: Timing,
        ledger: Ledger,
    ) -> None:
        self._feed, self._books, self._ids, self._ledger = feed, books, ids, ledger
        self._rest, self._twins, self._timing = rest, twins, timing

    def rest_difference(self, market: Market, rank: int, doubt: Doubt) -> Ruling:
        """Rules on a price at which REST has another size than we have."""
        seen, level = self._rest.seen[market], market.book.level_at(rank)
        if not _is_seen_twice(seen, doubt) or (level and self._ledger._went_with_the_store(market, level.changed_at)):
            return NOT_KNOWN
        if level and seen.last.at - level.changed_at < self._feed.rules.stale_after - EPSILON:
            return NOT_KNOWN
        rest_is_the_newer = doubt.dated is not None and self._stream_has_passed(market, doubt.dated)
        twin = self._twins.twin_of(market)
        # A store that was flushed lacks a level too, though its order still rests.
        is_gone = level is not None and (twin or self._rest._has_kept_older(level, doubt.first))
        if level is None or doubt.size or (rest_is_the_newer and not is_gone):
            # A new snapshot has a gap of its own, so it is worth asking for only where the best price is wrong.
            remedy = Remedy.RESUBSCRIBE if market.book.is_at_best(rank) else Remedy.NONE
            return Ruling(Verdict.WRONG, "snapshot_mismatch", remedy=remedy) if rest_is_the_newer else NOT_KNOWN
        if twin and twin.level(rank):
            return Ruling(Verdict.WRONG, "store_mismatch", "store") if rest_is_the_newer else NOT_KNOWN
        if self._feed.crossings.is_popped(market, level):
            return NOT_KNOWN
        lost = Ruling(Verdict.WRONG, "audit", self.whose_loss(market, level, otherwise="stream"), Remedy.EVICT)
        if rest_is_the_newer or self._node_vouches_for_rest(market, rank):
            return lost
        # REST may have stopped before this level came. A new snapshot mends the book if it has not.
        stream = self._books.carrier_of(market)
        waited = self._feed.clock.now - max(doubt.first, self._timing.flows[stream.number].sound_since)
        if doubt.dated is not None or waited < LONGEST_DELAY:
            return NOT_KNOWN
        # That snapshot proves the loss only on a connection so still that the removal is unlikely to be on its way.
        is_still = self._timing.silent_since(stream) <= doubt.first
        return Ruling(Verdict.NOT_KNOWN, lost.kind if is_gone and is_still else "", lost.fault, Remedy.RESUBSCRIBE)

    def extra_level(self, market: Market, level: Level, suspect: Suspect) -> Ruling:
        """Rules on a level of ours that the node lacks."""
        if not self._has_lasted(market, suspect) or self._feed.crossings.is_popped(market, level):
            return NOT_KNOWN
        if self._ledger._went_with_the_store(market, level.changed_at):
            return NOT_KNOWN
        seen = self._rest.look_since(market, suspect.since)
        if seen and not seen.last.reach.covers(level.rank):
            return Ruling(Verdict.WRONG, "audit")
        if seen and seen.last.shows(level.rank):
            return self._against_the_store("phantom", market, seen, suspect)
        if self._rest._is_stuck(market) or not (seen or self._rest.can_be_asked(market)):
            has_waited = market not in self._rest.seen or self._has_waited_for_a_witness(suspect)
            return Ruling(Verdict.WRONG, "phantom") if has_waited else NOT_KNOWN
        # It waits for a look, or a second. A snapshot is the same book, and takes none of the audit's rate.
        cannot_wait = self._has_waited_for_a_witness(suspect) and market.book.is_at_best(level.rank)
        return NOT_KNOWN._replace(remedy=Remedy.RESUBSCRIBE) if cannot_wait else NOT_KNOWN

    def whose_phantom(self, lacked_since: float) -> str:
        """Says whose fault a phantom is that a new snapshot has too."""
        return "store" if self._rest.replica.changed_after > lacked_since else "unknown"

    def lacking_level(self, market: Market, rank: int, suspect: Suspect) -> Ruling:
        """Rules on a level of the node's that we lack."""
        twin, seen = self._twins.twin_of(market), self._rest.look_since(market, suspect.since)
        level = twin and twin.level(rank)
        if not (twin and level and seen and self._has_lasted(market, suspect)):
            return NOT_KNOWN
        on_chain = twin.chain_has(level, suspect.since)
        if not seen.last.reach.covers(rank) or seen.last.shows(rank) or on_chain is False:
            return NOT_KNOWN
        if self._feed.clock.now - seen.last.at < min(self._twins.seconds_behind(), BEFORE_NEXT_LOOK):
            return NOT_KNOWN  # the node may yet bring the removal that REST has had
        ruling = self._against_the_store("absent_level", market, seen, suspect)
        if on_chain:
            return ruling
        return ruling._replace(fault="unknown") if self._has_waited_for_a_witness(suspect) else NOT_KNOWN

    def _whole_store(self, market: Market) -> Ruling:
        """Rules on the Indexer's store: it is wrong if most of this book has gone from it at once."""
        if (seen := self._rest.seen.get(market)) is None:
            return RIGHT
        gone, twin = gone_together(market.book, seen.last, self._lacked_by_rest(market)), self._twins.twin_of(market)
        # A stream that has stopped, like a REST that has, also differs from the other by levels that we lack.
        unknown_to_us = sum(doubt.size > 0 and _is_seen_twice(seen, doubt) for doubt in seen.doubts.values())
        if len(gone) <= 4 * unknown_to_us or (twin and sum(bool(twin.level(each.rank)) for each in gone) <= FEW):
            return RIGHT
        doubt = seen.doubts[gone[0].rank]
        if not (_is_seen_twice(seen, doubt) and (twin or self._stream_has_passed(market, doubt.first))):
            return NOT_KNOWN
        why = f"two REST books lack {len(gone)} of the older levels that our stream holds, which is most of them"
        return Ruling(Verdict.WRONG, "store_mismatch", "store", why=why)

    def _store_at_snapshot(self, market: Market, twin: Twin) -> Ruling:
        """Rules on a store that lacks a level: it had lost the whole book if our snapshot lacked most of the others."""
        look, taken_at = self._rest.seen[market].last, self._books.snapshot_of(market).at
        theirs = (twin.level(rank) for rank in self._twins.compared[market].lacking if not look.shows(rank))
        absent = [each for each in theirs if each and last_placed_at(each) < taken_at]
        if not are_most_of_the_older(absent, market.book, twin):
            return RIGHT
        why = f"our snapshot and REST lack {len(absent)} of the older levels that the node holds, which is most of them"
        return Ruling(Verdict.WRONG, "store_mismatch", "store", why=why)

    def book(self, market: Market) -> Ruling:
        """Rules on one book: it is wrong if its subscription has gone quiet, and not known while it looks so."""
        movement = next((each for each in self._movements(market) if each.is_sustained), None)
        if movement is None:
            return RIGHT
        silence = self._feed.clock.now - self._books.heard_at(market)
        if silence < 3 * self._feed.rules.stall_after or not self._stream_has_passed(market, min(movement.times)):
            return NOT_KNOWN
        why = f"{market.name} has had no update for {silence:.0f} s, though {movement.witness} shows that it has moved"
        return Ruling(Verdict.WRONG, why=why)

    def connection(self, stream: Stream) -> Ruling:
        """Rules on a connection: it is wrong if its books have frozen, and not known while they look so."""
        feed, now, since = self._feed, self._feed.clock.now, self._timing.silent_since(stream)
        if now - since < self._timing.pause:
            return RIGHT
        # A witness may be seconds ahead of the stream, so what it shows must have had time to reach us.
        in_time, suspected = now - feed.rules.stall_after - feed.seconds_behind(stream), False
        long_enough = now - since >= 3 * feed.rules.stall_after - EPSILON
        for name, market in sorted(self._books.carried[stream.number].items()):
            for movement in self._movements(market, dated=True):
                suspected |= movement.is_sustained
                # Removals alone may be a lost message, or a store that has been flushed.
                if long_enough and min(movement.times) <= in_time and not movement.only_removals:
                    return Ruling(Verdict.WRONG, why=f"{movement.witness} shows that {name} has moved")
        if (busy := self._timing.stopped_together(stream)) >= BUSY_BOOKS:
            return (
                Ruling(Verdict.WRONG, why=f"{busy} books that were busy stopped together") if long_enough else NOT_KNOWN
            )
        return NOT_KNOWN if suspected else RIGHT

    def may_have_stopped(self, market: Market) -> bool:
        """Decides whether this book's updates may have stopped. Its levels are then no missing removals."""
        return self.book(market) is not RIGHT or self.may_be_frozen(self._books.carrier_of(market))

    def may_be_frozen(self, stream: Stream) -> bool:
        return stream.stall_cause == "frozen" or self.connection(stream) is not RIGHT

    def whose_loss(self, market: Market, level: Level, otherwise: str) -> str:
        """Says whose fault it is that this level's removal never came."""
        if self._ledger._went_with_the_store(market, level.changed_at):
            return "store"
        missing = self._ids.ids[self._books.carrier_of(market).number].missing.values()
        lost_an_id = any(since <= self._feed.clock.now - FETCH for since in missing)
        may_have_fallen_in_the_gap = self._books.since_snapshot(market, level) and not self._rest._has_shown(
            market, level
        )
        return "connection" if lost_an_id or may_have_fallen_in_the_gap else otherwise

    def _node_vouches_for_rest(self, market: Market, rank: int) -> bool:
        """Decides whether to believe a REST of unknown age, because it differs from us only where the node does."""
        seen, compared = self._rest.seen[market], self._twins.compared.get(market)
        undated = {at for at, doubt in seen.doubts.items() if doubt.dated is None and _is_seen_twice(seen, doubt)}
        if compared is None or not {rank, *undated} <= compared.extra.keys():
            return False
        return self._stream_has_passed(market, max(seen.doubts[rank].first, compared.extra[rank].since + SETTLED))

    def _has_something_to_rule_on(self, market: Market) -> bool:
        seen, compared = self._rest.seen.get(market), self._twins.compared.get(market)
        if seen is not None and any(_is_seen_twice(seen, doubt) for doubt in seen.doubts.values()):
            return True
        patience = min(self._timing.pause, self._feed.rules.phantom_after - EPSILON)
        return compared is not None and compared.has_news(self._feed.clock.now - patience)

    def _may_be_set_back(self, market: Market) -> bool:
        """Decides whether updates that are older than this book's snapshot may still be coming, and so crossing it."""
        return not self._stream_has_passed(market, self._timing.flows[self._books.carriers[market.name]].sound_since)

    def _against_the_store(self, kind: str, market: Market, seen: Seen, suspect: Suspect) -> Ruling:
        """Rules on a level on which REST agrees with our stream. That blames the store, unless REST has stopped."""
        since, stream = suspect.since, self._books.carrier_of(market)
        is_alive = self._rest.replica.changed_after > since or self._timing.silent_since(stream) <= since
        if is_alive and seen._reached > since:
            return Ruling(Verdict.WRONG, kind, "store")
        return Ruling(Verdict.WRONG, kind) if self._has_waited_for_a_witness(suspect) else NOT_KNOWN

    def _has_waited_for_a_witness(self, suspect: Suspect) -> bool:
        return self._feed.clock.now - suspect.since >= self._feed.rules.phantom_after + WAIT_FOR_A_WITNESS

    def _has_lasted(self, market: Market, suspect: Suspect) -> bool:
        lasted = self._feed.clock.now - suspect.since >= self._feed.rules.phantom_after - EPSILON
        return lasted and self._stream_has_passed(market, suspect.since + SETTLED)

    def _stream_has_passed(self, market: Market, moment: float) -> bool:
        """Decides whether the stream would by now have brought whatever the Indexer had at that moment.

        Only a probe can show that. Without one we wait, and for much longer if updates that may be late are coming.
        """
        stream, now = self._books.carrier_of(market), self._feed.clock.now
        if self._timing.passed(stream, market) >= moment:
            return True
        flow = self._timing.flows[stream.number]
        waited = now - max(moment, flow.sound_since) - flow.late_by
        return waited >= PROBE_KEPT or min(waited, now - self._timing.silent_since(stream)) >= LONGEST_DELAY

    def _lacked_by_rest(self, market: Market) -> dict[Level, Doubt]:
        """Returns our levels that REST lacks, but for those that an incident about the store covers."""
        return {
            level: doubt
            for rank, doubt in self._rest.seen[market].doubts.items()
            if not doubt.size and (level := market.book.level_at(rank))
            if not self._ledger._went_with_the_store(market, level.changed_at)
        }

    def _movements(self, market: Market, *, dated: bool = False) -> list[Movement]:
        """Finds the witnesses whose book has moved since our last update of it.

        With `dated`, REST counts only if it is known to have changed after that update.
        """
        return [each for each in (self._moves_on_node(market), self._moves_in_rest(market, dated)) if each.times]

    def _moves_on_node(self, market: Market) -> Movement:
        compared, seen = self._twins.compared.get(market), self._rest.seen.get(market)
        if compared is None or (after := compared._baseline_at or 0.0) <= self._books.heard_at(market):
            return Movement("the node", [], only_removals=True)
        placed = [each.since for each in compared.lacking.values() if each.since > after]
        placed += self._timing._unbrought(market)
        times = placed + [each.since for each in compared.extra.values() if each.since > after]
        # Where REST has our book, the stream is true to the store. Only a book that goes on moving is stuck there.
        is_asked = seen is not None and seen.last.at >= max(times, default=0.0) + SETTLED
        rest_allows = bool(seen and seen.doubts) if is_asked else not self._rest.can_be_asked(market)
        return Movement("the node", times if rest_allows or len(set(times)) > FEW else [], not placed)

    def _moves_in_rest(self, market: Market, dated: bool) -> Movement:
        heard_at, seen = self._books.heard_at(market), self._rest.seen.get(market)
        if seen is None or (seen.changed_after if dated else seen.before) <= heard_at:
            return Movement("REST", [], only_removals=True)
        lacked = self._lacked_by_rest(market)
        doubts = [
            each
            for rank, each in seen.doubts.items()
            if each.first > heard_at
            and (each.size or market.book.level_at(rank) in lacked)
            and not self._ledger.kind_at(market, rank)
        ]
        return Movement("REST", [each.first for each in doubts], not any(each.size for each in doubts))


def _is_seen_twice(seen: Seen, doubt: Doubt) -> bool:
    return seen.last.at - doubt.first >= LOOKS_APART - EPSILON
