"""Logs as people make them. Most tell one story: a snapshot, then a level that crosses it for 14 s."""

import gzip
import io
import json
import pprint
from pathlib import Path

import pytest

from sidecar.capture import scan
from sidecar.config.settings import Settings
from sidecar.recording.format import RecordingError
from sidecar.recording.replay import replay
from sidecar.recording.report import report
from sidecar.text import iso_time
from tests.support import mainnet
from tests.support.process import SIDECAR, run
from tests.support.readings import book, incidents, metrics

SAMPLES = Path(__file__).parent / "samples"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())
NAMES = {
    "crossings": "dydx_book_crossings_total",
    "pops": "dydx_book_uncross_pops_total",
    "synced": "dydx_book_synced",
    "anomalies": "dydx_stream_anomalies_total",
    "crossed_seconds": "dydx_book_crossed_seconds_total",
    "missing": "dydx_book_missing_removals_total",
}
STORY = [json.loads(line) for line in (SAMPLES / "control.jsonl").read_text().splitlines()]
NODE_STORY = [json.loads(line) for line in (SAMPLES / "control-node.jsonl").read_text().splitlines()]
TIMES = [1_760_054_390 + at for at in (0, 0.25, 1, 6, 12, 15)]  # across midnight
UNTIMED = EXPECTED["control.jsonl"]["want"]
TIMED = EXPECTED["time-prefix.txt"]["want"]
dumps = json.dumps


def replayed(text):
    return replay(io.BytesIO(text.encode() if isinstance(text, str) else text), Settings())


def assert_totals(result, want):
    found = metrics(result.engine)
    assert ({key: found(NAMES[key]) for key in want}, result.failure) == (pytest.approx(want), None)


def lines(frames):
    return "".join(dumps(frame) + "\n" for frame in frames)


def on(connection, frames):
    return [frame | {"connection_id": connection} for frame in frames]


@pytest.mark.parametrize("name", [name for name in EXPECTED if name != "v3.jsonl"])
@pytest.mark.parametrize(
    "saved", [bytes, gzip.compress, lambda data: data.decode().replace("\n", "\r\n").encode("utf-16")]
)
def test_each_sample(name, saved):
    result = replayed(saved((SAMPLES / name).read_bytes()))
    assert_totals(result, EXPECTED[name]["want"])
    assert metrics(result.engine)("dydx_stream_stalls_total") == 0 and not any(
        "cut" in each for each in result.warnings
    )


def test_v3_is_refused_by_name():
    with pytest.raises(RecordingError, match="line 2 is of dYdX v3"):
        replayed((SAMPLES / "v3.jsonl").read_bytes())


TIMED_ROWS = {
    "python logging": lambda t, m: (
        f"{iso_time(t)[:-1].replace('T', ' ').replace('.', ',')} [INFO] {{main}} got: {dumps(m)}"
    ),
    "a zone": lambda t, m: f"[{iso_time(t + 7200)[:-1]}+02:00] < {dumps(m)}",
    "go": lambda t, m: f"{iso_time(t)[:-1].replace('-', '/').replace('T', ' ')} recv: {dumps(m)}",
    "time of day": lambda t, m: f"{iso_time(t)[11:-1]} {m!r}",
    "unix seconds": lambda t, m: f"{t:.3f}\t{dumps(m)}",
    "unix nanoseconds": lambda t, m: f"{int(t * 1000)}000000,{dumps(m)}",
    "bytes": lambda t, m: f"{int(t * 1000)} {dumps(m).encode()!r}",
    "logfmt": lambda t, m: f"time={iso_time(t)} level=info msg={dumps(dumps(m))} n=1",
    "ts": lambda t, m: dumps({"ts": t, "data": m}),
    "microseconds after": lambda t, m: dumps({"raw": dumps(m), "recvUs": int(t * 1e6), "time": 1_600_000_000}),
    "a typed envelope": lambda t, m: dumps({"type": "message", "tags": ["a"], "@timestamp": iso_time(t), "msg": m}),
    "a key in the message": lambda t, m: dumps(m | {"_received_ns": str(int(t * 1000) * 10**6)}),
    "indented envelopes": lambda t, m: dumps({"t": t, "payload": m}, indent=2),
    "a prefix and pprint": lambda t, m: (
        f"{iso_time(t)} {pprint.pformat(m | {'x': None, 'y': 'it' + chr(39)}, width=30)}"
    ),
    "words in an envelope": lambda t, m: dumps({"level": "info", "ts": t, "msg": f"recv: {dumps(m)}"}),
    "words and a time in an envelope": lambda t, m: dumps({"msg": f"{iso_time(t)} [ws] got {m!r} (1 frame)"}),
    "words in an indented envelope": lambda t, m: dumps({"tags": [], "msg": f"{t} recv: {dumps(m)}"}, indent=1),
    "a message and a quote of it": lambda t, m: dumps({"ts": t, "msg": f"recv: {dumps(m)}", "data": m}),
    "a batch": lambda t, m: dumps({"time": t, "messages": [m]}),
}


@pytest.mark.parametrize("row", TIMED_ROWS)
def test_a_time_in_any_usual_place_is_used(row):
    assert_totals(replayed("".join(TIMED_ROWS[row](*each) + "\n" for each in zip(TIMES, STORY, strict=True))), TIMED)


def split(text, every):
    return "".join(line[at : at + every] + "\n" for line in text.splitlines() for at in range(0, len(line), every))


LAYOUTS = {
    "a list": dumps,
    "an indented list": lambda frames: dumps(frames, indent=1),
    "a list of strings": lambda frames: dumps({"meta": {"notes": ["a [", "b's"]}, "frames": list(map(dumps, frames))}),
    "a document with a connection": lambda frames: dumps({"connection_id": "c1", "messages": frames}, indent=2),
    "no newlines": lambda frames: "".join(map(dumps, frames)),
    "a list with one a line": lambda frames: "[\n" + ",\n".join(map(dumps, frames)) + "\n]\n",
    "quoted": lambda frames: lines(map(dumps, frames)),
    "chatter": lambda frames: "".join(
        f"it's {{odd [ \"\nERROR other: {{'a': 1}}\n{dumps(each)}\n\n" for each in frames[:9]
    ),
    **{f"split at {every}": lambda frames, every=every: split(lines(frames), every) for every in (7, 23, 64)},
    "split strings": lambda frames: split(lines({"m": dumps(each)} for each in frames), 31),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("story", [STORY, NODE_STORY], ids=["indexer", "node"])
@pytest.mark.parametrize("piece", [scan.PIECE, 50])
def test_a_message_is_found_however_it_is_laid_out(monkeypatch, layout, story, piece):
    monkeypatch.setattr(scan, "PIECE", piece)
    assert_totals(replayed(LAYOUTS[layout](story)), UNTIMED)


def test_what_is_skipped_is_counted():
    text = report("file", replayed((SAMPLES / "terminal-paste.txt").read_bytes()))
    assert "skipped 1 message that the client sent" in text and "skipped 1 line with no message" in text


def test_one_market_on_two_sockets_is_two_books():
    snapshot, update = STORY[1], STORY[2]
    moved = [{"bids": [["100", "0"]], "asks": [["99", "1"]]}, {"asks": [["99", "0"]], "bids": [["100", "1"]]}]
    stream = [snapshot, *(update | {"message_id": 2 + at, "contents": each} for at, each in enumerate(moved))]
    a, b = on("a", stream), on("b", stream)
    result = replayed(lines([a[0], b[0], a[1], a[2], b[1]]))
    assert_totals(result, {"crossings": 0, "synced": 2})
    assert [book(result.engine, name)["asks"][0][0] for name in ("AAA-USD", "AAA-USD#2")] == ["101", "99"]


@pytest.mark.parametrize("in_turns", [True, False])
def test_the_limit_on_sockets_is_named_and_costs_only_the_sockets_past_it(in_turns):
    sockets = [[each | {"id": f"M{number}-USD"} for each in on(f"c{number}", STORY)] for number in range(201)]
    result = replayed(lines(each for group in (zip(*sockets, strict=True) if in_turns else sockets) for each in group))
    assert metrics(result.engine)("dydx_book_synced") >= 199 and metrics(result.engine)(NAMES["crossings"]) >= 200
    if in_turns:
        assert "5 messages on sockets past the limit of 200" in result.failure
    else:
        assert result.failure is None and "at most 200 at once" in result.unknown[0]


def test_a_socket_that_follows_another_takes_its_book_over():
    assert_totals(replayed(lines(on("a", STORY[:3]) + on("b", STORY))), {"crossings": 2, "synced": 1})


@pytest.mark.parametrize(
    "row", ['{"error": "reset"}', "2025-01-01 ERROR stream ended, reconnecting", '{"type": "error"}']
)
def test_two_healthy_recordings_joined_by_a_reconnect_lose_nothing(feeds, row):
    def log(name, stop):
        return "".join(mainnet.as_json(each) + "\n" for each in mainnet.messages(feeds / name)[:stop])

    result = replayed(f"{log('node-d-long.bin', 40)}{row}\n{log('node-d-late.bin', 30)}")
    assert_totals(result, {"missing": 0, "anomalies": 0, "crossings": 0, "synced": 2})


@pytest.mark.parametrize(("ids", "lost"), [([*range(5), *range(6, 20)], 1), ([0, 1, *range(5, 60, 3)], 0)])
def test_one_gap_in_the_ids_is_a_loss_and_many_may_be_a_filter(ids, lost):
    frames = [*STORY[:2], *(STORY[3] | {"message_id": id} for id in ids[2:])]
    result = replayed(
        "".join(f"{TIMES[0] + (4 if lost else 15) * at} {dumps(each)}\n" for at, each in enumerate(frames)).replace(
            f"{TIMES[0] + 15} ", f"{TIMES[0]} "
        )
    )
    assert metrics(result.engine).alarms() == ({"dydx_stream_anomalies_total": 1} if lost else {})
    assert any("gaps leave out" in note for note in result.notes) and result.failure is None
    said = report("file", result)
    assert ("probably lost" if lost else "filtered them, or they were lost") in said and "Nothing went" not in said


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (lines(STORY[2:]), "4 messages about a book that had no snapshot or had lost its sync, from line 1"),
        (lines(NODE_STORY[1:]), "had no snapshot or had lost its sync, from line 1"),
        (
            lines(STORY[:2]) + dumps(STORY[2])[:90] + "\n" + lines(STORY[3:]),
            "1 message that cannot be read, from line 3; 3 messages about a book that had no snapshot or had lost its "
            "sync, from line 4",
        ),
        (
            lines({"msg": f"recv: {dumps(each)[:-9]}"} for each in STORY[2:3]) + lines(STORY),
            "cannot be read, from line 1",
        ),
        (lines({"server": name, "response": each} for name in "ab" for each in NODE_STORY), "of a second node, from"),
    ],
)
def test_what_goes_unjudged_is_named_and_exits_1(text, said):
    result = run(*SIDECAR, "replay", "-", input=text, ok=False)
    assert result.returncode == 1 and said in result.stderr and "Nothing went wrong" not in result.stdout


def test_every_incident_is_listed_or_counted(monkeypatch):
    sizes = ({"asks": [["99", size]]} for _ in range(400) for size in "10")
    frames = [*STORY[:2], *(STORY[2] | {"message_id": 2 + at, "contents": each} for at, each in enumerate(sizes))]
    text = "".join(f"{TIMES[0] + 2 * at} {dumps(each)}\n" for at, each in enumerate(frames))
    assert len(incidents(replayed(text).engine)) == 400
    monkeypatch.setattr("sidecar.limits.REPLAYED_INCIDENTS", 50)
    assert "the earliest 350 incidents are counted and not listed" in report("file", replayed(text))


@pytest.mark.parametrize(
    "junk",
    ["{'a':'" + "\\'\"" * 60_000 + "}\n", '{"a":' * 20_000, '[{"a":[' * 20_000],
    ids=["quotes", "objects", "lists"],
)
def test_junk_that_never_closes_is_passed_over_in_one_pass(junk):
    assert_totals(replayed(lines(STORY) + junk), UNTIMED)
