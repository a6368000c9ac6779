"""A node and an Indexer that are on different chains."""

import pytest

from sidecar import trust
from sidecar.events import INDEXER, Block
from tests.support.scripts import WALL
from tests.support.stage import MARKET, OTHER, Stage

BOTH = (MARKET, OTHER)


def run_with_the_indexer_ahead(stage, heights, seconds, block_age=0):
    for _ in range(seconds):
        stage.apply(Block(INDEXER, stage.height + heights, WALL + stage.now - block_age))
        stage.run(1, busy=BOTH, looks=BOTH)


def test_neither_is_the_others_witness_and_the_operator_is_told():
    stage = Stage(node_audit_rate=20)
    stage.heights_flow = False
    stage.put(95, 1, "stream store")
    stage.put(105, 1, "node")
    run_with_the_indexer_ahead(stage, 100_002, 130)
    assert (stage.found(), stage.metrics("dydx_sidecar_chains_differ")) == ([], 1)
    assert trust.reasons(stage.feed, stage.feed.markets[MARKET]) == []
    assert "different chains" in stage.feed._notices()[0]
    assert not stage.metrics.matching("dydx_book_divergence_ratio")


@pytest.mark.parametrize(("heights", "block_age"), [(99_990, 0), (200_000, 61)])
def test_it_takes_two_recent_blocks_that_are_far_apart(heights, block_age):
    stage = Stage()
    stage.heights_flow = False
    run_with_the_indexer_ahead(stage, heights, 3, block_age)
    assert (stage.metrics("dydx_sidecar_chains_differ"), stage.feed._notices()) == (0, [])
