from sidecar.sim import encode
from sidecar.sim.encode import Update
from tests.support.scripts import Script, ask, bid, place, remove, total


def queue(script, price):
    return list(script.engine.node.by_pair[0].book.bids.by_rank[-price].orders)


def test_nothing_is_applied_before_the_snapshot_but_its_messages_count_as_offsets():
    script = Script()
    script.send(place(bid("early", 99)))
    script.send(remove(bid("never", 98)))
    script.snapshot(bid("a", 10), ask("b", 12))
    assert script.book()["bids"] == [["10", "10", 3]]
    assert script.metrics.alarms() == {}


def test_a_placement_goes_to_the_back_of_its_level():
    script, a, b = Script(), bid("a", 10), bid("b", 10, 5)
    script.snapshot(a, b)
    script.send(total(a, 4))
    assert queue(script, 10) == [a.id, b.id]
    script.send(remove(a), place(a), total(a, 0))
    assert queue(script, 10) == [b.id, a.id]
    assert script.book()["bids"] == [["10", "15", 3]]


def test_totals_are_absolute_can_go_down_and_come_from_fills_too():
    script, a = Script(), bid("a", 10)
    script.snapshot(a)
    script.updates(Update("fill", 0, 100, 0, [encode.fill([bid("a", 10, filled=10), ask("taker", 10, filled=10)])]))
    assert script.book()["bids"] == []
    script.send(total(a, 3))
    script.send(total(a, 3), height=110)
    assert script.book()["bids"] == [["10", "7", 3]]  # the same total again is no change
    assert script.metrics.alarms() == {}


def test_an_overfill_and_an_unknown_removal_are_anomalies():
    script, a = Script(), bid("a", 10)
    script.snapshot(a, bid("b", 10, 5))
    script.send(total(a, 11), remove(bid("stranger", 1)), total(bid("stranger", 1), 5))
    assert script.book()["bids"] == [["10", "5", 2]]
    assert script.anomalies == {"unknown_removal": 1}  # a total above the resting size only means fully filled
    script.updates(Update("fill", 0, 100, 7, [encode.fill([bid("a", 20, 20, filled=20), ask("taker", 10, filled=11)])]))
    assert script.anomalies == {"overfill": 1, "unknown_removal": 1}


def test_every_part_of_an_id_tells_orders_apart():
    script = Script()
    ids = [
        ("x", 0, 1, 0),
        ("y", 0, 1, 0),
        ("x", 1, 1, 0),
        ("x", 0, 0, 0),
        ("x", 0, 1, 64),
        ("x" * 200, 0, 0x20202020, 0),
    ]
    script.snapshot(*(encode.Order(encode.order_id(*id, pair), pair, True, 10, 1) for id in ids for pair in (0, 200)))
    assert script.book("0")["bids"] == script.book("200")["bids"] == [["10", "6", 1]]


def test_a_replace_event_removes_the_old_id_and_places_the_new_order():
    script, old = Script(), bid("old", 10)
    script.snapshot(old)
    script.send(encode.replace(old.id, bid("new", 11)))
    assert script.book()["bids"] == [["11", "10", 2]]
    assert script.metrics.alarms() == {}


def test_a_total_of_zero_counts_for_an_order_that_had_fills_among_many_that_had_none():
    script, a = Script(), bid("a", 10, filled=4)
    script.snapshot(a)
    script.send(total(bid("b", 9), 0), total(a, 0), total(bid("c", 9), 0))
    assert script.book()["bids"] == [["10", "10", 2]]
    assert script.engine.node.orders.with_fills == set()
