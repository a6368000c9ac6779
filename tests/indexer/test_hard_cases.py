"""Faults of the Indexer that once kept trust, or gave false findings, on the simulator wired straight to the engine."""

import pytest

from sidecar import trust
from tests.indexer.test_mainnet_conditions import BOTH, INDEXER, Run, either
from tests.support import readings
from tests.support.rig import network
from tests.support.stage import MARKET, OTHER, Stage


def reasons(run, ticker="BTC-USD", source="indexer"):
    feed = run.engine.feeds[source]
    return trust.reasons(feed, feed.markets[ticker])


def seconds_until_untrusted(run, ticker="BTC-USD"):
    began = run.now
    while not reasons(run, ticker) and run.now - began < 60:
        run.advance(1)
    return run.now - began


@pytest.mark.parametrize("every", [25, 55])
def test_a_ghost_in_the_store_that_other_orders_touch_loses_trust_and_is_one_phantom(every):
    run = Run(BOTH, network(2, actions=1), thin=["ETH-USD"])
    run.advance(15)
    run.faults._leave_touched_phantom("ETH-USD", every)
    assert seconds_until_untrusted(run, "ETH-USD") <= 20
    run.advance(220)
    assert run.found == [("phantom", "store")] and run.metrics("dydx_book_phantom_levels") == 1


@either
def test_books_that_fall_ever_later_lose_trust_long_before_an_order_has_come_to_time_them_by(sources):
    run = Run(sources, network(1, actions=2, depth=100), replica_lag=1.0)
    run.advance(30)
    run.faults._slow_consumer(100)
    assert seconds_until_untrusted(run) <= 21
    run.advance(20)
    for _ in range(50):
        run.advance(1)
        assert {"lagging", "unsynced"}.intersection(reasons(run))  # A lagging connection is made again.
    assert run.metrics("dydx_book_missing_removals_total") == 0


def test_a_best_bid_that_the_indexer_lacks_loses_trust_though_rest_fails_for_its_market():
    run = Run(BOTH, network(2, actions=1), thin=["ETH-USD"], rest_fails={"ETH-USD"})
    run.advance(15)
    run.faults.lose_placement("ETH-USD", "store", best=True)
    assert seconds_until_untrusted(run, "ETH-USD") <= 12


@either
@pytest.mark.parametrize("busy", [0, 1])
def test_a_flushed_store_loses_trust_and_is_one_incident_with_no_eviction(sources, busy):
    run = Run(sources, network(2, actions=busy), thin=["ETH-USD"])
    run.advance(25)
    levels = run.metrics("dydx_book_levels", source="indexer", market="ETH-USD")
    run.faults._flush_store()
    assert seconds_until_untrusted(run, "ETH-USD") <= 21
    run.advance(150)
    found = [each for each in readings.incidents(run.engine) if each.market in ("ETH-USD", None)]
    assert [(each.kind, each.evidence.get("fault")) for each in found] == [("store_mismatch", "store")]
    assert run.metrics("dydx_book_levels", source="indexer", market="ETH-USD") == levels
    assert reasons(run, "ETH-USD") == ["disputed"]
    assert run.metrics("dydx_book_audits_total", source="indexer", result="differed") >= 12  # all since the first


def test_a_level_that_the_stream_and_the_node_hold_and_two_rest_books_lack_is_one_store_mismatch():
    stage, live = Stage(), {"busy": (MARKET, OTHER), "looks": (MARKET, OTHER)}
    stage.run(12, **live)
    stage.put(80, 0, "store")
    stage.run(100, **live)
    assert (stage.anomalies, stage.missing, stage.renewals()) == ({"store_mismatch": 1}, {}, 0)


def test_ending_a_lag_takes_as_much_evidence_as_beginning_one():
    stage, sizes = Stage(node=False), iter(range(11, 99))
    flow = stage.feed.timing.flows[0]

    def place_and_look(*prices):
        stage.run(5)
        for price in prices:
            stage.put(price, next(sizes))
        stage.run(5, looks=[MARKET])
        return flow.late_by

    place_and_look()
    stage.is_late = True
    place_and_look(81, 82, 83, 84)
    stage.run(30)
    stage.deliver(4)
    stage.is_late, passed = False, flow.passed
    assert flow.late_by == 30
    # A maker places a size that it has placed before, so that the late stream seems to bring it at once.
    assert (place_and_look(85), flow.passed) == (30, passed)
    assert [place_and_look(71, 72, 73, 74), place_and_look(75, 76, 77, 78)] == [30, 0]


def test_levels_that_were_lost_one_by_one_are_not_a_store_that_was_flushed():
    stage, both = Stage(node=False), (MARKET, OTHER)
    stage.run(10, looks=both)
    for price in (70, 80, 90, 110, 120):
        stage.put(price, 0, "store")
        stage.run(10, busy=[OTHER], looks=[MARKET])
    stage.run(200, busy=[OTHER], looks=[MARKET])
    assert not stage.incidents("store_mismatch")


def test_rest_that_is_stale_for_all_markets_but_one_evicts_nothing():
    run = Run(INDEXER, network(3, actions=1), thin=["ETH-USD", "LINK-USD"])
    run.advance(25)
    run.network.indexer._stick_rest_but_for("BTC-USD")
    run.advance(1)
    for ticker in ("ETH-USD", "LINK-USD"):
        run.bid(ticker, 1)
    run.advance(150)
    assert run.found == [] and run.is_true("ETH-USD")


def test_the_node_does_not_vouch_for_a_rest_that_has_missed_other_orders_too():
    run = Run(BOTH, network(2, actions=1), thin=["ETH-USD"])
    run.advance(25)
    run.network.indexer._stick_rest_but_for("BTC-USD")
    run.bid("ETH-USD", -3)
    run.faults.lose_cancellation("ETH-USD", "store", after=1)
    run.advance(100)
    assert ("audit", "stream") not in run.found


def test_late_updates_that_cross_a_new_snapshot_make_no_stale_level():
    run = Run(BOTH, network(20, actions=4, standing=4, depth=12), replica_lag=2.0)
    run.advance(30)
    run.network.indexer.books_delay = 36
    run.advance(25)
    pair = run.network.pair("BTC-USD")
    for _ in range(3):
        run.network.traders._move_the_mid(pair, up=True)
    run.advance(70)
    assert run.metrics("dydx_book_crossings_total") > 0 == run.metrics("dydx_book_missing_removals_total")


def test_a_best_bid_that_the_nodes_stream_lost_costs_the_node_its_trust_and_blames_nobody_else():
    run = Run(BOTH, network(2, actions=1), thin=["ETH-USD"])
    run.advance(15)
    run.faults.lose_placement("ETH-USD", "node", best=True)
    run.advance(130)
    assert (reasons(run, "ETH-USD", "node"), reasons(run, "ETH-USD")) == (["wrong_best_price"], [])
    assert run.found == [("lost_placement", None)]


def test_a_phantom_is_not_blamed_on_the_store_once_the_nodes_stream_has_shown_a_loss():
    run = Run(BOTH, network(1, actions=1))
    run.advance(15)
    run.faults.lose_removal("BTC-USD", "replaced")
    run.faults._lose_whole_turn("BTC-USD", best=False, seconds=None)
    run.advance(100)
    assert run.found == [("replaced", None), ("phantom", "unknown")]


@pytest.mark.parametrize(
    ("shown_at", "is_late", "fault"), [(2, False, "connection"), (10, False, "stream"), (10, True, "connection")]
)
def test_a_level_that_rest_has_shown_since_the_snapshot_did_not_fall_into_its_gap(shown_at, is_late, fault):
    stage, both = Stage(node=False), (MARKET, OTHER)
    stage.run(shown_at, busy=both)
    stage.look(book=stage.store[MARKET] | {75: 1} if is_late else None)  # A late one has what went before our snapshot.
    stage.put(80, 0, "store")
    stage.until(stage.found, busy=both, looks=both)
    assert stage.found() == [("audit", fault)]
