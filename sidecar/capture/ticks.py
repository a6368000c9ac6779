"""Ticks between the messages of a file that has only their times."""

from collections.abc import Iterator

from sidecar.events import Tick

_EVERY = 0.5
_PER_GAP = 1000  # a longer gap holds nothing more to judge


class Ticker:
    def __init__(self) -> None:
        self.now = 0.0  # engine time: seconds since the first message, never stepping back
        self._first: float | None = None
        self._ticked = 0.0

    def until(self, wall: float) -> Iterator[tuple[float, Tick]]:
        if self._first is None:
            self._first = wall
            yield 0.0, Tick(wall)
        now = max(self.now, round(wall - self._first, 6))
        for _ in range(min(int((now - self._ticked) / _EVERY), _PER_GAP)):
            self._ticked += _EVERY
            self.now = min(self._ticked, now)
            yield self.now, Tick(self._first + self.now)
        self.now, self._ticked = now, max(self._ticked, now - _EVERY)
