"""What each command does."""

import argparse
import asyncio
import os
import signal
import threading
from collections.abc import Coroutine
from dataclasses import replace
from pathlib import Path
from typing import Any

from sidecar import memory
from sidecar.app import App
from sidecar.check import check
from sidecar.config.settings import Settings
from sidecar.export.server import ListenError
from sidecar.logs import log
from sidecar.recording.format import RecordingError
from sidecar.recording.record import Recorder
from sidecar.released.commands import with_replay_defaults
from sidecar.retry import first_to_end

_EXIT_WITHIN = 1.7
_AFTER_SIGHUP = (
    "received SIGHUP, and carrying on. A change of settings needs a restart. "
    "The web configuration, the token file and the CA files are read again without one."
)


def execute(arguments: argparse.Namespace, settings: Settings) -> int:
    if arguments.command == "replay":
        from sidecar import replaying  # a live run has no use for its readers

        return replaying.run(with_replay_defaults(arguments), settings)
    memory.collect_rarely()
    try:
        match arguments.command:
            case "check":
                return asyncio.run(check(settings, offline=arguments.offline))
            case "record":
                return _record(arguments.file, arguments.force, arguments.duration, settings)
            case "demo":
                from sidecar.demo import demo  # the simulator is no part of a real run

                on_loopback = replace(settings, indexer_rest=None, indexer_proxy=None)  # variables may have set them
                return _until_signalled(demo(on_loopback), arguments.duration, serves=True)
            case _:
                return _until_signalled(App(settings).run(), hurry=True, serves=True)
    except (ListenError, RecordingError) as error:
        log.error("%s", error)
        return 1


def _until_signalled(
    work: Coroutine[Any, Any, None], duration: float | None = None, *, hurry: bool = False, serves: bool = False
) -> int:
    """Do the work until SIGTERM, Ctrl-C or the end of `duration`, and return the exit code.

    With `hurry`, the process exits soon after the signal whatever is still running. One that `serves` outlives SIGHUP.
    """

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
        if serves:
            loop.add_signal_handler(signal.SIGHUP, log.info, _AFTER_SIGHUP)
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
