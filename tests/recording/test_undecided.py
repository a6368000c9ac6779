"""What the report says of doubts that the end of a recording left open."""

import pytest

from sidecar.recording.undecided import undecided
from tests.support.stage import MARKET, OTHER, Stage


@pytest.mark.parametrize(
    ("differing", "said"),
    [
        ({MARKET: [80]}, "1 level, the oldest being BTC-USD bid 80 x 5"),
        ({MARKET: [80, 120, 130], OTHER: [80, 120]}, "5 levels, the oldest being BTC-USD bid 80 x 5"),
    ],
)
def test_levels_that_rest_differs_on_get_one_line_with_a_count(differing, said):
    stage = Stage(node=False)
    for name, prices in differing.items():
        for price in prices:
            stage.put(price, 6, to="store", name=name)
    for _ in range(2):
        stage.run(2)
        for name in differing:
            stage.look(name)
    [line] = undecided(stage.engine)
    assert line.startswith(f"undecided at the end: indexer: REST disagrees with {said}")
