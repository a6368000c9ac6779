"""Connections that are open and say too little: frozen books, no updates at all, and no heartbeat."""

import pytest

from tests.support.rig import network
from tests.support.stage import Stage


@pytest.mark.parametrize(
    ("sources", "markets", "proof"),
    [("both", 2, "the node shows that BTC-USD has moved"), ("indexer", 12, "12 books that were busy stopped together")],
)
async def test_books_that_freeze_while_heights_go_on_are_one_stall_until_a_book_moves(rig, sources, markets, proof):
    net = network(markets, actions=markets, standing=6)
    net.indexer.rest = False
    r = await rig(sources, net)
    await r.advance(15)
    r.faults.freeze_indexer(80)
    assert await r.until(lambda: r.stalls, within=32) == pytest.approx(30, abs=0.5)
    await r.advance(45)
    assert (r.stalls, r.metrics("dydx_stream_stalled"), r.reconnects) == ({"frozen": 1}, 1, {"frozen": 1})
    assert (await r.json("/api/status"))["sources"][-1]["state"] == "frozen"
    await r.advance(10)
    await r.assert_books_are_true()
    (incident,) = r.incidents()
    assert proof in incident.summary and (incident.ended, r.metrics("dydx_stream_stalled")) == ("delivered", 0)


async def test_a_cross_that_a_freeze_leaves_behind_is_no_missing_removal(rig):
    r = await rig("indexer", network(12, actions=12, standing=6))
    await r.advance(15)
    r.faults.stick_indexer_level("BTC-USD", 1)
    r.faults.freeze_indexer(100)
    await r.advance(35)
    assert (r.stalls, r.metrics("dydx_book_missing_removals_total")) == ({"frozen": 1}, 0)


async def test_quiet_books_are_not_frozen_though_the_node_is_first_with_each_change(rig):
    net = network(12, actions=0, standing=6)
    net.indexer.delay = 5
    r = await rig("both", net)
    pair = net.pair("BTC-USD")
    for _ in range(2):
        await r.advance(40)
        net.exchange.submit(net.traders.new_order(pair, True, pair.best(True) + pair.tick, 1))
    await r.advance(15)
    assert (r.incidents(), r.reconnects) == ([], {})


async def test_a_long_halt_does_not_leave_busy_books_looking_frozen(rig):
    r = await rig("indexer", network(12, actions=12, standing=6))
    await r.advance(15)
    r.faults.halt_chain(45)
    await r.advance(55)
    assert (r.stalls, r.reconnects) == ({"chain_halted": 1}, {})


async def test_greetings_and_snapshots_do_not_end_a_stall(rig):
    r = await rig("indexer")
    await r.synced()
    r.indexer.forwarding = False
    await r.until(lambda: r.stalls)
    for _ in range(40):
        await r.advance(1)
        assert r.metrics("dydx_stream_stalled") == 1
    assert (r.stalls, r.reconnects["stall"] >= 3) == ({"silent": 1}, True)
    r.indexer.forwarding = True
    await r.until(lambda: not r.engine.indexer.stalled)


def test_nor_does_a_snapshot_put_one_off():
    stage = Stage(node=False)
    stage.run(5)
    stage.heights_flow = False
    stage.run(6)
    stage.resubscribed()
    stage.run(5)
    assert stage.found() == [("silent", None)]


async def test_quiet_books_without_any_height_are_no_stall(rig):
    net = network(actions=0)
    net.indexer.heights = False
    r = await rig("indexer", net)
    await r.advance(100)
    assert (r.incidents(), r.reconnects, r.metrics("dydx_book_synced")) == ([], {}, 2)
    net.indexer.heights = True
    await r.until(lambda: r.engine.indexer.heartbeats, within=62)


async def test_without_any_height_a_witness_still_shows_a_silent_connection(rig):
    net = network()
    net.indexer.heights = False
    r = await rig("both", net)
    await r.advance(5)
    net.indexer.forwarding = False
    await r.advance(32)
    assert (r.stalls, r.reconnects) == ({"silent": 1}, {"stall": 1})
