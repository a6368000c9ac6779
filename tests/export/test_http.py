import asyncio
import gzip
import socket
from collections import Counter
from types import SimpleNamespace

import pytest
from prometheus_client import generate_latest

from sidecar.book.order_id import describe
from sidecar.export import exposition, http, server
from sidecar.export.metrics import EngineCollector
from tests.support.readings import Metrics
from tests.support.rig import network


async def test_counters_exist_at_zero_before_a_snapshot_and_series_are_few(rig):
    net = network()
    net.node.snapshots = False
    r = await rig("both", net)
    await r.advance(1)
    found = Metrics.parse((await r.get("/metrics"))[1])
    for name, series in (("uncross_pops", 2), ("same_offset_traps", 3), ("missing_removals", 7), ("crossings", 1)):
        assert [each.value for each in found.matching(f"dydx_book_{name}_total", source="node", market="ETH-USD")] == [
            0
        ] * series
    assert not found.matching("dydx_book_best_price", source="node")
    assert found.matching("dydx_book_best_price", source="indexer") and found("process_resident_memory_bytes")
    per_book = Counter(
        (each.labels.get("source"), each.labels["market"]) for each in found.samples if "market" in each.labels
    )
    assert max(per_book.values()) <= 30


async def test_filters(rig):
    r = await rig("both")
    await r.synced()
    r.faults.cross_node("ETH-USD", None)
    await r.advance(0.5)
    r.faults.trap_indexer("BTC-USD", "equal")
    await r.settle()

    async def listed(path, *keys):
        return [tuple(each[key] for key in keys) for each in await r.json(path)]

    assert len(await r.json("/api/books")) == 4
    assert await listed("/api/books?source=indexer&market=eth-usd", "source", "market") == [("indexer", "ETH-USD")]
    assert await listed("/api/books?market=1", "source", "market") == [("node", "ETH-USD"), ("indexer", "ETH-USD")]
    assert await r.json("/api/books?market=NOPE") == []
    (shallow,) = await r.json("/api/books?source=node&market=ETH-USD&depth=2")
    assert (len(shallow["bids"]), len(shallow["uncrossed_bids"]), len(shallow["asks"])) == (3, 2, 2)
    everything = [("indexer", "trap"), ("indexer", "crossing"), ("node", "crossing")]
    assert await listed("/api/incidents", "source", "kind") == everything
    assert await listed("/api/incidents?source=node", "source", "kind") == everything[2:]
    assert await listed("/api/incidents?market=BTC-USD&limit=1", "source", "kind") == everything[:1]
    assert await listed("/api/incidents?kind=crossing", "source", "kind") == everything[1:]
    assert [(each["source"], each["market"]) for each in (await r.json("/api/status"))["markets"][:2]] == [
        ("node", "ETH-USD"),
        ("indexer", "BTC-USD"),
    ]


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/api/books?source=nod", 400),
        ("/api/books?depth=-1", 400),
        ("/api/recordings/..%2Fincidents.jsonl", 404),
        ("/nope", 404),
    ],
)
async def test_bad_requests(rig, tmp_path, path, status):
    (tmp_path / "incidents.jsonl").touch()
    r = await rig(data_dir=tmp_path)
    assert (await r.get(path))[0] == status
    async with r.http.post("/api/books") as response:
        assert response.status == 405


async def test_slow_abandoned_and_many_clients_disturb_neither_books_nor_probes(rig, monkeypatch, caplog):
    monkeypatch.setattr(http, "API_REQUESTS", 4)
    r = await rig(net=network(150, standing=200, depth=100))
    await r.synced()
    tasks, stuck = len(asyncio.all_tasks()), []
    for request in [
        b"GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n" * 30,
        b"GET /api/books HTTP/1.1\r\nHost: x\r\n\r\n" * 30,
        b"GET /met",
    ] * 5:
        client = socket.socket()
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        client.connect((r.address.host, r.address.port))
        client.sendall(request)
        stuck.append(client)
    await r.advance(2)
    scrapes = await asyncio.gather(*(r.get("/metrics") for _ in range(40)))
    assert {status for status, _ in scrapes} == {200}
    assert Metrics.parse(scrapes[-1][1])("dydx_book_synced") == 150
    assert [(await r.get(path))[0] for path in ("/healthz", "/readyz", "/api/status")] == [200, 200, 503]
    await r.assert_books_are_true()
    for client in stuck:
        client.close()
    await r.really(lambda: len(asyncio.all_tasks()) <= tasks + 43)  # our own 40 connections are kept alive
    assert (await r.get("/api/status"))[0] == 200
    assert (r.metrics.alarms(), "Traceback" in caplog.text) == ({}, False)


async def test_idle_connections_make_room_for_a_probe(rig, monkeypatch):
    monkeypatch.setattr(server, "CONNECTIONS", 5)
    r = await rig()
    idle = [await asyncio.open_connection(r.address.host, r.address.port) for _ in range(20)]
    assert (await r.get("/healthz"))[0] == 200
    await r.really(lambda: sum(not reader.at_eof() for reader, _ in idle) <= 5)
    for _, writer in idle:
        writer.close()


async def test_the_exposition_is_what_prometheus_client_would_write(rig):
    net = network()
    net.pair("ETH-USD").ticker = 'a "quoted\\" {tick\xe9r}'
    r = await rig("both", net)
    await r.synced()
    r.faults.cross_node("BTC-USD", 0.5)
    await r.advance(1)
    families = list(r.app.registry.collect())
    assert exposition.render(families) == generate_latest(SimpleNamespace(collect=lambda: families))


async def test_a_node_level_lists_its_orders_in_queue_order_when_asked(rig):
    r = await rig("both", network(1, actions=0, standing=200))
    await r.synced()
    pair = r.network.pair("BTC-USD")
    node, indexer = await r.json("/api/books?orders=true&depth=1")
    queue = list(pair.levels[True][pair.best(True)].values())
    assert len(queue) > 1 and len(indexer["bids"][0]) == 3
    assert [(each["order_id"], each["remaining"]) for each in node["bids"][0][3]] == [
        (describe(order.id), pair.size(order.remaining)) for order in queue
    ]
    assert (await r.get("/api/books?orders=maybe"))[0] == 400


@pytest.mark.parametrize(
    ("accepted", "packed"), [("gzip", True), ("br, gzip;q=0.5", True), ("gzip;q=0", False), ("", False)]
)
async def test_metrics_are_gzipped_for_whoever_asks(rig, accepted, packed):
    r = await rig()
    await r.synced()
    async with r.http.get("/metrics", headers={"Accept-Encoding": accepted}, auto_decompress=False) as response:
        body = await response.read()
    assert ("Content-Encoding" in response.headers) == packed
    assert Metrics.parse((gzip.decompress(body) if packed else body).decode())("dydx_book_synced") == 2


async def test_a_series_keeps_its_text_only_while_it_is_true(rig):
    r = await rig("both")
    for change in (r.synced, lambda: r.advance(2), lambda: r.advance(35)):
        await change()
        kept = exposition.render(
            each for each in r.app.registry.collect() if each.name.startswith(("dydx_book", "dydx_oracle"))
        )
        fresh = [
            each for each in EngineCollector(r.engine).collect() if each.name.startswith(("dydx_book", "dydx_oracle"))
        ]
        assert kept == generate_latest(SimpleNamespace(collect=fresh.copy))
        r.faults.cross_node("BTC-USD", 1)
        r.network.pair("ETH-USD").settled = True
