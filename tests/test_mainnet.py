"""The right answers for the real recordings, which an independent model gave."""

import io
import json

import pytest
from google.protobuf.json_format import MessageToJson
from v4_proto.dydxprotocol.clob.query_pb2 import StreamOrderbookUpdatesResponse as Response

from benchmarks.trust import trusted_while_wrong
from sidecar.config.settings import Settings
from sidecar.export import views
from sidecar.node.order_id import describe
from sidecar.recording.replay import replay
from tests.support import mainnet
from tests.support.model import NodeModel
from tests.support.readings import book, metrics
from tests.support.scripts import Script


def replayed(data):
    result = replay(io.BytesIO(data), Settings())
    assert result.failure is None
    return result.engine


@pytest.mark.parametrize("name", mainnet.FINAL)
def test_final_books_and_no_alarm_on_a_healthy_recording(feeds, name):
    engine, expected = replayed((feeds / name).read_bytes()), mainnet.FINAL[name]
    assert mainnet.summary(views.books(engine), expected) == expected
    if name != "indexer-crossed.jsonl":
        assert metrics(engine).alarms() == {}
        assert engine.incidents.newest_first() == []


def test_the_stuck_ask_gives_one_crossing_and_forty_ask_pops(feeds):
    engine = replayed((feeds / "indexer-crossed.jsonl").read_bytes())
    assert metrics(engine).alarms() == {"dydx_book_crossings_total": 1, "dydx_book_uncross_pops_total": 40}
    assert metrics(engine).by("dydx_book_uncross_pops_total", "side") == {"ask": 40}
    assert book(engine, "ETH-USD")["uncrossed_asks"][0][0] == "1578.974"


def test_a_lost_event_that_spoils_a_best_price_soon_takes_trust_away(feeds):
    figures = list(trusted_while_wrong(feeds / "node-d-long.bin", trials=5))
    assert min(each.value for each in figures if "trials" in each.what) >= 4
    assert max(each.value for each in figures if "mean" in each.what) < 1


def queues(engine):
    return {
        (market.name, side.name, level.price): [(key, each.quantums, each.filled) for key, each in level.orders.items()]
        for market in engine.node.markets.values()
        for side in market.book.sides
        for level in side.by_rank.values()
    }


def test_the_book_equals_the_nodes_own_snapshot_order_by_order(feeds):
    built = replayed(mainnet.timed_file(mainnet.frames(feeds / "node-d-long.bin")[:628]))
    told = replayed(mainnet.timed_file(mainnet.frames(feeds / "node-d-late.bin")[:25]))
    assert queues(built) == queues(told)
    assert len(built.node.orders.resting) == 2818
    assert [book(built, "0")[side][0][0] for side in ("bids", "asks")] == ["10033200000", "10033300000"]


def test_all_87_lost_removals_are_found_by_kind(feeds):
    frames, lost, removals, synced = [], [], 0, False
    for ms, message in mainnet.frames(feeds / "node-d-long.bin")[:628]:
        response = Response.FromString(message)
        for update in response.updates:
            synced |= update.orderbook_update.snapshot
            for event in list(update.orderbook_update.updates):
                removals += synced and event.HasField("order_remove")
                if synced and event.HasField("order_remove") and removals % 100 == 0:
                    lost.append(describe(event.order_remove.removed_order_id.SerializeToString()))
                    update.orderbook_update.updates.remove(event)
        frames.append((ms, response.SerializeToString()))
    engine = replayed(mainnet.timed_file([*frames, mainnet.frames(feeds / "node-d-late.bin")[24]]))

    found = metrics(engine)
    assert len(lost) == 87
    assert found.by("dydx_book_missing_removals_total", "kind") == {
        "expired": 71,
        "filled": 1,
        "replaced": 2,
        "snapshot": 13,
    }
    assert found("dydx_book_crossings_total") == 5
    assert found.by("dydx_book_uncross_pops_total", "side") == {"bid": 2, "ask": 5}
    assert found.by("dydx_book_same_offset_traps_total", "outcome") == {"bid_larger": 1, "ask_larger": 1}
    records = [each for each in engine.incidents.newest_first() if each.kind == "missing_removal"]
    assert sorted(each.evidence["order_id"] for each in records) == sorted(lost)


def test_the_fast_parse_gives_the_books_that_v4_proto_does(feeds):
    script, model = Script(), NodeModel((0, 1), grace=2, stale_after=10)
    for message in mainnet.messages(feeds / "node-d-late.bin"):
        script.raw(message)
        model.message(message)
    for pair in (0, 1):
        for side, number in (("bids", 1), ("asks", 2)):
            assert script.book(str(pair))[side] == [[str(p), str(s), o] for p, s, o in model.levels(pair, number)]


def test_the_example_clients_json_log_gives_the_same_books(feeds):
    lines = [
        MessageToJson(Response.FromString(each), indent=None) for each in mainnet.messages(feeds / "node-d-late.bin")
    ]
    engine = replayed("\n".join(lines).encode())
    assert mainnet.summary(views.books(engine), mainnet.FINAL_D) == mainnet.FINAL_D
    assert metrics(engine).alarms() == {}
    assert json.loads(lines[0])["updates"]


@pytest.mark.parametrize(
    ("name", "layout"),
    [("node-d-long.bin", "A"), ("node-b.bin", "B"), ("node-c.bin", "C"), ("node-d-long.bin", "D")],
)
async def test_a_recording_served_over_grpc_gives_the_same_books(feeds, rig, name, layout):
    async def only_the_recording(r):
        r.node.queries, r.node.snapshots, r.network.halted = False, False, True

    r = await rig(before=only_the_recording, markets=",".join(mainnet.FINAL[name]))
    await r.until(lambda: r.node.subscriptions)
    for message in mainnet.messages(feeds / name):
        for each in mainnet.in_layout("A", message) if layout == "A" else [message]:
            r.node.send_raw(each)
    await r.advance(0.2)
    assert mainnet.summary(await r.json("/api/books"), mainnet.FINAL[name]) == mainnet.FINAL[name]
    assert r.metrics.alarms() == {}
    assert (await r.json("/api/status"))["sources"][0]["layout"] == layout
    assert not r.metrics.matching("dydx_book_best_price")  # no market list, so no units
