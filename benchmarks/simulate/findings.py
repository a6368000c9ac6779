"""The check that all which the engine reports really happened, is blamed rightly, and is counted once."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from benchmarks.simulate.truth import Lost, Truth
from benchmarks.simulate.world import World
from sidecar.book import numbers
from sidecar.events import INDEXER, NODE
from sidecar.incidents.incident import Incident
from sidecar.requests import Request, Resubscribe

_LATELY = 60.0
_CAUSES = {  # of stalls and lag
    (NODE, "silent"): ("node dropped", "node down", "node late"),
    (NODE, "chain_halted"): ("halt",),
    (NODE, "lag"): ("node late",),
    (INDEXER, "silent"): ("indexer silent", "indexer late", "halt"),  # only REST can show that the chain has halted
    (INDEXER, "chain_halted"): ("halt",),
    (INDEXER, "lag"): ("indexer late",),
}
# The node's book is all that a phantom is judged by, so nothing in the engine can prevent these. They are printed.
TRACELESS = "findings that were false because the node's stream had lost an order without a trace"


class FindingsAreTrue:
    def __init__(self, world: World, truth: Truth, fail: Callable[[str], None], tally: Counter[str]) -> None:
        self._world, self._truth, self._fail, self._tally = world, truth, fail, tally
        self._counted: set[tuple[object, ...]] = set()
        world.wired.engine.incidents.listeners.append(self._incident)
        world.wired.on_anomaly, world.wired.on_request = self._anomaly, self._request

    def _incident(self, incident: Incident) -> None:
        if incident.ended:
            return
        self._truth.look()
        if incident.markets:  # It begins a storm in many markets, and its evidence is that of the first.
            incident = replace(incident, market=next(iter(incident.markets)))
        if problem := self._problem(incident) or self._repetition(incident):
            self._fail(f"{problem}: {incident.headline()} {incident.evidence}")

    def _problem(self, incident: Incident) -> str | None:
        has_lost = (incident.source, incident.market) in self._truth.markets or incident.market is None
        if incident.reason == "frozen":
            return self._freeze_problem(incident)
        if incident.kind in ("stall", "lag"):
            causes = _CAUSES[incident.source, incident.reason or incident.kind]
            return None if any(self._truth.lately(each, _LATELY) for each in causes) else "the stream was sound"
        if incident.kind in ("crossing", "trap"):  # These are facts about the book as it was received.
            return None if has_lost or self._was_set_back(incident.source) else "that market lost nothing"
        if incident.reason == "stale_level":  # It is one of the two crossed levels, and the view has to guess which.
            return None if has_lost else "that market lost nothing"
        if incident.kind == "store_mismatch":
            is_true = self._truth.store_was_flushed or self._truth.lately("rest stale", _LATELY)
            return None if is_true else "the store has that book"
        return self._order_problem(incident) if incident.source == NODE else self._level_problem(incident)

    def _repetition(self, incident: Incident) -> str | None:
        if not (level := incident.evidence.get("level")):
            return None
        feed = self._world.wired.engine.feeds[incident.source]
        stream = feed.stream_of(feed.markets[incident.market]) if incident.market else None
        name = incident.source, stream and stream.opened_at, incident.market, *map(str, level.values())
        was_counted = name in self._counted
        self._counted.add(name)
        return "that level was counted before" if was_counted else None

    def _freeze_problem(self, incident: Incident) -> str | None:
        """A connection is frozen if its books have changed while it has sent no update, for whatever cause."""
        carriers, connection = self._world.wired.engine.indexer.carriers, incident.evidence["connection"]
        since = self._world.wired.now - incident.evidence["silent_seconds"] - self._world.drawn.stream_delay - 1
        changes = (self._truth.changed_at[name][-1:] for name, number in carriers.items() if number == connection)
        return None if any(at >= since for last in changes for at in last) else "none of its books had changed"

    def _order_problem(self, incident: Incident) -> str | None:
        losses = self._truth.orders[incident.evidence["order_id"]]
        if incident.kind == "missing_removal":
            return _credit([each for each in losses if each.is_removal])
        if "we lack some order" in incident.evidence["why"]:
            return None if (NODE, incident.market) in self._truth.markets else "that market lost nothing"
        is_removal = incident.kind == "ghost_order"
        return None if any(each.is_removal == is_removal for each in losses) else "no such thing was lost"

    def _level_problem(self, incident: Incident) -> str | None:
        evidence, level = incident.evidence, incident.evidence["level"]
        at_that_price = self._truth.levels[incident.market or "", level["side"], level["price"]]
        losses = [each for each in at_that_price if each.where != "node" and self._explains(each, incident)]
        is_absent = incident.kind == "absent_level"
        on_node = [each for each in at_that_price if each.where == "node" and each.is_removal == is_absent]
        if not losses and "lacked_seconds" in evidence and on_node and not any(each.left_a_trace for each in on_node):
            self._tally[TRACELESS] += 1
            return None
        if incident.reason == "audit" and "lacked_seconds" not in evidence and not self._rest_lacked_twice(incident):
            return "two REST books 5 s apart did not lack it"
        fault = evidence["fault"]
        by_definition = fault == "unknown" or (fault == "connection" and self._connection_is_suspect(incident))
        blamed = [each for each in losses if by_definition or each.where == fault]
        if losses and not blamed:
            return f"it was lost in {' or '.join(sorted({each.where for each in losses}))}, and {fault} is blamed"
        return _credit(blamed)

    def _explains(self, lost: Lost, incident: Incident) -> bool:
        """A level that has changed since a removal was lost is no longer wrong for that, unless the store kept it."""
        if incident.kind == "absent_level":
            return not lost.is_removal
        changed_at = self._world.wired.now - incident.evidence["unchanged_seconds"]
        return lost.is_removal and (changed_at <= lost.reaches_us_by or lost.where == "store")

    def _rest_lacked_twice(self, incident: Incident) -> bool:
        level, answers = incident.evidence["level"], self._truth.rest_answers[incident.market or ""]
        place = level["side"] == "bid", numbers.parse(level["price"])
        lacking = [each.asked_at for each in answers if place not in {shown[:2] for shown in each.levels or ()}]
        return len(lacking) == 2 and lacking[1] - lacking[0] >= 5

    def _connection_is_suspect(self, incident: Incident) -> bool:
        feed = self._world.wired.engine.indexer
        return bool(incident.evidence.get("since_snapshot") or feed.ids[feed.carriers[incident.market or ""]].missing)

    def _was_set_back(self, source: str) -> bool:
        """A snapshot is of the present, so the updates of a late stream set it back until they have caught up."""
        return source == INDEXER and bool(self._world.drawn.stream_delay or self._truth.lately("indexer late", _LATELY))

    def _anomaly(self, source: str, kind: str, detail: str) -> None:
        self._truth.look()
        self._tally[f"anomaly {kind}"] += 1
        lost_in = [market for its_source, market in self._truth.markets if its_source == source]
        if source == INDEXER and kind.endswith("_mismatch"):
            lost_in = [market for market in lost_in if f" {market} " in detail]
        if kind == "duplicate_update":
            is_true = self._world.network.node._doubled_pair is not None
        else:
            is_true = bool(lost_in) or (kind == "store_mismatch" and self._truth.lately("rest stale", _LATELY))
        if not is_true:
            self._fail(f"nothing was lost: {source}: {kind}: {detail}")

    def _request(self, request: Request) -> None:
        if isinstance(request, Resubscribe):
            self._truth.look()
            troubled = any(self._truth.lately(each, _LATELY) for each in ("indexer late", "rest stale"))
            book = self._world.wired.engine.indexer.markets[request.market].book
            past_depth = any(side.is_past_horizon() for side in book.sides)
            # The node's ghosts and gaps make it look as if the Indexer's book ought to have moved.
            if not (troubled or past_depth or any(market == request.market for _, market in self._truth.markets)):
                self._fail(f"{request.market} lost nothing, and is subscribed to again")


def _credit(losses: list[Lost]) -> str | None:
    if not losses:
        return "no such thing was lost"
    if (loss := next((each for each in reversed(losses) if not each.credited), None)) is None:
        return "that loss was credited before"
    loss.credited = True
    return None
