"""python -m benchmarks [RECORDING] [--baseline FILE] [--only NAME ...] [--against COMMIT]"""

import argparse
import asyncio
import os
import platform
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

os.environ.setdefault("GRPC_VERBOSITY", "NONE")

from benchmarks import detection, engine, live, release, snapshots, soak, trust
from benchmarks.figure import Figure
from tools._last_release import LAST_RELEASE


def main() -> int:
    suites: dict[str, Callable[[], Iterable[Figure]]] = {
        "soak": soak.soak,  # first, while this process's memory is still its own
        "throughput": lambda: engine.throughput(arguments.recording, arguments.baseline),
        "scaling": engine.scaling,
        "maker": lambda: asyncio.run(live.market_maker()),
        "indexer": lambda: asyncio.run(live.unbatched_indexer()),
        "full": lambda: asyncio.run(live.every_market()),
        "release": lambda: release.against(arguments.against, arguments.recording),
        "audits": lambda: asyncio.run(live.audits()),
        "snapshot": snapshots.compared_in_place,
        "repeated": lambda: (
            asyncio.run(snapshots.repeated(100_000, 240)) + asyncio.run(snapshots.repeated(300_000, 512))
        ),
        "hostile": lambda: asyncio.run(snapshots.hostile()),
        "trust": lambda: trust.trusted_while_wrong(arguments.recording),
        "scorecard": detection.scorecard,
        "scorecard-300": detection.every_market,
        "full-pass": detection.full_pass,
        "healthy-hour": detection.healthy_hour,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("recording", nargs="?", type=Path, help="a node recording; simulated data if left out")
    parser.add_argument("--baseline", type=Path, help="a Python file whose keep_books(messages) is timed beside us")
    parser.add_argument("--only", nargs="+", choices=suites, default=list(suites))
    parser.add_argument("--against", default=LAST_RELEASE, metavar="COMMIT", help="the release to compare with")
    arguments = parser.parse_args()
    for path in filter(None, (arguments.recording, arguments.baseline)):
        if not path.is_file():
            parser.error(f"no such file: {path}")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    missed = 0
    for name in arguments.only:
        for figure in suites[name]():
            print(figure, flush=True)
            missed += not figure.met
    return 1 if missed else 0


sys.exit(main())
