"""One process to a data directory."""

import fcntl
import os
from pathlib import Path

from sidecar.logs import log


class DirectoryLock:
    """Held on the directory itself, so that it leaves no file and goes with the process however that ends."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._descriptor: int | None = None

    def acquire(self) -> bool:
        """False if another process has it. Where there can be no lock, we go on without: writes report their own."""
        try:
            self._directory.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(self._directory, os.O_RDONLY)
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.release()
            return False
        except OSError as error:
            log.warning("cannot lock %s (%s), so see that no other sidecar uses it", self._directory, error.strerror)
        return True

    def release(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
