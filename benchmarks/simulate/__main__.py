"""python -m benchmarks.simulate SEEDS, such as 7 or 1-200 or 3,10-20"""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from benchmarks.simulate.conditions import SECONDS
from benchmarks.simulate.run import run


def seeds(text: str) -> list[int]:
    ranges = (part.partition("-") for part in text.split(","))
    found = [seed for first, _, last in ranges for seed in range(int(first), int(last or first) + 1)]
    if not found:
        raise ValueError(text)
    return found


def main() -> int:
    parser = argparse.ArgumentParser(prog="make simulate", description=__doc__)
    parser.add_argument("seeds", type=seeds)
    chosen, failed, findings = parser.parse_args().seeds, [], Counter[str]()
    with ProcessPoolExecutor() as pool:
        for outcome in pool.map(run, chosen):
            findings += outcome.findings
            if outcome.failures:
                failed.append(outcome.drawn.seed)
                print(outcome, end="\n\n", flush=True)
    print("Incidents:", ", ".join(f"{count:,} {kind}" for kind, count in sorted(findings.items())) or "none")
    print(f"{len(chosen) - len(failed)} of {len(chosen)} seeds of {SECONDS:g} simulated seconds passed.")
    if failed:
        print(f"Failed: {','.join(map(str, failed))}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
