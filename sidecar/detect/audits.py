"""What the audits of both sources share: a rate that is never exceeded, a back-off, and their counters."""

from collections import deque
from dataclasses import dataclass

from sidecar.clock import EPSILON

RESULTS = ("agreed", "differed", "failed")
_FIRST_WAIT, _LONGEST_WAIT = 5.0, 600.0
_HOPELESS = 3  # failures in a row, with never an answer before them


class Budget:
    """Allows no more than `rate` a second in any window, and spreads those over the ticks."""

    def __init__(self, rate: float) -> None:
        at_once = max(int(min(rate, 10_000)), 1)
        self.per_tick = -(-at_once // 10) if rate > 0 else 0
        self._window = at_once / rate if rate > 0 else 0.0
        self._spent: deque[float] = deque(maxlen=at_once)

    def allows(self, now: float) -> bool:
        spent = self._spent
        return self.per_tick > 0 and (len(spent) != spent.maxlen or now - spent[0] >= self._window - EPSILON)

    def spend(self, now: float) -> None:
        self._spent.append(now)


@dataclass(slots=True)
class Standing:
    """How a witness has been answering."""

    has_answered: bool = False
    failures: int = 0  # in a row
    unsupported: bool = False
    paused_until: float = 0.0

    @property
    def hopeless(self) -> bool:
        return self.unsupported or (self.failures >= _HOPELESS and not self.has_answered)

    def answered(self) -> None:
        self.has_answered, self.failures, self.unsupported = True, 0, False

    def failed(self, now: float, *, unsupported: bool = False) -> None:
        if now >= self.paused_until:  # questions that were out together fail together, and count as one
            self.failures, self.unsupported = self.failures + 1, unsupported
            wait = _FIRST_WAIT * 2 ** min(max(self.failures - 1, 0), 16)
            self.paused_until = now + (_LONGEST_WAIT if unsupported else min(wait, _LONGEST_WAIT))
