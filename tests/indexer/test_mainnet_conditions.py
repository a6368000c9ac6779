"""The Indexer's audits under conditions that are normal on mainnet, on the simulator wired straight to the engine."""

from collections import Counter

import pytest

from benchmarks.wired import Wired
from sidecar.export import views
from sidecar.requests import Resubscribe
from sidecar.sim.faults import Faults
from tests.support import readings
from tests.support.rig import network

INDEXER, BOTH = ["indexer"], ["node", "indexer"]
either = pytest.mark.parametrize("sources", [INDEXER, BOTH], ids=["indexer", "both"])


class Run(Wired):
    def __init__(self, sources, net, thin=(), **indexer):
        super().__init__(net, sources)
        vars(net.indexer).update(indexer)
        net.traders.quiet = {net.pair(ticker).id for ticker in thin}
        self.faults = Faults(net)

    @property
    def metrics(self):
        return readings.metrics(self.engine)

    @property
    def found(self):
        return [(each.reason or each.kind, each.evidence.get("fault")) for each in readings.incidents(self.engine)]

    @property
    def renewed(self):
        return [each.market for each in self.other_requests if isinstance(each, Resubscribe)]

    def bid(self, ticker, ticks):
        pair = self.network.pair(ticker)
        order = self.network.traders.new_order(pair, True, pair.fair + ticks * pair.tick, 7)
        self.network.exchange.submit(order)
        return order

    def is_true(self, ticker):
        bids = readings.book(self.engine, ticker, "indexer")["bids"]
        return [level[:2] for level in bids] == self.network.pair(ticker).ladder(True)


def test_every_book_has_its_turn_though_rest_is_a_second_old_and_all_are_busy():
    run = Run(INDEXER, network(57, actions=20, standing=6), replica_lag=1.0)
    run.advance(240)
    assert len(Counter(name for _, name in run.network.indexer.rest_requests)) == 57
    assert run.found == [] and run.metrics("dydx_book_audit_age_seconds") < 235


def test_two_markets_whose_rest_book_fails_stop_no_other_audit():
    run = Run(INDEXER, network(5, standing=6), rest_fails={"BTC-USD", "ETH-USD"})
    run.advance(100)
    asked = Counter(name for _, name in run.network.indexer.rest_requests)
    assert min(asked.values()) >= 8 and run.metrics("dydx_book_audit_age_seconds") == pytest.approx(100, abs=1)
    run.faults.lose_cancellation("SOL-USD", "stream", after=1)
    run.advance(45)
    assert run.found == [("audit", "stream")]


def test_rest_that_fails_for_every_market_is_asked_ever_more_rarely():
    run = Run(INDEXER, network(2, actions=1, standing=6), rest_fails={"BTC-USD", "ETH-USD"})
    run.advance(200)
    assert len(run.network.indexer.rest_requests) <= 8 and not run.metrics.matching("dydx_book_audit_age_seconds")


@either
@pytest.mark.parametrize("behind", [30, 90])
def test_books_that_are_late_under_punctual_heights_are_lag_and_nothing_is_evicted(sources, behind):
    run = Run(sources, network(3, actions=2, depth=100), thin=["LINK-USD"], replica_lag=1.0)
    order = run.bid("LINK-USD", -1)
    run.advance(30)
    run.faults.delay_books(behind, None)
    run.advance(behind / 0.9 + 5)
    run.network.exchange.cancel(order)
    run.advance(behind + 40)
    (lag,) = readings.incidents(run.engine, "lag")
    assert lag.evidence["late_books"]
    assert 20 < run.metrics("dydx_stream_lag_blocks", source="indexer") <= behind / 1.1
    run.network.indexer.books_delay = 0
    run.advance(40)
    assert (lag.ended, run.metrics("dydx_book_missing_removals_total")) == ("caught_up", 0)
    assert run.metrics("dydx_stream_anomalies_total") == run.metrics("dydx_stream_stalls_total") == 0
    assert run.metrics("dydx_stream_lag_blocks", source="indexer") <= 4


@either
@pytest.mark.parametrize("actions", [0, 3])
def test_rest_that_is_stuck_evicts_no_new_best_bid(sources, actions):
    run = Run(sources, network(2, actions=actions), thin=["ETH-USD"])
    run.advance(25)
    run.network.indexer.stick_rest()
    run.advance(1)
    run.bid("ETH-USD", 1)
    run.advance(150)
    assert run.found == [] and run.is_true("ETH-USD")


@either
def test_a_loss_in_a_market_where_nothing_else_ever_happens_is_found_too(sources):
    run = Run(sources, network(1, actions=0))
    run.advance(22)
    run.faults.lose_cancellation("BTC-USD", "stream", best=True, after=1)
    run.advance(90)
    assert run.found == [("audit", "stream")] and run.is_true("BTC-USD")


@either
@pytest.mark.parametrize("snapshot_depth", [50, 100])
def test_rest_says_nothing_past_the_depth_that_it_shows(sources, snapshot_depth):
    run = Run(sources, network(1, depth=80, standing=160), rest_depth=50, snapshot_depth=snapshot_depth)
    run.advance(100)
    assert (run.found, run.metrics.alarms(), run.renewed) == ([], {}, [])


@pytest.mark.parametrize("where", ["stream", "store"])
def test_a_ghost_past_the_depth_of_rest_counts_once_is_blamed_on_nobody_and_a_new_snapshot_is_asked_for(where):
    run = Run(BOTH, network(1), rest_depth=2)
    run.advance(5)
    run.faults.lose_cancellation("BTC-USD", where, after=1)
    run.advance(200)
    assert (run.found, run.renewed) == ([("audit", "unknown")], ["BTC-USD"])
    assert run.metrics("dydx_book_phantom_levels") == (where == "store")


def test_a_removal_in_a_message_whose_id_never_came_is_blamed_on_the_connection():
    run = Run(BOTH, network(2), thin=["ETH-USD"])
    order = run.bid("ETH-USD", -1)
    run.advance(31)
    run.faults.lose_indexer_message("ETH-USD")
    run.network.exchange.cancel(order)
    run.advance(29)
    assert run.found == [("audit", "connection")]


@either
def test_one_quiet_subscription_is_renewed_within_a_minute_and_nothing_is_evicted(sources):
    run = Run(sources, network(3), thin=["ETH-USD"])
    orders = [run.bid("ETH-USD", ticks) for ticks in range(-7, 6)]
    run.advance(30)
    run.faults.mute_subscription("ETH-USD")
    for _ in range(12):
        run.network.exchange.cancel(orders.pop())
        run.advance(5)
    assert (run.found, run.renewed, run.is_true("ETH-USD")) == ([], ["ETH-USD"], True)
    assert "ETH-USD has had no update" in run.engine.indexer.last_problem


@pytest.mark.parametrize("actions", [0, 3])
def test_long_term_bids_that_the_indexer_never_had_are_absent_levels_and_the_best_is_a_wrong_best_price(actions):
    run = Run(BOTH, network(1, actions=actions, depth=100, standing=20))
    run.advance(10)
    pair, prices = run.network.pair("BTC-USD"), range(3, -57, -2)
    run.network.indexer.unplaced = {("BTC-USD", True, pair.fair + ticks * pair.tick) for ticks in prices}
    orders = [run.network.traders.new_order(pair, True, pair.fair + at * pair.tick, 10**6) for at in prices]
    for order in orders:
        run.network.exchange.submit(order)
    run.advance(110)
    absent = readings.incidents(run.engine, "absent_level")
    resting = sum(order.id in run.network.exchange.resting for order in orders)  # A self-trade cancels a maker.
    assert len(absent) == resting >= 27 and set(run.found) == {("absent_level", "store")}
    assert run.metrics("dydx_book_absent_levels", market="BTC-USD") == len(absent)
    assert (run.metrics.alarms(), run.metrics("dydx_book_wrong_best_prices_total") >= 1) == ({}, True)
    (book,) = views.books(run.engine, "indexer")
    assert book["absent"][0] == ["bid", absent[0].evidence["level"]["price"]]
    for order in orders:
        run.network.exchange.cancel(order)
    run.advance(2)
    assert run.metrics("dydx_book_absent_levels") == 0


def test_a_ghost_on_the_node_is_no_absent_level_though_its_order_is_asked_about_late():
    run = Run(BOTH, network(1))
    run.network.node.query_blocks_behind = 70
    run.advance(90)
    run.faults.lose_cancellation("BTC-USD", "node", after=5)
    run.advance(120)
    assert run.found == [("audit", None)]
