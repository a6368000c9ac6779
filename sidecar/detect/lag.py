"""A connection that delivers, and is behind its own source.

Lag is measured when a height arrives, and not in between: a stream that has nothing to say is not late.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from sidecar import typed_json
from sidecar.clock import EPSILON, Clock
from sidecar.detect.part import Part
from sidecar.detect.patience import Patience
from sidecar.detect.stalls import Stream
from sidecar.events import Rules
from sidecar.incidents.incident import Evidence, Incident
from sidecar.incidents.log import IncidentLog


class Lateness(NamedTuple):
    """How late a connection's books are, whatever its heights say."""

    blocks: int = 0
    measured_at: float = 0.0


@dataclass(slots=True)
class _Behind:
    blocks: int = 0
    measured_at: float = 0.0
    since: float | None = None  # when it went past lag_blocks
    lagging: bool = False  # it has been past them for stall_after
    incident: Incident | None = None
    patience: Patience = field(default_factory=Patience)
    source_height: int = 0  # at the last measurement
    blocks_when_fresh: int = 0  # at the first measurement after that height was learned


class Lag(Part):
    """Watches the streams of one source."""

    def __init__(
        self,
        source: str,
        rules: Rules,
        clock: Clock,
        incidents: IncidentLog,
        streams: Mapping[int, Stream],
        source_height: Callable[[], int],
        *,
        answers: Callable[[], bool] = lambda: True,
        lateness: Callable[[Stream], Lateness] = lambda stream: Lateness(),
        reconnects: bool = False,
    ) -> None:
        """`answers` says whether the source has lately given its height."""
        self._source, self._rules, self._clock, self._incidents = source, rules, clock, incidents
        self._streams, self._source_height = streams, source_height
        self._behind: defaultdict[int, _Behind] = defaultdict(_Behind)
        self._answers, self._lateness = answers, lateness
        self.reconnects = reconnects  # whether a new connection may land on a better server

    @property
    def worst(self) -> int:
        return max((behind.blocks for behind in self._behind.values()), default=0)

    @property
    def known_worst(self) -> int | None:
        """None while there is nothing to compare a stream with."""
        return self.worst if self.worst or self._can_compare() else None

    def blocks(self, stream: Stream) -> int:
        return self._behind[stream.number].blocks

    def is_behind(self, stream: Stream) -> bool:
        """By too much to be believed, though perhaps not yet for long enough to be an incident."""
        return self._behind[stream.number].since is not None

    def is_lagging(self, stream: Stream) -> bool:
        return self._behind[stream.number].lagging

    def tick(self) -> None:
        too_old = 3 * self._rules.stall_after  # for a measurement
        for stream in self._streams.values():
            behind = self._behind[stream.number]
            if not stream.open:
                continue
            if stream.height and stream.dated_at != behind.measured_at:
                self._measure(stream, behind)
            elif not behind.lagging and self._clock.now - behind.measured_at >= too_old:
                behind.blocks, behind.blocks_when_fresh, behind.since = 0, 0, None
            elif behind.lagging and stream.heard_at - max(behind.measured_at, stream.opened_at) >= too_old:
                self.end(stream, "no_heights")

    def end(self, stream: Stream, how: str) -> None:
        behind = self._behind.pop(stream.number, None)
        if behind is not None and behind.since is not None:
            self._incidents.finish(behind.incident, behind.since, how)

    def stop(self) -> None:
        for behind in self._behind.values():
            self._incidents.finish(behind.incident, behind.since or 0.0, "sidecar_stopped")

    def save(self) -> dict[int, _Behind]:
        return deepcopy(dict(self._behind))

    def restore(self, saved: Any) -> None:
        self._behind.update(typed_json.read(dict[int, _Behind], saved))
        for behind in self._behind.values():
            if behind.incident is not None:
                self._incidents.resume(behind.incident)

    def _recent_blocks(self, stream: Stream) -> int | None:
        """Returns this stream's lag for a caller's limit, or None if there is nothing to compare the stream with.

        The source's height is learned only now and then. In between, a late stream seems to gain on it.
        """
        behind = self._behind[stream.number]
        blocks = max(behind.blocks, behind.blocks_when_fresh)
        return blocks if blocks or (stream.height and self._can_compare()) else None

    def _can_compare(self) -> bool:
        with_heights = sum(stream.open and stream.height > 0 for stream in self._streams.values())
        return with_heights > (0 if self._answers() else 1)

    def _measure(self, stream: Stream, behind: _Behind) -> None:
        now, rules, books = self._clock.now, self._rules, self._lateness(stream)
        by_heights = self._source_height() - stream.height
        behind.blocks, behind.measured_at = max(by_heights, books.blocks), stream.dated_at
        if behind.source_height != self._source_height():
            behind.source_height, behind.blocks_when_fresh = self._source_height(), by_heights
        if behind.blocks <= rules.lag_blocks:
            if behind.since is not None:
                self.end(stream, "caught_up" if self._can_compare() else "no_heights")
                self._behind[stream.number] = _Behind(behind.blocks, behind.measured_at)
            return
        if behind.since is None:
            behind.since = now
        only_books = by_heights <= rules.lag_blocks
        lasted = (books.measured_at if only_books else now) - behind.since
        if not behind.lagging and lasted >= rules.stall_after - EPSILON:
            describe = partial(_describe, stream, behind.blocks, stream.height + by_heights, only_books)
            behind.lagging = True
            behind.incident = self._incidents.report(
                self._source, None, "lag", None, stream.height, describe, lasting=True
            )
        if behind.lagging and self.reconnects and behind.patience.is_over(now, 3 * rules.stall_after):
            stream.ask_resync("lag", f"it is {behind.blocks:,} blocks behind; another server may not be")


def _describe(stream: Stream, blocks: int, source_height: int, only_books: bool) -> tuple[str, Evidence]:
    evidence = {
        "connection": stream.number,
        "lag_blocks": blocks,
        "stream_height": stream.height,
        "source_height": source_height,
    }
    if only_books:
        return f"its heights are punctual, and its books are {blocks:,} blocks late", evidence | {"late_books": True}
    return f"the stream is delivering height {stream.height}, {blocks:,} blocks behind its source", evidence
