import gzip
import io
import json

import pytest

from sidecar.config.settings import Settings
from sidecar.recording.format import RecordingError
from sidecar.recording.replay import replay
from sidecar.recording.report import report
from sidecar.sim import encode
from sidecar.sim.encode import Update
from tests.support.mainnet import timed_file
from tests.support.readings import book, incidents, metrics
from tests.support.scripts import ask, bid, place

BOOK = {"channel": "v4_orderbook", "id": "BTC-USD"}
LINES = "".join(
    json.dumps(frame) + "\n"
    for frame in (
        {"type": "connected", "message_id": 0},
        {"type": "subscribed", "message_id": 1, **BOOK, "contents": {"bids": [{"price": "10", "size": "1"}]}},
        {"type": "channel_data", "message_id": 2, **BOOK, "contents": {"asks": [["9", "2"]]}},
    )
)
SNAPSHOT, UPDATE = (
    encode.messages("D", [Update(kind, 0, 100, 0, [place(order)])])[0]
    for kind, order in (("snapshot", bid("a", 10)), ("book", ask("b", 9)))
)
MS = 1_700_000_000_000


def replayed(data):
    return replay(io.BytesIO(data), Settings())


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "data",
    [
        *(LINES.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        LINES.replace("\n", "\r\n").encode(),
        LINES.replace("\n", "\r").encode(),
        LINES.rstrip().encode(),
        f"```json\n// from Tuesday\n{LINES}```\n".encode(),
        LINES.replace("\n", ",\n").encode(),
        LINES.replace('_id": 1', '_id": 1.0').replace('_id": 2', '_id": "2"').encode(),
        ("\n\n" + LINES.replace("\n", " \t\n\n")).encode(),
        "".join(f"\ufeff{line}\n" for line in LINES.splitlines()).encode(),
    ],
    ids=lambda data: data[:6].hex(),
)
def test_json_lines_as_people_save_them(data, pack):
    result = replayed(pack(data))
    assert book(result.engine, "BTC-USD")["uncrossed_asks"] == [["9", "2", 2]]
    assert metrics(result.engine).alarms() == {"dydx_book_crossings_total": 1, "dydx_book_uncross_pops_total": 1}
    assert result.warnings == ["the file has no times, so stalls, stale levels, lost ids and durations are not judged"]


def test_a_last_line_cut_short_is_a_warning_and_a_bad_line_in_the_middle_an_anomaly():
    cut = replayed((LINES + '{"type": "chan').encode())
    assert "cut short" in cut.warnings[0] and book(cut.engine, "BTC-USD")["synced"]
    bad = replayed((LINES + '{"type": "chan\n').encode())
    assert metrics(bad.engine)("dydx_stream_anomalies_total") == 1 and not book(bad.engine, "BTC-USD")["synced"]


def test_the_report_says_what_was_in_the_file():
    text = report("file", replayed((LINES + '{"type": "error", "message": "no"}').encode()))
    assert "indexer: 4 messages, 1 market, 1 error frame" in text and "popped bid 10 x 1 (offset 1)" in text


def test_a_bad_line_of_a_node_log_is_named():
    result = replayed(
        b'> {"updates": [{"orderbookUpdate": {"snapshot": true}}]}\n{"updates": [{"blockHeight": "x"}]}\n'
    )
    assert result.warnings[-1].startswith("line 2 is not a node message")
    assert metrics(result.engine)("dydx_stream_anomalies_total", kind="undecodable") == 1


def test_timed_frames_are_judged_on_their_own_clock_even_if_it_steps_back():
    result = replayed(timed_file([(MS, SNAPSHOT), (MS + 1000, UPDATE), (MS, b""), (MS + 86_400_000, b"")]))
    found = [(each.kind, each.time, each.duration_seconds) for each in incidents(result.engine)]
    assert found == [
        ("crossing", "2023-11-14T22:13:21.000Z", None),
        ("missing_removal", "2023-11-14T22:13:31.000Z", None),
        ("stall", "2023-11-14T22:13:31.000Z", 86399),
    ]


def test_frames_cut_short_and_a_frame_too_long():
    whole = timed_file([(MS, SNAPSHOT), (MS, UPDATE)])
    assert "cut short" in replayed(whole[:-1]).warnings[0]
    result = replayed(whole + MS.to_bytes(6) + b"\xff\xff\xff\xff")
    assert "over the limit of 64 MiB" in result.failure and result.engine.node.messages == 2


def test_a_file_in_an_unknown_layout_fails():
    assert "unknown wire layout" in replayed(timed_file([(MS, encode.nested(1, encode.nested(9, b"x")))])).failure


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"price,size\n1,2\n", "format is unknown"),
        (b"PK\x03\x04 and so on", "zip archive"),
        (b"\x1f\x8b\x08" + b"\xff" * 40, "cut short"),
        (b"BOOKSIDECAR\n\0", "header is cut short"),
    ],
)
def test_what_cannot_be_replayed_says_why(data, message):
    with pytest.raises(RecordingError, match=message):
        replayed(data)
