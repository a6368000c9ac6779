"""Putting a recording through the engine, on the recording's own clock."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from io import BufferedIOBase

from sidecar.config.settings import Settings
from sidecar.engine import Engine
from sidecar.events import Message, Rules
from sidecar.node.layouts import LAYOUTS
from sidecar.recording import checkpoint
from sidecar.recording.format import Header, Record, RecordingError
from sidecar.recording.read import Recording, open_recording
from sidecar.recording.stream import CutShort

_ANOMALIES_SHOWN = 3


@dataclass
class Replay:
    recording: Recording
    engine: Engine
    began: float | None = None  # Unix time
    ever_synced: bool = False
    anomalies: dict[tuple[str, str], list[str]] = field(default_factory=dict)  # the first few of each kind
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None  # why the result cannot be taken for the whole file's


def replay(file: BufferedIOBase, settings: Settings, progress: Callable[[], None] = lambda: None) -> Replay:
    recording = open_recording(file)
    anomalies: dict[tuple[str, str], list[str]] = {}

    def on_anomaly(source: str, kind: str, detail: str) -> None:
        examples = anomalies.setdefault((source, kind), [])
        examples += [detail][: _ANOMALIES_SHOWN - len(examples)]

    engine = Engine(settings.rules_over(recording.rules or Rules()), recording.sources, on_anomaly)
    result = Replay(recording, engine, anomalies=anomalies)
    try:
        for now, record in recording.records:
            if recording.partial_snapshots and engine.node.offset == 0:
                engine.node.opened(0)
                engine.node.decoder.candidates = [replace(LAYOUTS["D"], whole_snapshots=False)]
            _apply(engine, max(now, engine.clock.now), record)
            if result.began is None:
                result.began = engine.clock.wall
            result.ever_synced = result.ever_synced or any(feed.ready for feed in engine.feeds.values())
            progress()
    except CutShort:
        result.warnings.append("the file is cut short; it was replayed up to the cut")
    except RecordingError as error:
        result.failure = f"{error}; it was replayed up to there"

    if not recording.timed:
        result.warnings.append("the file has no times, so stalls, stale levels, lost ids and durations are not judged")
    if recording.first_bad_line:
        result.warnings.append(recording.first_bad_line)
    if not result.ever_synced and result.failure is None:
        unusable = [examples[0] for (_, kind), examples in anomalies.items() if kind in ("undecodable", "over_limit")]
        if unusable:
            result.failure = f"no book could be built: {unusable[0]}"
        else:
            result.warnings.append("the file has no snapshot, so no book was built or judged")
    return result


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
    except (LookupError, ValueError) as error:
        raise RecordingError(f"a {type(record).__name__} frame does not fit those before it ({error!r})") from error
