import asyncio
import json
import os
import pty
import re
import signal
import socket
import subprocess
import sys

import pytest

from sidecar.cli import main
from sidecar.config.settings import OPTIONS, flag
from sidecar.sim.network import Network, pairs
from tests.support.process import ROOT, SIDECAR, eventually, free_port, in_real_time, run, running
from tests.support.readings import Metrics

FLIGHT = ROOT / "tests/recording/format-1/flight.rec.gz"


@pytest.fixture
async def live():
    network = Network(pairs(2))
    network.block_steps = 4
    async with in_real_time(network):
        network.flags = ["--node", network.node_address, "--indexer", network.indexer_url]
        yield network


async def sidecar(*arguments, **options):
    return await asyncio.to_thread(run, *SIDECAR, *arguments, ok=False, **options)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
async def test_a_signal_cancels_the_call_and_exits_0_within_2_seconds(live, tmp_path, number):
    async with running(tmp_path, *SIDECAR, "run", *live.flags, "--listen", "0", "--data-dir", tmp_path) as process:
        await process.ready()
        process.process.send_signal(number)
        assert await process.exit_code(timeout=2) == 0

        async def released():
            return not live.node.subscriptions and not live.indexer.clients

        await eventually(released)
        assert "Traceback" not in process.output


async def test_run_outlives_sighup_and_keeps_its_subscription(live, tmp_path):
    async with running(tmp_path, *SIDECAR, "run", *live.flags, "--listen", "0") as process:
        await process.ready()
        process.process.send_signal(signal.SIGHUP)
        await process.says("received SIGHUP")
        await process.ready()
        assert (len(live.node.subscriptions), live.node.subscribed) == (1, 1)


async def test_being_frozen_is_not_blamed_on_the_sources(live, tmp_path):
    async with running(tmp_path, *SIDECAR, "run", *live.flags, "--listen", "0", "--stall-after", "3s") as process:
        await process.ready()
        process.process.send_signal(signal.SIGSTOP)
        await asyncio.sleep(4)
        process.process.send_signal(signal.SIGCONT)
        height = live.exchange.height

        async def caught_up():
            found = await process.metrics()
            return found("dydx_stream_block_height", source="indexer") > height + 2 and found

        found = await eventually(caught_up)
    assert (found.alarms(), found("dydx_stream_reconnects_total"), live.node.subscribed) == ({}, 0, 1)
    assert found("dydx_sidecar_event_loop_lag_seconds") > 3.5 and found("dydx_sidecar_frozen_seconds_total") > 3


async def test_a_long_freeze_and_a_stepping_wall_clock_time_nothing(rig):
    r = await rig("both")
    await r.synced()
    r.faults.cross_node("BTC-USD", 3)
    for step in (86_400, -86_400):
        await r.advance(1)
        r.wall_step = step
    r.now += 600
    await r.advance(2)
    await r.assert_books_are_true()
    assert (r.stalls, r.reconnects, r.metrics("dydx_book_missing_removals_total")) == ({}, {}, 0)
    assert r.metrics("dydx_book_crossed_seconds_total") == pytest.approx(3.5, abs=0.2)


@pytest.mark.parametrize(
    "part",
    [
        "node.feed.NodeFeed._apply",
        "indexer.feed.IndexerFeed._apply",
        "indexer.feed.IndexerFeed.tick",
        "recording.flight._Segment.add",
    ],
)
async def test_a_failed_task_ends_the_process(live, tmp_path, part):
    module = part.rsplit(".", 2)[0]
    broken = (
        f"import sys, sidecar.cli, sidecar.{module}; sidecar.{part} = lambda *a: 1 / 0; sys.exit(sidecar.cli.main())"
    )
    async with running(
        tmp_path, sys.executable, "-c", broken, "run", *live.flags, "--listen", "0", "--data-dir", tmp_path
    ) as process:
        assert await process.exit_code() == 1
        assert "an internal task failed" in process.output and "ZeroDivisionError" in process.output


async def test_a_port_that_is_taken_is_a_clear_error(live):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = await sidecar("run", *live.flags, "--listen", taken.getsockname()[1])
    assert (result.returncode, live.node.subscribed) == (1, 0)
    assert "the port is already in use" in result.stderr and "Traceback" not in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "--stal-after=5s"], "run has no flag --stal-after. Did you mean --stall-after?"),
        (["check", "--offlin"], "Did you mean --offline?"),
        (["replay", "file", "--metric"], "Did you mean --metrics?"),
        (["check", "--offline", "--stall-after", "soon"], "--stall-after: 'soon' is not a duration"),
        (["check", "--markets", "0,", "1"], "Quote a value that has spaces"),
        (["record", "file", "--duration", "x"], "'x' is not a duration"),
        (["check", "--config", "/no/such.yaml"], "cannot read /no/such.yaml"),
        ([], "COMMAND"),
    ],
)
async def test_bad_usage_exits_2(arguments, message):
    result = await sidecar(*arguments)
    assert (result.returncode, result.stdout) == (2, "") and message in result.stderr


async def test_check_says_what_is_wrong_and_how_to_mend_it(live, tmp_path):
    async def check(*flags):
        result = await sidecar("check", *flags)
        return result.returncode, result.stdout

    assert (await check(*live.flags, "--offline"))[0] == live.node.subscribed == 0
    code, said = await check(*live.flags, "--data-dir", tmp_path / "new")
    assert code == 0 and "2 markets" in said and "wire layout D" in said and "a snapshot of BTC-USD came" in said
    assert (live.node.subscribed, list(tmp_path.iterdir())) == (1, [])
    code, said = await check(*live.flags, "--markets", "ETH")
    assert code == 2 and said.count("unknown market ETH. Did you mean ETH-USD?") == 2
    live.node.streaming = False
    code, said = await check("--node", live.node_address, "--indexer", f"ws://127.0.0.1:{free_port()}")
    assert code == 1 and "--grpc-streaming-enabled=true" in said and "Check --indexer" in said


async def test_record_never_overwrites_unasked_and_a_killed_recording_replays(live, tmp_path):
    path, token = tmp_path / "run.rec.gz", "a-token-that-must-not-be-recorded"
    live.node.required_header = ("x-key", token)
    flags = [*live.flags, "--node-token", token, "--node-token-header", "X-Key"]
    assert (await sidecar("record", path, *flags, "--duration", "2s")).returncode == 0
    first = path.read_bytes()
    refused = await sidecar("record", path, *flags)
    assert (refused.returncode, path.read_bytes()) == (2, first) and "--force" in refused.stderr
    whole = await sidecar("replay", path)
    assert (whole.returncode, whole.stderr) == (0, "") and "Nothing went wrong" in whole.stdout
    assert token.encode() not in subprocess.check_output(["gzip", "-dc", path])

    async with running(tmp_path, *SIDECAR, "record", path, *flags, "--force") as process:
        await process.says("synced 2 markets")
        size = path.stat().st_size

        async def flushed():
            return path.stat().st_size > size + 10_000

        await eventually(flushed)
    cut = await sidecar("replay", path, "--books")
    assert cut.returncode == 0 and "cut short" in cut.stderr
    assert json.loads(cut.stdout)[0]["bids"]


async def test_recording_nothing_is_a_failure(tmp_path):
    result = await sidecar("record", tmp_path / "run", "--node", f"127.0.0.1:{free_port()}", "--duration", "300ms")
    assert result.returncode == 1 and "nothing came from the node" in result.stderr


async def test_replays_outputs_go_to_stdout_and_it_reads_a_pipe():
    assert (
        Metrics.parse((await sidecar("replay", FLIGHT, "--metrics")).stdout)("dydx_book_same_offset_traps_total") >= 1
    )
    with subprocess.Popen(["cat", FLIGHT], stdout=subprocess.PIPE) as cat:
        assert json.loads((await sidecar("replay", "-", "--incidents", stdin=cat.stdout)).stdout)[0]["evidence"]
    missing = await sidecar("replay", "/no/such/file")
    assert (missing.returncode, missing.stdout) == (1, "") and "No such file" in missing.stderr


def test_replay_shows_progress_on_a_terminal():
    ours, theirs = pty.openpty()
    subprocess.run([*SIDECAR, "replay", FLIGHT], stdout=subprocess.DEVNULL, stderr=theirs, check=True)
    assert b"Replaying" in os.read(ours, 4096)
    os.close(ours)
    os.close(theirs)


async def test_a_name_lookup_that_hangs_does_not_hold_up_the_exit(tmp_path):
    hang = "socket.getaddrinfo = lambda *a, **k: print('looking up', flush=True) or time.sleep(60)"
    program = f"import socket, sys, time, sidecar.cli; {hang}; sys.exit(sidecar.cli.main())"
    flags = ["--indexer", "ws://localhost:1", "--listen", "0"]
    async with running(tmp_path, sys.executable, "-c", program, "run", *flags) as process:
        await process.says("looking up")
        process.process.terminate()
        assert await process.exit_code(timeout=10) == 0


async def test_a_setting_that_is_dropped_is_named():
    flags = ["--markets", "BTC-USD", "--markets", "1", "--node", "a:1", "--node", "b:2"]
    flags += ["--node-token", "s3cret", "--node-token", "other"]
    variables = {"BOOK_SIDECAR_PORT": "9000", "BOOK_SIDECAR_NODE_PORT": "9090", "BOOK_SIDECAR_A_PORT": "tcp://[::1]:1"}
    result = await sidecar("check", "--offline", *flags, env=os.environ | variables)
    assert result.returncode == 0 and "the node at b:2; markets 1" in result.stdout
    warnings = result.stderr.splitlines()
    named = ["'BTC-USD' is dropped", "'a:1' is dropped", "--node-token", "BOOK_SIDECAR_PORT", "BOOK_SIDECAR_NODE_PORT"]
    assert all(name in warning for name, warning in zip(named, warnings, strict=True)) and "s3cret" not in result.stderr


@pytest.mark.parametrize("command", ["run", "record", "check"])
def test_help_has_every_setting(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    described = set(re.findall(r"^  (--[a-z-]+)", capsys.readouterr().out, re.MULTILINE))
    assert described >= set(map(flag, OPTIONS))


@pytest.mark.parametrize(("command", "default"), [("run", "60s"), ("demo", "15s")])
def test_help_gives_the_default_that_the_command_uses(command, default, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert f"before it is reported. (default: {default})" in " ".join(capsys.readouterr().out.split())
