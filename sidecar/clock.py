"""The time as the engine was last told it. The engine reads no clock of its own."""

from dataclasses import dataclass

NEVER = float("inf")
EPSILON = 1e-9  # so that float rounding cannot put off a deadline that has been reached exactly


@dataclass(slots=True)
class Clock:
    now: float = 0.0  # seconds that the sidecar has been awake: never steps, and stands still while it is frozen
    wall_offset: float | None = None  # None in a recording without times
    ticked_at: float = 0.0  # the tick before this one

    def every(self, seconds: float) -> bool:
        """True at one tick in each span of so many seconds, and at every tick if the span has no length."""
        return seconds <= 0 or self.now // seconds != self.ticked_at // seconds

    @property
    def wall(self) -> float | None:
        return None if self.wall_offset is None else self.now + self.wall_offset
