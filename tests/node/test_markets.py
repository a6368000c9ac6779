"""Which markets and oracle prices are subscribed to, and what listings and settlements cost the node."""

import pytest

from sidecar.check import check
from sidecar.config.load import load
from sidecar.sim.exchange import Pair
from sidecar.sim.network import Network, pairs
from tests.support.process import in_real_time
from tests.support.rig import network

BOTH = {"node": 1, "indexer": 1}


async def test_one_thin_market_has_every_live_oracle_for_a_heartbeat_and_each_drop_is_seen(rig):
    net = network(200, actions=0, standing=2)
    for pair in net.exchange.pairs.values():
        pair.volatility, pair.drift = 0.0001, (pair.id % 19 - 9) / 10_000
    net.exchange.settle(net.pair("ETH-USD"))
    r = await rig(net=net, markets="SIM150-USD")
    await r.advance(120)
    assert (r.stalls, r.node.subscribed, len(r.node.last_subscription.oracles)) == ({}, 1, 199)
    for drops in (1, 2):
        r.faults.drop_subscription()
        await r.until(lambda: r.stalls == {"silent": drops}, within=11)  # noqa: B023
        await r.until(lambda: not r.engine.node.stalled)
        await r.advance(3)


@pytest.mark.parametrize("at_start", [False, True])
async def test_the_last_market_being_settled_is_a_warning_and_no_stall(rig, caplog, at_start):
    net = network()
    net.node.oracle_prices = False
    if at_start:
        net.exchange.settle(net.pair("ETH-USD"))
    r = await rig("both", net, markets="ETH-USD", market_refresh="5s")
    await r.advance(3)
    net.exchange.settle(net.pair("ETH-USD"))
    await r.advance(70)
    assert (r.metrics("dydx_stream_stalled"), r.metrics.by("dydx_stream_idle", "source")) == (0, BOTH)
    assert (r.stalls, r.reconnects, r.node.subscribed) == ({}, {}, 0 if at_start else 1)
    assert {each.levelname for each in caplog.records if "is settled" in each.message} == {"WARNING"}


async def test_a_listing_takes_no_subscription_and_its_orders_are_kept_until_it_is_named(rig, tmp_path):
    r = await rig(market_refresh="10s", data_dir=tmp_path)
    await r.synced()
    r.network.list_market(Pair(2, "NEW-USD", 10**9))
    await r.advance(5)
    assert set(r.metrics.by("dydx_book_synced", "market")) == {"BTC-USD", "ETH-USD"}
    await r.until(lambda: "NEW-USD" in r.engine.node.markets)
    await r.assert_books_are_true()
    assert (r.node.subscribed, r.reconnects, r.metrics.alarms()) == (1, {}, {})


async def test_a_cross_in_a_market_that_has_no_name_yet_is_counted_once_it_has(rig):
    r = await rig(market_refresh="5s")
    await r.synced()
    r.network.list_market(Pair(2, "NEW-USD", 10**9))
    r.faults.cross_node("NEW-USD", None)
    await r.until(lambda: "NEW-USD" in r.engine.node.markets)
    assert r.metrics.by("dydx_book_crossed", "market") == {"NEW-USD": 1}


async def test_a_live_pair_beats_a_settled_one_of_the_same_ticker(rig):
    net = network(3)
    net.exchange.settle(net.pair("ETH-USD"))
    net.pair("LINK-USD").ticker = "ETH-USD"
    r = await rig(net=net, markets="ETH-USD")
    await r.synced()
    assert list(r.node.last_subscription.pairs) == [2]


@pytest.mark.parametrize(("layout", "empty", "probed"), [("D", True, [4]), ("C", False, [4]), ("C", True, [0])])
async def test_check_probes_one_pair_and_no_prices(capsys, layout, empty, probed):
    net = Network(pairs(5), layout=layout, actions=0)
    net.block_steps = 2
    for order in [order for order in net.exchange.resting.values() if order.pair == 4 and empty]:
        net.exchange.cancel(order)
    async with in_real_time(net):
        assert await check(load({"node": net.node_address, "stall_after": "2s"}, {}), offline=False) == 0
    assert (list(net.node.last_subscription.pairs), net.node.last_subscription.oracles) == (probed, set())
    assert "5 markets to watch" in capsys.readouterr().out
