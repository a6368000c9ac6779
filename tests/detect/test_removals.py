import pytest

from sidecar.events import NODE, Block, Closed, Markets
from sidecar.markets import Listing
from tests.support.scripts import WALL, Script, ask, bid, place, remove, total


def test_a_filled_order_is_evicted_once_the_grace_has_passed():
    script, a = Script(), bid("a", 10)
    script.snapshot(a)
    script.send(total(a, 10), height=101)
    script.send(height=103)
    assert script.missing == {}
    script.send(height=104)
    assert script.missing == {"filled": 1}
    assert script.incidents()[0].evidence["why"] == "it was fully filled at height 101, and the height is 104"


def test_an_eviction_keeps_the_levels_offset_and_excuses_the_late_removal():
    script, a = Script(), bid("a", 10, block=101)
    script.snapshot(a, bid("b", 10, 5))
    script.send(height=103)
    assert script.missing == {}
    script.send(height=104)
    script.send(remove(a))
    assert (script.missing, script.anomalies) == ({"expired": 1}, {})
    assert script.book()["bids"] == [["10", "5", 1]]
    assert script.incidents()[0].evidence["order_id"] == "dydx1a/0/7/0/0"


def test_a_removal_in_the_message_that_passes_the_deadline_is_in_time():
    script, a = Script(), bid("a", 10, block=101)
    script.snapshot(a)
    script.send(remove(a), height=200)
    assert script.metrics.alarms() == {}


def test_eviction_comes_before_the_book_is_judged():
    script = Script()
    script.snapshot(bid("ghost", 10, block=101))
    script.send(place(ask("a", 9)), height=104)
    assert (script.missing, script.metrics("dydx_book_crossings_total")) == ({"expired": 1}, 0)


def test_a_height_that_steps_back_or_is_zero_changes_nothing():
    script, a = Script(), bid("a", 10)
    script.snapshot(a)
    script.send(total(a, 10), height=0)
    script.send(height=99)
    script.send(height=102)
    assert (script.missing, script.metrics("dydx_stream_block_height")) == ({}, 102)


def test_good_til_time_goes_by_block_time_and_never_by_the_wall_clock():
    script, expiry = Script(stall_after=1e6), WALL - 3600
    script.snapshot(bid("a", 10, time=expiry))
    script.wait(60)
    script.apply(Block(NODE, 98, expiry + 29.9))
    assert script.missing == {}
    script.apply(Block(NODE, 99, expiry + 30))
    assert script.missing == {"expired": 1}


def test_block_time_waits_for_a_stream_that_is_behind_the_node():
    script, a = Script(), bid("a", 10, time=WALL)
    script.snapshot(a)
    script.apply(Block(NODE, 200, WALL + 100))
    script.wait(9.9, lambda: script.send(*[remove(a)] * (script.height == 150), height=script.height + 1))
    script.send(height=201)
    assert script.metrics.alarms() == {}
    assert script.engine.node.block_time.time == WALL + 100


def test_block_time_waits_for_a_snapshot_that_is_slow_to_come():
    script, a = Script(), bid("a", 10, time=WALL)
    script.send()
    script.apply(Block(NODE, 200, WALL + 100))
    script.wait(5)
    script.snapshot(a)
    script.wait(1)
    script.send(remove(a), height=101)
    assert script.metrics.alarms() == {}


def test_a_jump_in_block_time_after_a_halt_waits_for_that_blocks_removals():
    script, a = Script(), bid("a", 10, time=WALL)
    script.snapshot(a)
    script.send(height=101)
    script.apply(Block(NODE, 101, WALL + 600))
    script.send(remove(a))
    script.send(height=102)
    assert (script.metrics.alarms(), script.engine.node.block_time.time) == ({}, WALL + 600)


def test_block_time_does_not_wait_for_a_stream_whose_height_stands_still():
    script = Script()
    script.snapshot(bid("a", 10, time=WALL))
    script.apply(Block(NODE, 200, WALL + 100))
    script.wait(3)
    assert script.missing == {"expired": 1}


def test_a_second_placement_of_a_resting_id_stands():
    script = Script()
    script.snapshot(bid("a", 10, block=101))
    script.send(place(bid("a", 11, 3, block=120)), height=110)
    assert (script.missing, script.book()["bids"]) == ({"replaced": 1}, [["11", "3", 2]])


def test_a_later_snapshot_audits_the_book_both_ways():
    script = Script()
    script.snapshot(bid("a", 10), bid("lost", 9), bid("other", 5, pair=1))
    script.snapshot(bid("a", 10), bid("unseen", 8))
    assert (script.missing, script.anomalies) == ({"snapshot": 2}, {"snapshot_mismatch": 1})
    assert (script.book()["bids"], script.book("1")["bids"]) == ([["10", "10", 2], ["8", "10", 2]], [])


def test_a_snapshot_on_a_new_stream_is_no_audit():
    script = Script()
    script.snapshot(bid("a", 10))
    script.apply(Closed(NODE, 0, "ended", "gone"))
    script.snapshot(bid("b", 9))
    assert script.metrics.alarms() == {}


@pytest.mark.parametrize("layout", "AB")
def test_in_old_layouts_another_clients_snapshot_replaces_only_its_markets(layout):
    script = Script(layout=layout)
    script.apply(Markets(NODE, [Listing(str(pair), pair) for pair in (0, 1, 2)]))
    script.snapshot(bid("theirs", 7, pair=9))
    assert script.metrics("dydx_book_synced") == 0
    script.snapshot(bid("a", 10), bid("b", 5, pair=1))
    script.snapshot(bid("a", 10), bid("theirs", 7, pair=9))
    script.send(remove(bid("theirs", 7, pair=9)))
    assert script.book("1")["bids"] == [["5", "10", 2]]
    assert (script.metrics("dydx_book_synced"), script.metrics.alarms()) == (3, {})


@pytest.mark.parametrize("layout", "AB")
def test_in_old_layouts_our_own_snapshot_may_follow_another_clients(layout):
    script = Script(layout=layout)
    script.apply(Markets(NODE, [Listing(str(pair), pair) for pair in (0, 1)]))
    script.snapshot(bid("a", 10))
    script.snapshot(bid("b", 5, pair=1))
    assert (script.metrics("dydx_book_levels"), script.metrics.alarms()) == (2, {})


def test_a_removal_that_follows_the_snapshot_that_lacked_its_order_is_just_late():
    script = Script()
    script.snapshot(bid("a", 10))
    script.snapshot()
    script.send(remove(bid("a", 10)))
    assert (script.missing, script.anomalies) == ({"snapshot": 1}, {})


@pytest.mark.parametrize("others", [0, 700])
@pytest.mark.parametrize(
    "told",
    [bid("a", 9), bid("a", 10, 7), bid("a", 10, filled=4), bid("a", 10, block=120), ask("a", 10)],
    ids=["price", "size", "total", "expiry", "side"],
)
def test_a_later_snapshot_shows_a_lost_fill_or_replacement_and_stands(told, others):
    script, fresh, rest = Script(), Script(), [bid(f"n{n}", 5, filled=n % 2) for n in range(others)]
    script.snapshot(*rest, bid("a", 10))
    script.snapshot(*rest, bid("a", 10))
    assert script.metrics.alarms() == {}
    script.snapshot(*rest, told)
    assert (script.missing, script.anomalies) == ({}, {"snapshot_mismatch": 1})
    fresh.send()
    fresh.send()
    fresh.snapshot(*rest, told)
    assert script.book() == fresh.book()


def test_a_later_snapshot_tells_whose_total_it_is_and_sets_the_queue():
    script = Script()
    script.snapshot(bid("a", 10, filled=3), bid("b", 10), bid("c", 10))
    script.snapshot(bid("c", 10), bid("a", 10), bid("b", 10, filled=3))
    assert script.anomalies == {"snapshot_mismatch": 1}
    level = script.engine.node.by_pair[0].book.bids.best()
    assert [(key, each.filled) for key, each in level.orders.items()] == [
        (bid(name, 10).id, filled) for name, filled in (("c", 0), ("a", 0), ("b", 3))
    ]


def test_an_eviction_at_the_best_price_ends_the_crossing():
    script = Script()
    script.snapshot(bid("lost", 10, block=101), bid("deep", 5))
    script.send(place(ask("a", 9)))
    script.send(height=104)
    script.wait(11)
    assert (script.missing, script.incidents("crossing")[0].ended) == ({"expired": 1}, "eviction")
