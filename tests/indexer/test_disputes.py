"""Doubt about an Indexer book's best price, which takes trust away without any finding."""

import json

import pytest

from sidecar import trust
from sidecar.indexer.findings import Findings
from sidecar.requests import AuditBook
from sidecar.sim import encode
from sidecar.sim.encode import Update
from tests.support.rig import network
from tests.support.stage import MARKET, OTHER, Stage

BOTH = (MARKET, OTHER)


@pytest.fixture(autouse=True)
def without_the_judge(monkeypatch):
    monkeypatch.setattr(Findings, "rule_on", lambda *_: None)


def reasons(stage, name=MARKET, source="indexer"):
    feed = stage.engine.feeds[source]
    return trust.reasons(feed, feed.markets[name])


@pytest.mark.parametrize(("price", "size"), [(90, 0), (95, 1), (110, 0), (105, 1)])
def test_the_node_disputes_a_best_price_after_stale_after_and_until_they_agree(price, size):
    stage = Stage()
    stage.run(3, busy=BOTH)
    stage.put(price, size, "node")
    assert stage.until(lambda: reasons(stage), busy=BOTH, looks=BOTH) == 14
    assert (reasons(stage), reasons(stage, OTHER), reasons(stage, source="node")) == (["disputed"], [], [])
    stage.resubscribed()
    assert reasons(stage) == ["disputed"]  # A new snapshot with the same price buys nothing.
    stage.put(price, size, "stream")
    assert (reasons(stage), stage.found()) == ([], [])


@pytest.mark.parametrize("late", ["node", "stream"])
@pytest.mark.parametrize(("seconds", "expected"), [(8, []), (15, ["disputed"])])
def test_a_rising_price_is_not_disputed_because_one_side_is_a_few_seconds_late(late, seconds, expected):
    stage, early = Stage(), "stream" if late == "node" else "node"
    for price in (110, 120, 130, 140):
        stage.put(price, 0)
    seen = []
    for second in range(30):
        stage.put(200 - second, 1, early)
        if second >= seconds:
            stage.put(200 - second + seconds, 1, late)
        stage.run(1)
        seen += reasons(stage) if second > 15 else []
    assert sorted(set(seen)) == expected


def test_a_price_that_came_and_went_within_one_batch_counts_as_had():
    stage = Stage(node=False)
    for price in (91, 92, 93):
        stage.run(10, busy=BOTH)
        stage.frame("channel_batch_data", [{"bids": [[str(price), "1"]]}, {"bids": [[str(price), "0"]]}])
        stage.look(book=stage.store[MARKET] | {price: 1})
    assert reasons(stage) == []


@pytest.mark.parametrize("book", [{80: 5, 110: 5}, {}], ids=["another price", "empty"])
@pytest.mark.parametrize("busy", [(), BOTH])
def test_rest_disputes_in_two_looks_and_says_nothing_once_it_fails(book, busy):
    stage, seen = Stage(node=False), []
    for _ in range(2):
        stage.run(10, busy=busy)
        stage.look(book=book)
        seen.append(reasons(stage))
    stage.fail()
    assert [*seen, reasons(stage)] == [[], ["disputed"], []]


def test_rest_that_is_known_to_be_stuck_says_nothing():
    stage = Stage(node=False)
    stuck = dict(stage.store[MARKET])
    for turn in range(4):
        stage.run(1)
        for price in range(91, 96):
            stage.put(price, 1 + turn)
        stage.run(10)
        stage.look(book=stuck)
    assert reasons(stage) == []


def test_a_node_whose_own_best_price_is_proved_wrong_is_no_witness():
    stage = Stage()
    stage.put(95, 1, "stream store")
    stage.updates(Update("taker", 0, stage.height, 0, [encode._taker(stage._order(MARKET, 95, 1))]))
    stage.run(30, busy=BOTH, looks=BOTH)
    assert (reasons(stage), reasons(stage, source="node")) == ([], ["wrong_best_price"])


def test_a_disputed_book_goes_first_in_rests_queue():
    stage = Stage(others=[f"M{number}-USD" for number in range(30)])
    stage.put(95, 1, "stream", "M29-USD")
    stage.feed.suspects.on = lambda stream: iter(())  # The judge has no wishes.
    answered = 0
    for _ in range(16):
        stage.run(1)
        asked = [each.market for each in stage.requests if isinstance(each, AuditBook)]
        for name in asked[answered:]:
            stage.look(name)
        answered = len(asked)
    assert "M29-USD" in asked and len(asked) < 10


@pytest.mark.parametrize(
    ("sources", "has_rest", "is_checked"), [("both", False, True), ("indexer", True, True), ("indexer", False, False)]
)
async def test_a_caller_can_limit_how_long_a_best_price_has_gone_unchecked(rig, sources, has_rest, is_checked):
    simulated = network(1, actions=1)
    simulated.indexer.rest = has_rest
    r = await rig(sources, simulated, markets="BTC-USD")
    await r.synced()
    await r.advance(15)
    status, text = await r.get("/api/trust?source=indexer&max_unchecked=15s")
    (book,) = json.loads(text)["books"]
    assert (status, book["reasons"]) == ((200, []) if is_checked else (503, ["unconfirmed"]))
    assert (book["unchecked"] is not None, (await r.get("/api/trust"))[0]) == (is_checked, 200)
    if sources == "indexer":
        assert (await r.get("/api/trust?max_unchecked=1s"))[0] == 503


def test_a_best_price_that_we_have_just_lost_is_disputed_as_soon_as_one_that_we_never_had():
    stage = Stage()
    stage.run(3, busy=BOTH)
    stage.put(90, 0, "stream")
    assert stage.until(lambda: reasons(stage), busy=BOTH) == 14


@pytest.mark.parametrize(("had_lasted", "again"), [(12, ["disputed"]), (5, [])])
def test_a_dispute_that_had_lasted_goes_on_at_once_when_its_witness_comes_back(had_lasted, again):
    stage = Stage(node=False)
    other_price = {80: 5, 110: 5}
    for seconds in (10, had_lasted):
        stage.run(seconds)
        stage.look(book=other_price)
    stage.fail()
    stage.run(30)
    assert reasons(stage) == []
    stage.look(book=other_price)
    assert reasons(stage) == again
    stage.look()
    assert reasons(stage) == []
