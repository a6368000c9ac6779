"""The flight recorder: the recent past, kept compressed in memory and saved when something serious happens."""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from isal import isal_zlib

from sidecar import memory
from sidecar.background import Background
from sidecar.clock import NEVER
from sidecar.engine import Engine
from sidecar.events import NODE, Event, Message, Tick
from sidecar.incidents.incident import Incident
from sidecar.logs import log
from sidecar.recording import checkpoint, format
from sidecar.recording.record import opening
from sidecar.recording.shelf import Shelf, name_for

_SEGMENT_SECONDS = 30.0
_LEAST_SEGMENT_SECONDS = 2.0  # a checkpoint walks every order, so never take them back to back
_LARGE = 1 << 20
_TOGETHER = 1 << 18  # bytes of books that are compressed as one: they have much in common
_FLUSH_EVERY = 0.25
_AFTERMATH = 2.0
_LONGEST_WAIT = 11.0  # for an incident to end; a crossing's recording then has its stale level too
_GRACED = ("filled", "expired", "audit")  # the node's missing removals that may prove to have been only late
_SEQUEL_BLOCKS, _LONGEST_SEQUEL = 10, 25.0
_INDEXER_RARITY = 10  # the Indexer's faults are routine, so its recordings are this many times rarer
_COVERED = 500  # recent incidents of each kind that a recording may yet be linked to


@dataclass(eq=False)
class _Segment:
    """A checkpoint and the events since, as gzip members. Its bytes belong to the background thread."""

    began: float
    first: int  # the number of its first event, counted from the start
    whole: bool = True  # False once anything had to be left out; it then takes no more
    last: int = 0  # and of the last that it holds
    size: int = 0
    state: list[bytes] = field(default_factory=list)
    state_size: int = 0
    events: list[bytes] = field(default_factory=list)
    _full: bool = False

    def set_state(self, now: float, states: list[checkpoint.SourceState | checkpoint.BookState], limit: int) -> None:
        members, frames = [], bytearray()
        states.reverse()
        while states:  # freeing each as we go
            frames += format.encode(now, states.pop())
            if len(frames) >= _TOGETHER or not states:
                members.append(_member(frames))
                frames.clear()
        if (size := sum(map(len, members))) > limit:
            self.whole, self._full = False, True
        else:
            self.state, self.size, self.state_size = members, size, size
        del members
        memory.give_back()

    def add(self, frames: list[bytes], limit: int, last: int) -> None:
        """Frames that do not fit end the segment. What it holds by then is kept."""
        if self._full:
            return
        members = list(map(_member, frames if len(frames[-1]) > _LARGE else [b"".join(frames)]))
        if (size := self.size + sum(map(len, members))) > limit:
            self.whole, self._full = False, True
        else:
            self.events += members
            self.size, self.last = size, last


def _member(data: bytes | bytearray) -> bytes:
    return isal_zlib.compress(data, 1, wbits=isal_zlib.MAX_WBITS | 16)


@dataclass
class _Capture:
    cause: Incident
    segment: _Segment  # the one it began in
    began: float
    event: int  # the number of the one that caused it
    ended: float | None = None
    awaits_removal: bool = False
    # The background thread's: the first event of its file, and how many members of which segment end it.
    written: tuple[int, _Segment, int] | None = None


class _Sequel(NamedTuple):
    """A recording is saved at once, and added to when a late removal would have come."""

    capture: _Capture
    segment: _Segment
    height: int
    latest: float


class FlightRecorder:
    """A driver tap and an incident listener. It holds two segments, so a recording starts 20 to 60 s early."""

    def __init__(
        self, engine: Engine, shelf: Shelf, budget: int, interval: float, on_recorded: Callable[[Incident], None]
    ) -> None:
        self.saved = self.skipped = self.errors = 0
        self.writer = Background("flight recorder", budget // 3, self._failed)
        self._engine, self._shelf, self._interval = engine, shelf, interval
        self._on_recorded = on_recorded
        self._share = budget // 3  # for each of two segments, and for what is waiting to be compressed
        self._segments: deque[_Segment] = deque(maxlen=2)
        self._frames: list[bytes] = []
        self._flushed_at = 0.0
        self._events = 0  # seen; the engine's time cannot tell two of them apart
        self._capture: _Capture | None = None
        self._sequels: list[_Sequel] = []
        self._allowed_at: dict[str, float] = {}
        # By source and kind, with the event that began each.
        self._unlinked: defaultdict[tuple[str, str], deque[tuple[int, Incident]]] = defaultdict(
            partial(deque, maxlen=_COVERED)
        )
        self._done: deque[tuple[str, int, int]] = deque()  # a name, and its first and last event

    def __call__(self, now: float, event: Event) -> None:
        if type(event) is Tick:
            if now - self._flushed_at >= _FLUSH_EVERY:
                self._flush(now)
            self._attach_saved()
            capture = self._capture
            if capture is not None and capture.ended is None and not capture.cause.open:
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
                    self._save(now)
            if self._sequels:
                self._add_sequels(now, rotate)
            if rotate:
                self._begin_segment(now)
            elif (
                self._capture is None
                and len(self._segments) > 1
                and sum(each.size for each in self._segments) > 2 * self._share
            ):
                self._segments.popleft()
        if type(event) is Message and len(event.data) > _LARGE:  # by itself, so that it is never copied
            self._flush(now)
            self._frames, self._events = [format.head(now, event), event.data], self._events + 1
            self._flush(now)
        else:
            self._events += 1
            self._frames.append(format.encode(now, event))

    def on_incident(self, incident: Incident) -> None:
        serious = incident.source == NODE or incident.kind in ("stall", "lag", "missing_removal")
        if incident.ended:
            return
        now = self._engine.clock.now
        self._unlinked[incident.source, incident.kind].append((self._events, incident))
        if serious and self._capture is None and self._segments:
            self._begin_capture(incident, now)
        if self._capture is not None and incident.source == NODE and incident.reason in _GRACED:
            self._capture.awaits_removal = True

    def close(self, timeout: float) -> None:
        self._save(self._engine.clock.now)
        self._add_sequels(NEVER, rotating=False)
        self.writer.close(timeout)
        self._attach_saved()

    def _begin_capture(self, incident: Incident, now: float) -> None:
        if now < self._allowed_at.get(incident.source, 0.0):
            self.skipped += 1
        else:
            self._allowed_at[incident.source] = now + self._interval * (
                1 if incident.source == NODE else _INDEXER_RARITY
            )
            self._capture = _Capture(incident, self._segments[-1], now, self._events)

    def _is_full(self, now: float) -> bool:
        if not self._segments:
            return True
        current = self._segments[-1]
        age = now - current.began
        if not (current.whole or current.state):  # the books alone are too large
            return age >= _SEGMENT_SECONDS
        crowded = not current.whole or current.size > max(0.75 * self._share, 1.25 * current.state_size)
        return age >= (_LEAST_SEGMENT_SECONDS if crowded else _SEGMENT_SECONDS)

    def _begin_segment(self, now: float) -> None:
        self._flush(now)
        segment = _Segment(now, self._events + 1)
        self._segments.append(segment)
        job = partial(segment.set_state, self._engine.clock.now, checkpoint.capture(self._engine), self._share)
        # Weighed so that checkpoints cannot pile up behind a hung disk.
        if not self.writer.submit(job, self._share // 4):
            segment.whole = False

    def _flush(self, now: float) -> None:
        frames, self._frames, self._flushed_at = self._frames, [], now
        if frames and self._segments and self._segments[-1].whole:
            segment = self._segments[-1]
            # A snapshot may take a segment well past its share, which then ends in a moment.
            job = partial(segment.add, frames, 2 * self._share, self._events)
            if not self.writer.submit(job, sum(map(len, frames))):
                segment.whole = False

    def _save(self, now: float) -> None:
        self._flush(now)
        capture, self._capture = self._capture, None
        if capture is not None:
            self._submit(partial(self._write, capture, list(self._segments)))
        if capture is not None and capture.awaits_removal:
            height = self._engine.node.height + _SEQUEL_BLOCKS
            self._sequels.append(_Sequel(capture, self._segments[-1], height, now + _LONGEST_SEQUEL))

    def _add_sequels(self, now: float, rotating: bool) -> None:
        for sequel in list(self._sequels):
            would_be_dropped = rotating and sequel.segment is not self._segments[-1]
            if self._engine.node.height >= sequel.height or now >= sequel.latest or would_be_dropped:
                self._sequels.remove(sequel)
                self._flush(now)
                self._submit(partial(self._append, sequel.capture, list(self._segments)))

    def _submit(self, job: Callable[[], None]) -> None:
        if not self.writer.submit(job, 1):
            self._failed(OSError("the disk is not keeping up"))

    def _write(self, capture: _Capture, segments: list[_Segment]) -> None:
        if len(segments) > 1 and not segments[0].whole:  # there is a hole between the two
            segments = [capture.segment]
        if not segments[0].state or capture.segment.last < capture.event:
            raise OSError("the messages before it did not fit in --flight-memory")
        name = name_for(capture.cause)
        parts = [_member(opening(self._engine, capture.cause.id)), *segments[0].state]
        self._shelf.save(name, parts + [part for segment in segments for part in segment.events])
        self.saved += 1
        capture.written = segments[0].first, segments[-1], len(segments[-1].events)
        self._done.append((name, segments[0].first, max(segment.last for segment in segments)))
        log.info("saved a flight recording; see it with: book-sidecar replay %s", self._shelf.directory / name)

    def _append(self, capture: _Capture, segments: list[_Segment]) -> None:
        if capture.written is None:
            return
        first, segment, count = capture.written
        name, parts, last = name_for(capture.cause), segment.events[count:], segment.last
        if segments[-1] is not segment and segments[-1].first == last + 1:  # with no hole between the two
            parts, last = parts + segments[-1].events, max(last, segments[-1].last)
        if self._shelf.extend(name, parts):
            self._done.append((name, first, last))

    def _attach_saved(self) -> None:
        """Every incident that a recording reproduces gets its link. A checkpoint has open ones, but no storms."""
        while self._done:
            name, since, until = self._done.popleft()
            for unlinked in self._unlinked.values():
                later = [entry for entry in unlinked if entry[0] > until]
                for began, incident in unlinked:
                    if began <= until and (began >= since or (incident.open and not incident.markets)):
                        incident.recording = name
                        self._on_recorded(incident)
                unlinked.clear()
                unlinked.extend(later)

    def _failed(self, error: OSError) -> None:
        self.errors += 1
        log.error("cannot save a flight recording in %s: %s", self._shelf.directory, error)
