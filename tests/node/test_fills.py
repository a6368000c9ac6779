"""Fills that look like faults, and faults that look like fills, over a real stream."""

import pytest

from sidecar.sim import encode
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


@pytest.mark.parametrize("layout", "BCD")
async def test_a_filled_long_term_order_stays_filled_when_the_chain_resets_its_total(rig, layout):
    r = await rig(net=network(layout=layout))
    await r.synced()
    r.faults.lose_stateful_fill("BTC-USD")
    await r.advance(1.5)
    await r.assert_books_are_true()
    await r.advance(4)
    assert [(each.reason, each.evidence["price"]) for each in r.incidents()] == [("filled", r.faults.injected[0].price)]


async def test_a_long_term_order_whose_match_the_block_left_out_comes_back(rig):
    r = await rig(net=network(actions=0))
    await r.synced()
    exchange, pair = r.network.exchange, r.network.pair("BTC-USD")
    order = next(iter(pair.levels[True][pair.best(True)].values()))
    exchange.emit("book", pair.id, encode.total_filled(order.id, order.quantums))
    exchange.unfill(order)
    await r.advance(6)
    await r.assert_books_are_true()
    assert r.metrics.alarms() == {}
