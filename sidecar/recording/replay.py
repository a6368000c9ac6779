"""Putting a recording through the engine, on the recording's own clock."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from io import BufferedIOBase
from typing import Protocol

from sidecar import limits
from sidecar.capture.coverage import Coverage
from sidecar.capture.messages import ELIDED
from sidecar.capture.streams import BEFORE_SNAPSHOT
from sidecar.clock import NEVER
from sidecar.config.settings import ConfigError, Settings
from sidecar.engine import Engine, Origin
from sidecar.events import Message, Opened, Rules, Tick
from sidecar.recording import checkpoint, files
from sidecar.recording.format import Header, Record, RecordingError
from sidecar.recording.read import Recording, open_files
from sidecar.recording.scope import Scope
from sidecar.recording.stream import CutShort
from sidecar.recording.undecided import undecided
from sidecar.text import counted, iso_time

_ANOMALIES_SHOWN = 3
_ROUNDING = 0.0005  # seconds; times are shown to the millisecond
_NO_SNAPSHOT = "about a book that had no snapshot or had lost its sync"


@dataclass
class Replay:
    recording: Recording
    engine: Engine
    began: float | None = None  # Unix time
    ever_synced: bool = False
    anomalies: dict[tuple[str, str], list[str]] = field(default_factory=dict)  # the first few of each kind
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None  # why the result cannot be taken for the whole file's
    notes: list[str] = field(default_factory=list)  # on what was skipped, which takes nothing from the result
    unknown: list[str] = field(default_factory=list)  # what may or may not have been a fault


class Onlooker(Protocol):
    def __call__(self, engine: Engine, /) -> None:
        """Called before the first record, and after each."""


def replay(file: BufferedIOBase, settings: Settings, progress: Callable[[], None] = lambda: None) -> Replay:
    return replay_files(files.given(file), settings, onlooker=lambda engine: progress())


def replay_files(
    given: Sequence[files.File],
    settings: Settings,
    scope: Scope | None = None,
    onlooker: Onlooker = lambda engine: None,
) -> Replay:
    """One recording, or several logs of one run."""
    scope, unwanted = scope or Scope(), dict[str, None]()
    anomalies: dict[tuple[str, str], list[str]] = {}

    def on_anomaly(source: str, kind: str, detail: str) -> None:
        examples = anomalies.setdefault((source, kind), [])
        examples += [detail][: _ANOMALIES_SHOWN - len(examples)]

    def is_wanted(name: str) -> bool:
        if not (wanted := name not in unwanted and scope.has(name)) and len(unwanted) < limits.MARKETS:
            unwanted[name[: limits.TICKER_CHARACTERS]] = None
        return wanted

    recording = open_files(given, settings.stall_after, is_wanted if scope.markets else None)
    if scope.at and not recording.timed:
        raise RecordingError("it has no times, so --at cannot be found in it")
    header = recording.header
    origin = Origin(
        bool(header and header.simulated), bool(header), recording.partial_snapshots, limits.REPLAYED_INCIDENTS
    )
    engine = Engine(settings.rules_over(recording.rules or Rules()), recording.sources, on_anomaly, origin=origin)
    # The simulator of the releases that wrote formats 1 to 3 purged expired orders a block later than a node does.
    # In a log that is filtered by subaccount, other traders' orders come and go unseen.
    proofs = engine.node._proofs
    proofs.judges_turns = header is not None or not recording.coverage._may_be_filtered
    proofs.judges_purges = header.version > 3 if header else proofs.judges_turns
    result = Replay(recording, engine, anomalies=anomalies)
    _play(result, scope, onlooker)
    if scope.markets:
        scope.narrow(engine, list(unwanted))
    _sum_up(result)
    return result


def _play(result: Replay, scope: Scope, onlooker: Onlooker) -> None:
    recording, engine, coverage = result.recording, result.engine, result.recording.coverage
    clock, unjudged, stop_at = engine.clock, _Unjudged(engine, coverage), NEVER
    onlooker(engine)
    try:
        for now, record in recording.records:
            if clock.wall_offset is not None and now + clock.wall_offset > stop_at + _ROUNDING:
                engine.apply(max(stop_at - clock.wall_offset, clock.now), Tick(stop_at))
                result.notes.append(f"the replay stopped at {iso_time(stop_at)}, as --at asked")
                onlooker(engine)
                break
            _apply(engine, max(now, clock.now), record)
            if recording.header is None:  # in our own, a book with no snapshot is part of the story
                unjudged.follow(record)
            if result.began is None and clock.wall is not None:
                result.began = clock.wall
                if scope.at and (stop_at := scope.at(result.began)) < result.began - _ROUNDING:
                    raise ConfigError(f"--at: {iso_time(stop_at)} is before the start, {iso_time(result.began)}")
            result.ever_synced = result.ever_synced or any(feed.ready for feed in engine.feeds.values())
            onlooker(engine)
        else:
            result.warnings += ["the file ends before the time given to --at"] * (
                _ROUNDING < stop_at - (clock.wall or 0) < NEVER
            )
    except CutShort:
        where = f" in {coverage.place(coverage.cut_at)}" if coverage.cut_at else ""
        result.warnings.append(f"the file is cut short{where}, so it was replayed up to the cut")
    except RecordingError as error:
        result.failure = f"{error}. The file was replayed up to there, and the rest was not judged"
    if recording.header is None:
        unjudged.end()


def _sum_up(result: Replay) -> None:
    recording, coverage = result.recording, result.recording.coverage
    if not recording.timed:
        result.warnings.append("the file has no times, so stalls, stale levels, lost ids and durations are not judged")
    recording.first_bad_line = coverage.first_bad_line
    if recording.first_bad_line:
        result.warnings.append(recording.first_bad_line)
    failures = [result.failure, coverage.shortfall()]
    if not result.ever_synced and result.failure is None:
        unusable = [each[0] for (_, kind), each in result.anomalies.items() if kind in limits.UNUSABLE]
        if unusable or coverage.skipped["elided"]:
            failures[0] = f"no book could be built: {unusable[0] if unusable else ELIDED}"
        else:
            result.warnings.append("the file has no snapshot, so no book was built or judged")
    result.failure = ". Also, ".join(filter(None, failures)) or None
    result.notes += coverage.notes()
    result.unknown = coverage.unknown() + undecided(result.engine)
    if left_out := result.engine.incidents.dropped:
        result.warnings.append(f"the earliest {counted(left_out, 'incident')} are counted and not listed")


class _Unjudged:
    """Notes the messages that the engine passes over for want of a snapshot."""

    def __init__(self, engine: Engine, coverage: Coverage) -> None:
        self._node, self._indexer, self._coverage = engine.node, engine.indexer, coverage
        self._of_node = self._of_indexer = self._since = 0
        self._routine = True  # a new subscription's first messages come before its snapshot

    def follow(self, record: Record) -> None:
        if self._indexer.passed_over > self._of_indexer:
            self._of_indexer += 1
            self._coverage.leave_out(_NO_SNAPSHOT)
        if self._node.passed_over > self._of_node:
            self._since = self._since or self._coverage.line
            self._routine &= self._node.link.resync_reason not in limits.UNUSABLE
            if self._node.has_snapshot or isinstance(record, Opened):
                self.end(routine=self._routine and self._node.passed_over - self._of_node <= BEFORE_SNAPSHOT)

    def end(self, routine: bool = False) -> None:
        if (waiting := self._node.passed_over - self._of_node) and not routine:
            self._coverage.leave_out(_NO_SNAPSHOT, waiting, self._since)
        self._of_node, self._since, self._routine = self._node.passed_over, 0, True


def _apply(engine: Engine, now: float, record: Record) -> None:
    if (
        isinstance(record, Message)
        and record.source in engine.feeds
        and record.connection in engine.feeds[record.source].streams
    ):
        engine.apply(now, record)
        return
    # Anything else came from the file's own bookkeeping, which may contradict itself if the file is damaged.
    try:
        if isinstance(record, Header):
            raise ValueError("a second header")
        engine.clock.now = now
        if isinstance(record, checkpoint.SourceState):
            checkpoint.restore_source(engine, record)
        elif isinstance(record, checkpoint.BookState):
            checkpoint.restore_book(engine, record)
        else:
            engine.apply(now, record)
    except (LookupError, ValueError, TypeError, AttributeError) as error:
        raise RecordingError(f"a {type(record).__name__} frame does not fit those before it ({error!r})") from error
