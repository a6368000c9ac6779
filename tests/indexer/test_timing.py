"""What the orders that a stream has yet to bring show of its connection."""

from itertools import count, product

import pytest

from sidecar.indexer.looks import Look, Reach
from tests.indexer.test_hard_cases import reasons
from tests.indexer.test_mainnet_conditions import BOTH, Run
from tests.support import readings
from tests.support.rig import network
from tests.support.stage import OTHER, Stage


def many_slow_books(**options):
    run = Run(BOTH, network(20, actions=1, standing=4), rest=False, **options)
    run.advance(20)
    return run


def seconds_until_lagging(run):
    began = run.now
    while "lagging" not in reasons(run) and run.now - began < 60:
        run.advance(1)
    return run.now - began


def test_slow_books_that_fall_late_together_lose_trust_together_and_are_a_lag():
    run = many_slow_books()
    run.faults.delay_books(40, None)
    assert seconds_until_lagging(run) <= 20
    run.advance(100)
    assert [each.evidence["late_books"] for each in readings.incidents(run.engine, "lag")] == [True]


def test_so_do_books_that_stop_altogether_long_before_they_count_as_frozen():
    run = many_slow_books()
    run.network.indexer.books_delay = 60
    assert (seconds_until_lagging(run) <= 20, run.found) == (True, [])


@pytest.mark.parametrize(("node_delay", "books_delay"), [(5, 0), (0, 5)])
def test_a_few_seconds_between_the_node_and_the_indexer_cost_no_trust(node_delay, books_delay):
    run = many_slow_books()
    run.network.node.delay, run.network.indexer.books_delay = node_delay, books_delay
    assert (seconds_until_lagging(run), run.found) == (60, [])


def test_a_busy_book_that_falls_silent_alone_does_not_make_its_connection_seem_late():
    run = Run(BOTH, network(3, actions=2), thin=["ETH-USD", "LINK-USD"])
    run.advance(20)
    run.faults.mute_subscription("BTC-USD")
    for ticks in range(1, 40):
        run.bid("ETH-USD", -1 - ticks % 9)
        run.advance(1)
        assert reasons(run, "ETH-USD") == []
    assert run.renewed == ["BTC-USD"]


def test_a_freeze_is_found_in_a_book_so_busy_that_no_order_rests_for_long():
    run = Run(BOTH, network(1, actions=12, standing=6, depth=4, seed=3), rest=False)
    run.advance(15)
    run.faults.freeze_indexer(100)
    run.advance(31)
    assert ("frozen", None) in run.found


def test_only_a_level_that_has_grown_to_an_unusual_size_within_both_looks_shows_a_new_order():
    earlier = Look(0, Reach(first_ask=1, last_ask=130), {110: 5, 120: 5})
    later = Look(10, Reach(first_ask=1, last_ask=150), {110: 8, 120: 4, 125: 5, 126: 6, 140: 9})
    assert later.grown_since(earlier.glimpse()) == {110: 8, 126: 6}


def test_lateness_that_can_no_longer_be_measured_is_forgotten_after_150_seconds():
    stage = Stage(node=False)
    flow = stage.feed.timing.flows[0]
    flow.late_by = 30
    stage.run(150)
    assert flow.late_by == 30
    stage.run(1)
    assert flow.late_by == 0


@pytest.mark.parametrize(("is_still_late", "lags"), [(False, 0), (True, 1)])
def test_lateness_has_lasted_only_if_the_next_measurement_shows_it_too(is_still_late, lags):
    stage = Stage(node=False)
    stage.run(12, busy=[OTHER], looks=[OTHER])
    for first_price, is_late in ((71, True), (81, is_still_late)):
        stage.is_late = is_late
        for price in range(first_price, first_price + 5):
            stage.put(price, price, name=OTHER)
        stage.look(OTHER)
        stage.run(25)
        stage.deliver(len(stage.held_back))
        stage.run(12)
    assert len(stage.incidents("lag")) == lags


@pytest.mark.parametrize(("orders_a_second", "timed"), [(1, 4), (8, 1)])
def test_a_connection_is_timed_by_no_more_books_than_it_takes(orders_a_second, timed):
    stage, sizes = Stage(others=[f"M{number}-USD" for number in range(3)]), count(11)
    for second in range(10):
        for name, at in product(stage.names, range(orders_a_second)):
            stage.put(91 + at if second % 2 else 101 + at, next(sizes), name=name)
        stage.run(1)
    assert sum(each._last_look is not None for each in stage.feed.twins.compared.values()) == timed
