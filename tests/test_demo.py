"""The demo keeps its word."""

import os
import re

from benchmarks.wired import Wired
from sidecar import demo
from tests.support.readings import metrics

ROUNDS = int(os.environ.get("DEMO_ROUNDS", "4"))
SOON = 60  # seconds


def promises(line):
    """Each series that an announcement names, with the source and market that it is about."""
    source, market = re.search(r"Injecting, (\w+) ?([\w-]*):", line).groups()
    for name, labels in re.findall(r"(dydx_\w+)(?:\{(.*?)\})?", line):
        for each in ("node", "indexer") if source == "both" else [source.lower()]:
            yield name, {"source": each, "market": market} | dict(re.findall(r'(\w+)="(\w+)"', labels))


def test_everything_that_it_announces_shows_in_every_round():
    network, said, awaited, count = demo.network(), [], [], 0
    wired = Wired(network, phantom_after=15)
    demo.schedule_faults(network, said.append)

    def reading(name, labels):
        return sum(s.value for s in now.matching(name) if all(s.labels.get(k, v) == v for k, v in labels.items()))

    now = metrics(wired.engine)
    while wired.now < ROUNDS * demo.ROUND_SECONDS - 1:
        wired.advance(1)
        for line in said:
            awaited += [(wired.now, *each, reading(*each)) for each in promises(line)]
            count += 1
        said.clear()
        now = metrics(wired.engine)
        awaited = [each for each in awaited if reading(*each[1:3]) <= each[3]]
        assert [each for each in awaited if wired.now - each[0] > SOON] == []
    assert (awaited, count) == ([], 16 * ROUNDS)
