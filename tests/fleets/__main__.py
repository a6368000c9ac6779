"""Puts seeded fleets through the alert rules and the routing. SEEDS is such as 7, 1-200 or 3,10-20."""

import argparse
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.simulate.__main__ import seeds
from tests.fleets.check import alerts_of, check
from tests.fleets.draw import draw
from tests.support.process import ROOT
from tools.install import find


def main():
    parser = argparse.ArgumentParser(prog="make fleets", description=__doc__)
    parser.add_argument("seeds", type=seeds)
    parser.add_argument("--rules-of", metavar="COMMIT", help="check the rules and routing of this commit instead")
    arguments, failed, counts, broken = parser.parse_args(), [], Counter(), Counter()
    with tempfile.TemporaryDirectory() as directory, ProcessPoolExecutor() as pool:
        alerts = alerts_of(arguments.rules_of, Path(directory)) if arguments.rules_of else ROOT / "alerts"
        fleets = map(draw, arguments.seeds)
        for outcome in pool.map(partial(check, promtool=find("promtool"), alerts=alerts), fleets):
            counts += outcome.counts + Counter(pages=len(outcome.pages))
            broken.update({promise for promise, _ in outcome.failures})
            if outcome.failures:
                failed.append(outcome.fleet.seed)
                print(outcome, end="\n\n", flush=True)
    for what, count in counts.items():
        print(f"{count:6,} {what}")
    print(f"{len(arguments.seeds) - len(failed)} of {len(arguments.seeds)} seeds passed.")
    if failed:
        print(f"Failed: {','.join(map(str, failed))}")
        print(", ".join(f"{count} with {promise}" for promise, count in broken.most_common()))
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
