"""What each command does."""

import argparse
import asyncio
import gc
import json
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from dataclasses import replace
from io import BufferedIOBase
from pathlib import Path
from typing import Any

from sidecar.app import App
from sidecar.check import check
from sidecar.config.settings import Settings
from sidecar.export import exposition, views
from sidecar.export.metrics import EngineCollector
from sidecar.export.server import ListenError
from sidecar.logs import log
from sidecar.recording.format import RecordingError
from sidecar.recording.record import Recorder
from sidecar.recording.replay import replay
from sidecar.recording.report import report
from sidecar.retry import first_to_end

_EXIT_WITHIN = 1.7


def execute(arguments: argparse.Namespace, settings: Settings) -> int:
    # Books are many small long-lived objects; by default the collector would walk them all again and again.
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)
    try:
        match arguments.command:
            case "check":
                return asyncio.run(check(settings, offline=arguments.offline))
            case "replay":
                return _replay(arguments.file, arguments.output, settings)
            case "record":
                return _record(arguments.file, arguments.force, arguments.duration, settings)
            case "demo":
                from sidecar.demo import demo  # the simulator is no part of a real run

                return _until_signalled(demo(settings), arguments.duration)
            case _:
                return _until_signalled(App(settings).run(), hurry=True)
    except (ListenError, RecordingError) as error:
        log.error("%s", error)
        return 1


def _until_signalled(work: Coroutine[Any, Any, None], duration: float | None = None, *, hurry: bool = False) -> int:
    async def stopped(stop: asyncio.Event) -> None:
        await stop.wait()
        if hurry:  # a name lookup or a disk that hangs cannot be cancelled, and would be waited for
            deadline = threading.Timer(_EXIT_WITHIN, os._exit, [0])
            deadline.daemon = True
            deadline.start()

    async def wait() -> None:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)
        if duration is not None:
            loop.call_later(duration, stop.set)
        await first_to_end(work, stopped(stop))

    try:
        asyncio.run(wait())
    except (ListenError, RecordingError):
        raise
    except Exception:
        log.exception("an internal task failed; exiting rather than serve frozen metrics")
        return 1
    return 0


def _record(path: Path, overwrite: bool, duration: float | None, settings: Settings) -> int:
    app = App(replace(settings, data_dir=None))  # a sidecar with the same configuration may be running beside us
    recorder = Recorder(path, app.engine, overwrite=overwrite)
    app.driver.taps.append(recorder)
    try:
        code = _until_signalled(app.watch(), duration)
    finally:
        recorder.close()
    messages = sum(feed.messages for feed in app.engine.feeds.values())
    print(f"Saved {messages:,} messages in {path}. See them with: book-sidecar replay {path}")
    silent = [feed.name for feed in app.engine.feeds.values() if not feed.messages]
    if silent:
        log.error("nothing came from the %s; book-sidecar check says why", " or the ".join(silent))
    return 1 if silent else code


def _replay(name: str, output: str | None, settings: Settings) -> int:
    try:
        with open(0 if name == "-" else name, "rb") as file, _progress(file) as progress:
            result = replay(file, settings, progress)
    except (OSError, RecordingError) as error:
        raise RecordingError(f"cannot replay {name}: {getattr(error, 'strerror', None) or error}") from error
    engine = result.engine
    if output == "metrics":
        sys.stdout.buffer.write(exposition.render(EngineCollector(engine).collect()))
    elif output == "books":
        print(json.dumps(list(views.books(engine))))
    elif output == "incidents":
        print(json.dumps([incident.to_json() for incident in engine.incidents.newest_first()]))
    else:
        print(report(name, result).encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding))
    sys.stdout.flush()
    for note in result.notes if output else ():
        log.info("%s: %s", name, note)
    for warning in result.warnings:
        log.warning("%s: %s", name, warning)
    for (source, kind), examples in result.anomalies.items() if output else ():
        log.warning("%s: %s anomaly (%s): %s", name, source, kind, examples[0])
    if result.failure:
        raise RecordingError(f"{name}: {result.failure}")
    return 0


@contextmanager
def _progress(file: BufferedIOBase) -> Iterator[Callable[[], None]]:
    """A line on the terminal that says how far into the file we are."""
    size = os.fstat(file.fileno()).st_size if file.seekable() else 0
    if not (size and sys.stderr.isatty()):
        yield lambda: None
        return
    due = 0.0

    def show() -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + 0.1
            print(f"\rReplaying {file.tell() / size:4.0%} of {size / 1e6:.1f} MB", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)
