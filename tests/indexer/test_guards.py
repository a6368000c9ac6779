"""Ways in which a sound book can look wrong, each of which only one condition of a ruling tells from a real fault."""

import pytest

from sidecar import trust
from sidecar.book.numbers import parse
from tests.indexer.test_judge import ABSENT, BOTH, LIVE, staged, undated
from tests.support.stage import MARKET, OTHER, Stage

OLD_LEVELS = (70, 80, 90, 110, 120)  # five of the seven that each book begins with


def reasons(stage):
    return trust.reasons(stage.feed, stage.feed.markets[MARKET])


def flushed(**options):
    """At 40 s, when the store's loss of most of the book has been reported."""
    stage = Stage(**options)
    stage.run(12, **LIVE)
    for price in OLD_LEVELS:
        stage.put(price, 0, "store")
    stage.run(28, **LIVE)
    assert stage.found() == [("store_mismatch", "store")]
    return stage


def test_a_maker_that_repeats_its_orders_does_not_make_a_late_stream_look_punctual():
    stage = staged(node=False)
    stage.put(85, 0, "store")  # This removal is on its way throughout.
    for turn in range(6):
        for price in range(71, 79):  # A stream that is late by a whole round matches every look.
            stage.put(price, 5 * ((price + turn) % 2), name=OTHER)
        stage.run(10, looks=BOTH)
    assert stage.found() == []


def test_a_doubted_level_that_is_popped_before_its_removal_is_overdue_is_left_to_stale_level():
    stage = staged(node=False, stale_after=25)
    stage.put(90, 0, "store")
    stage.run(19, looks=[MARKET])
    stage.put(89, 1, "stream", side="asks")
    stage.run(30, busy=[OTHER], looks=[OTHER])
    assert stage.missing == {"stale_level": 1}


@pytest.mark.parametrize(("blocks_behind", "missing"), [(0, {"audit": 1}), (500, {})])
def test_doubts_from_before_a_stream_began_to_lag_are_not_ruled_on(blocks_behind, missing):
    stage = staged(node=False)
    stage.put(85, 0, "store")
    stage.run(19, looks=[MARKET])
    stage.feed.block(stage.height + blocks_behind, None)
    stage.run(2)
    stage.feed.timing.flows[0].passed = stage.now
    stage.run(2)
    assert stage.missing == missing


def test_a_stream_that_still_lacks_many_orders_is_waited_for_past_150_seconds():
    stage = staged(node=False)
    stage.put(85, 0, "store")
    for size in range(10, 210, 10):
        for price in range(71, 79):
            stage.put(price, size + price, "store", OTHER)
        stage.run(10, busy=BOTH, looks=BOTH, to="stream")
    assert (stage.missing, "lagging" in reasons(stage)) == ({}, True)


@pytest.mark.parametrize(("shown", "brought", "is_late"), [(6, 0, False), (8, 2, False), (8, 1, True)])
def test_a_stream_seems_late_only_while_it_lacks_nearly_all_of_many_new_orders(shown, brought, is_late):
    stage = Stage(node=False)
    stage.run(12, looks=[OTHER])
    for at in range(shown):
        stage.put(71 + at, 11 + at, "store stream" if at < brought else "store", OTHER)
    stage.run(8, looks=[OTHER])
    stage.run(15, busy=[OTHER])
    assert reasons(stage) == ["lagging"] * is_late


def test_a_deeper_level_waits_for_rest_and_costs_no_snapshot():
    stage = staged()
    stage.put(85, 0, "node")
    stage.run(150, busy=BOTH)
    assert stage.renewals() == 0


def test_each_absent_level_has_its_own_phantom_after():
    stage = staged(node_audit_rate=20)
    for price in (86, 87):
        stage.put(price, 1, "node")
        stage.run(30, **LIVE)
    stage.run(50, **LIVE)
    assert stage.found() == 2 * ABSENT
    assert [each.evidence["lacked_seconds"] // 1 for each in stage.incidents()] == [60, 60]


def test_rest_that_differs_from_us_and_has_not_changed_for_this_market_does_not_blame_the_store():
    stage = staged()
    stuck = dict(stage.store[MARKET])
    stage.put(86, 1)
    stage.put(85, 0, "node store")
    for _ in range(11):
        stage.run(10, busy=[OTHER], looks=[OTHER])
        stage.look(book=stuck)
    assert ("phantom", "store") not in stage.found()


def test_a_suspect_is_not_judged_while_another_order_rests_on_top_of_it():
    stage = staged()
    stage.put(85, 0, "node")
    stage.run(30, **LIVE)
    stage.put(85, 9, "stream store")
    stage.run(55, **LIVE)
    assert stage.found() == []


def test_one_look_that_lacks_most_of_a_book_is_no_flushed_store():
    stage = staged()
    stage.put(85, 0, "node")  # This phantom has the book ruled on every second.
    stage.run(80, **LIVE)
    stage.look(book={130: stage.store[MARKET][130], 140: 5})
    stage.run(30, **LIVE)
    assert stage.incidents("store_mismatch") == []


def test_many_cancellations_that_a_late_stream_has_yet_to_bring_are_no_flushed_store():
    stage = staged(node=False)
    for price in OLD_LEVELS:
        stage.put(price, 0, "store")
    stage.run(40, looks=[MARKET])
    assert stage.incidents("store_mismatch") == []


def test_a_book_that_has_moved_on_without_us_is_no_flushed_store():
    stage = staged(node=False)
    for price in OLD_LEVELS:
        stage.put(price, 0, "store")
        stage.put(price + 1, 3, "store")
    stage.run(40, busy=[OTHER], looks=BOTH)
    assert (stage.incidents("store_mismatch"), stage.renewals()) == ([], 1)


def test_rest_that_has_never_had_our_newer_levels_is_no_flushed_store():
    stage = staged(node=False)
    stuck = dict(stage.store[MARKET])
    for price in range(71, 80):
        stage.put(price, 1)
    stage.run(8, busy=[OTHER], looks=[OTHER])
    stage.feed.rest.forget(stage.feed.markets[MARKET])  # so that no earlier look shows it to be stuck
    for _ in range(4):
        stage.look(book=stuck)
        stage.run(10, busy=[OTHER], looks=[OTHER])
    assert stage.incidents("store_mismatch") == []


def test_a_level_that_went_with_the_store_is_not_reported_again_when_its_order_goes():
    stage = flushed()
    stage.put(90, 0, "node")
    stage.run(130, **LIVE)
    assert (len(stage.found()), stage.renewals()) == (1, 0)


def test_nor_is_it_reported_as_absent_after_a_new_snapshot():
    stage = flushed()
    stage.put(60, 1)
    stage.resubscribed()
    stage.run(130, **LIVE)
    assert (len(stage.found()), stage.metrics("dydx_book_absent_levels") > 0) == (1, True)


def test_if_it_goes_stale_the_store_is_blamed_and_not_the_connection():
    stage = flushed(node=False)
    stage.put(89, 1, "stream store", side="asks")
    stage.run(15, busy=BOTH)
    assert stage.found()[-1] == ("stale_level", "store")


def test_a_level_that_came_after_the_store_was_flushed_is_judged_as_usual():
    stage = flushed(node=False)
    stage.put(135, 1)
    stage.run(20, **LIVE)
    stage.put(135, 0, "store")
    stage.run(30, **LIVE)
    assert stage.missing == {"audit": 1}


@pytest.mark.parametrize("looks_apart", [10, 30])
def test_orders_that_came_and_went_before_an_old_answer_showed_them_do_not_make_a_stream_seem_late(looks_apart):
    stage, sizes = Stage(node=False), iter(range(11, 999))
    for _ in range(5):
        for price in range(71, 79):
            stage.put(price, next(sizes))
        stage.run(1, busy=BOTH)
        two_seconds_old = dict(stage.store[MARKET])
        for price in range(71, 79):
            stage.put(price, 0)
        stage.run(2, busy=BOTH)
        stage.look(book=two_seconds_old)
        for _ in range(looks_apart - 3):
            stage.run(1, busy=BOTH)
            assert reasons(stage) == []


@pytest.mark.parametrize("trouble", ["none", "silence", "lag"])
def test_a_snapshot_that_follows_a_stall_or_a_lag_may_be_crossed_by_late_updates(trouble):
    stage = staged(node=False)
    stage.heights_flow = trouble != "silence"
    if trouble == "lag":
        stage.feed.block(stage.height + 500, None)
    stage.run(12)
    stage.heights_flow, stage.height = True, stage.height + 500 * (trouble == "lag")
    stage.run(2, busy=[OTHER])
    stage.resubscribed()
    stage.put(89, 1, "stream", side="asks")
    stage.run(15, busy=[OTHER])
    assert stage.missing == ({"stale_level": 1} if trouble == "none" else {})


def test_a_rest_that_has_stopped_does_not_get_the_store_blamed_for_a_level_that_only_our_stream_lost():
    stage = staged(node_audit_rate=20)
    stuck = dict(stage.store[MARKET])
    stage.put(86, 1, "node store")
    for turn in range(11):
        stage.run(5, busy=[OTHER], looks=[OTHER])
        for price in range(71, 76):
            stage.put(price, 1 + turn)
        stage.run(5, busy=[OTHER], looks=[OTHER])
        stage.look(book=stuck)
    assert stage.found() == [("absent_level", "unknown")]


def test_nor_does_a_rest_that_moves_and_is_far_behind():
    stage, books = staged(node_audit_rate=20), []
    for turn in range(20):
        stage.put(111 + turn, 11 + turn)
        if turn == 9:
            stage.put(86, 1, "node store")
        stage.run(10, busy=[OTHER], looks=[OTHER])
        books.append(dict(stage.store[MARKET]))
        stage.look(book=books[max(turn - 9, 0)])
    assert ("absent_level", "store") not in stage.found()


def test_a_flush_is_found_in_a_busy_book_that_has_filled_again_before_its_first_look():
    stage = Stage(node=False)
    stage.run(1, busy=[OTHER])
    for price in stage.store[MARKET]:
        stage.put(price, 6)
    stage.store[MARKET] = {}
    stage.run(1, busy=[OTHER])
    for price in (*range(60, 65), *range(141, 146)):
        stage.put(price, price)
    stage.run(60, **LIVE)
    assert stage.found() == [("store_mismatch", "store")]


def test_old_ghosts_at_the_top_of_a_book_that_goes_on_past_rests_depth_are_no_flushed_store():
    stage = Stage(node=False)
    stage.run(1, busy=[OTHER])
    for price in (96, 97, 103, 104):
        stage.put(price, 1, "stream")
    stage.run(1, busy=[OTHER])
    top = {94: 1, 95: 1, 105: 1, 106: 1}
    for price in top:
        stage.put(price, 1)
    for _ in range(6):
        stage.run(10, busy=[OTHER], looks=[OTHER])
        stage.feed.rest.replica.depth = 2
        stage.look(book=top)
    assert stage.incidents("store_mismatch") == []


def test_a_late_rest_that_had_our_size_from_an_earlier_time_makes_no_mismatch():
    stage, how = staged(node=False), {"busy": [OTHER], "looks": [OTHER]}
    earlier = dict(stage.store[MARKET])
    stage.put(85, 9)
    stage.put(85, 7)
    for turn, book in enumerate((earlier, earlier | {85: 9}, earlier | {85: 9})):
        stage.put(86, 1 + turn)  # REST has yet to show this.
        stage.run(10, **how)
        stage.look(book=book)
    stage.run(20, **how)
    assert stage.anomalies == {}


@pytest.mark.parametrize(
    ("other_book", "missing", "anomalies"), [("kept", {"audit": 2}, {}), ("lost", {}, {"snapshot_mismatch": 2})]
)
def test_the_few_old_levels_of_a_small_book_are_evicted_only_if_the_store_has_kept_others(
    other_book, missing, anomalies
):
    stage = Stage(node=False)
    for name in BOTH:
        for price in (70, 80, 120, 140):
            stage.put(price, 0, name=name)
    stage.run(12, **LIVE)
    for name in (MARKET,) if other_book == "kept" else BOTH:
        stage.put(90, 0, "store", name)
        stage.put(110, 0, "store", name)
    stage.run(60, busy=BOTH, looks=BOTH)
    assert (stage.missing, stage.anomalies) == (missing, anomalies)


def test_old_differences_are_no_movement_when_the_node_comes_back_from_a_stall():
    stage = Stage(phantom_after=500)
    stage.fail()
    for price in (91, 92, 93, 94):
        stage.put(price, 1, "node")
    stage.run(20)
    stage.node_flows = False
    stage.run(15)
    stage.node_flows = True
    stage.run(60)
    assert (stage.found(), stage.renewals()) == ([("silent", None)], 0)


def test_an_absent_level_is_counted_once_though_another_order_comes_and_goes_at_its_price():
    stage = staged(node_audit_rate=20)
    stage.put(86, 5, "node")
    stage.until(stage.found, **LIVE)
    for on_node, on_indexer in ((7, 2), (5, 0)):
        stage.put(86, on_node, "node")
        stage.put(86, on_indexer, "stream store")
        stage.run(3, **LIVE)
    stage.run(120, **LIVE)
    assert (stage.found(), stage.metrics("dydx_book_absent_levels")) == (ABSENT, 1)


def test_a_level_that_a_late_rest_never_had_is_not_lost_in_the_moment_that_the_node_drops_it():
    stage, how = staged(), {"busy": [OTHER], "looks": [OTHER]}
    stuck = dict(stage.store[MARKET])
    stage.put(86, 1)
    for _ in range(3):
        stage.run(10, **how)
        stage.look(book=stuck)
    stage.put(86, 0, "node store")
    stage.run(3, **how)
    stage.put(86, 0, "stream")
    stage.run(10, **how)
    assert stage.found() == []


def test_many_cancellations_that_the_node_has_had_too_are_no_flushed_store():
    stage = staged()
    for price in OLD_LEVELS:
        stage.put(price, 0, "node store")
    stage.run(60, **LIVE)
    assert (stage.incidents("store_mismatch"), stage.missing) == ([], {"audit": 5})


def test_a_flush_is_found_though_each_look_has_orders_that_are_still_on_their_way():
    stage = staged()
    for price in OLD_LEVELS:
        stage.put(price, 0, "store")
    for price in (91, 93, 95):
        stage.run(10, busy=BOTH, looks=[OTHER])
        stage.look(book=stage.store[MARKET] | {price: 1, price + 1: 1})
    assert stage.found() == [("store_mismatch", "store")]


def test_a_flush_need_not_wait_for_the_stream_where_the_node_still_holds_the_levels():
    stage = staged()
    for price in OLD_LEVELS:
        stage.put(price, 0, "store")
    assert (stage.until(stage.found, looks=BOTH), stage.found()) == (30, [("store_mismatch", "store")])


def test_a_best_price_that_only_the_store_has_lost_is_not_a_wrong_best_price_of_ours():
    stage = staged()
    stage.put(90, 0, "store")
    stage.run(60, **LIVE)
    assert (stage.anomalies, "wrong_best_price" in reasons(stage)) == ({"store_mismatch": 1}, False)


def test_differences_from_before_a_book_fell_quiet_do_not_show_it_to_have_stopped():
    stage = Stage(phantom_after=500)
    stage.fail()
    for price in OLD_LEVELS:
        stage.put(price, 0, "node")
    stage.run(20, busy=BOTH)
    stage.run(90, busy=[OTHER])
    assert (stage.renewals(), "stalled" in reasons(stage)) == (0, False)


def test_nor_do_those_that_rest_showed_before_then():
    stage = staged(node=False, stale_after=100)
    for price in (90, 80):
        stage.put(price, 0, "store")
        stage.run(10, **LIVE)
    stage.run(60, busy=[OTHER], looks=BOTH)
    assert (stage.renewals(), "stalled" in reasons(stage)) == (0, False)


def test_a_book_that_has_fallen_silent_alone_has_no_stale_level_and_is_stalled_until_it_speaks():
    stage = staged(stale_after=50)
    stage.fail()
    stage.put(115, 1, "stream", side="bids")
    for price in (91, 92):
        stage.run(8, busy=[OTHER])
        stage.put(price, 1, "node")
    stage.run(50, busy=[OTHER])
    assert (stage.missing, "stalled" in reasons(stage)) == ({}, True)
    stage.run(1, busy=BOTH)
    assert "stalled" not in reasons(stage)


def test_a_level_of_the_nodes_that_lies_past_our_snapshot_is_not_lacking():
    stage = staged()
    for price in (86, 150):  # The asks are the longer side of the snapshot, so they may have been cut off.
        stage.put(price, 1, "node")
    stage.run(20, busy=BOTH)
    lacking = stage.feed.twins.compared[stage.feed.markets[MARKET]].lacking
    assert list(lacking) == [-parse("86")]


def test_a_snapshot_does_not_decide_on_a_level_that_lies_past_its_end():
    stage = undated(node=False)
    stage.until(stage.renewals)
    stage.store[MARKET] = dict.fromkeys((*range(87, 93), *range(110, 116)), 5)
    stage.resubscribed()
    assert stage.found() == []


@pytest.mark.parametrize(
    ("lost", "rate", "found"),
    [
        (OLD_LEVELS, 20, [("store_mismatch", "store")]),
        (OLD_LEVELS[:4], 20, 4 * ABSENT),
        (OLD_LEVELS, 0, 5 * [("absent_level", "unknown")]),
    ],
)
def test_a_flush_just_before_a_new_snapshot_is_one_incident_too_if_the_chain_bears_it_out(lost, rate, found):
    stage = Stage(node_audit_rate=rate)
    stage.run(12, **LIVE)
    for price in lost:
        stage.put(price, 0, "store")
    for price in (60, 61, 62, 63, 64):  # The book fills again.
        stage.put(price, price)
    stage.run(1, **LIVE)
    stage.resubscribed()
    stage.run(130, **LIVE)
    assert (stage.found(), stage.metrics("dydx_book_absent_levels")) == (found, len(lost))
