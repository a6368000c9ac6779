"""What a log cannot show is not known, and neither a fault nor the lack of one."""

import json

import pytest

from sidecar.recording.format import RecordingError
from sidecar.recording.report import report
from sidecar.sim import encode
from sidecar.sim.encode import Update
from tests.capture.test_logs import STORY, TIMES, UNTIMED, assert_totals, lines, replayed
from tests.support import mainnet
from tests.support.readings import metrics
from tests.support.scripts import ask, bid, place, remove

QUIET = STORY[3]
HEIGHT = {"type": "channel_data", "connection_id": "c1", "channel": "v4_block_height", "contents": {"blockHeight": "7"}}


def socket(*later, without=()):
    """A snapshot, and then messages at these seconds."""
    rows = enumerate([(0, STORY[0]), (0, STORY[1]), *later])
    return lines({"t": TIMES[0] + at, "m": each | {"message_id": id}} for id, (at, each) in rows if id not in without)


def node(*messages):
    """Each is a second, a kind, a height and events."""
    return mainnet.timed_file(
        (round(1000 * (TIMES[0] + at)), encode.messages("D", [Update(kind, 0, height, 0, events)])[0])
        for at, kind, height, events in messages
    )


def busy(since, until):
    return [(at, "book", 100, [place(each := ask("x", 99)), remove(each)]) for at in range(since, until)]


def stalls(result):
    return metrics(result.engine)("dydx_stream_stalls_total")


def test_after_a_lost_id_the_book_that_the_client_held_is_still_judged():
    text = socket(*((at, STORY[2] if at == 50 else QUIET) for at in range(1, 110)), (110, STORY[5]), without=[5])
    assert_totals(replayed(text), {"anomalies": 1, "crossed_seconds": 60, "missing": 1, "synced": 1})


@pytest.mark.parametrize(
    ("before", "without", "count"),
    [
        ([(at, QUIET) for at in range(1, 20)], [], 1),
        ([(4, HEIGHT)], [], 1),
        ([(at, QUIET) for at in (4, 8, 12, 16, 19)], [], 0),
        ([(at, HEIGHT) for at in range(1, 21)], [21], 0),
    ],
    ids=["busy", "with heights", "thin", "an id is missing"],
)
def test_a_sockets_silence_is_a_stall_only_where_it_should_have_spoken(before, without, count):
    result = replayed(socket(*before, (3600, QUIET), without=without))
    assert (stalls(result), bool(result.unknown)) == (count, not count)


@pytest.mark.parametrize("connection", ["c1", "c2"])
def test_a_socket_that_another_follows_ended_at_its_last_message(connection):
    second = socket((1, HEIGHT)).replace('"t": 17600543', '"t": 17600843').replace("c1", connection)
    result = replayed(socket((1, HEIGHT), (2, STORY[2]), (3, QUIET)) + second)
    assert_totals(result, {"crossed_seconds": 1, "missing": 0, "synced": 1})
    assert stalls(result) == 0 and "the logger was not running" in result.unknown[0]


def test_a_node_log_that_stops_overnight_has_no_stall_and_its_next_snapshot_is_no_audit():
    evening = [(0, "snapshot", 100, [place(bid("a", 10, block=120))]), *busy(1, 9)]
    result = replayed(
        node(*evening, (28_800, "book", 9000, [remove(bid("b", 1))]), (28_801, "snapshot", 9001, [place(bid("c", 9))]))
    )
    assert (metrics(result.engine).alarms(), result.failure) == ({}, None) and "28,792 s" in result.unknown[0]
    assert stalls(replayed(node(*evening, *busy(40, 50), *busy(80, 81)))) == 2


def test_a_thin_node_market_has_one_stall_as_it_would_live():
    assert stalls(replayed(node((0, "snapshot", 100, [place(bid("a", 10))]), *busy(0, 200)[30::30]))) == 1


@pytest.mark.parametrize("indent", [None, 1])
def test_the_time_of_a_whole_document_is_not_that_of_its_messages(indent):
    result = replayed(f"{TIMES[0]} " + json.dumps({"saved_at": TIMES[0], "messages": STORY}, indent=indent))
    assert_totals(result, UNTIMED)
    assert not result.recording.timed and "no times" in result.warnings[0]


def test_an_order_within_its_grace_at_the_end_is_undecided():
    snapshot = 0, "snapshot", 100, [place(bid("a", 10, block=101))]
    said = [report("f", replayed(node(snapshot, (1, "book", height, [])))) for height in (101, 102)]
    assert "Nothing went wrong" in said[0] and "undecided" not in said[0]
    assert "Nothing went wrong" not in said[1] and "good until block 101 and still rests at height 102" in said[1]


@pytest.mark.parametrize("traders", [1, 30])
def test_few_traders_events_after_everybodys_snapshot_look_filtered_and_a_mass_loss_does_not(traders):
    orders = [encode.Order(encode.order_id(f"dydx1{at}", 0, 1, 0, 0), 0, True, 10 + at, 5, 101) for at in range(40)]
    later = (2, "book", 110, [remove(each) for each in orders[:traders]])
    data = node((0, "snapshot", 100, list(map(place, orders))), later)
    if traders == 1:
        with pytest.raises(RecordingError, match="looks filtered by subaccount"):
            replayed(data)
    else:
        assert_totals(replayed(data), {"missing": 10})


@pytest.mark.parametrize(("traders", "is_marked"), [(1, True), (10, False)])
def test_a_log_that_ends_too_soon_to_show_a_filter_is_marked_and_its_expired_orders_are_no_ghosts(traders, is_marked):
    orders = [encode.Order(encode.order_id(f"dydx1{at}", 0, 1, 0, 0), 0, True, 10 + at, 5, 103) for at in range(40)]
    later = (2, "book", 103, [remove(each) for each in orders[:traders]])
    said = report("file", replayed(node((0, "snapshot", 100, list(map(place, orders))), later)))
    assert ("may be filtered by subaccount" in said, "ghost_order" in said) == (is_marked, not is_marked)
