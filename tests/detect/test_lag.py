"""Streams that deliver, and are late."""

import pytest

from tests.support.rig import network


def lag(r):
    return r.metrics("dydx_stream_lag_blocks")


async def test_a_node_stream_600_blocks_behind_is_one_incident_and_no_resubscription(rig):
    net = network(actions=1)
    net.block_steps = 2
    r = await rig(net=net)
    await r.synced()
    r.faults.lag_node(60, None)
    await r.advance(70)
    assert lag(r) == pytest.approx(600, abs=12)
    assert r.metrics("dydx_stream_source_block_height") - r.metrics("dydx_stream_block_height") >= 588
    assert [(each.kind, each.open) for each in r.incidents()] == [("lag", True)]
    assert (await r.json("/api/status"))["sources"][0]["state"] == "lagging"
    r.node.delay = 0
    await r.advance(1)
    await r.assert_books_are_true()
    assert (lag(r), r.incidents()[0].ended, r.node.subscribed, r.metrics.alarms()) == (0, "caught_up", 1, {})


@pytest.mark.parametrize("behind", [0, 8])
async def test_a_pause_in_a_stream_that_its_node_has_outrun_evicts_nothing(rig, behind):
    net = network(actions=1)
    net.block_steps = 1  # catching up: 22 s of block time in a second
    r = await rig(net=net)
    await r.synced()
    r.faults.lag_node(behind, None)
    pair = net.pair("BTC-USD")
    for seconds in range(10, 400, 10):
        net.exchange.submit(net.traders.new_order(pair, True, pair.fair - 99 * pair.tick, 1, seconds=seconds))
    await r.advance(10)
    r.node.delay += 6
    await r.advance(8)
    assert r.metrics.alarms() == {}


async def test_a_few_seconds_of_delay_and_quiet_markets_are_no_lag(rig):
    net = network()
    net.node.oracle_prices, net.node.delay, net.indexer.delay = False, 5, 5
    r = await rig("both", net)
    await r.advance(20)
    assert 3 <= r.metrics("dydx_stream_lag_blocks", source="node") <= 6
    net.actions = 0
    await r.advance(90)
    assert (r.metrics("dydx_stream_lag_blocks", source="node"), r.incidents("lag")) == (0, [])


@pytest.mark.parametrize(("markets", "rest"), [(40, False), (2, True)], ids=["by another connection", "by REST"])
async def test_a_lagging_indexer_connection_is_exported_and_made_again(rig, markets, rest):
    net = network(markets, standing=6)
    net.indexer.rest = rest
    r = await rig("indexer", net)
    await r.synced()
    r.faults.lag_indexer_connection("BTC-USD", 120, None)
    await r.until(lambda: r.incidents("lag"), within=60)
    assert 20 < lag(r) < 45 and r.incidents()[0].evidence["connection"] == 0
    assert r.metrics("dydx_stream_source_block_height") >= net.exchange.height - 6
    await r.until(lambda: not r.incidents()[0].open)
    await r.synced()
    await r.assert_books_are_true()
    assert (r.reconnects, lag(r) <= 1) == ({"lag": 1}, True)
    assert r.indexer.subscribes.get("SIM39-USD", 1) == 1


async def test_the_exported_height_and_delay_are_those_of_the_slowest_connection(rig):
    r = await rig("indexer", network(40, standing=6))
    await r.synced()
    r.faults.lag_indexer_connection("BTC-USD", 15, None)
    await r.advance(25)
    assert r.network.exchange.height - r.metrics("dydx_stream_block_height") == pytest.approx(14, abs=1)
    assert r.metrics("dydx_stream_delay_seconds") == pytest.approx(15.3, abs=0.3)
    assert (r.incidents(), r.reconnects) == ([], {})


async def test_when_every_server_lags_it_is_one_incident_and_reconnects_grow_rare(rig):
    net = network(1, actions=1)
    r = await rig("indexer", net, stall_after="2s", lag_blocks=1)
    net.block_steps = 4
    net.indexer.delay = 1.5
    await r.advance(100)
    assert [(each.kind, each.open) for each in r.incidents()] == [("lag", True)]
    assert 3 <= r.reconnects["lag"] <= 5


async def test_an_indexer_height_that_is_stuck_while_books_flow_is_no_fault_of_theirs(rig):
    r = await rig("both")
    await r.synced()
    r.indexer.heights = False
    await r.advance(50)
    await r.assert_books_are_true()
    assert (r.incidents(), r.reconnects) == ([], {})
