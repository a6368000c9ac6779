"""The five proofs, each exception to them, and what they do to trust."""

import io
from dataclasses import replace

import pytest

from sidecar import trust
from sidecar.config.settings import Settings
from sidecar.events import NODE, Closed, Markets, NodeInfo, OrderAnswer
from sidecar.markets import Listing
from sidecar.recording import checkpoint, format
from sidecar.recording.record import opening
from sidecar.recording.replay import replay
from sidecar.requests import AuditOrder
from sidecar.sim import encode
from sidecar.sim.encode import Update
from tests.support import readings
from tests.support.scripts import WALL, Script, ask, bid, place, remove, total

IOC, POST_ONLY, FOK = 1, 2, 3
BID, ASK = bid("bid", 10), ask("ask", 20)


def taker(order, time_in_force=0, status=0):
    return "taker", encode._taker(replace(order, _time_in_force=time_in_force), status)


def book(*events):
    return "book", *events


def turn(order):
    return [taker(order), book(total(order, 0)), book(place(order), total(order, 0))]


NEXT_TURN = turn(bid("far", 1))


class Node(Script):
    """Each test runs with its updates in one message, and with a message for each."""

    def __init__(self, together, *orders, **rules):
        self.requests = []
        super().__init__(**rules)
        self.together = together
        self.snapshot(*(orders or (BID, ASK)))

    def apply(self, event):
        self.requests += self.engine.apply(self.now, event)

    def stream(self, *updates, height=None, mode=0):
        self.height = height or self.height
        built = [Update(kind, 0, self.height, mode, parts) for kind, *parts in updates]
        for message in [built] if self.together else [[each] for each in built]:
            self.updates(*message)

    def reasons(self, market="0"):
        return trust.reasons(self.engine.node, self.engine.node.markets[market])

    def proved(self):
        proofs = [each for each in self.incidents() if each.kind in self.engine.node.anomaly_kinds]
        assert len(proofs) == sum(count for kind, count in self.anomalies.items() if kind != "duplicate_update")
        return [(each.kind, each.evidence["order_id"].split("/")[0].removeprefix("dydx1")) for each in proofs]


@pytest.fixture(params=[True, False], ids=["one message", "many messages"])
def node(request):
    return lambda *orders, **rules: Node(request.param, *orders, **rules)


@pytest.mark.parametrize("time_in_force", [0, POST_ONLY])
@pytest.mark.parametrize(("price", "reasons"), [(11, ["wrong_best_price"]), (10, ["wrong_best_price"]), (9, [])])
def test_a_turn_without_its_placement_takes_trust_until_that_order_is_removed(node, time_in_force, price, reasons):
    n, lost = node(), bid("lost", price)
    n.stream(taker(lost, time_in_force), book(total(lost, 0)), *NEXT_TURN)
    assert (n.proved(), n.reasons()) == ([("lost_placement", "lost")], reasons)
    assert [level[0] for level in n.book()["bids"]] == ["10", "1"]  # The raw book is a plain client's.
    n.stream(book(remove(lost)))
    assert (n.proved(), n.reasons()) == ([("lost_placement", "lost")], [])


def test_a_turn_stays_open_over_any_number_of_messages_until_a_greater_height(node):
    n, slow, lost = node(), bid("slow", 11), bid("lost", 12)
    n.stream(taker(slow))
    n.wait(5, lambda: n.stream(book(total(BID, 0))))
    n.stream(book(place(slow)), taker(lost))
    n.stream(book(), height=99)
    assert n.proved() == []
    n.stream(book(), height=101)
    assert n.proved() == [("lost_placement", "lost")]


@pytest.mark.parametrize("ending", ["snapshot", "end of the stream"])
def test_an_open_turn_is_forgotten_at(node, ending):
    n = node()
    n.stream(taker(bid("open", 11)))
    if ending != "snapshot":
        n.apply(Closed(NODE, 0, "ended", ""))
    n.snapshot(BID, ASK)
    n.stream(*NEXT_TURN, height=101)
    assert (n.proved(), n.reasons()) == ([], [])


@pytest.mark.parametrize("how", ["expiry", "a new placement", "a snapshot", "an order that crosses it"])
def test_a_lost_placement_whose_removal_is_lost_too_ends_with(node, how):
    n, lost = node(), bid("lost", 15, block=105)
    n.stream(taker(lost), *NEXT_TURN)
    n.wait(1, n.send)
    assert n.reasons() == ["wrong_best_price"]
    {
        "expiry": lambda: n.stream(book(), height=108),
        "a new placement": lambda: n.stream(*turn(bid("lost", 5))),
        "a snapshot": lambda: n.snapshot(BID, ASK, bid("far", 1)),
        "an order that crosses it": lambda: n.stream(*turn(ask("new", 15))),
    }[how]()
    n.wait(0.1)
    assert n.reasons() == []


def test_a_lost_order_that_is_removed_before_its_turn_is_seen_to_end_does_not_stand(node):
    n, lost = node(), bid("lost", 15)
    n.stream(taker(lost))
    n.stream(book(remove(lost)))
    n.stream(*NEXT_TURN)
    assert n.reasons() == ["lost_update"]


def test_an_id_that_is_refused_and_then_placed_has_lost_nothing_and_one_placed_once_in_two_turns_has(node):
    n, again = node(), bid("again", 11)
    n.stream(taker(again, status=1), *turn(again), *NEXT_TURN)
    assert n.proved() == []
    n.stream(taker(again), book(remove(again)), book(place(again)), taker(again), book(remove(again)), taker(BID, 0, 1))
    assert n.proved() == [("lost_placement", "again")]


@pytest.mark.parametrize(
    "healthy",
    [
        pytest.param([taker(bid("t", 15), IOC)], id="what is left of an IOC"),
        pytest.param([taker(bid("t", 25), FOK)], id="a fill-or-kill that is undone"),
        pytest.param([taker(bid("t", 25, filled=10))], id="a taker that is fully filled"),
        pytest.param([taker(bid("t", 25), status=1)], id="a refusal for want of collateral"),
        pytest.param([taker(bid("t", 20), POST_ONLY, 9)], id="a post-only order that crosses"),
        pytest.param([taker(bid("t", 20), POST_ONLY, 9), book(remove(ASK))], id="and then its rival goes"),
        pytest.param([*turn(ask("new", 15)), taker(bid("t", 15), POST_ONLY, 9)], id="or has only just come"),
        pytest.param([("taker", encode._liquidation(bid("t", 25)))], id="a liquidation that skips a maker"),
        pytest.param([taker(bid("t", 25)), book(remove(ASK)), book(place(bid("t", 25)))], id="a self-trade"),
        pytest.param([taker(BID), book(remove(BID)), book(place(BID))], id="a replacement"),
        pytest.param([taker(bid("t", 15), IOC), *turn(ask("later", 14))], id="a maker that comes after the turn"),
        pytest.param([("fill", encode.fill([ask("deep", 30, filled=5), bid("t", 30, filled=5)]))], id="a fill"),
        pytest.param(
            [taker(bid("t", 25, filled=3), IOC), ("fill", encode.fill([replace(ASK, filled=3)])), book(remove(ASK))],
            id="a reduce-only maker that is removed after the fill",
        ),
        pytest.param([("taker", b"\xff\xff")], id="a taker update that cannot be read"),
    ],
)
def test_nothing_is_proved_by(node, healthy):
    n = node()
    n.stream(*healthy, *NEXT_TURN)
    n.stream(book(), height=101)
    assert (n.metrics.alarms(), n.reasons()) == ({}, [])


def test_an_order_that_a_taker_with_size_left_passed_over_is_a_ghost_until_it_is_removed(node):
    n = node(BID, ASK, ask("deeper", 21), ask("beyond", 22))
    n.stream(taker(bid("t", 21), IOC), book(total(bid("t", 21), 0)), *NEXT_TURN)
    assert (n.proved(), n.reasons()) == ([("ghost_order", "ask"), ("ghost_order", "deeper")], ["wrong_best_price"])
    assert (len(n.book()["asks"]), n.missing) == (3, {})
    n.stream(taker(bid("t", 21), IOC), *turn(bid("far2", 1)))
    n.stream(book(remove(ASK), remove(ask("deeper", 21))))
    assert (len(n.proved()), n.reasons()) == (2, [])


def test_a_ghost_stays_proved_after_the_order_that_crossed_it_has_gone(node):
    n, crossing = node(), bid("t", 20)
    n.stream(*turn(crossing), book(remove(crossing)))
    assert (n.proved(), n.reasons()) == ([("ghost_order", "ask")], ["wrong_best_price"])


def test_matching_that_may_skip_levels_proves_no_ghost(node):
    n = node()
    n.apply(NodeInfo("9.6.0", "dydx-mainnet-1"))
    n.stream(taker(bid("t", 20), IOC), *NEXT_TURN)
    assert (n.proved(), n.reasons()) == ([], [])


def test_an_older_order_that_outlasts_the_turn_of_its_id_is_a_ghost(node):
    n = node()
    n.stream(taker(bid("bid", 12), IOC), *NEXT_TURN)
    assert (n.proved(), n.reasons()) == ([("ghost_order", "bid")], ["wrong_best_price"])


@pytest.mark.parametrize(
    "first", [taker(bid("t", 1), IOC), book(place(bid("t", 1))), book(remove(ASK)), ("fill", encode.fill([ASK]))]
)
def test_an_expired_order_is_a_ghost_once_its_pair_checks_an_order_and_is_later_counted_as_expired(node, first):
    n = node(bid("old", 11, block=101), BID, ASK)
    n.stream(book(), height=101, mode=7)
    n.stream(*NEXT_TURN, mode=102)
    n.stream(book(total(BID, 0)), *turn(bid("other", 1, pair=1)))
    assert n.proved() == []  # Another mode, a bare total and another pair all may come before the purge.
    n.stream(first)
    assert (n.proved(), n.reasons(), n.missing) == ([("ghost_order", "old")], ["wrong_best_price"], {})
    n.stream(book(), height=104)
    assert n.missing == {"expired": 1}


def test_a_message_that_mixes_the_replay_with_checks_is_read_in_order():
    n = Node(True, old := bid("old", 11, block=101), BID)
    n.updates(Update("book", 0, 101, 102, [place(bid("a", 1))]), Update("book", 0, 101, 0, [total(BID, 0)]))
    n.updates(Update("book", 0, 101, 102, [remove(old)]), Update("book", 0, 101, 0, [place(bid("b", 1))]))
    assert n.proved() == []


def test_a_height_that_steps_back_proves_nothing_of_the_later_one(node):
    n = node(bid("old", 11, block=101), BID)
    n.stream(book(), height=101, mode=7)
    n.stream(*NEXT_TURN, height=100)
    assert n.proved() == []


def test_an_order_that_had_expired_in_its_snapshot_is_no_ghost(node):
    n = node(bid("old", 11, block=100), BID)
    n.stream(*NEXT_TURN)
    assert n.proved() == []


def test_nor_is_one_that_a_restarted_node_never_purges():
    n = Script()
    n.height = 0
    n.snapshot(BID)
    n.send(place(bid("kept", 11, block=41)))
    n.send(place(bid("a", 1)), height=42)
    assert n.anomalies == {}


@pytest.mark.parametrize(
    ("evidence", "proof"),
    [
        (taker(bid("t", 19), POST_ONLY, 9), ("lost_placement", "t")),
        (book(remove(ask("x", 15))), ("unknown_removal", "x")),
    ],
)
def test_a_loss_that_cannot_be_placed_costs_that_book_30_seconds(node, evidence, proof):
    n = node(BID, ASK, ask("was", 19), bid("other", 5, pair=1))
    n.stream(book(remove(ask("was", 19))))
    n.stream(evidence)
    n.wait(29.9, n.send)
    assert (n.proved(), n.reasons(), n.reasons("1")) == ([proof], ["lost_update"], [])
    n.wait(0.1, n.send)
    assert n.reasons() == []


def test_a_refusal_that_a_known_lost_placement_explains_is_no_second_proof(node):
    n = node()
    n.stream(taker(ask("lost", 15)), *NEXT_TURN)
    n.stream(taker(bid("t", 15), POST_ONLY, 9))
    assert n.proved() == [("lost_placement", "lost")]


def test_nothing_is_proved_before_the_snapshot_or_of_a_pair_that_we_never_asked_for():
    n = Script()
    n.apply(Markets(NODE, [Listing("0", 0)]))
    for pair, then in ((0, lambda: n.snapshot(BID, ASK)), (1, lambda: None)):
        updates = [taker(bid("t", 15, pair=pair)), taker(bid("u", 1, pair=pair), POST_ONLY, 9)]
        n.updates(
            *(Update(kind, 0, 100, 0, parts) for kind, *parts in [*updates, book(remove(bid("x", 1, pair=pair)))])
        )
        then()
    assert n.anomalies == {}


def test_turns_prove_nothing_in_a_log_that_may_be_filtered_by_subaccount(node):
    n = node()
    n.engine.node._proofs.judges_turns = False
    n.stream(taker(bid("t", 25), IOC), taker(bid("u", 19), POST_ONLY, 9), taker(bid("lost", 11)), *NEXT_TURN)
    assert n.proved() == []


def test_updates_that_come_twice_are_dropped_and_counted_and_a_real_loss_beside_them_is_still_seen():
    n, new = Node(True), bid("new", 11)

    def twice(*updates):
        n.stream(*(each for update in updates for each in (update, update)))

    twice(*turn(new), book(remove(ASK)))
    assert (n.anomalies, n.missing, n.reasons()) == ({"duplicate_update": 4}, {}, [])
    assert (n.book()["bids"][0][:2], n.book()["asks"]) == (["11", "10"], [])
    twice(book(place(new)), book(remove(ask("x", 30))))
    assert (n.missing, n.proved()) == ({"replaced": 1}, [("unknown_removal", "x")])


def test_a_repeated_total_is_no_anomaly():
    n = Node(True)
    n.stream(book(total(BID, 0)), book(total(BID, 0)), book(remove(ask("x", 30))))
    assert n.anomalies == {"unknown_removal": 1}


def test_what_stands_against_a_book_is_bounded(monkeypatch):
    monkeypatch.setattr("sidecar.limits._PROVEN_ORDERS", 3)
    n = Node(True)
    n.stream(*(taker(bid(f"lost{at}", 1)) for at in range(5)), *NEXT_TURN)
    assert (len(n.engine.node._proven.lacking(n.engine.node.markets["0"])), n.reasons()) == (3, ["lost_update"])


def long_term(name, buy, price):
    return encode.Order(encode.order_id(f"dydx1{name}", 0, 7, 64, 0), 0, buy, price, 10, good_til_time=WALL + 10**6)


def test_the_chain_is_asked_about_a_young_stateful_ghost_at_once(node):
    real, ghost = long_term("real", True, 10), long_term("ghost", False, 15)
    n = node(real, ASK, node_audit_rate=20)
    n.stream(*turn(ghost))
    n.wait(2, n.send)
    assert not n.requests
    n.stream(taker(bid("t", 15), IOC), *NEXT_TURN)
    for expected, result in ((real, "found"), (ghost, "absent")):  # It first has to show that it can find an order.
        n.wait(0.1)
        (asked,) = [each for each in n.requests if isinstance(each, AuditOrder)]
        assert asked.order_id == expected.id
        n.requests.clear()
        n.apply(OrderAnswer(asked.order_id, asked.asked_at, result, n.height))
    n.stream(book(), height=103)
    n.wait(0.1)
    assert (n.missing, n.book()["asks"][0][0]) == ({"audit": 1}, "20")


def test_proofs_and_an_open_turn_survive_a_checkpoint():
    n = Node(True, BID, ASK, ask("deeper", 21), bid("expired", 5, block=100), bid("other", 5, pair=1))
    n.stream(
        taker(bid("lost", 12)), taker(bid("t", 20), IOC), book(remove(bid("x", 1, pair=1))), taker(bid("open", 21))
    )
    earlier = len(n.incidents())
    frames = [format.encode(n.now, state) for state in checkpoint.capture(n.engine)]
    apply = n.apply
    n.apply = lambda event: (frames.append(format.encode(n.now, event)), apply(event))
    n.wait(0.1)
    n.stream(taker(bid("t", 20), IOC), *NEXT_TURN, book(remove(bid("lost", 12))))
    assert n.proved()[earlier:] == [("ghost_order", "deeper"), ("lost_placement", "open")]
    again = replay(io.BytesIO(opening(n.engine) + b"".join(frames)), Settings()).engine
    assert readings.incidents(again) == n.incidents()[earlier:]
    reasons = [trust.reasons(again.node, again.node.markets[name]) for name in "01"]
    assert reasons == [["wrong_best_price"], ["lost_update"]]


async def test_a_flight_recording_reproduces_a_proof(rig, tmp_path):
    r = await rig(data_dir=tmp_path)
    await r.advance(3)
    r.faults.lose_placement("BTC-USD", "node", best=True)
    await r.advance(0.2)
    assert (await r.get("/api/trust?market=BTC-USD"))[0] == 503
    await r.advance(3)
    await r.stop()
    (incident,) = r.incidents()
    with (tmp_path / "recordings" / incident.recording).open("rb") as file:
        (again,) = readings.incidents(replay(file, Settings()).engine)
    assert (again.kind, again.id, again.evidence) == ("lost_placement", incident.id, incident.evidence)
