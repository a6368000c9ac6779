import json
from dataclasses import replace

from sidecar.events import INDEXER, NODE
from sidecar.incidents import store
from sidecar.incidents.incident import Incident
from sidecar.incidents.lock import DirectoryLock
from sidecar.incidents.log import KEPT_PER_CLASS
from sidecar.incidents.store import IncidentStore
from tests.support.process import SIDECAR, run, running
from tests.support.scripts import Script, ask, bid, place


def test_a_storm_is_folded_counted_in_full_and_pushes_nothing_else_out():
    script = Script(stall_after=1e6)
    script.snapshot(
        bid("rare", 10), ask("rare", 10, pair=1), *(bid(f"n{n}", 5, block=101, pair=n % 300) for n in range(9000))
    )
    script.send(place(bid("rare", 9)))
    script.send(height=110)
    script.wait(10)
    rare, *storm = script.incidents()
    assert rare.reason == "replaced"
    assert len(storm) < 220 and sum(each.count for each in storm) == script.missing["expired"] == 9000
    assert not any(each.open for each in storm)
    assert sum(each.markets.get("299", 1) for each in script.engine.incidents.newest_first(market="299")) == 30


def test_a_storm_in_one_market_leaves_another_market_its_own_incident():
    script = Script()
    script.snapshot(*(bid(f"n{n}", 5, block=101) for n in range(5000)), bid("lone", 7, block=102, pair=1))
    script.send(height=110)
    assert [(each.count, each.evidence["price"]) for each in script.engine.incidents.newest_first(market="1")] == [
        (1, "7")
    ]


def test_the_buffer_is_bounded_and_keeps_what_is_still_going():
    script = Script(INDEXER, stall_after=1e9, stale_after=1e9)
    script.subscribed(bids=[("2", "1")], asks=[("1", "1")], id="STUCK-USD")
    script.subscribed(asks=[("1", "1")])
    for _ in range(3 * KEPT_PER_CLASS):
        script.now += 10
        script.levels(bids=[("2", "1")])
        script.levels(bids=[("2", "0")])
    kept = script.incidents("crossing")
    assert (len(kept), kept[0].market, len({each.id for each in kept})) == (KEPT_PER_CLASS, "STUCK-USD", KEPT_PER_CLASS)


def test_files_rotate_within_their_bound_and_a_torn_line_loses_only_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "FILE_BYTES", 4000)
    script = Script(stall_after=1e6)
    script.snapshot(bid("a", 10))
    for restart in range(2):
        kept = IncidentStore(tmp_path)
        script.engine.incidents.listeners[:] = [kept.append]
        for _ in range(2 if restart else 100):
            script.wait(6)
            script.send(place(bid("a", 10)))
        assert kept.writer.close(10)
        with (tmp_path / "incidents.jsonl").open("a") as file:
            file.write('{"format":1,"id":"cut')
    files = list(tmp_path.iterdir())
    assert len(files) == store.FILES and all(path.stat().st_size <= 4100 for path in files)
    loaded = kept.load()
    assert len(loaded) > 20 and loaded == script.incidents()[-len(loaded) :]
    assert json.loads((tmp_path / "incidents.1.jsonl").read_text().splitlines()[0])["format"] == 1


async def test_incidents_survive_a_restart(rig, tmp_path):
    first = await rig(data_dir=tmp_path)
    await first.synced()
    first.faults.lose_removal("ETH-USD", "replaced")
    first.faults.cross_node("BTC-USD", None)
    await first.advance(3)
    await first.stop()
    before = await first.json("/api/incidents")
    assert [(each["kind"], each["ended"]) for each in before] == [
        ("crossing", "sidecar_stopped"),
        ("missing_removal", None),
    ]
    second = await rig(data_dir=tmp_path)
    await second.advance(0.1)
    assert await second.json("/api/incidents") == before
    assert second.metrics.alarms() == {}


def test_routine_crossings_never_rotate_a_rare_incident_out_of_the_files(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "FILE_BYTES", 40_000)
    kept = IncidentStore(tmp_path)
    rare = [
        Incident(f"r{n}", None, source, None, "stall", "silent", 1, "", {}) for n, source in enumerate([NODE, INDEXER])
    ]
    routine = [Incident(f"c{n}", None, INDEXER, "BTC-USD", "crossing", None, 1, "", {}) for n in range(3000)]
    for incident in (replace(rare[0], open=True), *rare, *routine):
        kept.append(incident)
    assert kept.writer.close(30)
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) <= 5.5 * store.FILE_BYTES
    assert kept.load(KEPT_PER_CLASS) == rare + routine[-KEPT_PER_CLASS:]


async def test_a_second_process_watches_without_the_directory_until_it_is_free(rig, tmp_path, caplog):
    holder = DirectoryLock(tmp_path)
    assert holder.acquire()
    theirs = IncidentStore(tmp_path)
    theirs.append(Incident("theirs", None, NODE, None, "stall", "silent", 1, "", {}))
    assert theirs.writer.close(10)
    r = await rig(data_dir=tmp_path)
    await r.synced()
    r.faults.lose_removal("ETH-USD", "replaced")
    await r.advance(3)
    assert ([each.kind for each in r.incidents()], r.metrics("dydx_sidecar_data_dir_busy")) == (["missing_removal"], 1)
    assert len(theirs.load()) == 1 and "while another sidecar uses it" in caplog.text
    holder.release()
    await r.until(lambda: not r.metrics("dydx_sidecar_data_dir_busy"))
    assert r.app.store.writer.drain(10) and not holder.acquire()
    assert (
        [each.kind for each in r.incidents()] == [each.kind for each in theirs.load()] == ["stall", "missing_removal"]
    )


async def test_the_demos_incidents_are_marked_as_simulated_wherever_they_go(rig, tmp_path):
    async with running(tmp_path, *SIDECAR, "demo", "--listen", "0", "--data-dir", tmp_path / "data") as demo:
        await demo.says("incident simulated node BTC-USD")
        demo.process.terminate()
        assert await demo.exit_code() == 0
    r = await rig(data_dir=tmp_path / "data")
    await r.synced()
    r.faults.lose_removal("ETH-USD", "replaced")
    await r.advance(0.1)
    real, *simulated = await r.json("/api/incidents")
    assert not real["simulated"] and {each["simulated"] for each in simulated} == {True}
    assert "simulated node BTC-USD" in run(*SIDECAR, "replay", min((tmp_path / "data/recordings").iterdir())).stdout
