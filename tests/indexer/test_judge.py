"""Each condition of each ruling, with the moment at which it is met."""

import pytest

from sidecar.indexer.judge import Verdict
from tests.support.stage import MARKET, OTHER, Stage

BOTH = (MARKET, OTHER)
LIVE = {"busy": BOTH, "looks": BOTH}
AUDIT, PHANTOM, ABSENT = [("audit", "stream")], [("phantom", "store")], [("absent_level", "store")]


def staged(**options):
    """At 12 s, with one look taken, and a bid at 85 that is newer than the snapshot and older than that look."""
    stage = Stage(**options)
    stage.run(1, **LIVE)
    stage.put(85, 7)
    stage.run(11, **LIVE)
    return stage


def undated(to="stream", busy=(), **options):
    """At 30 s, with a bid at 86 that came after REST last changed, and that its two looks since have lacked."""
    stage = Stage(**options)
    stage.run(12, looks=[MARKET])
    stuck = dict(stage.store[MARKET])
    stage.put(86, 1, to)
    for _ in range(2):
        stage.run(9, busy=busy)
        stage.look(book=stuck)
    return stage


def mismatches(stage):
    return stage.anomalies.get("snapshot_mismatch", 0)


@pytest.mark.parametrize("node", [False, True])
def test_a_level_that_rest_has_shown_is_lost_at_the_second_look_that_lacks_it(node):
    stage = staged(node=node)
    stage.put(85, 0, "node store")
    assert (stage.until(stage.found, **LIVE), stage.found(), stage.renewals()) == (30, AUDIT, 0)
    assert stage.metrics.by("dydx_book_audits_total", "result", source="indexer") == {"agreed": 5, "differed": 1}
    assert "85" not in [level[0] for level in stage.book(MARKET, "indexer")["bids"]]


@pytest.mark.parametrize(("apart", "found"), [(4, []), (5, AUDIT)])
def test_the_two_looks_are_five_seconds_apart(apart, found):
    stage = staged(node=False)
    stage.put(85, 0, "store")
    stage.look()
    stage.run(apart, busy=BOTH)
    stage.look()
    stage.run(70, busy=BOTH)
    assert stage.found() == found


@pytest.mark.parametrize(("stale_after", "at"), [(29, 30), (30, 40)])
def test_the_level_is_unchanged_for_stale_after(stale_after, at):
    stage = staged(node=False, stale_after=stale_after)
    stage.put(85, 0, "store")
    assert stage.until(stage.found, **LIVE) == at


def test_a_level_that_rest_never_showed_waits_until_rest_is_known_to_be_newer():
    stage = staged(node=False)
    stage.put(86, 1, "stream")
    assert (stage.until(stage.found, **LIVE), stage.found()) == (40, AUDIT)


def test_the_node_can_stand_in_for_that():
    stage = staged()
    stage.put(86, 1, "stream")
    stuck = dict(stage.store[MARKET])
    while not stage.found():
        stage.run(10, busy=[OTHER])
        stage.look(book=stuck)
    assert (stage.now <= 42, stage.found(), stage.renewals()) == (True, AUDIT, 0)


@pytest.mark.parametrize(("busy", "in_store", "found"), [((), False, AUDIT), ((), True, []), ([OTHER], False, [])])
def test_without_either_a_new_snapshot_mends_it_and_on_a_still_connection_decides(busy, in_store, found):
    stage = undated("stream" + " store" * in_store, busy, node=False)
    assert (stage.until(stage.renewals, busy=busy), stage.found()) == (71, [])
    stage.resubscribed()
    assert stage.found() == found


def test_a_level_that_the_node_holds_is_right():
    stage = staged()
    stage.put(85, 0, "store")
    stage.run(100, **LIVE)
    assert (stage.found(), stage.renewals()) == ([], 0)


def test_a_removal_that_is_late_is_not_lost_and_with_nothing_to_time_the_stream_by_it_has_50_seconds():
    stage = staged(node=False)
    stage.put(85, 0, "store")
    assert stage.until(stage.found, looks=[MARKET]) == 70


def test_that_wait_starts_over_when_an_update_comes_late_or_the_stream_was_unsound():
    for trouble, at in (("late", 90), ("stalled", 100)):
        stage = staged(node=False)
        stage.put(85, 0, "store")
        stage.put(80, 0, "store", OTHER)
        stage.run(28, looks=BOTH)
        if trouble == "late":
            stage.put(80, 0, "stream", OTHER)
        else:
            stage.put(80, 1, "stream store", OTHER)
            stage.heights_flow = False
            stage.run(10)
            stage.heights_flow = True
        assert stage.until(lambda: stage.missing, looks=[MARKET]) == at  # noqa: B023


def test_any_update_may_be_a_late_one_and_starts_that_wait_over():
    stage = staged(node=False)
    stage.put(85, 0, "store")
    stage.run(7, looks=BOTH)
    stage.put(80, 9, "stream store", OTHER)
    stage.run(1, looks=BOTH)
    stage.put(80, 5, "store", OTHER)
    stage.run(25, looks=BOTH)
    stage.put(80, 5, "stream", OTHER)
    assert stage.until(lambda: stage.missing, looks=[MARKET]) == 95


@pytest.mark.parametrize("source", ["stream", "answer"])
def test_an_unsound_stream_is_not_audited(source):
    stage = staged(node=False)
    stage.put(85, 0, "store")
    stage.run(17, **LIVE)
    stage.feed.block(stage.height + 500, None)
    stage.run(1, busy=BOTH, looks=BOTH * (source == "answer"))
    stage.requests.clear()
    stage.run(9, **LIVE)
    assert (stage.missing, [type(each).__name__ for each in stage.requests if hasattr(each, "market")]) == ({}, [])


def test_an_empty_answer_is_no_answer():
    stage = staged(node=False)
    for _ in range(9):
        stage.run(10, busy=BOTH, looks=[OTHER])
        stage.look(book={})
    assert (stage.found(), stage.metrics("dydx_book_audits_total", result="failed")) == ([], 9)


@pytest.mark.parametrize(("skipped_at", "fault"), [(13, "connection"), (25, "connection"), (26, "stream")])
def test_a_missing_id_blames_the_connection_unless_it_may_be_that_of_a_fetch(skipped_at, fault):
    stage = staged(node=False)
    stage.put(85, 0, "store")
    stage.run(skipped_at - 12, **LIVE)
    stage.next_id += 1
    stage.run(30 - skipped_at, **LIVE)
    assert stage.found() == [("audit", fault)]


def test_updates_that_cannot_be_timed_hold_a_finding_back_for_150_seconds_at_most():
    stage = staged(node=False)
    stage.put(85, 0, "store")
    assert stage.until(stage.found, within=300, busy=[OTHER], looks=[MARKET]) == 170


@pytest.mark.parametrize(("price", "size", "at", "renewals"), [(86, 1, 50, 0), (85, 8, 30, 0), (95, 1, 50, 1)])
def test_a_level_or_size_that_the_stream_left_out_is_one_mismatch_and_mended_at_the_best(price, size, at, renewals):
    stage = staged()
    stage.put(price, size, "node store")
    assert stage.until(lambda: mismatches(stage), **LIVE) <= at and stage.now >= 30
    stage.run(10, **LIVE)
    assert (mismatches(stage), stage.renewals(), stage.found()) == (1, renewals, [])
    assert stage.metrics("dydx_book_wrong_best_prices_total") == renewals


def test_rest_that_is_behind_or_a_stream_that_is_late_makes_no_mismatch():
    stage = staged(node=False)
    stuck = dict(stage.store[MARKET])
    stage.put(85, 0)
    stage.run(18, busy=[OTHER])
    for _ in range(8):
        stage.look(book=stuck)
        stage.run(10, busy=[OTHER])
    late = staged(node=False)
    late.put(85, 8, "store")
    late.run(57, looks=[MARKET])
    assert (mismatches(stage), mismatches(late)) == (0, 0)


def test_a_level_that_the_node_has_lacked_for_phantom_after_is_a_phantom_once_though_a_new_snapshot_has_it():
    stage = staged()
    stage.put(85, 0, "node")
    assert 72 <= stage.until(stage.found, **LIVE) <= 88
    assert stage.incidents()[0].evidence["lacked_seconds"] == 60
    stage.resubscribed()
    stage.run(90, **LIVE)
    assert (stage.found(), stage.metrics("dydx_book_phantom_levels"), stage.renewals()) == (PHANTOM, 1, 0)
    assert stage.metrics("dydx_book_wrong_best_prices_total") == 0
    stage.put(90, 0)
    stage.run(1, **LIVE)
    assert stage.metrics("dydx_book_wrong_best_prices_total") == 1


@pytest.mark.parametrize("by", ["node", "stream"])
def test_a_phantom_starts_over_when_the_node_has_it_for_a_moment_or_it_changes(by):
    stage = staged()
    stage.put(85, 0, "node")
    stage.run(50, **LIVE)
    stage.put(85, 7, by)
    stage.run(1, **LIVE)
    stage.put(85, 0, "node")
    assert stage.until(stage.found, **LIVE) >= 123


def test_a_level_that_rest_has_denied_once_is_no_phantom():
    stage = staged(phantom_after=20)
    stage.put(85, 0, "node store")
    stage.run(18, busy=BOTH, looks=[OTHER])
    stage.look()
    stage.run(100, busy=BOTH, looks=[OTHER])
    assert stage.found() == []


def test_a_popped_level_is_left_to_stale_level_and_then_counts_as_nothing_else():
    stage = staged(stale_after=100)
    stage.put(115, 1, "stream", side="bids")
    for _ in range(115):
        stage.put(110, 5)
        stage.run(1, **LIVE)
    assert stage.found()[1:] == [("stale_level", "unknown")]
    stage.put(110, 0)
    stage.run(40, **LIVE)
    assert (stage.missing, stage.renewals() > 0) == ({"stale_level": 1}, True)


@pytest.mark.parametrize(("has_answered", "extra"), [(False, 0), (True, 30)])
def test_where_rest_cannot_be_asked_a_phantom_is_blamed_on_nobody(has_answered, extra):
    stage = staged() if has_answered else Stage()
    stage.fail()
    stage.put(80, 0, "node")
    stage.until(stage.found, busy=BOTH)
    assert (stage.found(), stage.incidents()[0].evidence["lacked_seconds"] // 1) == (
        [("phantom", "unknown")],
        60 + extra,
    )


def test_where_rest_can_be_asked_a_phantom_waits_for_it():
    stage = staged()
    stage.put(85, 0, "node")
    stage.run(150, busy=BOTH)
    assert stage.found() == []


@pytest.mark.parametrize(("busy", "found", "lacked"), [([OTHER], [("phantom", "unknown")], 90), ((), PHANTOM, 60)])
def test_rest_that_has_not_changed_while_the_stream_has_blames_nobody(busy, found, lacked):
    stage = Stage()
    stage.put(80, 0, "node")
    stage.until(stage.found, busy=busy, looks=[MARKET])
    assert (stage.found(), stage.incidents()[0].evidence["lacked_seconds"] // 1) == (found, lacked)


def test_a_phantom_waits_for_a_stream_that_may_be_late():
    stage = Stage(phantom_after=20)
    stage.fail()
    stage.put(80, 0, "node")
    stage.until(stage.found)
    assert stage.incidents()[0].evidence["lacked_seconds"] // 1 == 53


@pytest.mark.parametrize(("rate", "found"), [(20, ABSENT), (0, [("absent_level", "unknown")])])
def test_a_level_that_only_the_node_has_is_absent_and_the_stores_fault_if_the_chain_has_it(rate, found):
    stage = staged(node_audit_rate=rate)
    stage.put(95, 1, "node")
    stage.until(stage.found, **LIVE)
    assert stage.incidents()[0].evidence["lacked_seconds"] // 1 == (60 if rate else 90)
    stage.resubscribed()
    stage.run(120, **LIVE)
    assert (stage.found(), stage.missing, stage.metrics("dydx_book_absent_levels")) == (found, {}, 1)
    stage.put(95, 1, "stream store")
    assert stage.metrics("dydx_book_absent_levels") == 0


@pytest.mark.parametrize("why", ["changes", "past the depth", "rest has it", "no rest", "the chain is slow"])
def test_it_is_not_absent_if(why):
    stage = staged(node_audit_rate=0.01 if why == "the chain is slow" else 20)
    price = 60 if why == "past the depth" else 95
    stage.put(price, 1, "node store" if why == "rest has it" else "node")
    for size in range(2, 5):
        stage.run(40, busy=BOTH, looks=BOTH * (why != "no rest"))
        if why == "changes":
            stage.put(price, size, "node")
    assert stage.incidents("absent_level") == []


@pytest.mark.parametrize("witness", ["REST", "the node"])
@pytest.mark.parametrize("apart", [0, 10])
def test_a_book_that_moves_without_us_is_subscribed_to_again_and_loses_no_level(witness, apart):
    stage = staged(node=witness == "the node")
    how = {"busy": [OTHER], "looks": BOTH * (witness == "REST")}
    stage.run(8, **how)
    if witness == "the node":
        stage.fail()
    for price in (90, 85) if apart else (90, 85, 110, 120):
        stage.put(price, 0, "node store")
        stage.run(apart, **how)
    assert (stage.until(stage.renewals, **how), stage.found()) == (51 if witness == "REST" else 41, [])
    assert f"though {witness} shows that it has moved" in stage.feed.last_problem
    stage.run(19, **how)
    assert stage.renewals() == 1
    stage.run(2, **how)
    assert stage.renewals() == 2


def test_three_removals_at_once_are_a_lost_message():
    stage = staged(node=False)
    for price in (90, 85, 110):
        stage.put(price, 0, "store")
    stage.run(29, busy=[OTHER], looks=BOTH)
    assert (stage.missing, stage.renewals()) == ({"audit": 3}, 0)


@pytest.mark.parametrize(("moves", "renewals"), [(3, 0), (4, 1)])
def test_where_rest_has_our_book_only_a_node_that_goes_on_moving_shows_that_it_has_stopped(moves, renewals):
    stage = staged(phantom_after=500)
    stage.run(8, busy=[OTHER], looks=BOTH)
    for price in range(91, 91 + moves):
        stage.put(price, 1, "node")
        stage.run(3, busy=[OTHER], looks=BOTH)
    stage.run(25, busy=[OTHER], looks=BOTH)
    assert stage.renewals() == renewals


@pytest.mark.parametrize(("after", "at"), [(8, 41), (28, 52)])
def test_a_connection_is_frozen_once_a_witness_has_shown_a_new_order_for_stall_after(after, at):
    stage = staged()
    stage.fail()
    stage.run(after)
    stage.put(95, 1, "node store")
    assert (stage.until(stage.found), stage.found()) == (at, [("frozen", None)])


def test_rest_shows_that_too():
    stage = staged(node=False)
    stage.run(10, looks=[MARKET])
    stage.put(95, 1, "store")
    assert (stage.until(stage.found, looks=[MARKET]), stage.found()) == (41, [("frozen", None)])


def test_differences_that_date_from_the_snapshot_are_no_freeze():
    stage = Stage()
    for price in (91, 92, 93, 94, 95):
        stage.put(price, 1, "node store")
    stage.run(100, looks=BOTH)
    assert (stage.incidents("stall"), stage.renewals() > 0) == ([], True)


@pytest.mark.parametrize(("books", "found"), [(9, []), (10, [("frozen", None)])])
def test_ten_busy_books_do_not_stop_together_by_chance(books, found):
    stage = Stage(node=False, others=[f"M{number}-USD" for number in range(books - 1)])
    stage.run(12, busy=stage.names)
    stage.run(28)
    assert stage.found() == []
    stage.run(1)
    assert stage.found() == found


@pytest.mark.parametrize("looks_frozen", ["busy", "moved"])
def test_a_connection_that_looks_frozen_has_no_stale_level(looks_frozen):
    stage = Stage(others=[f"M{number}-USD" for number in range(9 if looks_frozen == "busy" else 1)], stale_after=20)
    stage.run(12, busy=stage.names)
    stage.put(115, 1, "stream", stage.names[1], side="bids")
    stage.fail()
    for price in (91, 92) if looks_frozen == "moved" else ():
        stage.run(8)
        stage.put(price, 1, "node")
    stage.run(60)
    assert (stage.missing, stage.found()[-1]) == ({}, ("frozen", None))


def test_a_doubted_level_that_comes_to_be_popped_is_left_to_stale_level():
    stage = staged(node=False, stale_after=25)
    stage.put(90, 0, "store")
    stage.run(48, looks=[MARKET])
    stage.put(89, 1, "stream", side="asks")
    stage.run(30)
    assert stage.missing == {"stale_level": 1}


def test_a_ghost_past_rests_depth_is_counted_once_against_nobody_and_mended_by_a_snapshot():
    stage = staged()
    stage.put(60, 1, "stream")
    stage.until(stage.renewals, **LIVE)
    assert stage.found() == [("audit", "unknown")]


def test_each_level_has_its_own_phantom_after():
    stage = staged()
    for price in (85, 80):
        stage.put(price, 0, "node")
        stage.run(30, **LIVE)
    stage.run(50, **LIVE)
    assert [each.evidence["lacked_seconds"] for each in stage.incidents()] == [60, 60]


def test_the_nodes_word_counts_from_when_the_indexer_may_have_heard_it_too():
    stage = undated()
    since = next(iter(stage.feed.twins.compared[stage.feed.markets[MARKET]].extra.values())).since
    assert 53 <= stage.until(stage.found) - since <= 54


@pytest.mark.parametrize(("trouble", "at"), [("none", 71), ("stalled", 90)])
def test_a_doubt_that_nothing_dates_waits_out_both_the_longest_delay_and_the_stream(trouble, at):
    stage = undated(node=False)
    if trouble == "none":
        stage.feed.timing.flows[0].passed = stage.now
    else:
        stage.heights_flow = False
        stage.run(10)
        stage.heights_flow = True
    assert stage.until(stage.renewals) == at


def test_the_wait_for_a_removal_grows_by_the_lateness_that_was_measured():
    stage = staged(node=False)
    stage.put(85, 0, "store")
    stage.run(33, looks=[MARKET])
    stage.feed.timing.flows[0].late_by, stage.feed.timing.flows[0].measured_at = 7, stage.now
    assert stage.until(stage.found, looks=[MARKET]) == 77


def test_that_wait_starts_over_when_a_level_that_the_node_has_long_lacked_is_removed():
    stage = staged()
    stage.put(85, 0, "node store")
    stage.put(80, 0, "node store", OTHER)
    stage.run(38, looks=[MARKET])
    stage.put(80, 0, "stream", OTHER)
    assert stage.until(lambda: stage.missing, looks=[MARKET]) == 100


def test_ten_busy_books_are_right_while_they_flow_and_not_known_until_they_have_long_stopped():
    stage = Stage(node=False, others=[f"M{number}-USD" for number in range(9)])
    stage.run(12, busy=stage.names)
    rulings = []
    for seconds in (0, 28, 1):
        stage.run(seconds)
        rulings.append(stage.feed.judge.connection(stage.feed.streams[0]))
    assert [each.verdict for each in rulings] == [Verdict.RIGHT, Verdict.NOT_KNOWN, Verdict.WRONG]
    assert "10 books that were busy stopped together" in stage.incidents()[0].summary


def test_a_witness_that_is_ahead_must_have_shown_the_order_for_that_much_longer(monkeypatch):
    stage = staged()
    stage.fail()
    stage.run(28)
    stage.put(95, 1, "node store")
    monkeypatch.setattr(stage.feed, "seconds_behind", lambda stream: 6)
    assert stage.until(stage.found) == 58 and "the node shows that BTC-USD has moved" in stage.incidents()[0].summary


def test_one_book_that_goes_on_moving_puts_the_connection_in_doubt_whatever_the_others_do():
    stage = staged()
    for name, prices in ((MARKET, (91, 92)), (OTHER, (91,))):
        stage.fail(name)
        for price in prices:
            stage.run(7)
            stage.put(price, 1, "node", name)
    stage.run(3)
    assert stage.feed.judge.connection(stage.feed.streams[0]).verdict is Verdict.NOT_KNOWN


@pytest.mark.parametrize("node", [False, True])
def test_one_removal_on_a_quiet_connection_is_a_lost_message_and_no_freeze(node):
    stage = staged(node=node)
    stage.run(18, looks=BOTH)
    stage.put(85, 0, "node store")
    assert (stage.until(stage.found, looks=BOTH) > 80, stage.found()) == (True, AUDIT)


@pytest.mark.parametrize(("look_after", "renews"), [(6, True), (2, False)])
def test_a_few_moves_of_the_node_count_once_a_later_look_of_rest_disagrees_with_us_too(look_after, renews):
    stage = staged(phantom_after=500)
    for price in (91, 92):
        stage.run(8, busy=[OTHER])
        stage.put(price, 1, "node store")
    stage.run(look_after, busy=[OTHER])
    stage.look()
    stage.run(60, busy=[OTHER])
    assert bool(stage.renewals()) == renews


def test_a_mismatch_that_has_been_counted_is_not_a_book_that_moves():
    stage = staged(node=False)
    for size, price in enumerate((85, 80), 8):
        stage.put(price, size, "store")
        stage.run(40, busy=[OTHER], looks=BOTH)
    assert (mismatches(stage), stage.renewals()) == (2, 0)


def test_what_is_held_against_a_book_is_bounded_however_much_of_it_differs():
    stage = staged()
    stage.frame("channel_data", {"asks": [[str(price), "1"] for price in range(200, 3200)]})
    stage.put(70, 0, "store")
    stage.run(7, busy=[OTHER])
    stage.put(80, 9, "node")
    stage.run(4, busy=[OTHER])
    market = stage.feed.markets[MARKET]
    stage.store[MARKET][9000] = 1  # so that REST's answer reaches past them all
    stage.look()
    suspects, doubts = stage.feed.twins.compared[market].extra, stage.feed.rest.seen[market].doubts
    assert (len(suspects), len(doubts)) == (100, 201)


def test_a_removal_that_comes_after_all_is_no_loss_at_the_next_snapshot():
    stage = undated(node=False)
    stage.until(stage.renewals)
    stage.put(86, 0, "stream")
    stage.run(2)
    stage.resubscribed()
    assert stage.found() == []


@pytest.mark.parametrize(
    ("told", "looks", "found"),
    [
        ("node store", BOTH[1:], [("audit", "unknown")]),
        ("node", BOTH[1:], PHANTOM),
        ("node", (), [("phantom", "unknown")]),
    ],
)
def test_a_best_price_that_rest_has_no_turn_for_is_decided_by_a_new_snapshot(told, looks, found):
    stage = staged()
    stage.put(95, 1)
    stage.run(5, busy=BOTH)
    stage.put(95, 0, told)
    assert 17 + 90 <= stage.until(stage.renewals, busy=BOTH, looks=looks) <= 17 + 106
    assert stage.found() == []
    stage.resubscribed()
    stage.run(80, **LIVE)
    assert (stage.found(), stage.renewals()) == (found, 1)
    assert len(stage.feed.phantom_levels(stage.feed.markets[MARKET])) == (told == "node")


@pytest.mark.parametrize(
    ("meanwhile", "found"),
    [("the node has it", []), ("a look", PHANTOM), ("a cross", [("stale_level", "unknown")])],
)
def test_that_snapshot_adds_nothing_to_what_happened_meanwhile(meanwhile, found):
    stage = staged()
    stage.put(95, 1)
    stage.run(5, busy=BOTH)
    stage.put(95, 0, "node")
    stage.until(stage.renewals, busy=BOTH, looks=[OTHER])
    if meanwhile == "the node has it":
        stage.put(95, 1, "node")
    elif meanwhile == "a look":
        stage.look()
    else:
        stage.put(94, 1, "stream", side="asks")
        stage.run(12, busy=BOTH)
    stage.resubscribed()
    assert [each for each in stage.found() if each[0] != "crossing"] == found


@pytest.mark.parametrize(("price", "size", "found"), [(86, 1, []), (85, 0, [("phantom", "unknown")])])
def test_rest_that_gets_stuck_is_not_taken_to_agree_with_our_book(price, size, found):
    stage = staged()
    stage.put(price, size, "node store")
    stage.run(28, busy=BOTH, looks=[OTHER])
    stuck = dict(stage.store[MARKET])
    for turn in range(10):
        stage.look(book=stuck)
        stage.run(1, busy=BOTH)
        for at in range(71, 76):
            stage.put(at, 1 + turn)
        stage.run(9 if turn else 3, busy=BOTH)
    assert (stage.feed.rest.replica.is_stuck, stage.found()) == (True, found)


def test_a_late_removal_is_dated_by_rest_though_the_node_has_lacked_the_level_for_longer():
    stage = staged()
    stage.put(85, 0, "node")
    stage.run(10, **LIVE)
    for _ in range(30):  # the books fall 15 s behind
        stage.is_late = not stage.is_late
        stage.run(1, **LIVE)
    stage.run(7, **LIVE)
    stage.put(85, 0, "store stream")
    stage.run(40, **LIVE)
    assert stage.found() == []


def test_a_level_that_rest_has_dropped_before_a_node_that_is_behind_is_not_absent():
    stage = staged(node_audit_rate=20)
    stage.put(86, 1, "node store")
    stage.run(87, **LIVE)
    stage.put(86, 0, "store")
    stage.run(2, **LIVE)
    stage.put(86, 0, "node")
    stage.run(10, **LIVE)
    assert stage.found() == []


def test_a_node_that_is_always_behind_still_shows_an_absent_level(monkeypatch):
    stage = staged(node_audit_rate=20)
    monkeypatch.setattr(stage.feed.twins, "seconds_behind", lambda: 12.0)
    stage.put(86, 1, "node")
    assert (stage.until(stage.found, **LIVE) < 100, stage.found()) == (True, ABSENT)


def test_the_wait_between_new_snapshots_is_short_again_after_two_calm_minutes():
    stage = staged(node=False)
    for price in (95, 96):
        before = stage.renewals()
        stage.put(price, 1, "store")
        first = stage.until(lambda: stage.renewals() > before, within=999, **LIVE)  # noqa: B023
        assert stage.until(lambda: stage.renewals() > before + 1, within=999, **LIVE) - first == 20  # noqa: B023
        stage.resubscribed()
        stage.run(170, **LIVE)
