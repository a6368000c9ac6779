import random
import threading
from dataclasses import replace

import pytest

from sidecar.config.load import load
from sidecar.config.settings import Settings
from sidecar.recording.replay import replay
from sidecar.recording.report import report
from sidecar.recording.shelf import Shelf
from sidecar.sim import encode
from sidecar.sim.encode import Update
from tests.support import readings
from tests.support.rig import network
from tests.support.scripts import bid, place, remove


async def saved(r, seconds=13):
    await r.advance(seconds)
    assert r.app.flight.writer.drain(10)
    await r.advance(0.2)


def replayed(path):
    with path.open("rb") as file:
        result = replay(file, Settings())
    assert (result.warnings, result.failure) == ([], None)
    return result


@pytest.mark.parametrize(
    ("inject", "seconds", "layout"),
    [
        (lambda faults: faults.cross_node("BTC-USD", 3), 6, "D"),
        (lambda faults: faults.trap_node("BTC-USD", "ask_larger"), 4, "C"),
        (lambda faults: faults.lose_removal("BTC-USD", "filled"), 7, "B"),
        (lambda faults: faults.lose_removal("BTC-USD", "timed_out"), 36, "D"),
        (lambda faults: faults.drop_subscription(), 15, "D"),
        (lambda faults: faults.stick_indexer_level("BTC-USD", 11), 14, "D"),
        (lambda faults: faults.lose_cancellation("BTC-USD", "node"), 40, "D"),
        (lambda faults: faults.lose_cancellation("BTC-USD", "stream", after=1), 36, "D"),
        (lambda faults: faults.silence_indexer_connection("BTC-USD"), 15, "D"),
    ],
)
async def test_the_file_alone_reproduces_the_incident(rig, tmp_path, inject, seconds, layout):
    r = await rig("both", network(layout=layout, actions=2), data_dir=tmp_path)
    await r.advance(58)  # so that it starts from a checkpoint in mid-stream, and spans another
    inject(r.faults)
    await saved(r, seconds)
    (path,) = (tmp_path / "recordings").iterdir()
    result = replayed(path)
    assert result.began > readings.metrics(r.engine)("dydx_stream_block_timestamp_seconds", source="node") - 75
    assert result.engine.node.messages < r.engine.node.messages
    assert readings.incidents(result.engine) == [replace(each, recording=None) for each in r.incidents()] != []
    assert path.name in {each.recording for each in r.incidents()}
    async with r.http.get(f"/api/recordings/{path.name}", auto_decompress=False) as response:
        assert await response.read() == path.read_bytes()


async def test_a_crossing_older_than_the_checkpoint_is_not_counted_again(rig, tmp_path):
    r = await rig(net=network(actions=0), data_dir=tmp_path, stale_after="70s", node_audit_rate=0)
    await r.synced()
    r.faults.cross_node("BTC-USD", None)
    await saved(r, 75)
    result = replayed(max((tmp_path / "recordings").iterdir()))
    assert readings.metrics(result.engine).alarms() == {"dydx_book_missing_removals_total": 1}
    assert [each.id for each in readings.incidents(result.engine)] == [each.id for each in r.incidents()]


async def test_recordings_are_rate_limited_and_routine_crossings_make_none(rig, tmp_path):
    r = await rig("both", data_dir=tmp_path, flight_interval="20s")
    await r.synced()
    r.faults.trap_indexer("BTC-USD", "equal")
    await saved(r, 3)
    assert not (tmp_path / "recordings").exists()
    for _ in range(6):
        r.faults.lose_removal("BTC-USD", "replaced")
        await saved(r, 4.8)
    assert r.metrics.by("dydx_sidecar_flight_recordings_total", "result") == {"saved": 2, "rate_limited": 4}


async def test_a_disk_that_cannot_be_written_is_a_metric_and_a_log_line(rig, tmp_path, caplog):
    (tmp_path / "recordings").mkdir()
    (tmp_path / "recordings/flight.partial").symlink_to("/dev/full")
    (tmp_path / "incidents.jsonl").mkdir()
    r = await rig(data_dir=tmp_path)
    await r.synced()
    r.faults.lose_removal("BTC-USD", "replaced")
    await saved(r, 3)
    assert r.app.store.writer.drain(10)
    assert r.metrics.by("dydx_sidecar_write_errors_total", "what") == {"incidents": 2, "recordings": 1}
    assert "No space left on device" in caplog.text and "still served from memory" in caplog.text
    assert (list((tmp_path / "recordings").iterdir()), r.incidents()[0].recording) == ([], None)
    await r.assert_books_are_true()


async def test_a_hung_disk_holds_up_nothing_and_memory_stays_within_its_cap(rig, tmp_path):
    r = await rig(data_dir=tmp_path, flight_memory="1MiB")
    await r.synced()
    release = threading.Event()
    r.app.flight.writer.submit(release.wait)
    noise = b"\xa2\x06\x80\x80\x04" + random.Random(0).randbytes(1 << 16)  # a field that no layout has
    for _ in range(60):
        r.node.send_raw(noise)
        await r.advance(0.1)
    assert r.app.flight.writer._backlog < 1 << 19
    await r.assert_books_are_true()
    release.set()
    r.faults.lose_removal("BTC-USD", "replaced")
    await saved(r, 65)
    assert r.metrics.by("dydx_sidecar_write_errors_total", "what") == {"recordings": 1}
    r.faults.lose_removal("BTC-USD", "replaced")
    await saved(r, 3)
    assert r.metrics("dydx_sidecar_flight_recordings_total", result="saved") == 1


def test_the_shelf_drops_the_indexers_files_first_and_touches_no_others(tmp_path):
    (tmp_path / "notes.rec.gz").write_bytes(bytes(5000))
    shelf = Shelf(tmp_path, capacity=1000)
    for number, source in enumerate(["node", "indexer", "indexer", "node", "node", "node"]):
        shelf.save(f"flight-{number}-0-{source}-stall.rec.gz", [bytes(300)])
        if number == 4:
            assert sorted(path.name[:8] for path in tmp_path.glob("flight-*")) == ["flight-0", "flight-3", "flight-4"]
    assert sorted(path.name[:8] for path in tmp_path.iterdir()) == ["flight-3", "flight-4", "flight-5", "notes.re"]
    with pytest.raises(OSError, match="more than --flight-disk"):
        shelf.save("flight-9-0-node-stall.rec.gz", [bytes(1001)])


async def test_a_snapshot_larger_than_the_writers_backlog_leaves_the_recording_whole(rig, tmp_path):
    r = await rig(net=network(standing=6000, depth=100), data_dir=tmp_path, flight_memory="4MiB")
    await r.synced()
    await r.advance(3)
    assert r.app.flight.writer.drain(10)
    r.faults.drop_subscription()
    await r.until(lambda: r.reconnects)
    release = threading.Event()
    r.app.flight.writer.submit(release.wait)  # as long as a real snapshot takes to compress
    await r.synced()
    await r.advance(0.5)
    release.set()
    await saved(r, 4)
    assert r.metrics("dydx_sidecar_write_errors_total") == 0
    result = replayed(tmp_path / "recordings" / r.incidents()[0].recording)
    assert [(each.kind, each.ended) for each in readings.incidents(result.engine)] == [("stall", "delivered")]


async def test_an_incident_inside_a_recording_gets_its_link_and_the_report_marks_the_cause(rig, tmp_path):
    r = await rig("both", data_dir=tmp_path, flight_interval="25s")
    await r.synced()
    r.faults.lose_removal("BTC-USD", "replaced")
    await saved(r, 4)
    r.faults.trap_indexer("BTC-USD", "equal")  # routine
    r.faults.drop_subscription()  # too soon for one of its own
    await saved(r, 24)
    assert r.incidents("stall")[0].recording is None
    r.faults.lose_removal("ETH-USD", "replaced")
    await saved(r, 3)
    first, *others = r.incidents()
    (name,) = {each.recording for each in others}
    assert len(others) == 4 and name not in (None, first.recording)
    lines = report("renamed", replayed(tmp_path / "recordings" / name)).splitlines()
    assert (
        "node ETH-USD: missing removal" in lines[lines.index("      ^ this recording was saved for this incident") - 1]
    )


@pytest.mark.parametrize("began", [3, 22])  # the second spans a checkpoint
@pytest.mark.parametrize("late", [True, False])
async def test_a_recording_goes_on_until_it_tells_a_late_removal_from_a_lost_one(rig, tmp_path, began, late):
    r = await rig(net=network(actions=1), data_dir=tmp_path)
    await r.advance(began)
    order = bid("x", 1, block=r.network.exchange.height)  # It comes expired, so only the grace judges it.

    def send(event):
        r.node.send_raw(encode.messages("D", [Update("book", 0, r.network.exchange.height, 0, [event])])[0])

    def patiently():
        with (tmp_path / "recordings" / r.incidents()[0].recording).open("rb") as file:
            return report("file", replay(file, load({"grace_blocks": "10"}, {})))

    send(place(order))
    await r.until(r.incidents)
    await saved(r, 3)
    assert "undecided at the end: node BTC-USD: order" in patiently() and "Nothing went wrong" not in patiently()
    if late:
        send(remove(order))
    await saved(r, 12)
    assert ("Nothing went wrong" if late else "1 missing removal (1 expired)") in patiently()
    assert r.metrics("dydx_sidecar_flight_recordings_total", result="saved") == 1


async def test_an_incident_at_the_tick_that_ends_a_recording_is_not_linked_to_it(rig, tmp_path):
    r = await rig(net=network(actions=0), data_dir=tmp_path, stale_after="11s", node_audit_rate=0)
    await r.synced()
    r.faults.cross_node("BTC-USD", None)
    await saved(r, 14)
    crossing, stale = r.incidents()
    again = readings.incidents(replayed(tmp_path / "recordings" / crossing.recording).engine)
    assert ([each.id for each in again], stale.recording) == ([crossing.id], None)
