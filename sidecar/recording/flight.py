"""The flight recorder: the recent past, kept compressed in memory and saved when something serious happens."""

import gzip
import zlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from sidecar import memory
from sidecar.background import Background
from sidecar.engine import Engine
from sidecar.events import NODE, Event, Tick
from sidecar.incidents.incident import Incident
from sidecar.logs import log
from sidecar.recording import checkpoint, format
from sidecar.recording.record import opening
from sidecar.recording.shelf import Shelf, name_for

_SEGMENT_SECONDS = 30.0
_LEAST_SEGMENT_SECONDS = 2.0  # a checkpoint walks every order, so never take them back to back
_AFTERMATH = 2.0
_LONGEST_WAIT = 10.0  # for an incident to end
_INDEXER_RARITY = 10  # the Indexer's faults are routine, so its recordings are this many times rarer
_COVERED = 200


@dataclass(eq=False)
class _Segment:
    """A checkpoint and the events since, as gzip members. Its bytes belong to the background thread."""

    began: float
    whole: bool = True  # False once anything had to be left out
    size: int = 0
    state: bytes = b""
    events: list[bytes] = field(default_factory=list)
    compressor: "zlib._Compress" = field(default_factory=format.compressor)

    def set_state(self, now: float, states: list[checkpoint.SourceState | checkpoint.BookState], limit: int) -> None:
        compressor, parts = format.compressor(), []
        states.reverse()
        while states:  # freeing each as we go
            parts.append(compressor.compress(format.encode(now, states.pop())))
        self.state = b"".join(parts) + compressor.flush()
        self._grow(len(self.state), limit)
        del parts
        memory.give_back()

    def add(self, frames: list[bytes], limit: int) -> None:
        if self.whole and (part := self.compressor.compress(b"".join(frames))):
            self.events.append(part)
            self._grow(len(part), limit)

    def events_so_far(self) -> list[bytes]:
        return [*self.events, self.compressor.copy().flush()]

    def _grow(self, by: int, limit: int) -> None:
        self.size += by
        if self.size > limit:
            self.whole, self.state, self.events = False, b"", []


@dataclass
class _Capture:
    incidents: list[Incident]  # the first is its cause
    segment: _Segment  # the one it began in
    began: float
    ended: float | None = None


class FlightRecorder:
    """A driver tap and an incident listener. It holds two segments, so a recording starts 20 to 60 s early."""

    def __init__(
        self, engine: Engine, shelf: Shelf, budget: int, interval: float, on_recorded: Callable[[Incident], None]
    ) -> None:
        self.saved = self.skipped = self.errors = 0
        self.writer = Background("flight recorder", budget // 3, self._failed)
        self._engine, self._shelf, self._interval = engine, shelf, interval
        self._on_recorded = on_recorded
        self._segment_limit = budget // 3  # two segments, and what is waiting to be compressed
        self._segments: deque[_Segment] = deque(maxlen=2)
        self._frames: list[bytes] = []
        self._capture: _Capture | None = None
        self._allowed_at: dict[str, float] = {}
        self._done: deque[tuple[str, list[Incident]]] = deque()

    def __call__(self, now: float, event: Event) -> None:
        if type(event) is Tick:
            self._flush()
            self._attach_saved()
            capture = self._capture
            if capture is not None and capture.ended is None and not capture.incidents[0].open:
                capture.ended = now
            rotate = self._is_full(now)
            if capture is not None:
                over = capture.ended is not None and now - capture.ended >= _AFTERMATH
                # Rotating again would drop the segment in which it began.
                if (
                    over
                    or now - capture.began >= _LONGEST_WAIT
                    or (rotate and self._segments[-1] is not capture.segment)
                ):
                    self._save()
            if rotate:
                self._begin_segment(now)
        self._frames.append(format.encode(now, event))

    def on_incident(self, incident: Incident) -> None:
        serious = incident.source == NODE or incident.kind in ("stall", "lag", "missing_removal")
        if incident.ended:
            return
        now = self._engine.clock.now
        if self._capture is not None:
            if len(self._capture.incidents) < _COVERED:
                self._capture.incidents.append(incident)
        elif serious and now < self._allowed_at.get(incident.source, 0.0):
            self.skipped += 1
        elif serious:
            self._allowed_at[incident.source] = now + self._interval * (
                1 if incident.source == NODE else _INDEXER_RARITY
            )
            self._capture = _Capture([incident], self._segments[-1], now)

    def close(self, timeout: float) -> None:
        self._flush()
        if self._capture is not None:
            self._save()
        self.writer.close(timeout)
        self._attach_saved()

    def _is_full(self, now: float) -> bool:
        if not self._segments:
            return True
        current = self._segments[-1]
        age = now - current.began
        if not current.whole:
            return age >= _SEGMENT_SECONDS
        return age >= _SEGMENT_SECONDS or (age >= _LEAST_SEGMENT_SECONDS and current.size > self._segment_limit * 0.75)

    def _begin_segment(self, now: float) -> None:
        segment = _Segment(now)
        self._segments.append(segment)
        job = partial(segment.set_state, self._engine.clock.now, checkpoint.capture(self._engine), self._segment_limit)
        # Weighed so that checkpoints cannot pile up behind a hung disk.
        if not self.writer.submit(job, self._segment_limit // 4):
            segment.whole = False

    def _flush(self) -> None:
        frames, self._frames = self._frames, []
        if frames and self._segments and self._segments[-1].whole:
            segment = self._segments[-1]
            if not self.writer.submit(partial(segment.add, frames, self._segment_limit), sum(map(len, frames))):
                segment.whole = False

    def _save(self) -> None:
        capture, self._capture = self._capture, None
        if capture and not self.writer.submit(partial(self._write, capture, list(self._segments)), 1):
            self._failed(OSError("the disk is not keeping up"))

    def _write(self, capture: _Capture, segments: list[_Segment]) -> None:
        while segments and not all(segment.whole for segment in segments):
            del segments[0]
        if capture.segment not in segments:
            raise OSError("the messages before it did not fit in --flight-memory")
        name = name_for(capture.incidents[0])
        parts = [gzip.compress(opening(self._engine, capture.incidents[0].id)), segments[0].state]
        self._shelf.save(name, parts + [part for segment in segments for part in segment.events_so_far()])
        self.saved += 1
        self._done.append((name, capture.incidents))
        log.info("saved a flight recording; see it with: book-sidecar replay %s", self._shelf.directory / name)

    def _attach_saved(self) -> None:
        while self._done:
            name, incidents = self._done.popleft()
            for incident in incidents:
                incident.recording = name
                self._on_recorded(incident)

    def _failed(self, error: OSError) -> None:
        self.errors += 1
        log.error("cannot save a flight recording in %s: %s", self._shelf.directory, error)
