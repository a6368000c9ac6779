import pytest

from sidecar.events import INDEXER, NODE, Closed, Markets
from sidecar.markets import Listing
from tests.support.scripts import Script, ask, bid, place, remove


def indexer(**rules):
    script = Script(INDEXER, **{"stall_after": 1e6} | rules)
    script.subscribed()
    return script


def test_the_older_of_two_crossed_levels_is_dropped_and_the_raw_book_is_left_alone():
    script = Script(INDEXER)
    script.subscribed(bids=[("26500", "0.0037")], message_id=1)
    script.levels(bids=[("26854", "0.556")], message_id=8468)
    script.levels(asks=[("26826", "0.0027")], message_id=8489)
    assert script.book("BTC-USD") == {
        "source": "indexer",
        "market": "BTC-USD",
        "synced": True,
        "bids": [["26854", "0.556", 8468], ["26500", "0.0037", 1]],
        "asks": [["26826", "0.0027", 8489]],
        "uncrossed_bids": [["26500", "0.0037", 1]],
        "uncrossed_asks": [["26826", "0.0027", 8489]],
    }
    assert script.pops == {"bid": 1}


@pytest.mark.parametrize(
    ("bid_size", "ask_size", "outcome", "bids", "asks", "pops"),
    [
        ("0.3", "0.1", "bid_larger", [["10", "0.2", 2]], [], {"ask": 1}),
        ("0.1", "0.3", "ask_larger", [], [["9", "0.2", 2]], {"bid": 1}),
        ("0.1", "0.10", "equal", [], [], {"bid": 1, "ask": 1}),
    ],
)
def test_each_outcome_of_a_trap(bid_size, ask_size, outcome, bids, asks, pops):
    script = indexer()
    script.levels(bids=[("10", bid_size)], asks=[("9", ask_size)])
    book = script.book("BTC-USD")
    assert (book["uncrossed_bids"], book["uncrossed_asks"], script.pops) == (bids, asks, pops)
    assert script.metrics.by("dydx_book_same_offset_traps_total", "outcome") == {outcome: 1}


def test_a_traps_remainder_meets_the_next_level_and_keeps_its_offset():
    script = indexer()
    script.levels(asks=[("9.5", "7"), ("11", "1")])
    script.levels(bids=[("10", "0.3")], asks=[("9", "0.1"), ("9.8", "0.25")])
    book = script.book("BTC-USD")
    assert (book["uncrossed_bids"], book["uncrossed_asks"]) == ([], [["9.8", "0.05", 3], ["11", "1", 2]])
    assert script.metrics.by("dydx_book_same_offset_traps_total", "outcome") == {"bid_larger": 1, "ask_larger": 1}
    assert script.pops == {"ask": 2, "bid": 1}
    assert [each.evidence["bid"]["size"] for each in script.incidents("trap")] == ["0.3", "0.2"]


def test_a_pop_counts_once_even_if_it_comes_back_and_again_at_a_new_offset():
    script = indexer()
    script.levels(bids=[("10", "1")])
    for size in ("1", "2", "0", "3"):
        script.levels(asks=[("9", size)])
    assert (script.pops, script.metrics("dydx_book_crossings_total")) == ({"bid": 1}, 2)
    script.levels(bids=[("10", "5")])
    script.levels(asks=[("9", "4")])
    assert script.pops == {"bid": 2, "ask": 1}


def test_a_cross_that_exists_only_within_a_message_is_not_judged():
    script, maker = Script(), ask("maker", 10)
    script.snapshot(maker)
    script.send(place(bid("taker", 10)), remove(maker))
    assert script.metrics.alarms() == {}


def test_crossed_time_grows_while_no_message_comes_and_ends_with_the_sync():
    script = indexer()
    script.levels(bids=[("10", "1")], asks=[("10", "2")])
    script.wait(3)
    assert script.metrics("dydx_book_crossed_age_seconds") == script.metrics("dydx_book_crossed_seconds_total") == 3
    assert script.metrics("dydx_book_crossed_duration_seconds_count") == 0
    script.apply(Closed(INDEXER, 0, "ended", "gone"))
    script.wait(5)
    metrics = script.metrics
    assert [metrics(f"dydx_book_{name}") for name in ("crossed", "crossed_age_seconds", "crossed_seconds_total")] == [
        0,
        0,
        3,
    ]
    assert [metrics("dydx_book_crossed_duration_seconds_bucket", le=le) for le in ("2.5", "5.0", "+Inf")] == [0, 1, 1]
    assert [(each.ended, each.duration_seconds) for each in script.incidents("crossing")] == [("lost_sync", 3)]


def test_a_level_goes_stale_after_an_unbroken_time_and_only_once():
    script = indexer()
    script.levels(bids=[("10", "1")])
    script.levels(asks=[("9", "1")])
    script.wait(9)
    script.levels(asks=[("9", "0")])
    script.levels(asks=[("9", "1")])
    script.wait(9.9)
    assert script.missing == {}
    script.wait(0.1)
    assert script.missing == {"stale_level": 1}
    script.wait(30)
    assert script.missing == {"stale_level": 1}
    assert script.book("BTC-USD")["bids"] == [["10", "1", 2]]


def test_marks_of_levels_that_are_gone_do_not_pile_up():
    script = indexer()
    for price in range(10, 3000):
        script.levels(bids=[(str(price), "1"), (str(price - 1), "0")], asks=[("1", "2")])
    assert len(script.engine.indexer.crossings.marks) < 300


def both():
    script = Script(NODE, INDEXER)
    script.apply(Markets(NODE, [Listing("BTC-USD", 0, price_exponent=-1, size_exponent=0)]))
    script.subscribed(bids=[("99", "1"), ("100", "1")], asks=[("104", "1")])
    return script


def test_the_node_confirms_or_contradicts_each_indexer_pop():
    script = both()
    script.levels(asks=[("100", "1")])
    script.snapshot(bid("a", 990), ask("b", 1010))
    script.levels(bids=[("100", "0"), ("99.55", "1"), ("99.5", "1")])
    script.levels(asks=[("99", "1")])
    verdicts = script.metrics.by("dydx_book_uncross_verdicts_total", "verdict")
    assert verdicts == {"unknown": 1, "confirmed": 2, "contradicted": 1}
    pops = [(pop["price"], pop["verdict"]) for each in script.incidents("crossing") for pop in each.evidence["pops"]]
    assert pops == [("100", "unknown"), ("99.55", "confirmed"), ("99.5", "confirmed"), ("99", "contradicted")]


def test_a_stalled_node_is_no_witness():
    script = both()
    script.snapshot(bid("a", 990))
    script.wait(10)
    script.levels(asks=[("100", "1")])
    assert script.metrics.by("dydx_book_uncross_verdicts_total", "verdict") == {"unknown": 1}


def test_divergence_compares_uncrossed_mids_and_needs_both_books():
    script = both()
    assert not script.metrics.matching("dydx_book_divergence_ratio")
    script.snapshot(bid("a", 990), ask("b", 1010))
    assert script.metrics("dydx_book_divergence_ratio", market="BTC-USD") == 0.02
    script.levels(asks=[("100", "1")])
    assert script.metrics("dydx_book_divergence_ratio", market="BTC-USD") == 0.005
    script.apply(Closed(INDEXER, 0, "ended", "gone"))
    assert not script.metrics.matching("dydx_book_divergence_ratio")
