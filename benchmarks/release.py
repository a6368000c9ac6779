"""This code beside a release's, on the same input. Every target is a ratio, so none depends on the machine."""

import asyncio
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from benchmarks import engine, live
from benchmarks.figure import Figure

_ROUNDS = 40
# Run in each checkout, so it may use only what every release has. It times one round for each line that it is sent.
_TIMER = """
import gc, pickle, sys, time
from sidecar.engine import Engine
from sidecar.events import NODE, Message, Rules, Tick
messages = pickle.load(open(sys.argv[1], "rb"))
gc.freeze()
for line in sys.stdin:
    gc.collect()
    engine, began = Engine(Rules(), [NODE]), time.process_time()
    for at, message in enumerate(messages):
        if at % 2 == 0:
            engine.apply(at / 20, Tick(at / 20))
        engine.apply(at / 20, Message(NODE, 0, message))
    print(time.process_time() - began, flush=True)
"""


def against(commit: str, recording: Path | None) -> Iterator[Figure]:
    with live.checked_out(commit) as code:
        ours, theirs = _engine_seconds(engine.node_messages(recording), Path(__file__).parent.parent, code)
        yield Figure(f"The engine's time for the node's messages, against {commit}", ours / theirs, "x")
        yield from asyncio.run(live.against(code))


def _engine_seconds(messages: list[bytes], *checkouts: Path) -> list[float]:
    """The least of several rounds, taken in turn."""
    with tempfile.NamedTemporaryFile() as file, ExitStack() as stack:
        pickle.dump(messages, file)
        file.flush()
        command, pipe = [sys.executable, "-c", _TIMER, file.name], subprocess.PIPE
        timers = [
            stack.enter_context(subprocess.Popen(command, 0, stdin=pipe, stdout=pipe, cwd=each)) for each in checkouts
        ]
        return list(map(min, zip(*([_round(timer) for timer in timers] for _ in range(_ROUNDS)), strict=True)))


def _round(timer: "subprocess.Popen[bytes]") -> float:
    assert timer.stdin is not None and timer.stdout is not None
    timer.stdin.write(b"\n")
    return float(timer.stdout.readline())
