"""Fills that look like faults, and faults that look like fills, over a real stream."""

import pytest

from tests.support.rig import network


@pytest.mark.parametrize("layout", "BCD")
async def test_a_block_that_fills_the_larger_of_a_shrunk_order_is_no_overfill(rig, layout):
    r = await rig(net=network(layout=layout))
    await r.synced()
    pair = r.network.pair("BTC-USD")
    order = r.network.traders.new_order(pair, True, pair.fair - 99 * pair.tick, 10, blocks=9)
    r.network.exchange.submit(order)
    r.network.exchange.fill_shrunk(order)
    await r.advance(5)
    await r.assert_books_are_true()
    assert r.metrics.alarms() == {}
