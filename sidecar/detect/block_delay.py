"""How long after its own time each block first reached us. A height and its time may be learned in either order."""

from bisect import bisect_left
from dataclasses import dataclass, field

BUCKETS = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 5.0, 10.0, 30.0, 60.0)
_WAITING = 1024  # heights of which only one of the two is known


@dataclass(slots=True)
class BlockDelays:
    counts: list[int] = field(default_factory=lambda: [0] * (len(BUCKETS) + 1))
    total: float = 0.0
    _highest: int = 0
    _receipts: dict[int, float] = field(default_factory=dict)
    _times: dict[int, float] = field(default_factory=dict)

    def received(self, height: int, wall: float | None) -> None:
        """A stream's first height began before we listened, so it is not timed."""
        if height > self._highest:
            if self._highest and wall is not None:
                self._note(self._receipts, height, wall)
            self._highest = height

    def learned(self, height: int, time: float) -> None:
        if height in self._receipts or height > self._highest:
            self._note(self._times, height, time)

    def start_over(self) -> None:
        self._highest, self._receipts, self._times = 0, {}, {}

    def _note(self, known: dict[int, float], height: int, moment: float) -> None:
        known[height] = moment
        if height in self._receipts and height in self._times:
            delay = max(self._receipts[height] - self._times[height], 0.0)
            self.counts[bisect_left(BUCKETS, delay)] += 1
            self.total += delay
            self._receipts = {later: at for later, at in self._receipts.items() if later > height}
            self._times = {later: at for later, at in self._times.items() if later > height}
        elif len(known) > _WAITING:
            del known[next(iter(known))]
