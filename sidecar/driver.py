"""Feeding the engine from live sources: the one place that reads a clock."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from sidecar.engine import Engine
from sidecar.events import Event, Tick
from sidecar.logs import _log_trust_change, log
from sidecar.requests import Request, Status

_LAG_WINDOW = 60.0


@dataclass(frozen=True)
class Clocks:
    monotonic: Callable[[], float] = time.monotonic
    wall: Callable[[], float] = time.time


class Driver:
    """Engine time counts only the time we were awake to listen.

    A process that was frozen (SIGSTOP, a paused VM, CPU throttling) heard nothing through no fault of
    the source. The clock is read at least every tick, so a longer gap between readings is our own.
    """

    def __init__(self, engine: Engine, clocks: Clocks) -> None:
        self.engine = engine
        self.taps: list[Callable[[float, Event], None]] = []  # each sees an event just before the engine does
        self.clients: dict[str, Callable[[Request], None]] = {}  # by source; each takes note and returns at once
        self.interval = min(0.1, engine.rules.stall_after / 10)
        self.frozen_seconds = 0.0
        self._longest_gap = min(0.5, engine.rules.stall_after / 3)
        self._clocks = clocks
        self._read_at = self._ticked_at = self._origin = clocks.monotonic()
        self._lags: deque[tuple[float, float]] = deque()  # (when, lag), worst first
        self._ticked = asyncio.Event()
        self._notices: set[tuple[str, str]] = set()  # those that stand and have been logged, with their source
        engine._trust_listeners.append(_log_trust_change)

    @property
    def lag(self) -> float:
        """The latest that a tick has come in the past minute."""
        return self._lags[0][1] if self._lags else 0.0

    @property
    def time(self) -> float:
        """The engine time of the last event."""
        return self.engine.clock.now

    def now(self) -> float:
        reading = self._clocks.monotonic()
        lost = reading - self._read_at - self._longest_gap
        self._read_at = reading
        if lost > 0:
            self.frozen_seconds += lost
            if lost > 1:
                log.warning("the sidecar itself was frozen for %.1f s; that is not held against any source", lost)
        return max(reading - self._origin - self.frozen_seconds, self.engine.clock.now)

    def send(self, event: Event) -> None:
        now = self.now()
        for tap in self.taps:
            tap(now, event)
        for request in self.engine.apply(now, event):
            if client := self.clients.get(request.source):
                client(request)

    def status(self, source: str, connection: int = 0) -> Status:
        return self.engine.status(source, connection)

    def tick(self) -> None:
        self.send(Tick(self._clocks.wall()))
        now, lag = self.engine.clock.now, max(self._read_at - self._ticked_at - self.interval, 0.0)
        self._ticked_at = self._read_at
        while self._lags and self._lags[-1][1] <= lag:
            self._lags.pop()
        self._lags.append((now, lag))
        while now - self._lags[0][0] > _LAG_WINDOW:
            self._lags.popleft()
        self._log_new_notices()
        self._ticked.set()
        self._ticked.clear()

    async def next_tick(self) -> None:
        await self._ticked.wait()

    async def sleep(self, seconds: float) -> None:
        """Wait in engine time, to the next tick."""
        until = self.now() + seconds
        while self.now() < until:
            await self.next_tick()

    async def run(self) -> None:
        while True:
            await asyncio.sleep(self.interval)
            self.tick()

    def _read_clocks(self) -> tuple[float, float]:
        return self.now(), self._clocks.wall()

    def _log_new_notices(self) -> None:
        standing = {(name, notice) for name, feed in self.engine.feeds.items() for notice in feed._notices()}
        for source, notice in sorted(standing - self._notices):
            log.warning("%s: %s", source, notice, extra={"topic": (source, "notice")})
        self._notices = standing
