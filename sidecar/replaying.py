"""`book-sidecar replay`: from its arguments to its outputs and its exit code."""

import argparse
import gc
import io
import json
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from heapq import merge
from pathlib import Path
from typing import Any

from sidecar import memory
from sidecar.config.settings import ConfigError, Settings
from sidecar.export import exposition, views
from sidecar.export.metrics import EngineCollector
from sidecar.export.moments import Finder
from sidecar.export.replay_page import Page
from sidecar.incidents.incident import Incident
from sidecar.logs import log
from sidecar.recording import files
from sidecar.recording.files import File
from sidecar.recording.format import RecordingError
from sidecar.recording.read import is_own
from sidecar.recording.replay import Replay, replay_files
from sidecar.recording.report import report, went_wrong
from sidecar.recording.scope import Moment, Scope, moment
from sidecar.text import counted, printable

FOUND = 3  # the exit code of --fail-on-findings


def run(arguments: argparse.Namespace, settings: Settings) -> int:
    memory.collect_rarely()
    try:
        return _replay_each(arguments, settings)
    except RecordingError as error:
        log.error("%s", error)
        return 1


def _replay_each(arguments: argparse.Namespace, settings: Settings) -> int:
    # Only the flag, as a variable or a file that is set for `run` must not change what a replay says.
    scope = Scope(_at(arguments.at), settings.markets if arguments.markets is not None else ())
    output, codes = arguments.output, list[int]()
    incidents: list[list[Incident]] = []
    with ExitStack() as stack:
        runs = _runs(arguments.files, files.find(arguments.files, stack, read_twice=bool(arguments.html)))
        if len(runs) > 1 and (arguments.html or arguments.at or output in ("metrics", "books")):
            raise ConfigError(
                f"those files are {len(runs)} recordings, each with books of its own, and --at, --books, --html and "
                "--metrics work on only one. Name one of them"
            )
        if arguments.html:
            _check_page(arguments.html)
        size = sum(file.size for given in runs.values() for file in given)
        reading = stack.enter_context(_Reading(size * (2 if arguments.html else 1)))
        for name, given in runs.items():
            replay, finder = partial(replay_files, reading.of(given), settings, scope), Finder()
            try:
                result = replay(finder) if arguments.html else replay()
            except (OSError, RecordingError) as error:
                log.error("cannot replay %s: %s", name, getattr(error, "strerror", None) or error)
                codes.append(1)
            else:
                reading.clear_line()
                incidents += [result.engine.incidents.newest_first()] * (output == "incidents")
                _show(name, result, output, is_first=not codes)
                codes.append(FOUND if arguments.fail_on_findings and went_wrong(result) else int(bool(result.failure)))
                if arguments.html and not reading.is_interrupted:
                    page = Page(name, result, finder)
                    del result  # so that its books are gone before the second replay builds them again
                    gc.collect()
                    replay(page.sketcher)
                    reading.clear_line()
                    if not reading.is_interrupted:
                        _write(arguments.html, page)
            if reading.is_interrupted:
                if arguments.html:
                    log.error("no page was written, as the replay was interrupted")
                codes.append(1)
                break
    if incidents:  # flight recordings overlap
        merged = {each.id: each for each in merge(*incidents, key=lambda each: each.time or "", reverse=True)}
        print(json.dumps([incident.to_json() for incident in merged.values()]))
    return max(codes)


def _at(text: str | None) -> Moment | None:
    try:
        return None if text is None else moment(text)
    except ValueError as error:
        raise ConfigError(f"--at: '{printable(text or '', 40)}' is {error}") from None


def _check_page(path: Path) -> None:
    """Before the work, and so that a slip of the hand cannot overwrite a log."""
    if not path.parent.is_dir() or path.is_dir():
        raise ConfigError(f"--html: {path} must be the name of a file in a directory that exists")
    with suppress(OSError), path.open("rb") if path.is_file() else io.BytesIO() as existing:
        if not b"<!doctype html>".startswith(existing.read(15).lower()):
            raise ConfigError(
                f"--html: {path} exists and is not a page, so replay will not overwrite it. Choose another name"
            )


def _write(path: Path, page: Page) -> None:
    try:
        path.write_text(page.render(), encoding="utf-8")
    except OSError as error:
        raise RecordingError(f"cannot write {path}: {error.strerror}") from error
    log.info("wrote %s", path)


def _runs(names: Sequence[str], found: list[File]) -> dict[str, list[File]]:
    """Each of our own recordings stands alone, as it has its own clock and rules. All logs are of one run."""
    own = {file.name: [file] for file in found if len(found) > 1 and is_own(file)}
    logs = [file for file in found if file.name not in own and (file.was_named or not own)]
    if others := len(found) - len(own) - len(logs):
        log.warning(
            "replay is passing over %s beside the sidecar's own recordings. To replay a log too, give its name",
            counted(others, "file"),
        )
    name = names[0] if len(names) == 1 else logs[0].name + " and others" * (len(logs) > 1) if logs else ""
    return own | ({name: logs} if logs else {})


def _show(name: str, result: Replay, output: str | None, is_first: bool) -> None:
    if output == "metrics":
        sys.stdout.buffer.write(exposition.render(EngineCollector(result.engine).collect()))
    elif output == "books":
        print(json.dumps(list(views.books(result.engine))))
    elif output is None:
        text = "\n" * (not is_first) + report(name, result)
        print(text.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding))
    sys.stdout.flush()
    for note in result.notes if output else ():
        log.info("%s: %s", name, note)
    for warning in result.warnings:
        log.warning("%s: %s", name, warning)
    for doubt in result.unknown if output else ():
        log.warning("%s: not known: %s", name, doubt)
    for (source, kind), examples in result.anomalies.items() if output else ():
        log.warning("%s: the first %s anomaly on the %s was this: %s", name, kind, source, examples[0])
    if result.failure:
        log.error("%s: %s", name, result.failure)


class _Reading:
    """Shows progress on a terminal, and makes Ctrl-C the end of every file: what has been read is then still judged."""

    def __init__(self, size: int) -> None:
        self.is_interrupted = False
        self._handler = signal.getsignal(signal.SIGINT)
        self._size = size if sys.stderr.isatty() else 0
        self._done, self._due, self._is_waiting = 0, 0.0, False

    def __enter__(self) -> "_Reading":
        self._handle(self._interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        self._handle(self._handler)
        self.clear_line()

    def of(self, given: Sequence[File]) -> list[File]:
        return [file._replace(open=partial(self._open, file)) for file in given]

    def clear_line(self) -> None:
        if self._size:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def read(self, file: io.BufferedIOBase, size: int) -> bytes:
        self._is_waiting = True
        try:
            if self.is_interrupted:
                raise RecordingError("it was interrupted")
            data = file.read1(size)
        finally:
            self._is_waiting = False
        self._done += len(data)
        if self._size and time.monotonic() >= self._due:
            self._due, share = time.monotonic() + 0.1, min(self._done / self._size, 1)
            print(f"\rReplaying {share:4.0%} of {self._size / 1e6:.1f} MB", end="", file=sys.stderr, flush=True)
        return data

    @contextmanager
    def _open(self, file: File) -> Iterator[io.BufferedIOBase]:
        with file.open() as opened:
            yield _Watched(opened, self)

    def _handle(self, handler: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)

    def _interrupt(self, *_: object) -> None:
        self.is_interrupted = True
        self._handle(self._handler)  # a second one ends it at once
        if self._is_waiting:
            raise RecordingError("it was interrupted")


class _Watched(io.BufferedIOBase):
    def __init__(self, file: io.BufferedIOBase, reading: _Reading) -> None:
        self._file, self._reading = file, reading

    def read1(self, size: int = -1, /) -> bytes:
        return self._reading.read(self._file, size)
