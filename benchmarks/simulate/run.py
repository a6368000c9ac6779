"""One seed, from its conditions to what went wrong."""

import traceback
from collections import Counter
from typing import NamedTuple

from benchmarks.simulate import growth
from benchmarks.simulate.conditions import SECONDS, Conditions, draw
from benchmarks.simulate.findings import FindingsAreTrue
from benchmarks.simulate.replays import Replays
from benchmarks.simulate.reports import FaultsAreReported
from benchmarks.simulate.trusted import Figures, TrustedWhileWrong
from benchmarks.simulate.truth import Truth
from benchmarks.simulate.turns import Turns
from benchmarks.simulate.world import World

_SHOWN = 3


class Outcome(NamedTuple):
    drawn: Conditions
    failures: list[str]
    findings: Counter[str]
    tally: Counter[str]  # what the checks have counted
    figures: dict[str, Figures]  # by source and set-up

    def __str__(self) -> str:
        seed, more = self.drawn.seed, len(self.failures) - _SHOWN
        failures = [f"  FAILED {each}" for each in self.failures[:_SHOWN]] + [f"  and {more} more"] * (more > 0)
        return "\n".join([f"Seed {seed}. Repeat it with: make simulate SEEDS={seed}", str(self.drawn), *failures])


def run(seed: int) -> Outcome:
    return run_drawn(draw(seed))


def run_drawn(drawn: Conditions, seconds: float = SECONDS, *, until_a_failure: bool = False) -> Outcome:
    world, failures, tally = World(drawn), list[str](), Counter[str]()
    engine = world.wired.engine

    def fail(what: str) -> None:
        failures.append(f"at {world.wired.now:g} s, {what}")

    truth, replays, sizes = Truth(world), Replays(world, seconds), growth.Growth(engine)
    FindingsAreTrue(world, truth, fail, tally)
    reports, trusted = FaultsAreReported(world, truth, fail, tally), TrustedWhileWrong(world, truth, fail)
    each_second = [reports.look, trusted.look, Turns(world, fail).look]
    try:
        for second in range(1, int(seconds) + 1):
            for _ in range(4):
                world.wired.advance(0.25)
                truth.look()
            for check in each_second:
                check()
            if second % growth.EVERY == 0:
                sizes.look()
            if failures and until_a_failure:
                break
        else:
            reports.finish()
            failures += [*replays.problems(), *sizes.problems(), *trusted.problems()]
    except Exception:
        fail(traceback.format_exc())
    found = Counter(f"{each.source} {each.reason or each.kind}" for each in engine.incidents.newest_first())
    return Outcome(drawn, failures, found, tally, trusted.figures)
