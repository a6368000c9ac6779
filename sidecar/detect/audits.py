"""What the audits of both sources share: the scheduler, its rate, a back-off, and their counters."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

from sidecar.clock import EPSILON

Question = TypeVar("Question")
RESULTS = ("agreed", "differed", "failed")
_FIRST_WAIT, _LONGEST_WAIT = 5.0, 600.0
HOPELESS = 3  # failures in a row, with never an answer before them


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
        return self.unsupported or (self.failures >= HOPELESS and not self.has_answered)

    def answered(self) -> None:
        self.has_answered, self.failures, self.unsupported = True, 0, False

    def failed(self, now: float, *, unsupported: bool = False) -> None:
        if now >= self.paused_until:  # questions that were out together fail together, and count as one
            self.failures, self.unsupported = self.failures + 1, unsupported
            wait = _FIRST_WAIT * 2 ** min(max(self.failures - 1, 0), 16)
            self.paused_until = now + (_LONGEST_WAIT if unsupported else min(wait, _LONGEST_WAIT))


class Scheduler(Generic[Question]):
    """Decides when to ask a witness, and what. Every other question goes round in turn, however many are suspect."""

    def __init__(
        self, rate: float, next_suspect: Callable[[], Question | None], next_in_turn: Callable[[], Question | None]
    ) -> None:
        self.is_on = rate > 0
        self.unanswered: set[Question] = set()
        self._budget = Budget(rate)
        self._next_suspect, self._next_in_turn = next_suspect, next_in_turn
        self._owes_a_turn = False

    def due(self, now: float, at_once: float) -> Iterator[Question]:
        """The questions to ask at this tick, so that no more than `at_once` are unanswered."""
        for _ in range(self._budget.per_tick):
            if len(self.unanswered) >= at_once or not self._budget.allows(now) or (question := self._pick()) is None:
                return
            self._budget.spend(now)
            self.unanswered.add(question)
            yield question

    def _pick(self) -> Question | None:
        if not self._owes_a_turn and (suspect := self._next_suspect()) is not None:
            self._owes_a_turn = True
            return suspect
        self._owes_a_turn = False
        return self._next_in_turn() or self._next_suspect()
