"""The one judge of the Indexer's levels, books and connections. It reads the witnesses, and changes nothing.

| Of           | It is wrong if                                                    | Then                          |
|--------------|-------------------------------------------------------------------|-------------------------------|
| A level      | two REST books lack it, and the node does not hold it             | `audit`: evict it             |
|              | two REST books have another size, or have it while we do not      | `snapshot_mismatch`           |
|              | the node has long lacked it, and REST shows it or cannot be asked | `phantom`: it stays           |
|              | the node has long lacked it, past REST's reach                    | `audit`: subscribe again      |
|              | that, at the best price, and REST has had no turn to say          | a new snapshot decides        |
|              | the node and the chain have long had it, and we and REST have not | `absent_level`                |
| A book       | it gets no updates while a witness shows it moving                | subscribe again               |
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
from sidecar.indexer.books import IndexerBooks
from sidecar.indexer.ids import LostMessages
from sidecar.indexer.ledger import Ledger
from sidecar.indexer.looks import FEW, SETTLED
from sidecar.indexer.rest import Doubt, RestWitness, Seen
from sidecar.indexer.timing import Timing
from sidecar.indexer.twins import Suspect, Twins

BUSY_BOOKS = 10  # that do not all fall quiet by chance
LOOKS_APART = 5.0
LONGEST_DELAY = 50.0  # seconds that we wait for an update, where nothing shows how far the stream has come
_WAIT_FOR_A_WITNESS = 30.0  # seconds past phantom_after, before a finding is made that blames nobody
_BEFORE_NEXT_LOOK = 8.0  # seconds; a wait that each look begins anew must end before the next
_FETCH = 5.0  # seconds for which a subscription's id may be missing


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
        """By more than one lost message would explain."""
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
        """Of a price at which REST has another size than we."""
        seen, level = self._rest.seen[market], market.book.level_at(rank)
        if seen.last.at - doubt.first < LOOKS_APART - EPSILON:
            return NOT_KNOWN
        if level and seen.last.at - level.changed_at < self._feed.rules.stale_after - EPSILON:
            return NOT_KNOWN
        if level is None or doubt.size:
            if doubt.dated is None or not self._has_had_time(market, doubt.dated):
                return NOT_KNOWN
            return Ruling(Verdict.WRONG, "snapshot_mismatch", remedy=_mending(market, rank))
        if (twin := self._twins.twin_of(market)) and twin.level(rank):
            return RIGHT
        if self._feed.crossings.is_popped(market, level):
            return NOT_KNOWN
        lost = Ruling(Verdict.WRONG, "audit", self.whose_loss(market, level, otherwise="stream"), Remedy.EVICT)
        if self._fell_in_the_gap(market, level, seen):
            return lost
        compared = self._twins.compared.get(market)
        gone_by = [] if doubt.dated is None else [doubt.dated]
        if compared and rank in compared.extra:  # the Indexer may have kept it for longer than the node
            gone_by.append(max(compared.extra[rank].since + SETTLED, doubt.first))
        if gone_by:
            return lost if self._has_had_time(market, min(gone_by)) else NOT_KNOWN
        # REST may have stopped before this level came. A snapshot mends the book if it has not.
        if self._feed.clock.now - doubt.first < LONGEST_DELAY or not self._has_had_time(market, doubt.first):
            return NOT_KNOWN
        # It proves the loss only on a connection so still that the removal is not likely to be on its way.
        is_still = self._timing.silent_since(self._books.carrier_of(market)) <= doubt.first
        return Ruling(Verdict.NOT_KNOWN, lost.kind if is_still else "", lost.fault, Remedy.RESUBSCRIBE)

    def extra_level(self, market: Market, level: Level, suspect: Suspect) -> Ruling:
        """Of a level of ours that the node lacks."""
        if not self._has_lasted(market, suspect) or self._feed.crossings.is_popped(market, level):
            return NOT_KNOWN
        seen = self._rest.look_since(market, suspect.since)
        if seen and not seen.last.reach.covers(level.rank):
            return Ruling(Verdict.WRONG, "audit")
        if seen and seen.last.shows(level.rank):
            return self._against_the_store("phantom", market, seen, suspect)
        if self._rest.replica.is_stuck or not (seen or self._rest.can_be_asked(market)):
            has_waited = market not in self._rest.seen or self._is_overdue(suspect)
            return Ruling(Verdict.WRONG, "phantom") if has_waited else NOT_KNOWN
        # It waits for a look, or a second. A snapshot is the same book, and takes none of the audit's rate.
        cannot_wait = self._is_overdue(suspect) and market.book.is_at_best(level.rank)
        return NOT_KNOWN._replace(remedy=Remedy.RESUBSCRIBE) if cannot_wait else NOT_KNOWN

    def whose_phantom(self, lacked_since: float) -> str:
        """Of one that a new snapshot has too."""
        return "store" if self._rest.replica.changed_after > lacked_since else "unknown"

    def lacking_level(self, market: Market, rank: int, suspect: Suspect) -> Ruling:
        """Of a level of the node's that we lack."""
        twin, seen = self._twins.twin_of(market), self._rest.look_since(market, suspect.since)
        level = twin and twin.level(rank)
        if not (twin and level and seen and self._has_lasted(market, suspect)):
            return NOT_KNOWN
        on_chain = twin.chain_has(level, suspect.since)
        if not seen.last.reach.covers(rank) or seen.last.shows(rank) or on_chain is False:
            return NOT_KNOWN
        if self._feed.clock.now - seen.last.at < min(self._twins.seconds_behind(), _BEFORE_NEXT_LOOK):
            return NOT_KNOWN  # the node may yet bring the removal that REST has had
        ruling = self._against_the_store("absent_level", market, seen, suspect)
        if on_chain:
            return ruling
        return ruling._replace(fault="unknown") if self._is_overdue(suspect) else NOT_KNOWN

    def book(self, market: Market) -> Ruling:
        """Wrong if its subscription has gone quiet, and not known while it looks so."""
        movement = next((each for each in self._movements(market) if each.is_sustained), None)
        if movement is None:
            return RIGHT
        silence = self._feed.clock.now - self._books.heard_at(market)
        if silence < 3 * self._feed.rules.stall_after or not self._has_had_time(market, min(movement.times)):
            return NOT_KNOWN
        why = f"{market.name} has had no update for {silence:.0f} s, though {movement.witness} shows that it has moved"
        return Ruling(Verdict.WRONG, why=why)

    def connection(self, stream: Stream) -> Ruling:
        """Wrong if its books have frozen, and not known while it looks so."""
        feed, now, since = self._feed, self._feed.clock.now, self._timing.silent_since(stream)
        if now - since < self._timing.pause:
            return RIGHT
        # A witness may be seconds ahead of the stream, so what it shows must have had time to reach us.
        in_time, suspected = now - feed.rules.stall_after - feed.seconds_behind(stream), False
        long_enough = now - since >= 3 * feed.rules.stall_after - EPSILON
        for name, market in sorted(self._books.carried[stream.number].items()):
            for movement in self._movements(market, dated=True):
                suspected |= movement.is_sustained
                if (
                    long_enough
                    and min(movement.times) <= in_time
                    and (movement.is_sustained or not movement.only_removals)
                ):
                    return Ruling(Verdict.WRONG, why=f"{movement.witness} shows that {name} has moved")
        if (busy := self._timing.stopped_together(stream)) >= BUSY_BOOKS:
            return (
                Ruling(Verdict.WRONG, why=f"{busy} books that were busy stopped together") if long_enough else NOT_KNOWN
            )
        return NOT_KNOWN if suspected else RIGHT

    def may_have_stopped(self, market: Market) -> bool:
        """If so, its levels are no missing removals."""
        return self.book(market) is not RIGHT or self.may_be_frozen(self._books.carrier_of(market))

    def may_be_frozen(self, stream: Stream) -> bool:
        return stream.stall_cause == "frozen" or self.connection(stream) is not RIGHT

    def whose_loss(self, market: Market, level: Level, otherwise: str) -> str:
        missing = self._ids.ids[self._books.carrier_of(market).number].missing.values()
        lost_an_id = any(since <= self._feed.clock.now - _FETCH for since in missing)
        return "connection" if lost_an_id or self._books.since_snapshot(market, level) else otherwise

    def _against_the_store(self, kind: str, market: Market, seen: Seen, suspect: Suspect) -> Ruling:
        """REST agrees with our stream. That blames the store only if REST has not simply stopped."""
        has_flowed = self._timing.silent_since(self._books.carrier_of(market)) > suspect.since
        if seen.changed_after > suspect.since or not has_flowed:
            return Ruling(Verdict.WRONG, kind, "store")
        return Ruling(Verdict.WRONG, kind) if self._is_overdue(suspect) else NOT_KNOWN

    def _is_overdue(self, suspect: Suspect) -> bool:
        return self._feed.clock.now - suspect.since >= self._feed.rules.phantom_after + _WAIT_FOR_A_WITNESS

    def _has_lasted(self, market: Market, suspect: Suspect) -> bool:
        lasted = self._feed.clock.now - suspect.since >= self._feed.rules.phantom_after - EPSILON
        return lasted and self._has_had_time(market, suspect.since + SETTLED)

    def _has_had_time(self, market: Market, moment: float) -> bool:
        """Whether the stream would by now have brought whatever the Indexer had at that moment."""
        stream = self._books.carrier_of(market)
        if self._timing.passed(stream, market) >= moment:
            return True
        flow, carried = self._timing.flows[stream.number], self._books.carried[stream.number].values()
        notes = (each for market in carried for each in (self._rest.seen.get(market), self._twins.compared.get(market)))
        waiting_since = max(moment, flow.sound_since, *(each.mended_late_at for each in notes if each))
        return self._feed.clock.now - waiting_since >= LONGEST_DELAY + flow.late_by

    def _fell_in_the_gap(self, market: Market, level: Level, seen: Seen) -> bool:
        """REST has lacked it from the moment of our snapshot, and nothing has changed since, there or here."""
        snapshot, stream = self._books.snapshot_of(market), self._books.carrier_of(market)
        at_once = seen.doubts[level.rank].first <= snapshot.at + SETTLED
        return at_once and not self._rest.replica.changed_after and self._timing.flows[stream.number].liveliest is None

    def _movements(self, market: Market, *, dated: bool = False) -> list[Movement]:
        """With `dated`, REST counts only if it is known to have changed after our book stopped."""
        heard_at, movements = self._books.heard_at(market), []
        seen, compared = self._rest.seen.get(market), self._twins.compared.get(market)
        drift = compared.drift if compared else None
        if drift and drift.moves and drift.heard_at == heard_at:
            sizes, times = zip(*drift.moves.values(), strict=True)
            # Where REST has our book, the stream is true to the store. Only a book that goes on moving is stuck there.
            is_asked = seen is not None and seen.last.at >= max(times) + SETTLED
            if len(set(times)) > FEW or (
                bool(seen and seen.doubts) if is_asked else not self._rest.can_be_asked(market)
            ):
                movements.append(Movement("the node", list(times), not any(sizes)))
        if seen and seen.before > heard_at and not (dated and seen.changed_after <= heard_at):
            doubts = [
                each
                for rank, each in seen.doubts.items()
                if each.first > heard_at and not self._ledger.is_mismatch(market, rank)
            ]
            evictions = [at for at in [self._ledger.evicted_at(market)] if at > heard_at]
            if doubts:
                times_seen = [each.first for each in doubts] + evictions
                movements.append(Movement("REST", times_seen, not any(each.size for each in doubts)))
        return movements


def _mending(market: Market, rank: int) -> Remedy:
    """A new snapshot has a gap of its own, so it is worth asking for only where the best price is wrong."""
    return Remedy.RESUBSCRIBE if market.book.is_at_best(rank) else Remedy.NONE
