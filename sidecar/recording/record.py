"""Saving everything the engine is fed to one file."""

import zlib
from functools import partial
from pathlib import Path

from sidecar import __version__, limits
from sidecar.background import Background
from sidecar.config.settings import ConfigError
from sidecar.engine import Engine
from sidecar.events import Event, Tick
from sidecar.recording import format
from sidecar.recording.format import Header, RecordingError


def opening(engine: Engine, incident: str | None = None) -> bytes:
    header = Header(format.VERSION, __version__, list(engine.feeds), engine.rules, engine.incidents.simulated, incident)
    return format.MAGIC + format.encode(0.0, header)


class Recorder:
    """A driver tap. Frames are flushed at every tick, so a kill loses a tenth of a second."""

    def __init__(self, path: Path, engine: Engine, *, overwrite: bool = False) -> None:
        try:
            self._file = path.open("wb" if overwrite else "xb")
        except FileExistsError:
            raise ConfigError(f"{path} exists. Choose another name, or pass --force to overwrite it.") from None
        except OSError as error:
            raise RecordingError(f"cannot write {path}: {error.strerror}") from error
        self._path = path
        self._compressor = format.compressor()
        self._frames = [opening(engine)]
        self._error: OSError | None = None
        self._writer = Background("recorder", 128 * limits.MIB, self._failed)

    def __call__(self, now: float, event: Event) -> None:
        self._frames.append(format.encode(now, event))
        if type(event) is Tick:
            self._flush(zlib.Z_SYNC_FLUSH)
            self._raise_if_failed()

    def close(self) -> None:
        self._flush(zlib.Z_FINISH)
        self._writer.submit(self._file.close)
        if not self._writer.close(10):
            self._failed(OSError("the disk is not answering"))
        self._raise_if_failed()

    def _flush(self, mode: int) -> None:
        data, self._frames = b"".join(self._frames), []
        # After a failure nothing more is written: a file with a hole in it would replay as faults that never were.
        if self._error is None and not self._writer.submit(partial(self._write, data, mode), len(data)):
            self._failed(OSError("the disk is not keeping up"))

    def _write(self, data: bytes, mode: int) -> None:
        if self._error is None:
            self._file.write(self._compressor.compress(data) + self._compressor.flush(mode))
            self._file.flush()

    def _failed(self, error: OSError) -> None:
        self._error = self._error or error

    def _raise_if_failed(self) -> None:
        if self._error is not None:
            cause = self._error.strerror or self._error
            raise RecordingError(f"cannot write {self._path}: {cause}. What it holds so far can be replayed.")
