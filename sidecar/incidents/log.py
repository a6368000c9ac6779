"""The bounded buffer of recent incidents, which folds storms."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from heapq import merge
from itertools import count

from sidecar import typed_json
from sidecar.clock import Clock
from sidecar.incidents.incident import Evidence, EvidenceShape, Incident
from sidecar.text import iso_time

KEPT_PER_CLASS = 300
_STORM_CALM = 10.0  # seconds without a new member that end a storm
_STORM_LONGEST = 300.0  # so that a storm's count reaches the log and the disk now and then

Describe = Callable[[], tuple[str, Evidence]]
_Class = tuple[str, str, str | None]  # source, kind, reason
_Scope = tuple[_Class, str | None]  # one market, or with None all of them


@dataclass(slots=True)
class _Allowance:
    """A token bucket."""

    burst: float
    per_second: float
    used: float = 0.0
    at: float = 0.0

    def take(self, now: float) -> bool:
        self.used = max(self.used - (now - self.at) * self.per_second, 0.0)
        self.at = now
        if self.used + 1 > self.burst:
            return False
        self.used += 1
        return True


@dataclass(slots=True)
class _Storm:
    incident: Incident
    began: float
    last: float


class IncidentLog:
    """Each source, kind and reason has a buffer of its own, so that a common fault cannot push out a rare one."""

    def __init__(self, clock: Clock, kept_per_class: int = KEPT_PER_CLASS, *, simulated: bool = False) -> None:
        self.listeners: list[Callable[[Incident], None]] = []  # told when an incident begins, and when it ends
        self.kept_per_class = kept_per_class
        self.dropped = 0
        self.simulated = simulated  # its incidents are those of the demo
        self._clock = clock
        self._kept: dict[_Class, deque[tuple[int, Incident]]] = {}
        self._allowances: dict[_Scope, _Allowance] = {}
        self._storms: dict[_Scope, _Storm] = {}
        self._order = count()
        self._last_stamp, self._same_stamp = 0, 0

    def report(
        self,
        source: str,
        market: str | None,
        kind: str,
        reason: str | None,
        height: int,
        describe: Describe,
        *,
        lasting: bool = False,
    ) -> Incident | None:
        """Record a fault. In a storm it is only counted: `describe` is not called, and None is returned."""
        group, now = (source, kind, reason), self._clock.now
        scope: _Scope | None = None
        if market is not None and not self._allowance((group, market), 50, 0.5).take(now):
            # Storms are records too: past a few of them, the rest share one.
            crowded = (group, market) not in self._storms and sum(other == group for other, _ in self._storms) >= 10
            scope = (group, None if crowded else market)
        elif not self._allowance((group, None), 200, 2).take(now):
            scope = (group, None)

        storm = self._storms.get(scope) if scope else None
        if storm is not None:
            storm.last = now
            storm.incident.count += 1
            if market is not None:
                storm.incident.markets[market] = storm.incident.markets.get(market, 0) + 1
            return None

        wall = self._clock.wall
        time = None if wall is None else iso_time(wall)
        incident = Incident(self._next_id(), time, source, market, kind, reason, height or None, *describe(), lasting)
        incident.simulated = self.simulated
        if scope:
            incident.open, incident.market, incident.markets = True, scope[1], {market: 1} if market else {}
            self._storms[scope] = _Storm(incident, now, now)
        self.keep(incident)
        self._announce(incident)
        return None if scope else incident

    def finish(self, incident: Incident | None, began: float, ended: str, at: float | None = None) -> None:
        if incident is not None and incident.open:
            incident.open, incident.ended = False, ended
            if self._clock.wall is not None:
                incident.duration_seconds = round((self._clock.now if at is None else at) - began, 3)
            self._announce(incident)

    def _announce(self, incident: Incident) -> None:
        for listener in self.listeners:
            listener(incident)

    def keep(self, incident: Incident) -> None:
        kept = self._kept.setdefault((incident.source, incident.kind, incident.reason), deque())
        kept.append((next(self._order), incident))
        if len(kept) > self.kept_per_class:
            self.dropped += 1
            # What is still going on is what someone is being paged about, so the oldest finished one goes.
            del kept[next((at for at, (_, old) in enumerate(kept) if not old.open), 0)]

    def keep_earlier(self, incidents: list[Incident]) -> None:
        """Those of an earlier run, oldest first. They go before all that we have, as far as there is room."""
        for age, incident in enumerate(reversed(incidents), 1):
            kept = self._kept.setdefault((incident.source, incident.kind, incident.reason), deque())
            if len(kept) < self.kept_per_class:
                kept.appendleft((-age, incident))

    def keep_only(self, markets: set[str]) -> None:
        """And those of no market."""

        def is_kept(incident: Incident) -> bool:
            named = incident.markets.keys() | {incident.market} - {None}
            return not named or not markets.isdisjoint(named)

        self._kept = {group: deque(each for each in kept if is_kept(each[1])) for group, kept in self._kept.items()}

    def resume(self, incident: Incident) -> None:
        """Keep one that a checkpoint says is still going on. Raises ValueError if its evidence is misshapen."""
        typed_json.read(EvidenceShape, incident.evidence)
        self.keep(incident)

    def end_storms(self, *, all_of_them: bool = False) -> None:
        now = self._clock.now
        for scope, storm in list(self._storms.items()):
            if all_of_them or now - storm.last >= _STORM_CALM or now - storm.began >= _STORM_LONGEST:
                del self._storms[scope]
                self.finish(storm.incident, storm.began, "folded", at=storm.last)

    def forget(self, source: str, market: str) -> None:
        for group in self._kept:
            if group[0] == source:
                self._allowances.pop((group, market), None)

    def newest_first(self, source: str | None = None, market: str | None = None) -> list[Incident]:
        buffers = [reversed(kept) for group, kept in self._kept.items() if source in (None, group[0])]
        return [
            incident
            for _, incident in merge(*buffers, reverse=True)
            if market in (None, incident.market) or market in incident.markets
        ]

    def _allowance(self, scope: _Scope, burst: int, per_second: float) -> _Allowance:
        if scope not in self._allowances:
            self._allowances[scope] = _Allowance(burst, per_second)
        return self._allowances[scope]

    def _next_id(self) -> str:
        """From the time, so that a replay gives the same ids and a restart new ones."""
        stamp = round((self._clock.wall or 0) * 1000)
        self._same_stamp = self._same_stamp + 1 if stamp == self._last_stamp else 0
        self._last_stamp = stamp
        return f"{stamp}-{self._same_stamp}"
