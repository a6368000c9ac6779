"""Bytes to updated counters, with every detector on and no network."""

import gc
import runpy
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks.figure import Figure
from benchmarks.workloads import Workload, crash, order_events, simulated, thin_books, unbatched
from sidecar.book.uncross import uncross
from sidecar.engine import Engine
from sidecar.events import NODE, Message, Rules, Tick
from sidecar.recording.read import open_recording
from sidecar.sim.network import STEP

_ROUNDS = 30


def _cpu_seconds(work: Callable[[], object]) -> float:
    gc.collect()
    began = time.process_time()
    work()
    return time.process_time() - began


def _feed(engine: Engine, messages: list[bytes]) -> None:
    now, (source,) = engine.clock.now, engine.feeds
    per_tick = 2 if source == NODE else 800
    for at, message in enumerate(messages):
        now += 2 * STEP / per_tick
        if at % per_tick == 0:
            engine.apply(now, Tick(now))
        engine.apply(now, Message(source, 0, message))


def _ready(workload: Workload) -> Engine:
    engine = Engine(Rules(), [workload.source])
    _feed(engine, workload.setup)
    return engine


def _time(workload: Workload) -> float:
    return _cpu_seconds(partial(_feed, _ready(workload), workload.messages))


def _best(*trials: Callable[[], float]) -> list[float]:
    """The least of several rounds, taken in turn, so that a noisy neighbour hits each trial alike."""
    return [min(times) for times in zip(*([trial() for trial in trials] for _ in range(_ROUNDS)), strict=True)]


def node_messages(recording: Path | None) -> list[bytes]:
    if recording is None:
        workload = simulated()
        return workload.setup + workload.messages
    with recording.open("rb") as file:
        records = (record for _, record in open_recording(file).records)
        return [each.data for each in records if isinstance(each, Message) and each.source == NODE]


def throughput(recording: Path | None, baseline: Path | None) -> Iterator[Figure]:
    messages = node_messages(recording)
    gc.collect()
    gc.freeze()  # as the command does, so that the collector does not walk what earlier benchmarks left
    trials: list[Callable[[], float]] = [partial(_time, Workload([], messages))]
    if baseline is not None:
        trials.append(partial(_cpu_seconds, partial(runpy.run_path(str(baseline))["keep_books"], messages)))
    ours, *theirs = _best(*trials)
    yield Figure(
        f"Engine, on {recording.name if recording else 'simulated data'}", order_events(messages) / ours, "events/s"
    )
    for seconds in theirs:
        yield Figure("  against the baseline", seconds / ours, "x", at_least=1.75)


def scaling() -> Iterator[Figure]:
    workloads = [simulated(), simulated(scale=10), simulated(spread=150), thin_books(), simulated(crossed_levels=200)]
    times = _best(*(partial(_time, workload) for workload in workloads))
    usual, deep, wide, thin, crossed = (
        seconds / order_events(workload.messages) for seconds, workload in zip(times, workloads, strict=True)
    )
    yield Figure("Cost per event with 10 times the resting orders", deep / usual, "x", at_most=1.5)
    yield Figure("Cost per event with 300 markets instead of 2", wide / usual, "x", at_most=1.5)
    yield Figure("Cost per event with 300 thin books", thin / usual, "x", at_most=1.5)
    yield Figure("Cost per event with both books crossed", crossed / usual, "x", at_most=3)
    yield _depth(workloads[-1])
    level_by_level = [unbatched(), unbatched(crossed_levels=200)]
    usual, crossed = _best(*(partial(_time, workload) for workload in level_by_level))
    yield Figure("Cost per unbatched Indexer message with its book crossed", crossed / usual, "x", at_most=3)
    yield _depth(level_by_level[-1])
    small, large = _best(*(partial(_time, crash(levels)) for levels in (1000, 5000)))
    yield Figure("A crash through 5,000 levels, unbatched, against 1,000", large / small, "x", at_most=6.5)


def _depth(workload: Workload) -> Figure:
    engine = _ready(workload)
    _feed(engine, workload.messages)
    depth = min(len(uncross(market.book).dropped) for market in engine.feeds[workload.source].markets.values())
    return Figure("  levels that the view drops", depth, "levels", at_least=200)
