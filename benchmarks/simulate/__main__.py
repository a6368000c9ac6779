"""python -m benchmarks.simulate SEEDS [--breaks], where SEEDS is such as 7 or 1-200 or 3,10-20"""

import argparse
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.figure import Figure
from benchmarks.simulate.breaks import BREAKS, COMPLAINTS
from benchmarks.simulate.conditions import SECONDS, draw
from benchmarks.simulate.findings import TRACELESS
from benchmarks.simulate.run import run, run_drawn
from benchmarks.simulate.trusted import ALONE, TARGETS, Figures
from sidecar.events import NODE

_SEEDS_FOR_A_SHARE = 100  # With fewer, one seed can decide a share, so it is held to no target.


def seeds(text: str) -> list[int]:
    ranges = (part.partition("-") for part in text.split(","))
    found = [seed for first, _, last in ranges for seed in range(int(first), int(last or first) + 1)]
    if not found:
        raise ValueError(text)
    return found


def main() -> int:
    parser = argparse.ArgumentParser(prog="make simulate", description=__doc__)
    parser.add_argument("seeds", type=seeds)
    parser.add_argument("--breaks", action="store_true", help="break the engine in seven ways, and see each noticed")
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        return (_try_breaks if arguments.breaks else _simulate)(pool, arguments.seeds)


def _simulate(pool: ProcessPoolExecutor, chosen: list[int]) -> int:
    failed, findings, tally, totals = [], Counter[str](), Counter[str](), defaultdict[str, Figures](Figures)
    for outcome in pool.map(run, chosen):
        findings += outcome.findings
        tally += outcome.tally
        for set_up, figures in outcome.figures.items():
            totals[set_up].add(figures)
        if outcome.failures:
            failed.append(outcome.drawn.seed)
            print(outcome, end="\n\n", flush=True)
    print("Incidents:", ", ".join(f"{count:,} {kind}" for kind, count in sorted(findings.items())) or "none")
    print(f"Of these, {tally[TRACELESS]:,} are {TRACELESS}.\n\nFaults, by what became of them:")
    for what, count in tally.most_common():
        if what.startswith("fault: "):
            print(f"{count:8,}  {what.removeprefix('fault: ')}")
    has_targets = len(chosen) >= _SEEDS_FOR_A_SHARE
    shown = [each for set_up, figures in sorted(totals.items()) for each in _figures(set_up, figures, has_targets)]
    print("", *shown, sep="\n")
    print(f"\n{len(chosen) - len(failed)} of {len(chosen)} seeds of {SECONDS:g} simulated seconds passed.")
    if failed:
        print(f"Failed: {','.join(map(str, failed))}")
    return 1 if failed or not all(each.met for each in shown) else 0


def _figures(set_up: str, figures: Figures, has_targets: bool) -> Iterator[Figure]:
    targets = TARGETS if has_targets else {}
    yield Figure(f"{set_up[0].upper()}{set_up[1:]}: longest stretch trusted while wrong", figures.longest, "s")
    if set_up != ALONE:
        witnessed = "the loss left a trace in the stream" if set_up == NODE else "the node's book was right and live"
        yield Figure(f"  where {witnessed}", figures.longest_witnessed, "s")
    yield Figure("  other stretches that were past the target", figures.long_and_unwitnessed, "")
    yield Figure("  share of trusted time that is wrong", figures.percent("wrong"), "%", targets.get((set_up, "wrong")))
    if figures.seconds["healthy"]:
        yield Figure(
            "  healthy time trusted", figures.percent("healthy"), "%", at_least=targets.get((set_up, "healthy"))
        )


def _try_breaks(pool: ProcessPoolExecutor, chosen: list[int]) -> int:
    noticed = list(pool.map(partial(_first_to_notice, chosen), BREAKS))
    for name, words in zip(BREAKS, noticed, strict=True):
        print(f"If {name}: {words or 'NOT NOTICED'}")
    return 0 if all(noticed) else 1


def _first_to_notice(chosen: list[int], name: str) -> str | None:
    """A seed notices a break if the check for it fails with it, and the seed passes without."""
    for seed in chosen:
        with BREAKS[name]():
            failures = run_drawn(draw(seed), until_a_failure=True).failures
        if failures and COMPLAINTS[name] in failures[0] and not run(seed).failures:
            return f"seed {seed}, {failures[0][:160]}"
    return None


if __name__ == "__main__":
    sys.exit(main())
