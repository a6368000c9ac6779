"""Silence on a stream, and whether the chain or the stream is to blame."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from sidecar import typed_json
from sidecar.clock import EPSILON, Clock
from sidecar.detect.part import Part
from sidecar.incidents.incident import Evidence, Incident
from sidecar.incidents.log import IncidentLog

CAUSES = ("silent", "chain_halted", "frozen")
SLOWEST_PACE = 2.0  # seconds; a block that took longer was itself a halt


@dataclass(slots=True)
class Progress:
    """What is known, apart from any one stream, of whether a source's chain is moving."""

    height: int = 0
    changed_at: float = 0.0
    seen_at: float = 0.0
    pace: float = 0.0  # how long the last block took
    streamed_at: float = 0.0  # when a stream's height last rose, which rules out a halt whatever else is said

    def observe(self, height: int, now: float) -> None:
        if height != self.height:
            self.pace = min(now - self.changed_at, SLOWEST_PACE) if self.height else 0.0
            self.height, self.changed_at = height, now
        self.seen_at = now

    def halted(self, now: float, stall_after: float) -> bool:
        """Seen at one height for long enough, and lately. A source that stops answering is not known to have halted."""
        long_enough = max(stall_after / 2, 1.4 * self.pace)  # or a short stall_after would fit between two blocks
        standstill = self.seen_at - max(self.changed_at, self.streamed_at)
        return standstill >= long_enough and now - self.seen_at <= 1.5 * stall_after


@dataclass(slots=True)
class Stream:
    """One connection to a source, across its reconnects."""

    number: int
    open: bool = False
    height: int = 0  # the highest that it has carried
    heard_at: float = 0.0  # its last message, or when it opened
    halted_at: float | None = None  # when the chain was last known to be halted, since it last stalled
    stall_cause: str | None = None
    stall_began: float = 0.0
    stall_incident: Incident | None = None
    resync_reason: str | None = None  # the engine asks the client to connect afresh
    resync_detail: str = ""
    opened_at: float = 0.0
    dated_at: float = 0.0  # when it last delivered an update that had a height

    def ask_resync(self, reason: str, detail: str) -> None:
        if self.resync_reason is None:
            self.resync_reason, self.resync_detail = reason, detail


class Stalls(Part):
    """Watches the streams of one source."""

    def __init__(self, source: str, stall_after: float, clock: Clock, incidents: IncidentLog) -> None:
        self._source, self._stall_after, self._clock, self._incidents = source, stall_after, clock, incidents
        self.progress = Progress()
        self.counts = dict.fromkeys(CAUSES, 0)

    def halted(self) -> bool:
        return self.progress.halted(self._clock.now, self._stall_after)

    def overdue(self, stream: Stream) -> bool:
        return stream.open and self._clock.now - stream.heard_at >= self._stall_after - EPSILON

    def check(self, stream: Stream, *, quiet: bool = False) -> None:
        """Judge an overdue stream. `quiet` says that its markets are known to have nothing to send."""
        now = self._clock.now
        if self.halted():
            stream.halted_at = now
        # A chain that has just resumed gives the stream time to follow.
        if stream.halted_at is not None and now - stream.halted_at < self._stall_after:
            self.begin(stream, "chain_halted", stream.heard_at)
        elif quiet:
            self.end(stream, "chain_resumed")
        else:
            self.begin(stream, "silent", stream.heard_at)
            stream.ask_resync("stall", f"nothing came for {now - stream.heard_at:.0f} s")

    def begin(self, stream: Stream, cause: str, began: float, proof: str | None = None) -> None:
        if stream.stall_cause is None:
            self.counts[cause] += 1
            stream.stall_began = began
            describe = partial(self._describe, stream, cause, proof)
            stream.stall_incident = self._incidents.report(
                self._source, None, "stall", cause, stream.height, describe, lasting=True
            )
        stream.stall_cause = cause

    def end(self, stream: Stream, how: str) -> None:
        self._incidents.finish(stream.stall_incident, stream.stall_began, how)
        stream.stall_cause = stream.stall_incident = stream.halted_at = None
        if stream.resync_reason in ("stall", "frozen"):
            stream.resync_reason = None

    def save(self) -> Progress:
        return replace(self.progress)

    def restore(self, saved: Any) -> None:
        self.progress = typed_json.read(Progress, saved)

    def _describe(self, stream: Stream, cause: str, proof: str | None) -> tuple[str, Evidence]:
        silence = self._clock.now - stream.stall_began
        height = self.progress.height or None
        if proof is not None:
            why = proof
        elif cause == "chain_halted":
            why = f"the source's own height has stopped at {height}"
        elif height and height > stream.height > 0:
            why = f"the source is at height {height} and the stream at {stream.height}"
        else:
            why = "the chain is not known to have stopped"
        evidence = {
            "connection": stream.number,
            "silent_seconds": round(silence, 3),
            "stream_height": stream.height or None,
            "source_height": height,
        }
        what = "heights went on and no book changed" if cause == "frozen" else "nothing came"
        return f"{what} for {silence:.1f} s; {why}", evidence
