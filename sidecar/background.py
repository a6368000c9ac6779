"""A thread for disk writes and compression, so that neither can hold up a stream."""

import threading
from collections import deque
from collections.abc import Callable

_JOBS = 10_000


class Background:
    """Runs jobs in order. When it is too far behind it refuses more rather than wait or grow."""

    def __init__(self, name: str, backlog_bytes: int, on_error: Callable[[OSError], None]) -> None:
        self._limit, self._on_error = backlog_bytes, on_error
        self._jobs: deque[tuple[Callable[[], object], int]] = deque()
        self._backlog = 0
        self._outsize: Callable[[], object] | None = None  # the one job that is waiting and is not counted
        self._changed = threading.Condition()
        self._closing = False
        # A daemon, because a write to a hung disk must not keep the process from exiting.
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    def submit(self, job: Callable[[], object], size: int = 0) -> bool:
        """One large job at a time is not counted, so that a snapshot leaves room for the messages after it."""
        if not self._thread.is_alive():
            raise RuntimeError(f"the {self._thread.name} thread has died")
        with self._changed:
            if len(self._jobs) >= _JOBS or (size and self._backlog >= self._limit):
                return False
            if size > self._limit / 2 and self._outsize is None:
                self._outsize, size = job, 0
            self._jobs.append((job, size))
            self._backlog += size
            self._changed.notify_all()
        return True

    def drain(self, timeout: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: not self._jobs, timeout)

    def close(self, timeout: float) -> bool:
        """True if every job was done in time."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join(timeout)
        return not self._jobs

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._jobs or self._closing)
                if not self._jobs:
                    return
                job, size = self._jobs[0]
            try:
                job()
            except OSError as error:
                self._on_error(error)
            with self._changed:
                if self._outsize is job:
                    self._outsize = None
                del job
                self._jobs.popleft()
                self._backlog -= size
                self._changed.notify_all()
