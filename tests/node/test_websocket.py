"""The node's own websocket as another transport."""

import gzip
import json

import pytest
from google.protobuf.json_format import Parse
from v4_proto.dydxprotocol.clob.query_pb2 import StreamOrderbookUpdatesResponse as Response

from sidecar.check import check
from sidecar.config.load import load
from sidecar.export import views
from sidecar.limits import OverLimit, Undecodable
from sidecar.node.json_wire import to_bytes
from sidecar.sim import encode
from sidecar.sim.network import Network, pairs
from sidecar.sim.node_socket import as_json
from tests.support import mainnet
from tests.support.process import in_real_time
from tests.support.rig import network
from tests.support.scripts import Script

SOCKET = "ws://127.0.0.1:{socket}/ws?clobPairIds=9"  # which the sidecar must replace


async def test_it_gives_true_books_and_prices_and_the_queries_still_go_to_the_node(rig):
    r = await rig(net=network(actions=1, standing=6), node_websocket=SOCKET)
    await r.synced()
    r.faults.lose_cancellation("BTC-USD", "node", after=1)
    await r.until(r.incidents, within=45)
    await r.assert_books_are_true()
    assert ([each.reason for each in r.incidents()], r.reconnects, r.node.subscribed) == (["audit"], {}, 1)
    assert r.node.last_subscription.is_told and r.metrics("dydx_oracle_price") > 0


async def test_a_dropped_subscriber_is_told_and_we_can_leave_a_stream_that_is_talking(rig):
    r = await rig(net=network(actions=1), node_websocket=SOCKET, resync_after="1s")
    await r.synced()
    r.node.drop_subscribers()
    await r.until(lambda: r.reconnects, within=1)
    await r.synced()
    r.faults.cross_node("BTC-USD", None)
    await r.until(lambda: r.node.subscribed == 3, within=5)
    await r.synced()
    await r.assert_books_are_true()
    assert (r.reconnects, r.stalls) == ({"ended": 1, "crossed": 1}, {})


async def test_a_frame_that_is_not_the_nodes_json_is_counted_and_leaves_no_book_synced(rig):
    r = await rig(net=network(actions=1), node_websocket=SOCKET)
    await r.synced()
    r.network.node_socket.render = lambda data: '{"updates": [{"block_height": "many"}]}'
    await r.until(lambda: r.reconnects)
    assert (r.reconnects, r.metrics("dydx_book_synced")) == ({"undecodable": 1}, 0)
    assert r.metrics("dydx_stream_anomalies_total", kind="undecodable") == 1


async def test_check_tries_it_and_says_what_else_it_might_be(capsys):
    async with in_real_time(Network(pairs(1), actions=1)) as net:
        net.block_steps = 2

        async def said(url):
            code = await check(load({"node": net.node_address, "node_websocket": url}, {}), offline=False)
            return code, capsys.readouterr().out

        code, out = await said(net.node_socket.url)
        assert code == 0 and "a snapshot of BTC-USD came" in out and net.node.last_subscription.is_told
        for url, advice in ((net.indexer_url, "--indexer"), (net.node_address, "--websocket-streaming-enabled")):
            code, out = await said(url)
            assert code == 1 and advice in out
        net.node.streaming = False
        assert "refused the subscription: invalid streaming request" in (await said(net.node_socket.url))[1]


@pytest.mark.parametrize(
    ("written", "url", "node"),
    [
        ("host", "ws://host:9092/ws", "host:9090"),
        ("ws://127.0.0.1:1", "ws://127.0.0.1:1/ws", "localhost:9090"),
        ("https://host/key/", "wss://host/key", "host:9090"),
    ],
)
def test_its_address_as_people_write_it(written, url, node):
    settings = load({"node_websocket": written}, {})
    assert (settings.node_websocket.url, str(settings.node)) == (url, node)


def test_a_large_snapshot_is_the_same_piece_by_piece_and_is_bounded():
    (data,) = encode.messages("D", [Network(pairs(1), standing=1500).exchange.snapshot([0])])
    text = as_json(data)
    assert len(text) > 1 << 20 and Response.FromString(to_bytes(text)) == Response.FromString(data)
    with pytest.raises(OverLimit):
        to_bytes(text, most_events=1000)


@pytest.mark.parametrize(
    "text",
    ["", "[]", "{}", "7", '{"updates": 7}', '{"updates": [7]}', "[" * 10**5]
    + [f'{{"updates": [{{"block_height": {each}}}]}}' for each in ("-1", "1.5", "1e999", '"x"', "[1]", 1 << 64)],
    ids=lambda text: text[:40],
)
def test_anything_else_is_undecodable(text):
    with pytest.raises(Undecodable):
        to_bytes(text)


def test_both_forms_of_the_real_codes_traffic_are_the_same_messages_and_give_its_own_book(feeds):
    lines = gzip.decompress((feeds / "node-real-code-websocket.jsonl.gz").read_bytes()).splitlines()
    truth = json.loads((feeds / "node-real-code-book.json").read_text())
    translated, sent = list(map(to_bytes, lines)), mainnet.messages(feeds / "node-real-code.bin")
    assert [Response.FromString(each) for each in translated] == [Parse(each, Response(), True) for each in lines]
    for messages in (translated, sent):
        script = Script()
        for message in messages:
            script.raw(message)
        assert (len(messages), script.metrics.alarms(), script.incidents()) == (256, {}, [])
        for book in views.books(script.engine, orders=True):
            for side, name in (("buy", "bids"), ("sell", "asks")):
                held = [(int(at[0]), each["order_id"], int(each["remaining"])) for at in book[name] for each in at[3]]
                own = [(e["subticks"], e["id"], e["remaining"]) for e in truth[book["market"]] if e["side"] == side]
                assert sorted(held, key=lambda row: row[0]) == sorted(own, key=lambda row: row[0]) != []
