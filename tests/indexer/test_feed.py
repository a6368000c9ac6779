import json

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sidecar import limits
from sidecar.events import INDEXER
from sidecar.indexer import wire
from tests.support.scripts import Script


def synced():
    script = Script(INDEXER, stall_after=1e6)
    script.subscribed(bids=[("10", "1")])
    script.subscribed(bids=[("20", "1")], id="ETH-USD")
    return script


def synced_markets(script):
    return set(script.metrics.by("dydx_book_synced", "market"))


def test_spellings_of_a_price_are_one_level_and_any_zero_removes():
    script = synced()
    script.levels(bids=[("10.0", "2"), ("9", "1"), ("8", "0")])
    script.levels(bids=[("9.00", "0.0")])
    script.raw(
        b'{"type":"channel_data","message_id":5,"channel":"v4_orderbook","id":"BTC-USD","contents":{"asks":[[11,0.1]]}}',
        INDEXER,
    )
    book = script.book("BTC-USD")
    assert (book["bids"], book["asks"], script.metrics.alarms()) == ([["10", "2", 3]], [["11", "0.1", 5]], {})


def test_updates_without_a_subscription_are_passed_over():
    script = synced()
    script.levels(bids=[("1", "1")], id="SOL-USD")
    script.frame("unsubscribed")
    script.levels(bids=[("1", "1")])
    assert (synced_markets(script), script.book("BTC-USD")["bids"], script.anomalies) == ({"ETH-USD"}, [], {})


def test_ids_may_come_late_or_twice():
    script = Script(INDEXER, stall_after=1e6)
    for message_id in (0, 4, 1, 3, 3, *range(5, 30)):
        script.frame("pong", channel=None, message_id=message_id)
    script.wait(29.9)
    script.frame("pong", channel=None, message_id=2)
    script.wait(60)
    assert script.anomalies == {}


@pytest.mark.parametrize(("jump", "wait"), [(4, 30), (10**15, 0.1)])
def test_an_id_that_stays_away_unsyncs_its_connection_alone(jump, wait):
    script = synced()
    script.levels(bids=[("9", "1")], message_id=jump)
    script.subscribed(id="SOL-USD", connection=1, message_id=1)
    script.wait(wait)
    assert (script.anomalies, synced_markets(script)) == ({"lost_message": 1}, {"SOL-USD"})
    assert script.engine.indexer.streams[0].resync_reason == "lost_message"


@pytest.mark.parametrize(
    "contents",
    [
        {"bids": [["9", "1"], ["8", "-1"]]},
        {"bids": [["8", "many"]]},
        {"bids": [["8", float("nan")]]},
        {"bids": [["8", True]]},
        {"bids": [["0", "1"]]},
        {"bids": [["8"]]},
        {"bids": "81"},
        {"levels": []},
        None,
    ],
)
def test_a_bad_level_unsyncs_its_market_alone(contents):
    script = synced()
    script.frame("channel_data", contents)
    assert (script.anomalies, synced_markets(script)) == ({"undecodable": 1}, {"ETH-USD"})


@pytest.mark.parametrize(
    "data", [b"{", b"[]", b"\xff", b"[" * 100_000, b'{"type":"channel_data","channel":"v4_orderbook"}']
)
def test_a_message_that_names_no_market_unsyncs_them_all(data):
    script = synced()
    script.raw(data, INDEXER)
    assert (script.anomalies, synced_markets(script)) == ({"undecodable": 1}, set())


def test_an_unknown_type_unsyncs_only_a_book_that_it_names():
    script = synced()
    script.frame("notice", channel=None)
    assert synced_markets(script) == {"BTC-USD", "ETH-USD"}
    script.frame("channel_diff", {"bids": [["9", "1"]]})
    assert (script.anomalies, synced_markets(script)) == ({"unknown_type": 2}, {"ETH-USD"})


def test_too_many_levels_unsync_the_book_that_grew(monkeypatch):
    monkeypatch.setattr(limits, "INDEXER_LEVELS", 5)
    script = synced()
    script.levels(bids=[(str(price), "1") for price in range(1, 6)])
    assert (script.anomalies, synced_markets(script), script.engine.indexer.levels) == (
        {"over_limit": 1},
        {"ETH-USD"},
        1,
    )


def test_a_log_of_two_connections_starts_afresh_at_the_second():
    script = synced()
    script.raw(json.dumps({"type": "connected", "message_id": 0}).encode(), INDEXER)
    script.subscribed(bids=[("11", "1")], message_id=1)
    assert (synced_markets(script), script.book("BTC-USD")["bids"]) == ({"BTC-USD"}, [["11", "1", 1]])


def test_a_stale_level_says_whether_it_dates_from_the_snapshot():
    script = synced()
    script.levels(bids=[("11", "1")])
    script.levels(asks=[("9", "1")])
    script.wait(10)
    found = [each.evidence for each in script.incidents("missing_removal")]
    assert [(each["level"]["price"], each["since_snapshot"]) for each in found] == [("11", False), ("10", True)]


_NUMBERS = st.sampled_from(
    ["0", "0.0", "1", "1.", ".5", "007.50", "1e3", "", ".", "-1", " 1", "1_0", "1.2.3", "٣", "9" * 37, 5]
)
_PARTS = st.dictionaries(
    st.sampled_from(["bids", "asks", "other"]),
    st.lists(st.lists(_NUMBERS, min_size=2, max_size=3), max_size=2),
    max_size=2,
)


@settings(max_examples=500)
@given(_PARTS | st.lists(_PARTS, max_size=2), st.booleans())
@example([{"bids": [["007.50", "1."]]}, {"asks": [[".5", "0"], ["1", "0.0"]]}], True)
def test_the_typed_reading_of_an_update_is_the_checked_one_or_leaves_it_to_that(contents, as_ascii):
    frame = {"type": "channel_batch_data", "channel": "v4_orderbook", "id": "A", "message_id": 3, "contents": contents}
    update = wire.book_update(json.dumps(frame, ensure_ascii=as_ascii).encode())
    assert update is None or update == ("A", 3, wire.level_changes(contents))
    assert update or contents != [{"bids": [["007.50", "1."]]}, {"asks": [[".5", "0"], ["1", "0.0"]]}]
