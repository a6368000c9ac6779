"""The order audit's rules, one at a time, with the chain's answers given by hand."""

import pytest

from sidecar.detect.audits import Scheduler
from sidecar.engine import Engine
from sidecar.events import NODE, Block, Closed, OrderAnswer
from sidecar.recording import checkpoint, format
from sidecar.requests import AuditOrder
from sidecar.sim import encode
from tests.support.scripts import WALL, Script, bid, place


def stateful(number, price=10, *, buy=True, flags=encode.LONG_TERM, pair=0):
    id = encode.order_id("dydx1a", 0, number, flags, pair)
    return encode.Order(id, pair, buy, price, 1, good_til_time=WALL + 10**6)


class Audited(Script):
    """The chain has every order but those that are `gone`. Nobody answers while `result` is None."""

    def __init__(self, *orders, rate=20, **rules):
        self.asked, self.gone, self.result, self.behind = [], set(), "truth", 0
        super().__init__(**{"node_audit_rate": rate, "stall_after": 1e6} | rules)
        self.snapshot(*orders)
        self.audit = self.engine.node.audit

    def apply(self, event):
        for request in self.engine.apply(self.now, event):
            if isinstance(request, AuditOrder):
                self.asked.append((self.now, request.order_id))
                truth = "absent" if request.order_id in self.gone else "found"
                if result := truth if self.result == "truth" else self.result:
                    self.apply(OrderAnswer(request.order_id, request.asked_at, result, self.height - self.behind))

    def blocks(self, count):
        for _ in range(count):
            self.send(height=self.height + 1)
            self.wait(1)

    def times(self, order):
        return [at for at, id in self.asked if id == order.id]

    @property
    def results(self):
        return {result: count for result, count in self.audit.results.items() if count}


A, B = stateful(1), stateful(2, 9)


def test_an_order_is_asked_about_once_it_is_30_s_old_and_then_every_10_s_at_most():
    script = Audited(A, bid("short", 5), stateful(3, flags=256))
    assert script.audit.age == 0
    script.wait(29.9)
    assert (script.asked, script.audit.age) == ([], 29.9)
    script.wait(25)
    assert (script.asked, script.results) == ([(30, A.id), (40, A.id), (50, A.id)], {"agreed": 3})
    assert script.audit.age < 15


def test_the_chain_must_first_have_found_one_of_our_orders():
    script = Audited(A, B)
    script.gone = {A.id, B.id}
    script.blocks(60)
    assert (script.missing, script.results.keys()) == ({}, {"failed"})
    script.gone = {A.id}
    script.blocks(20)
    assert (script.missing, script.results["differed"], script.book()["bids"][0][0]) == ({"audit": 1}, 1, "9")


def test_that_starts_over_with_each_stream():
    script = Audited(A, B)
    script.blocks(35)
    script.apply(Closed(NODE, 0, "lost", ""))
    assert script.audit.age is None
    script.snapshot(A, B)
    script.gone = {A.id, B.id}
    script.blocks(60)
    assert script.missing == {}


@pytest.mark.parametrize(("behind", "missing"), [(0, {"audit": 1}), (1, {})])
def test_the_answer_is_of_the_height_of_the_placement_or_later(behind, missing):
    script = Audited(B)
    script.wait(31)
    script.send(place(A))
    script.gone, script.behind = {A.id}, behind
    script.wait(39)
    script.result = None
    script.blocks(4)
    assert script.missing == missing


def test_an_order_that_the_chain_lacks_is_not_asked_about_again_and_its_removal_makes_the_answer_agree():
    script = Audited(A, B)
    script.wait(35)
    script.gone = {A.id}
    script.wait(30)
    assert (script.times(A), script.results) == ([30, 40], {"agreed": 5})
    script.send(encode.remove(A.id))
    script.wait(0.1)
    assert (script.results, script.missing) == ({"agreed": 6}, {})


def test_a_stream_that_is_behind_or_has_no_heights_is_not_audited():
    script = Audited(A, B)
    script.wait(35)
    script.gone = {A.id}
    script.wait(6)
    asked = len(script.asked)
    script.apply(Block(NODE, script.height + 500, None))
    script.blocks(30)
    assert (script.missing, len(script.asked)) == ({}, asked)
    without = Audited(rate=20)
    without.apply(Closed(NODE, 0, "lost", ""))
    without.height = 0
    without.snapshot(A)
    without.wait(40)
    assert (without.asked, without.audit.age, Audited(A, rate=0).audit.age) == ([], None, None)


@pytest.mark.parametrize(("result", "times"), [("failed", [30, 35, 45, 65]), ("unsupported", [30]), (None, [30])])
def test_one_question_at_a_time_until_the_node_answers(result, times):
    script = Audited(*(stateful(number) for number in range(9)))
    script.result = result
    script.wait(100)
    assert ([at for at, _ in script.asked], script.audit.age is None) == (times, result is not None)


def test_then_as_many_as_the_rate():
    script = Audited(*(stateful(number) for number in range(40)), rate=5)
    script.wait(30)
    script.result = None
    script.wait(9)
    assert len(script.asked) == 1 + 5 == len(set(script.asked))


def test_orders_in_a_cross_come_first_then_the_tops_and_every_other_question_goes_round_in_turn():
    deep = [stateful(number, 5) for number in range(10, 30)]
    top, crossing, ask = stateful(1, 8), stateful(2, 20), stateful(3, 20, buy=False)
    script = Audited(*deep, top, crossing, ask, stateful(4, 30, buy=False), rate=1, stale_after=1e6, resync_after=1e6)
    script.wait(33)
    assert {id for _, id in script.asked[::2]} == {crossing.id, ask.id}
    assert {id for _, id in script.asked[1::2]} == {each.id for each in deep[:2]}
    script = Audited(*deep, top, bid("young", 9), rate=1)
    script.wait(30)
    assert script.asked == [(30, top.id)]


def test_an_order_that_was_counted_as_a_stale_level_is_evicted_and_not_counted_again():
    script = Audited(A, B)
    script.send(place(stateful(3, 10, buy=False)))
    script.gone = {A.id}
    script.blocks(50)
    assert (script.missing, script.book()["bids"][0][0]) == ({"stale_level": 1}, "9")


def test_the_chain_has_a_level_if_it_found_one_of_its_orders_late_enough_for_an_endpoint_that_is_behind():
    script = Audited(A, B, bid("short", 5))
    levels = script.engine.node.markets["0"].book.bids.by_rank
    script.blocks(5)
    script.behind = 3
    script.wait(26)
    has = script.audit.has_found
    assert [has(levels[-10], 21.9), has(levels[-10], 22), has(levels[-5], 0)] == [True, False, None]
    script.gone, script.behind = {A.id}, 0
    script.wait(10)
    assert [has(levels[-10], 0), has(levels[-9], 37.9)] == [False, True]
    script.result = "failed"
    script.wait(10)
    assert has(levels[-9], 0) is None


def test_the_scheduler_gives_its_whole_rate_to_whichever_kind_of_question_there_is():
    for suspects, in_turn, asked in (("ab", "wxyz", "awbxyz"), ("abc", "", "abc"), ("", "xy", "xy")):
        queues = [iter(suspects), iter(in_turn)]
        scheduler = Scheduler(1, *(lambda queue=queue: next(queue, None) for queue in queues))
        assert "".join(each for now in range(10) for each in scheduler.due(now, 99)) == asked


def test_an_answer_about_an_earlier_placement_of_the_same_id_evicts_nothing():
    script = Audited(A, B)
    script.blocks(35)
    script.result = None
    script.wait(5)
    script.send(encode.remove(A.id), place(A))
    before = script.results["agreed"]
    script.apply(OrderAnswer(A.id, script.now, "absent", script.height))
    script.blocks(9)
    assert (script.missing, script.results) == ({}, {"agreed": before + 1})


def test_no_answer_speaks_of_an_order_whose_height_is_not_known():
    script = Audited()
    script.apply(Closed(NODE, 0, "lost", ""))
    script.height = 0
    script.snapshot(A)
    script.send(place(B), height=100)
    script.gone = {A.id}
    script.blocks(45)
    assert (script.missing, script.results) == ({}, {"agreed": 2, "failed": len(script.times(A))})


def test_each_absent_order_is_evicted_in_its_own_time_with_its_heights_even_across_a_checkpoint():
    script = Audited(A, B, stateful(3, 8))
    script.wait(31)
    script.result = None
    for order, height in ((A, 105), (B, 100)):
        script.apply(OrderAnswer(order.id, 31, "absent", height))
    states, script.engine = checkpoint.capture(script.engine), Engine(script.engine.rules, [NODE])
    for state in states:
        frame = format.encode(0, state)
        state = format.decode(frame[0], 0, frame[format.FRAME.size :])
        (checkpoint.restore_book if hasattr(state, "market") else checkpoint.restore_source)(script.engine, state)
    script.blocks(3)
    assert [each.evidence["why"] for each in script.incidents()] == [
        "the chain did not have it at height 100, and the stream has reached 103"
    ]
    script.blocks(5)
    assert script.engine.node.audit.results["differed"] == 2


def test_an_order_that_cannot_be_asked_about_has_no_word_from_the_chain():
    script = Audited(A, stateful(3, 9, flags=256))
    script.wait(45)
    assert script.audit.has_found(script.engine.node.markets["0"].book.bids.by_rank[-9], 0) is None


def test_every_order_in_a_cross_comes_before_a_top_that_the_indexer_lacks_and_that_before_other_tops():
    crossed = [stateful(1, 22), stateful(2, 20), stateful(3, 20, buy=False), stateful(4, 22, buy=False)]
    tops, deep = [stateful(0, pair=pair) for pair in (1, 2, 3)], [stateful(number, 5) for number in range(10, 40)]
    script = Audited(*deep, *tops, *crossed, rate=4, stale_after=1e6, resync_after=1e6)
    script.audit.indexer_lacks = lambda market, level: market.name == "2"
    script.wait(34)
    suspects = [id for _, id in script.asked[::2]]
    assert (set(suspects[:4]), suspects[4]) == ({each.id for each in crossed}, tops[1].id)


def test_an_order_that_goes_while_it_waits_is_passed_over_and_costs_no_question():
    orders = [stateful(number, 5) for number in range(10, 40)]
    script = Audited(*orders, rate=1)
    script.wait(31)
    asked = {id for _, id in script.asked}
    *going, last = [each for each in orders if each.id not in asked]
    script.send(*(encode.remove(each.id) for each in going))
    script.wait(1)
    assert script.asked[2:] == [(32, last.id)]


def test_a_young_long_term_quote_does_not_hide_the_top_behind_it():
    deep, top = [stateful(number, 5) for number in range(10, 30)], stateful(1, 8)
    script = Audited(*deep, top, rate=1)
    script.wait(20)
    script.send(place(stateful(2, 9)))
    script.wait(10)
    assert script.asked == [(30, top.id)]


def test_of_more_tops_than_the_rate_allows_the_one_that_has_waited_longest_comes_first():
    tops, deep = [stateful(0, pair=pair) for pair in range(12)], [stateful(number, 5) for number in range(1, 40)]
    script = Audited(*deep, *tops, rate=1)
    script.wait(30 + 2 * len(tops) - 1)
    assert {id for _, id in script.asked[::2]} == {each.id for each in tops}
