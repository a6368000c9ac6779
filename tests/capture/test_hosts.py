"""Logs as Docker, the kubelet and journald store them. Each is read as the program wrote it, or is refused."""

import json
import re
from collections.abc import Callable
from functools import cache, partial
from itertools import zip_longest
from typing import NamedTuple

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecar.capture import docker, scan
from sidecar.export import views
from sidecar.recording.format import RecordingError
from sidecar.recording.report import report
from sidecar.sim import encode
from sidecar.sim.encode import Update
from sidecar.text import iso_time
from tests.capture.test_doubts import HEIGHT
from tests.capture.test_logs import STORY, TIMED, TIMES, assert_totals, replayed
from tests.capture.test_stored import STORED, replayed_files
from tests.support import hosts, mainnet
from tests.support.hosts import DOCKER_PART, JOURNAL_PART, Output, split
from tests.support.readings import metrics
from tests.support.scripts import ask, bid, place, remove


class Wrapping(NamedTuple):
    store: Callable
    part: int
    marks_parts: bool = False  # so a part may have any length
    tells_programs_apart: bool = False
    tells_streams_apart: bool = True


WRAPPINGS = {
    "json-file": Wrapping(hosts.json_file, DOCKER_PART, marks_parts=True),
    "kubelet": Wrapping(hosts.kubelet, DOCKER_PART, marks_parts=True),
    "docker logs -t": Wrapping(hosts.docker_logs, DOCKER_PART),
    "docker compose logs -t": Wrapping(hosts.compose_logs, DOCKER_PART, tells_programs_apart=True),
    "journalctl -o json --all": Wrapping(hosts.journal_json, JOURNAL_PART, marks_parts=True, tells_programs_apart=True),
    **{
        f"journalctl -o {name}": Wrapping(
            partial(hosts.journal_text, time_format=form), JOURNAL_PART, False, True, tells_streams_apart=False
        )
        for name, form in (("short", "%b %d %H:%M:%S"), ("short-iso", "%Y-%m-%dT%H:%M:%S+0000"))
    },
}
START = 1_767_225_596  # four seconds before the year 2026
CHATTER = ["", "retrying in 3 s", "it's {odd [ \"", '{"level": "info", "msg": "alive"}', "prix → 12 €", "x" * 50_000]


def node_message(kind, height, *events):
    return json.loads(mainnet.as_json(encode.messages("D", [Update(kind, 0, height, 0, list(events))])[0]))


def indexer_message(id, **contents):
    return STORY[2] | {"message_id": id, "contents": contents}


# In each, a message that is lost or misread shows: the later ones cross whatever the earlier ones did not remove.
HEALTHY = {
    "node": [
        node_message("snapshot", 100, place(bid("a", 10)), place(ask("b", 12)), place(ask("c", 20))),
        node_message("book", 101, remove(ask("b", 12)), place(bid("d", 13))),
        node_message("book", 102, remove(bid("d", 13)), place(ask("e", 11))),
        node_message("book", 103, remove(bid("a", 10))),
    ],
    "indexer": [
        *STORY[:2],
        indexer_message(2, bids=[["100", "0"]], asks=[["99", "1"]]),
        indexer_message(3, asks=[["99", "0"]], bids=[["100.5", "3"]]),
    ],
}
each_wrapping = pytest.mark.parametrize("name", WRAPPINGS)


def written(messages, part=0, offset=0, prefix="", **writer):
    """With a `part`, each message is padded so that a part of that size ends `offset` bytes into it."""
    for number, message in enumerate(messages):
        text = json.dumps(message)[1:].encode()
        head = prefix.encode() + b'{"pad": "%s", '
        padding = b"7" * max(part - len(head % b"") - offset % (len(text) + 1), 0)
        yield Output(START + 2 * number, head % padding + text, **writer)


def stored(name, output):
    wrapping = WRAPPINGS[name]
    return b"".join(wrapping.store([part for line in output for part in split(line, wrapping.part)]))


def outcome(result):
    """The report and the books, without the count of other output, or the year where the log gives none."""
    text = re.sub(r"  Note: .*(skipped \S+ lines? with no message|gives no year).*\n", "", report("log", result))
    return re.sub(r"\b20\d\d-", "YEAR-", text), list(views.books(result.engine)), result.failure


@cache
def bare(source):
    result = replayed(b"".join(b"%d %s\n" % (line.time, line.text) for line in written(HEALTHY[source])))
    assert "Nothing went wrong" in report("log", result)
    return outcome(result)


@each_wrapping
@settings(max_examples=25)
@given(source=st.sampled_from(list(HEALTHY)), offset=st.integers(0, 2000), random=st.randoms(use_true_random=True))
def test_a_healthy_stream_gives_the_bare_report_wherever_it_is_split_and_whatever_it_is_mixed_with(
    name, source, offset, random
):
    wrapping = WRAPPINGS[name]
    is_small = wrapping.marks_parts and random.random() < 0.5
    size = random.randint(9, 300) if is_small else wrapping.part
    own, others = [{}], [{"stream": "stderr"}] * wrapping.tells_streams_apart
    others += [{"program": "db", "pid": 7}] * wrapping.tells_programs_apart

    def chatter(time, writers):
        if random.random() < 0.5:
            return []
        text = random.choice(CHATTER[:-1] if is_small else CHATTER).encode()
        return split(Output(time, text, **random.choice(writers)), size)

    parts, prefix = [], random.choice(["", "recv: ", "[INFO] → "])
    for line in written(HEALTHY[source], size * (not is_small) * random.randint(1, 2), offset, prefix):
        parts += chatter(line.time - 1, own + others)
        for part in split(line, size):
            parts += [part, *chatter(line.time, others)]
    assert outcome(replayed(b"".join(wrapping.store(parts)))) == bare(source)


@each_wrapping
def test_a_line_that_fills_a_part_exactly_does_not_take_the_next_with_it(name):
    output = [
        line._replace(text=line.text[:-1].ljust(WRAPPINGS[name].part - 1) + b"}") for line in written(HEALTHY["node"])
    ]
    output.insert(2, Output(START + 3, b"x" * WRAPPINGS[name].part))
    result = replayed(stored(name, output))
    assert outcome(result) == bare("node")
    assert outcome(replayed(stored(name, output[:4])))[0].count("(4.0 s)") == 1


@each_wrapping
def test_a_fault_is_found_and_timed_through_each_wrapping(name):
    output = [line._replace(time=int(at)) for at, line in zip(TIMES, written(STORY, 50_000, 60), strict=True)]
    assert_totals(replayed(stored(name, output)), TIMED)


@pytest.mark.parametrize("store", [hosts.docker_logs, hosts.compose_logs])
def test_parts_that_each_have_a_stamp_of_their_own_are_joined_across_the_pieces_of_a_long_line(store, monkeypatch):
    monkeypatch.setattr(scan, "PIECE", DOCKER_PART + 50)  # so that a piece ends inside a stamp
    output = written(HEALTHY["node"], 2 * DOCKER_PART, 150)
    parts = [p._replace(time=p.time + at / 1e4) for line in output for at, p in enumerate(split(line, DOCKER_PART))]
    assert outcome(replayed(b"".join(store(parts)))) == bare("node")


def split_inside_an_owner(size):
    """The parts of a healthy node log, where the second message can be joined to a stray word and still be JSON."""
    offset = json.dumps(HEALTHY["node"][1]).index('"owner": "') + 10
    return [part for line in written(HEALTHY["node"], size, offset) for part in split(line, size)]


def assert_refused_and_no_blame(result, said):
    assert said in report("log", result) and "cannot be read" in result.failure
    assert metrics(result.engine).alarms().keys() == {"dydx_stream_anomalies_total"}
    assert [kind for _, kind in result.anomalies] == ["undecodable"]


def test_a_line_between_two_parts_is_not_taken_for_a_part_where_the_journal_does_not_tell_the_streams_apart():
    parts = split_inside_an_owner(JOURNAL_PART)
    parts.insert(3, Output(parts[2].time, b"warning", stream="stderr"))
    assert_refused_and_no_blame(replayed(b"".join(hosts.journal_text(parts))), "-o json --all")


def test_a_line_between_two_parts_is_not_taken_for_a_part_where_each_part_has_another_stamp():
    parts = split_inside_an_owner(DOCKER_PART)
    parts[3:4] = [Output(parts[2].time, b"warning", stream="stderr"), parts[3]._replace(time=parts[3].time + 0.1)]
    assert_refused_and_no_blame(replayed(b"".join(hosts.compose_logs(parts))), "its next part is missing")


def test_stamps_behind_a_prefix_that_is_not_known_are_not_taken_for_text():
    log = b"".join(hosts.compose_logs(split_inside_an_owner(DOCKER_PART))).replace(b"bot-1   | ", b"[pod/bot/main] ")
    with pytest.raises(RecordingError, match="Docker split it, behind a prefix that replay does not know"):
        replayed(log)


@pytest.mark.parametrize("store", [hosts.json_file, hosts.kubelet, hosts.journal_json])
def test_the_parts_around_a_damaged_row_are_not_joined(store):
    snapshot, *later = written(HEALTHY["node"], 3000)
    rows = list(store([snapshot, *(part for line in later for part in split(line, 1000))]))
    rows[2] = rows[2][:15] + b"\n"
    assert_refused_and_no_blame(replayed(b"".join(rows)), "is not a node message")


@each_wrapping
def test_a_log_that_ends_inside_a_split_line_is_cut_short(name):
    log = stored(name, written(HEALTHY["indexer"], 2 * WRAPPINGS[name].part, 100))
    result = replayed(log[:-10] if "json" not in name else log[: log.rindex(b"\n", 0, -1) + 40])
    assert (result.failure, result.engine.indexer.messages) == (None, 3) and "cut short" in result.warnings[0]


def test_a_rotation_inside_a_message_is_no_fault_of_the_node(tmp_path):
    rows = list(hosts.json_file(split_inside_an_owner(DOCKER_PART)))
    result = replayed_files(tmp_path, {"log.1": b"".join(rows[:3]), "log": b"".join(rows[3:])})
    assert_refused_and_no_blame(result, "join the files in order with cat")


def test_the_end_of_a_snapshot_is_no_snapshot():
    snapshot = json.dumps(HEALTHY["node"][0])
    with pytest.raises(RecordingError, match="line 1 cannot be read: its beginning is missing"):
        replayed(snapshot[snapshot.index("[") + 1 :] + "\n")


def test_a_line_that_is_never_finished_holds_back_only_so_much(monkeypatch):
    monkeypatch.setattr("sidecar.limits.FRAME_BYTES", 1000)
    unfinished, later = Output(START, b"working", stream="stderr", is_last=False), written(STORY * 50)
    rows = (row.decode() for row in hosts.json_file([unfinished, *later]))
    found = docker.reader('{"log": "')(rows)
    assert (next(found).text, next(found).prefix) == ("working", iso_time(START) + " ") and len(list(rows)) > 290


@pytest.mark.parametrize("source", HEALTHY)
def test_a_journal_exported_without_all_asks_for_it_and_blames_nobody(source):
    output = list(written(HEALTHY[source]))
    output[2] = list(written(HEALTHY[source], 5000))[2]
    result = replayed(b"".join(hosts.journal_json(output, whole=False)))
    assert "line 3" in result.failure and "--all" in result.failure and metrics(result.engine).alarms() == {}
    for log in (
        b"".join(hosts.journal_json(output[2:], whole=False)),
        b"".join(hosts.journal_json(output[2:3], whole=False)),
        b"".join(json.dumps(json.loads(row), indent=8).encode() for row in hosts.journal_json(output, whole=False)),
        b"".join(hosts.journal_text([output[0]._replace(text=b"[48.0K blob data]"), *output[1:]])),
    ):
        with pytest.raises(RecordingError, match="--all"):
            replayed(log)


def test_what_another_program_writes_to_the_journal_neither_stops_the_replay_nor_breaks_the_connection():
    output = list(written(HEALTHY["node"]))
    output[2:2] = [Output(START + 3, text, "db", pid=7) for text in (b"x" * 5000, b'{"error": "disk full"}')]
    assert outcome(replayed(b"".join(hosts.journal_json(output, whole=False)))) == bare("node")


@pytest.mark.parametrize("store", [hosts.journal_json, hosts.journal_text])
def test_lines_that_journald_suppressed_are_not_lost_by_the_node(store):
    output = list(written(HEALTHY["node"]))
    output[1] = Output(START + 3, b"Suppressed 1 messages from bot.service", "systemd-journald", pid=1)
    result = replayed(b"".join(store(output)))
    assert "LogRateLimitIntervalSec" in result.failure and metrics(result.engine).alarms() == {}


def test_a_restarted_program_has_a_new_subscription_and_two_at_once_are_refused():
    first = list(written(HEALTHY["node"]))
    second = [line._replace(time=line.time + 7, pid=500) for line in first]
    result = replayed(b"".join(hosts.journal_text(first + second)))
    assert (metrics(result.engine).alarms(), result.failure) == ({}, None)
    killed = first[3]._replace(text=first[3].text[:90])
    found = metrics(replayed(b"".join(hosts.journal_text([*first[:3], killed, *second]))).engine)
    assert (found("dydx_book_synced"), found("dydx_book_missing_removals_total")) == (1, 0)
    with pytest.raises(RecordingError, match=r"bot\[412\] and bot\[500\] both log a node's stream at line 3"):
        replayed(b"".join(hosts.journal_text([first[0], second[0], first[1]])))


def test_two_containers_that_indent_their_messages_at_once_are_each_read_alone():
    printed = [
        [
            Output(START, text.encode(), source)
            for each in HEALTHY[source]
            for text in json.dumps(each, indent=1).split("\n")
        ]
        for source in HEALTHY
    ]
    mixed = [line for pair in zip_longest(*printed) for line in pair if line]
    assert_totals(replayed(b"".join(hosts.compose_logs(mixed))), {"synced": 2, "anomalies": 0, "crossings": 0})


def test_a_journal_without_years_says_so_and_does_not_judge_the_age_of_a_block():
    block = HEIGHT | {"message_id": 4, "contents": {"blockHeight": "7", "time": iso_time(START - 7200)}}
    output = list(written([*HEALTHY["indexer"], block]))
    dated, yearless = (
        report("log", replayed(stored(f"journalctl -o {name}", output))) for name in ("short-iso", "short")
    )
    assert "not trusted: behind" in dated and "gives no year" not in dated
    assert "not trusted" not in yearless and "gives no year" in yearless and "1970" not in yearless


def test_a_time_with_a_year_in_the_programs_own_prefix_beats_the_journals():
    output = [
        Output(int(at) + 7200, f"{iso_time(at)} {json.dumps(each)}".encode())
        for at, each in zip(TIMES, STORY, strict=True)
    ]
    result = replayed(stored("journalctl -o short", output))
    assert (result.began, result.notes) == (TIMES[0], [])


def test_a_stamp_dates_the_next_line_only_if_it_announces_it():
    def log(words):
        return "".join(f"{iso_time(at)} {words}\n{json.dumps(each)}\n" for at, each in zip(TIMES, STORY, strict=True))

    assert_totals(replayed(log("received:")), TIMED)
    assert not replayed(log("alive")).recording.timed


@pytest.mark.parametrize("name", ["journal.json.xz", "journal.txt.xz"])
def test_what_a_real_journald_stored(name):
    """systemd 252 took `written(HEALTHY["node"], JOURNAL_PART, 150, "→ ")` in one burst, among other output."""
    assert outcome(replayed((STORED / name).read_bytes()))[1:] == bare("node")[1:]


@pytest.mark.parametrize("name", [None, *WRAPPINGS])
@pytest.mark.parametrize("line", [b"%s", b'{"pad": "%s", "type": "channel_data"}', b'{"pad": "%s'])
def test_a_line_past_the_limit_is_named(monkeypatch, name, line):
    monkeypatch.setattr(scan, "PIECE", 60_000)
    monkeypatch.setattr("sidecar.limits.FRAME_BYTES", 100_000)
    output = [*written(STORY), Output(START + 12, line % (b"7" * 130_000))]
    result = replayed(stored(name, output) if name else b"".join(each.text + b"\n" for each in output))
    assert "line 7 is not an Indexer message: it is longer than replay's limit of" in report("log", result)
    assert result.failure
