"""Logs as they are stored: packed, in tables, split by Docker, and in several files."""

import bz2
import csv
import gzip
import io
import json
import lzma
import random
import tracemalloc
import zipfile
import zlib
from contextlib import ExitStack
from pathlib import Path

import pytest

from sidecar.cli import main
from sidecar.config.settings import Settings
from sidecar.export import views
from sidecar.recording import files
from sidecar.recording.compression import zstd
from sidecar.recording.format import RecordingError
from sidecar.recording.replay import replay_files
from sidecar.recording.stream import unpacked
from sidecar.text import iso_time
from tests.capture.test_logs import NAMES, NODE_STORY, STORY, TIMED, TIMES, UNTIMED, assert_totals, lines, on, replayed
from tests.support import mainnet
from tests.support.readings import Metrics, metrics

STORED = Path(__file__).parent / "stored"
EXPECTED = json.loads((STORED / "expected.json").read_text())
ROWS = [{"recv": time, "msg": message} for time, message in zip(TIMES, STORY, strict=True)]
LEVELS = (STORED / "levels.csv").read_text()
dumps = json.dumps


def replayed_files(directory, contents):
    for name, content in contents.items():
        (directory / name).write_bytes(content.encode() if isinstance(content, str) else content)
    with ExitStack() as stack:
        return replay_files(files.find([str(directory)], stack), Settings())


def zipped(*contents):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._part", b"\0\5\x16\7")
        for at, content in enumerate(contents):
            archive.writestr(f"logs/part-{at}", content)
    return out.getvalue()


@pytest.mark.parametrize("name", EXPECTED)
def test_each_sample(name, capsysbinary):
    code, (out, err), expected = (
        main(["replay", str(STORED / name), "--metrics"]),
        capsysbinary.readouterr(),
        EXPECTED[name],
    )
    if word := expected["want"].get("refuse_with") or expected.get("or_refuse_with"):
        assert code == 1 and word in err.decode().replace(name, "")
    else:
        found, names = Metrics.parse(out.decode()), NAMES | {"stalls": "dydx_stream_stalls_total"}
        assert (code, {key: found(names[key]) for key in expected["want"]}) == (0, pytest.approx(expected["want"]))


@pytest.mark.parametrize("pack", [gzip.compress, zstd.compress, lzma.compress, bz2.compress])
def test_each_compression_whole_in_two_members_cut_and_damaged(pack):
    text = lines(ROWS).encode()
    assert_totals(replayed(pack(text[:300]) + pack(text[300:]) + bytes(8)), TIMED)
    cut = replayed(pack(text) + pack(text)[:25])
    assert_totals(cut, TIMED)
    assert "cut short" in cut.warnings[0]
    assert "compression is damaged" in replayed(pack(text) + b"something else, and long enough for a header").failure


def test_a_zip_archive_is_a_directory():
    assert_totals(replayed(zipped(lines(ROWS))), TIMED)
    assert_totals(replayed(zipped(gzip.compress(lines(ROWS[3:]).encode()), lines(ROWS[:3]))), TIMED)


@pytest.mark.parametrize(
    "pack", [gzip.compress, zstd.compress, lambda data: lzma.compress(data, preset=0), bz2.compress]
)
def test_a_bomb_is_unpacked_a_little_at_a_time(pack):
    stream = unpacked(io.BytesIO(pack(bytes(20 << 20))))
    tracemalloc.start()
    stream.take(100)
    assert tracemalloc.get_traced_memory()[1] < 5 << 20
    tracemalloc.stop()


def test_a_file_that_asks_for_a_vast_window_is_refused():
    data = lzma.compress(b"x", filters=[{"id": lzma.FILTER_LZMA2, "dict_size": 1 << 12}])
    header = data[12:16] + b"\x26" + data[17:20]  # 2 GiB
    with pytest.raises(RecordingError, match=r"replay's limit of 128 MiB .Memory usage limit.* xz -dc"):
        replayed(data[:12] + header + zlib.crc32(header).to_bytes(4, "little") + data[24:])


def test_a_sound_zstd_file_with_a_long_window_is_not_called_damaged():
    def packed(window_log):
        packer = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: window_log})
        return packer.compress(lines(ROWS).encode()) + packer.flush()

    assert_totals(replayed(packed(27)), TIMED)
    with pytest.raises(RecordingError, match=r"^it needs more memory .* limit of 128 MiB .* zstd -dc --long"):
        replayed(packed(28))


@pytest.mark.parametrize("lost", [1, 40, 333])
def test_gzip_that_was_killed_at_any_byte_and_appended_to(lost):
    noise = [
        {"recv": TIMES[0] - 9, "msg": each | {"pad": random.Random(0).randbytes(900).hex()}}
        for each in on("old", STORY[:2])
    ]
    result = replayed(gzip.compress(lines(noise).encode())[: -8 - lost] + gzip.compress(lines(ROWS).encode()))
    assert_totals(result, TIMED)
    assert "killed and started again 1 time" in " ".join(result.notes)


def table(rows, **dialect):
    csv.writer(out := io.StringIO(), **dialect).writerows(rows)
    return out.getvalue()


def book_changes():
    for time, snapshot, bids, asks in (
        (0, True, [(100, 1), (98, 2)], [(101, 1)]),
        (1, False, [], [(99, 1e-7)]),
        (12, False, [(96, 1)], []),
        (15, False, [(100, 0)], []),
    ):
        sides = {n: [{"price": p, "amount": a} for p, a in side] for n, side in (("bids", bids), ("asks", asks))}
        stamps = {"timestamp": iso_time(1.7e9), "localTimestamp": iso_time(TIMES[0] + time)}
        yield (
            {"type": "book_change", "symbol": "AAA-USD", "exchange": "dydx-v4", "isSnapshot": snapshot} | sides | stamps
        )


def docker_parts():
    for time, message in zip(TIMES, STORY, strict=True):
        text = dumps({"pad": "7" * 40_000} | message) + "\n"
        yield from ((f"{iso_time(time)[:-1]}000000Z", text[at : at + 16384]) for at in range(0, len(text), 16384))


FORMS = {
    "a column": table([("id", "received_at", "raw"), *((1, iso_time(r["recv"]), dumps(r["msg"])) for r in ROWS)]),
    "a first column and no header": table(((dumps(r["msg"], indent=1), r["recv"]) for r in ROWS), delimiter=";"),
    "a column of dicts": table(
        [("msg", "ts"), *((r["msg"], r["recv"]) for r in ROWS)], delimiter="\t", quoting=csv.QUOTE_ALL
    ),
    "levels from a spreadsheet": "A title;;\r\n"
    + LEVELS.replace(",", ";").replace("true", "TRUE").replace(";1\n", ";1,5\n"),
    "levels with updates first": LEVELS.replace("\n", "\ndydx-v4,AAA-USD,1,1780000000400000,false,bid,200,1\n", 1),
    "book_change": lines(book_changes()),
    "book_change in a list": dumps(list(book_changes()), indent=1),
    "json-file": lines({"log": text, "stream": "stdout", "time": time} for time, text in docker_parts()),
    "docker logs -t": "".join(f"{time} {text}" for time, text in docker_parts()),
    "the kubelet's": "".join(
        f"{time} stdout {'F' if text[-1] == chr(10) else 'P'} {text.rstrip(chr(10))}\n" for time, text in docker_parts()
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_tells_the_story(form):
    assert_totals(replayed(FORMS[form]), TIMED)


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (b"SQLite format 3\0" + bytes(99), "SQLite database. Export"),
        (bytes(1) + b"\xff" * 256 + b"ustar", "tar archive"),
        (LEVELS.replace("dydx-v4", "dydx"), "the exchange dydx,"),
        (LEVELS.replace("1780000000500000", "1.78E+15"), "line 2: local_timestamp '1.78E\\+15'"),
        (LEVELS.replace(",100,", ',"1,000",'), "line 2: its price '1,000'"),
        (LEVELS.replace("amount", "size"), "lacks the column amount"),
    ],
    ids=range(6),
)
def test_what_is_refused_is_named(data, said):
    with pytest.raises(RecordingError, match=said):
        replayed(data)


@pytest.mark.parametrize(("rows", "want"), [(ROWS, TIMED), (STORY, UNTIMED), (NODE_STORY, UNTIMED)])
def test_rotated_parts_are_put_in_order(tmp_path, rows, want):
    parts = {"log.10.gz": gzip.compress(lines(rows[:1]).encode()), "log.2": lines(rows[1:2]), "log": lines(rows[2:])}
    result = replayed_files(tmp_path, parts | {"README": "about", ".hidden": "x"})
    assert_totals(result, want)
    assert f"1 file in which no message was found: {tmp_path}/README" in result.unknown


def test_files_of_markets_without_times_are_merged_by_id(tmp_path):
    def unwrapped(path):
        return lines(json.loads(line)["msg"] for line in path.read_text().splitlines())

    result = replayed_files(tmp_path, {path.name: unwrapped(path) for path in (STORED / "by-market").iterdir()})
    assert_totals(result, UNTIMED | {"synced": 2})
    assert (result.notes, result.unknown) == ([], [])


def test_a_socket_whose_file_ends_is_not_stalled_or_crossed_for_the_rest(tmp_path):
    height = {"type": "channel_data", "channel": "v4_block_height", "contents": {"blockHeight": "5"}}
    short = [*ROWS[:3], {"recv": TIMES[2], "msg": height | {"connection_id": "c1", "message_id": 3}}]
    long = [{"recv": TIMES[0] + at, "msg": height | {"connection_id": "c2", "message_id": at}} for at in range(60)]
    found = metrics(replayed_files(tmp_path, {"a": lines(short), "b": lines(long)}).engine)
    assert found("dydx_stream_stalls_total") == found("dydx_book_missing_removals_total") == 0


def test_files_that_cannot_be_one_run_are_not_judged_as_one(tmp_path, monkeypatch):
    with pytest.raises(RecordingError, match=r"a has times and .*b has none"):
        replayed_files(tmp_path, {"a": lines(ROWS), "b": lines(STORY)})
    node = lines({"recv": TIMES[0] + at, "msg": each} for at, each in enumerate(NODE_STORY))
    assert f"of a second node, from line 1 of {tmp_path}/b" in replayed_files(tmp_path, {"a": node, "b": node}).failure
    monkeypatch.setattr("sidecar.limits.OPEN_FILES", 1)
    with pytest.raises(RecordingError, match="cover one moment"):
        replayed_files(tmp_path, {})
    assert_totals(replayed_files(tmp_path, {"a": lines(ROWS[:3]), "b": lines(ROWS[3:])}), TIMED)


def test_mainnet_in_parts_is_mainnet_whole_and_a_missing_part_is_no_fault_of_the_node(feeds, tmp_path):
    frames = mainnet.frames(feeds / "node-d-long.bin")
    parts = {f"part-{at}": mainnet.timed_file(frames[at : at + 110]) for at in range(0, len(frames), 110)}
    whole = replayed(mainnet.timed_file(frames))
    assert list(views.books(replayed_files(tmp_path, parts).engine)) == list(views.books(whole.engine))
    holed = replayed_files(tmp_path, {"part-220": b""})
    assert metrics(holed.engine).alarms() == {} and "had no snapshot or had lost its sync" in holed.failure
