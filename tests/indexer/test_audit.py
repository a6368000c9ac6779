"""REST as a witness for the Indexer's stream, and the node as a witness for its store."""

from itertools import pairwise

import pytest

from sidecar.check import check
from sidecar.config.load import load
from sidecar.sim.network import Network, pairs
from tests.support.process import in_real_time
from tests.support.rig import network


def books_asked(r):
    return [(at, path.rpartition("/")[2]) for at, path in r.indexer.rest_requests if "orderbooks" in path]


@pytest.mark.parametrize("sources", ["indexer", "both"])
async def test_a_removal_that_our_stream_lost_is_evicted_and_blamed_on_the_stream(rig, sources):
    r = await rig(sources, network(3))
    await r.synced()
    price = r.faults.lose_cancellation("BTC-USD", "stream", after=1)
    await r.until(r.incidents, within=35)
    await r.assert_books_are_true()
    (incident,) = r.incidents()
    assert (incident.reason, incident.evidence["level"]["price"]) == ("audit", price)
    assert (incident.evidence["since_snapshot"], incident.evidence["fault"]) == (False, "stream")
    assert r.metrics("dydx_book_audits_total", source="indexer", result="differed") == 1
    asked = books_asked(r)
    assert all(later - earlier >= 2 - 1e-6 for (earlier, _), (later, _) in pairwise(asked))
    assert all(later - earlier >= 10 for earlier, later in pairwise(at for at, name in asked if name == "BTC-USD"))


@pytest.mark.parametrize(("rest", "blame"), [(True, "the venue and not"), (False, "either the venue or")])
async def test_a_removal_that_the_store_lost_is_a_phantom_that_stands_until_it_goes(rig, rest, blame):
    net = network(standing=10)
    net.indexer.rest = rest
    r = await rig("both", net, phantom_after="20s")
    await r.synced()
    price = r.faults.lose_cancellation("BTC-USD", "store", after=1)
    assert 21 <= await r.until(r.incidents) <= 32
    await r.advance(15)
    (incident,) = r.incidents()
    assert (incident.reason, incident.evidence["level"]["price"], blame in incident.summary) == ("phantom", price, True)
    assert r.metrics.by("dydx_book_phantom_levels", "market") == {"BTC-USD": 1}
    assert (await r.json("/api/books?source=indexer&market=BTC-USD"))[0]["phantoms"] == [["bid", price]]
    pair = net.pair("BTC-USD")
    r.indexer.publish([(pair, True, int(price) * pair.tick, 0)])
    await r.advance(0.5)
    assert r.metrics("dydx_book_phantom_levels") == 0


@pytest.mark.parametrize("trouble", ["lagging", "catching up"])
async def test_a_node_that_is_in_the_past_is_no_witness(rig, trouble):
    net = network(standing=10)
    r = await rig("both", net, phantom_after="5s", indexer_audit_rate=0, lag_blocks=2)
    await r.synced()
    pair = net.pair("BTC-USD")
    if trouble == "lagging":
        r.faults.lag_node(30, None)
        await r.advance(8)
        net.exchange.submit(net.traders.new_order(pair, True, pair.fair - 99 * pair.tick, 1))
    else:
        publish = net.indexer.publish_block
        net.indexer.publish_block = lambda height, time: publish(height + 5000, time + 5500)
        await r.advance(2)
        net.indexer.publish([(pair, True, pair.fair - 99 * pair.tick, 1)])
    await r.advance(20)
    assert r.metrics("dydx_book_missing_removals_total") == 0


async def test_what_the_gap_after_a_snapshot_leaves_is_found_and_says_so(rig):
    net = network(1, actions=0)
    net.indexer.snapshot_gap, net.indexer.longest_fetch = 2, 0
    r = await rig("indexer", net)
    await r.advance(1)
    pair = net.pair("BTC-USD")
    for order in list(pair.levels[True][pair.best(True)].values()):
        net.exchange.cancel(order)
    await r.until(r.incidents, within=65)
    await r.advance(10)
    (incident,) = r.incidents()
    assert (incident.reason, incident.evidence["since_snapshot"]) == ("audit", True)
    assert r.metrics("dydx_book_wrong_best_prices_total") == 1


async def test_a_level_that_the_stream_left_out_is_one_mismatch(rig):
    r = await rig("indexer", network(1))
    await r.synced()
    pair = r.network.pair("BTC-USD")
    r.indexer.store(pair).put(True, pair.fair - 11 * pair.tick, 5, 0)
    await r.advance(60)
    assert r.metrics.alarms() == {"dydx_stream_anomalies_total": 1}
    assert r.metrics("dydx_stream_anomalies_total", kind="snapshot_mismatch") == 1


async def test_rest_alone_shows_a_freeze_and_its_levels_are_no_missing_removals(rig):
    r = await rig("indexer")
    await r.advance(15)
    r.faults.freeze_indexer(100)
    assert await r.until(lambda: r.stalls, within=40) < 35
    await r.advance(30)
    assert r.metrics.alarms() == {"dydx_stream_stalls_total": 1} and "REST shows" in r.incidents()[0].summary


async def test_a_replica_that_has_stopped_evicts_nothing(rig):
    r = await rig("indexer", network(1, actions=6))
    await r.advance(5)
    stopped = r.indexer.rest_book("BTC-USD")
    r.indexer.rest_book = lambda ticker: stopped
    await r.advance(60)
    assert r.metrics.alarms() == {} and r.metrics("dydx_book_audits_total", result="failed") >= 3


async def test_check_says_which_audits_each_source_allows(capsys):
    network = Network(pairs(1))
    network.block_steps = 2
    async with in_real_time(network):
        settings = load({"node": network.node_address, "indexer": network.indexer_url}, {})
        assert await check(settings, offline=False) == 0
        said = capsys.readouterr().out
        assert "Order audits: allowed, 20 a second" in said and "REST audits: allowed, 0.5 a second" in said
        network.node.queries = network.indexer.rest = False
        assert await check(load({"node": network.node_address, "markets": "0"}, {}), offline=False) == 0
        assert await check(load({"indexer": network.indexer_url}, {}), offline=False) == 0
    said = capsys.readouterr().out
    assert "no StatefulOrder query" in said and "REST audits: not possible" in said and "need --node" in said
    assert network.node.panics == 0
