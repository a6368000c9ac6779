"""The check that a recording of the run gives its incidents again, from its start and from a checkpoint."""

import io
import random
from collections.abc import Iterator

from benchmarks.simulate.world import World
from sidecar import limits
from sidecar.config.settings import Settings
from sidecar.engine import Engine
from sidecar.events import Event, Tick
from sidecar.recording import checkpoint, format
from sidecar.recording.record import opening
from sidecar.recording.replay import replay


class Replays:
    def __init__(self, world: World, seconds: float) -> None:
        self._engine = world.wired.engine
        self._engine.incidents.kept_per_class = limits.REPLAYED_INCIDENTS  # as many as a replay keeps
        self._frames: list[bytes] = []
        self._checkpoint_at = random.Random(world.drawn.seed).uniform(seconds / 4, 3 * seconds / 4)
        self._checkpoint: list[bytes] = []
        self._frames_before, self._ids_before = 0, set[str]()
        world.wired.taps.append(self._record)

    def problems(self) -> Iterator[str]:
        later = [*self._checkpoint, *self._frames[self._frames_before :]]
        for start, frames, earlier in (
            ("its start", self._frames, set[str]()),
            ("a checkpoint", later, self._ids_before),
        ):
            result = replay(io.BytesIO(opening(self._engine) + b"".join(frames)), Settings())
            if result.failure:
                yield f"a replay from {start} failed: {result.failure}"
            if differing := _incidents(result.engine, earlier) ^ _incidents(self._engine, earlier):
                yield f"a replay from {start} differs in {len(differing)} incidents, first {min(differing)}"

    def _record(self, now: float, event: Event) -> None:
        engine = self._engine
        if not self._checkpoint and now >= self._checkpoint_at and isinstance(event, Tick):
            self._checkpoint = [format.encode(engine.clock.now, state) for state in checkpoint.capture(engine)]
            self._frames_before = len(self._frames)
            self._ids_before = {each.id for each in engine.incidents.newest_first()}
        self._frames.append(format.encode(now, event))


def _incidents(engine: Engine, but: set[str]) -> set[tuple[str, str, str]]:
    listed = engine.incidents.newest_first()
    return {(each.id, each.headline(), repr(each.evidence)) for each in listed if each.id not in but}
