import gzip
import io
import random
from collections import Counter
from pathlib import Path

import pytest

from sidecar import demo
from sidecar.book.order_id import describe
from sidecar.config.load import load
from sidecar.config.settings import Settings
from sidecar.export import views
from sidecar.incidents.store import IncidentStore
from sidecar.recording.format import RecordingError
from sidecar.recording.record import Recorder
from sidecar.recording.replay import replay
from sidecar.recording.report import report
from tests.support import readings
from tests.support.rig import network
from tests.support.scripts import Script

FORMAT_1 = Path(__file__).parent / "format-1"


def recording_to(path):
    async def before(r):
        r.recorder = Recorder(path, r.engine)
        r.app.driver.taps.append(r.recorder)

    return before


def replayed(data, **flags):
    return replay(io.BytesIO(data), load(flags, {}))


def price_of(incident):
    evidence = incident.evidence
    return evidence.get("price") or evidence.get("bid", {}).get("price")


async def test_each_of_200_faults_has_its_incident_and_a_replay_is_identical(rig, tmp_path):
    net = network(12, seed=7, actions=6)
    r = await rig("both", net, before=recording_to(tmp_path / "run"), node_audit_rate=0)  # or it finds the `snapshot`s
    await r.synced()
    rng, faults, outcomes = random.Random(7), r.faults, ("bid_larger", "ask_larger", "equal")
    kinds = [
        *(lambda t, kind=kind: faults.lose_removal(t, kind) for kind in ("expired", "filled", "replaced", "snapshot")),
        lambda t: faults.cross_node(t, 1),
        lambda t: faults.trap_node(t, rng.choice(outcomes)),
        lambda t: faults.stick_indexer_level(t, 1),
        lambda t: faults.trap_indexer(t, rng.choice(outcomes)),
    ]
    tickers = [pair.ticker for pair in net.exchange.pairs.values()]
    for number in range(220):
        rng.choice(kinds)(tickers[number % 12])
        await r.advance(0.3)
    await r.advance(8)
    net.node.subscriptions[0].snapshot_height = None  # one audit, once the other rules have had their turn
    await r.advance(2)
    faults.lose_removal("BTC-USD", "timed_out")
    faults.cross_node("ETH-USD", 12)
    faults.stick_indexer_level("SOL-USD", 12)
    await r.advance(35)
    for stall in (
        faults.drop_subscription,
        lambda: faults.silence_indexer_connection("BTC-USD"),
        lambda: faults.halt_chain(12),
    ):
        stall()
        await r.advance(16)
    await r.assert_books_are_true()
    await r.stop()
    r.recorder.close()

    unexplained = r.incidents()
    for fault in faults.injected:
        wanted = (fault.source, fault.market, fault.kind, fault.reason, fault.price)
        found = [
            each for each in unexplained if (each.source, each.market, each.kind, each.reason, price_of(each)) == wanted
        ]
        assert found, fault
        unexplained.remove(found[0])
    assert len(faults.injected) > 220
    assert set(r.metrics.by("dydx_book_missing_removals_total", "kind")) == {
        "expired",
        "filled",
        "replaced",
        "snapshot",
        "stale_level",
    }
    # What is left follows from those: a trap is a crossing too, and the two long crossings went stale.
    traps = sum(fault.kind == "trap" for fault in faults.injected)
    ghosts = [each for each in unexplained if each.kind == "ghost_order"]
    assert {each.evidence["order_id"] for each in ghosts} <= {describe(each.order_id) for each in net.exchange.losses}
    assert Counter((each.kind, each.reason) for each in unexplained if each not in ghosts) == {
        ("crossing", None): traps,
        ("missing_removal", "stale_level"): 2,
    }

    result = replayed((tmp_path / "run").read_bytes())
    assert (result.warnings, result.failure) == ([], None)
    assert readings.metrics(result.engine).counters() == r.metrics.counters()
    assert readings.incidents(result.engine) == r.incidents()
    assert list(views.books(result.engine)) == list(views.books(r.engine))


async def test_a_run_without_faults_has_no_incident(rig):
    net = network(12, seed=7, actions=12)
    net.node.snapshot_interval = 5
    r = await rig("both", net)
    await r.advance(70)
    await r.assert_books_are_true()
    assert (r.incidents(), r.metrics.alarms(), r.reconnects) == ([], {}, {})


async def test_a_cut_file_replays_up_to_the_cut_and_flags_beat_recorded_rules(rig, tmp_path):
    r = await rig(before=recording_to(tmp_path / "run"), stale_after="1s")
    await r.synced()
    r.faults.cross_node("BTC-USD", 2)
    await r.advance(5)
    await r.stop()
    r.recorder.close()
    whole = (tmp_path / "run").read_bytes()

    def stale(**flags):
        return readings.metrics(replayed(whole, **flags).engine)("dydx_book_missing_removals_total")

    assert (stale(), stale(stale_after="3s")) == (1, 0)
    counts = []
    for length in range(400, len(whole), len(whole) // 25):
        result = replayed(whole[:length])
        assert "cut short" in result.warnings[0] and result.failure is None
        counts.append(result.engine.node.messages)
    assert counts == sorted(counts) and counts[-1] > 0.9 * r.engine.node.messages
    assert "damaged" in replayed(whole[:-6] + b"\0" + whole[-5:-4][::-1] + bytes(4)).failure


def test_a_full_disk_ends_a_recording_with_the_cause():
    with pytest.raises(RecordingError, match="No space left on device"):
        Recorder(Path("/dev/full"), Script().engine, overwrite=True).close()


def test_a_recording_from_a_later_version_is_refused_by_name():
    data = gzip.decompress((FORMAT_1 / "flight.rec.gz").read_bytes()).replace(b'"version":1', b'"version":5', 1)
    with pytest.raises(RecordingError, match="format version 5, newer than 4"):
        replayed(data)


def test_files_of_format_1_still_open_whole():
    """These files are never regenerated: they stand for what users have stored."""
    stored = IncidentStore(FORMAT_1).load()
    assert len(stored) == len({line.split('"')[5] for line in (FORMAT_1 / "incidents.jsonl").read_text().splitlines()})
    with (FORMAT_1 / "flight.rec.gz").open("rb") as file:
        result = replay(file, Settings())
    assert (result.warnings, result.failure) == ([], None)
    again = readings.incidents(result.engine)
    assert {each.kind for each in again} == {"crossing", "trap", "missing_removal"}
    assert {(each.id, each.summary) for each in again} <= {(each.id, each.summary) for each in stored}
    text = report("flight.rec.gz", result)
    assert all(each.time in text and each.summary in text for each in again)
    assert "What went wrong" in text and "orders at the bid: dydx1" in text and "confirmed by the node" in text


async def test_a_round_of_the_demo_shows_lag_a_freeze_and_each_audit_and_replays_exactly(rig, tmp_path):
    simulated = demo.network()
    demo.schedule_faults(simulated, lambda line: None)
    r = await rig("both", simulated, before=recording_to(tmp_path / "run"), phantom_after="15s")
    await r.advance(demo.ROUND_SECONDS)
    await r.assert_books_are_true()
    await r.stop()
    r.recorder.close()
    seen = Counter((each.source, each.reason or each.kind) for each in r.incidents())
    once = [("node", "lag"), ("indexer", "frozen"), ("node", "audit"), ("indexer", "audit"), ("indexer", "phantom")]
    assert [seen[each] for each in once] == [1] * 5
    result = replayed((tmp_path / "run").read_bytes())
    assert readings.metrics(result.engine).counters() == r.metrics.counters()
    assert readings.incidents(result.engine) == r.incidents()


def test_files_of_format_2_still_open_whole():
    """Nor are these ever regenerated. The recording begins at a checkpoint, with audits under way."""
    stored = IncidentStore(FORMAT_1.with_name("format-2")).load()
    result = replayed((FORMAT_1.with_name("format-2") / "flight.rec.gz").read_bytes())
    again = readings.incidents(result.engine)
    assert (result.warnings, result.failure) == ([], None)
    assert {("node", "audit"), ("indexer", "audit"), ("indexer", "phantom")} <= {
        (each.source, each.reason) for each in again
    }
    # It blamed "this connection" for a removal that was sent to nobody.
    wrongly = "It was this connection and not the venue"
    rightly = "No message id is missing, so the Indexer sent that removal to nobody"
    told = {(each.id, each.summary.replace(wrongly, rightly)) for each in stored}
    assert {(each.id, each.summary) for each in again} <= told


def test_files_of_format_3_still_open_whole():
    """Nor these. The recording begins at a checkpoint, and has had its ten blocks added."""
    stored = IncidentStore(FORMAT_1.with_name("format-3")).load()
    result = replayed((FORMAT_1.with_name("format-3") / "flight.rec.gz").read_bytes())
    assert (result.warnings, result.failure, result.engine.node.info.chain_id != "") == ([], None, True)
    again = [(each.id, each.summary) for each in readings.incidents(result.engine)]
    assert again == [(each.id, each.summary) for each in stored] and len(again) == 3


def test_files_of_format_4_still_open_whole():
    """Nor these. The recording begins at a checkpoint that has a lost placement and a dispute in it."""
    stored = IncidentStore(FORMAT_1.with_name("format-4")).load()
    result = replayed((FORMAT_1.with_name("format-4") / "flight.rec.gz").read_bytes())
    assert (result.warnings, result.failure, stored[0].kind) == ([], None, "lost_placement")
    again = [(each.id, each.summary) for each in readings.incidents(result.engine)]
    assert again == [(each.id, each.summary) for each in stored[1:]] and len(again) == 3
    assert "not trusted: wrong_best_price, disputed" in report("flight.rec.gz", result)
