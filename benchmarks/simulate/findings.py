"""The first check: all that the engine reports really happened, is blamed rightly, and is counted once."""

from collections.abc import Callable

from benchmarks.simulate.truth import Lost, Truth
from benchmarks.simulate.world import World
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
    (INDEXER, "frozen"): ("indexer frozen", "indexer late"),
    (INDEXER, "lag"): ("indexer late",),
}


class FindingsAreTrue:
    def __init__(self, world: World, truth: Truth, fail: Callable[[str], None]) -> None:
        self._world, self._truth, self._fail = world, truth, fail
        self._counted: set[tuple[object, ...]] = set()
        world.wired.engine.incidents.listeners.append(self._incident)
        world.wired.on_anomaly, world.wired.on_request = self._anomaly, self._request

    def _incident(self, incident: Incident) -> None:
        if incident.ended:
            return
        self._truth.look()
        if incident.kind in ("stall", "lag"):
            problem = self._stream_problem(incident)
        elif incident.kind in ("crossing", "trap") or incident.reason == "stale_level":
            # These are facts about the book as it was received, whichever of its levels is the wrong one.
            problem = None if self._may_be_wrong(incident.source, incident.market) else "that market lost nothing"
        elif incident.source == NODE:
            problem = _credit([each for each in self._truth.orders[incident.evidence["order_id"]] if each.is_removal])
        else:
            problem = self._level_problem(incident)
        if level := incident.evidence.get("level"):
            name = incident.source, incident.market, level["side"], level["price"], level["offset"], level["size"]
            problem = "that level was counted before" if name in self._counted and level["offset"] > 99 else problem
            self._counted.add(name)
        if problem:
            self._fail(f"{problem}: {incident.headline()} {incident.evidence}")

    def _stream_problem(self, incident: Incident) -> str | None:
        truth = self._truth
        if any(truth.lately(each, _LATELY) for each in _CAUSES[incident.source, incident.reason or incident.kind]):
            return None
        # To a client, a thin connection that lost its one update is a frozen one.
        lost_lately = any(self._world.wired.now - each.at < _LATELY for at in truth.levels.values() for each in at)
        return None if incident.reason == "frozen" and lost_lately else "the stream was sound"

    def _level_problem(self, incident: Incident) -> str | None:
        evidence, level = incident.evidence, incident.evidence["level"]
        losses = self._truth.levels[incident.market or "", level["side"], level["price"]]
        if (
            "lacked_seconds" in evidence
            and incident.kind != "absent_level"
            and any(each.where == "node" and not each.is_removal for each in losses)
        ):
            return None  # by its definition, a phantom may also be a placement that the node's stream lost
        losses = [each for each in losses if each.where != "node"]
        if incident.kind == "absent_level":
            losses = [each for each in losses if not each.is_removal]
        else:
            changed_at = self._world.wired.now - (evidence.get("unchanged_seconds") or evidence["lacked_seconds"])
            in_snapshot = evidence["since_snapshot"]
            losses = [
                each
                for each in losses
                if each.is_removal and (changed_at <= each.reaches_us_by or (each.where == "store" and in_snapshot))
            ]
        fault = evidence.get("fault", "store" if incident.reason == "phantom" else "connection")
        by_definition = fault == "unknown" or (fault == "connection" and self._connection_is_suspect(incident))
        blamed = [each for each in losses if by_definition or each.where == fault]
        if losses and not blamed:
            return f"it was lost in {' or '.join(sorted({each.where for each in losses}))}, and {fault} is blamed"
        return _credit(blamed)

    def _connection_is_suspect(self, incident: Incident) -> bool:
        feed = self._world.wired.engine.indexer
        return bool(incident.evidence.get("since_snapshot") or feed.ids[feed.carriers[incident.market or ""]].missing)

    def _may_be_wrong(self, source: str, market: str | None) -> bool:
        """A snapshot is of the present, so the updates of a late stream set it back until they have caught up."""
        set_back = source == INDEXER and (self._world.drawn.stream_delay or self._truth.lately("indexer late", _LATELY))
        return bool(set_back) or (source, market) in self._truth.markets

    def _anomaly(self, source: str, kind: str, detail: str) -> None:
        self._truth.look()
        lost_in = [market for its_source, market in self._truth.markets if its_source == source]
        if source == INDEXER and kind == "snapshot_mismatch":
            lost_in = [market for market in lost_in if f" {market} " in detail]
        if not lost_in:
            self._fail(f"nothing was lost: {source}: {kind}: {detail}")

    def _request(self, request: Request) -> None:
        if isinstance(request, Resubscribe):
            self._truth.look()
            troubled = any(self._truth.lately(each, _LATELY) for each in ("indexer late", "rest stuck"))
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
