"""`book-sidecar replay` and its flags."""

import json
import shutil
import signal
import subprocess

import pytest

from sidecar.cli import main
from tests.support.process import ROOT, SIDECAR
from tests.support.readings import Metrics

MARKETS, FLIGHT = ROOT / "tests/capture/stored/by-market", ROOT / "tests/recording/format-2/flight.rec.gz"


@pytest.fixture
def replay(capfd):
    return lambda *arguments: (main(["replay", *map(str, arguments)]), *capfd.readouterr())


@pytest.mark.parametrize(
    "at", ["2026-05-28T22:26:47.1+02:00", "2026-05-28 20:26:47.1", "20:26:47.1", "1780000007100", "+7.1s"]
)
def test_at_stops_at_that_moment(replay, at):
    code, out, _ = replay(MARKETS, "--at", at, "--metrics")
    found = Metrics.parse(out)
    assert (code, found("dydx_stream_messages_total"), found("dydx_book_crossed_age_seconds")) == (
        0,
        16,
        pytest.approx(5),
    )


def test_at_says_when_it_cannot_be_found(replay):
    for file, at, code, said in (
        (MARKETS, "noon", 2, "not a time"),
        (MARKETS, "2020-01-01T00:00Z", 2, "before the start"),
        (MARKETS, "1h", 0, "ends before the time"),
        (ROOT / "tests/capture/samples/control.jsonl", "1s", 1, "no times"),
    ):
        result = replay(file, "--at", at)
        assert result[0] == code and said in result[2]


def test_only_the_flag_filters_markets_and_findings_can_fail_it(replay, monkeypatch):
    monkeypatch.setenv("BOOK_SIDECAR_MARKETS", "AAA-USD")
    assert (replay(MARKETS)[0], replay(MARKETS, "--fail-on-findings")[0]) == (0, 3)
    code, out, _ = replay(MARKETS, "--fail-on-findings", "--markets", "aaa-usd")
    assert code == 0 and "Nothing went wrong" in out and "BBB" not in out
    code, _, err = replay(MARKETS, "--markets", "BBC-USD")
    assert code == 2 and "Did you mean BBB-USD" in err


def test_markets_keeps_the_verdicts_of_our_own_recording(replay):
    everything, kept = (json.loads(replay(FLIGHT, "--incidents", *flags)[1]) for flags in ([], ["--markets", "1"]))
    assert everything != kept == [each for each in everything if each["market"] in ("ETH-USD", None)] != []


def test_files_may_stand_on_both_sides_of_a_flag_and_count_once(replay):
    first, second = MARKETS.iterdir()
    assert replay(first, "--books", second, first)[1] == replay(MARKETS, "--books")[1] != "[]"


def test_each_of_our_own_recordings_is_replayed_by_itself(replay, tmp_path):
    for version in "12":
        shutil.copytree(ROOT / f"tests/recording/format-{version}", tmp_path / version)
    code, out, err = replay(tmp_path)
    assert (code, out.count("book-sidecar recording, format")) == (0, 2) and "passing over 2 files" in err
    assert replay(tmp_path, "--books")[0] == 2


def test_ctrl_c_prints_the_report_so_far():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*SIDECAR, "replay", "-"], **pipes) as process:
        process.stdin.write((ROOT / "tests/capture/samples/time-prefix.txt").read_bytes() + b"padding\n" * 40_000)
        process.stdin.flush()  # more than a pipe holds, so it is reading by now
        process.send_signal(signal.SIGINT)
        out = process.stdout.read().decode()
        assert process.wait(30) == 1 and "1 crossing, 14.0 s" in out and "it was interrupted" in out
