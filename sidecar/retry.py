"""What both clients share: how a connection ends, and how long to wait before the next."""

import asyncio
import random
from collections.abc import Callable, Coroutine
from typing import Any, NoReturn, TypeVar

from sidecar.requests import Resync

T = TypeVar("T")
_FIRST = 1.0
_WHILE_UNREACHABLE = 5.0  # a refused connection costs the source nothing, so look often
_SETTLED_AFTER = 60.0  # seconds that a connection must last for the waits to start over
_SETTLED_IF_CUT = 30.0  # the same, for one that the link or the source ended
_CUT = ("lost", "ended")
_WHEN_LIMITED = 16.0
_LEAST_PAUSES = (1.0, 10.0, 20.0, 40.0, 60.0)  # five refusals within a minute may get the whole address blocked
_UNSTATED_PAUSE, _LONGEST_PAUSE = 10.0, 3600.0


class SourceError(Exception):
    """Why a connection ended or could not be made. `reason` is a label; the message says what to do."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class Backoff:
    """Doubles up to a limit, with jitter so that many sidecars do not come back in step."""

    def __init__(self, longest: float) -> None:
        self._longest = longest
        self._next = _FIRST
        self._next_while_unreachable = _FIRST

    def delay(self, reason: str = "error", lasted: float | None = None) -> float:
        """Returns the seconds to wait. `lasted` is None for an attempt that never got as far as subscribing.

        The wait exists to limit how often the source must serve a new subscription. A connection that worked until
        it was cut has already kept two subscriptions apart, so the time that it lasted counts towards the wait.
        """
        served = lasted if lasted is not None and reason in _CUT else 0.0
        if reason == "unreachable" and lasted is None:
            ceiling = self._next_while_unreachable
            self._next_while_unreachable = min(2 * ceiling, _WHILE_UNREACHABLE)
        else:
            is_settled = served >= _SETTLED_IF_CUT or (lasted is not None and lasted >= _SETTLED_AFTER)
            ceiling = _FIRST if is_settled else self._next
            if reason == "rate_limited":
                ceiling = max(ceiling, _WHEN_LIMITED)
            self._next, self._next_while_unreachable = min(2 * ceiling, self._longest), _FIRST
        jitter = random.uniform(0.5, 1.0)
        return max(min(ceiling, self._longest) * jitter - served, min(_FIRST, self._longest) * jitter)


class Pause:
    """A wait that a source has asked for, which holds for everything that we ask of it by that route."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._until = -_SETTLED_AFTER
        self._repeats = 0

    @property
    def remaining(self) -> float:
        return max(self._until - self._now(), 0.0)

    def begin(self, asked: float | None) -> float:
        """Refusals that follow each other get ever longer waits, whatever was asked for. Returns the wait."""
        now = self._now()
        if now >= self._until:
            self._repeats = min(self._repeats + 1, len(_LEAST_PAUSES) - 1) if now - self._until < _SETTLED_AFTER else 0
        wait = max(_UNSTATED_PAUSE if asked is None else min(asked, _LONGEST_PAUSE), _LEAST_PAUSES[self._repeats])
        self._until = max(self._until, now + wait)
        return self.remaining


async def first_to_end(*work: Coroutine[Any, Any, T]) -> T:
    """Run these together until one returns or raises; the others are cancelled and waited for."""
    tasks = [asyncio.create_task(each) for each in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        return next(task for task in tasks if task in done).result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def answer_each(requests: "asyncio.Queue[T]", answer: Callable[[T], Coroutine[Any, Any, None]]) -> NoReturn:
    """Answer requests as they come, without waiting for the one before."""
    async with asyncio.TaskGroup() as answers:
        while True:
            answers.create_task(answer(await requests.get()))
    raise AssertionError("a task group does not swallow its failures")


def obey(resync: Resync | None) -> None:
    """End the connection, if the engine has asked for a new one."""
    if resync is not None:
        raise SourceError(resync.reason, resync.detail)
