"""Simulated time, which moves only when it is told to."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count


class Schedule:
    def __init__(self) -> None:
        self.now = 0.0
        self._due: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()

    def later(self, seconds: float, action: Callable[[], object]) -> None:
        heappush(self._due, (round(self.now + seconds, 6), next(self._order), action))

    def every(self, seconds: float, action: Callable[[], object]) -> None:
        def again() -> None:
            self.later(seconds, again)
            action()

        self.later(seconds, again)

    def advance(self, seconds: float) -> None:
        self.now = round(self.now + seconds, 6)
        while self._due and self._due[0][0] <= self.now:
            heappop(self._due)[2]()
