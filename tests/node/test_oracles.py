"""Oracle prices, and what the node says of itself."""

import io

import pytest
from v4_proto.cosmos.base.tendermint.v1beta1.query_pb2 import GetNodeInfoResponse

from sidecar.config.settings import Settings
from sidecar.events import NODE, Markets
from sidecar.markets import Listing
from sidecar.node import channel
from sidecar.recording.replay import replay
from sidecar.sim import encode
from sidecar.sim.encode import Update
from tests.support.rig import WALL, network
from tests.support.scripts import Script, bid, place

UPDATED = "dydx_oracle_last_update_timestamp_seconds"


async def test_prices_are_exported_and_their_time_stands_still_while_they_are_stale(rig):
    r = await rig()
    await r.advance(5)
    assert r.metrics.by("dydx_oracle_price", "market") == pytest.approx({"BTC-USD": 100332, "ETH-USD": 3632}, rel=1e-4)
    r.network.exchange.prices_are_stale, last = True, r.metrics(UPDATED)
    r.node.end_streams()
    await r.advance(5)
    assert (r.node.subscribed, r.metrics(UPDATED)) == (2, last) and last >= WALL + 1
    r.network.exchange.prices_are_stale = False
    await r.until(lambda: r.metrics(UPDATED) > last)


async def test_the_node_is_named_as_it_is_now_and_one_that_does_not_say_lacks_the_series(rig):
    net = network()
    net.node.oracle_prices, net.node.info = False, ("v9\n" + "x" * 500, "dydx-mainnet-1")
    r = await rig(net=net)
    await r.advance(3)
    (info,) = r.metrics.matching("dydx_node_info")
    assert info.labels == {"version": "v9\\n" + "x" * 61 + "...", "chain_id": "dydx-mainnet-1"}
    net.node.info = None
    r.node.end_streams()
    await r.advance(3)
    assert not [each for each in r.metrics.samples if each.name.startswith(("dydx_oracle", "dydx_node"))]


def test_our_reading_of_the_nodes_answer_is_that_of_v4_proto():
    answer = GetNodeInfoResponse(
        default_node_info={"network": "n", "version": "0"}, application_version={"version": "v"}
    )
    read = channel._Info.FromString(answer.SerializeToString())
    assert (read.application.version, read.node.network) == (b"v", b"n")


@pytest.mark.parametrize(
    "beside",
    [[], [("book", 0, [place(bid("a", 1))])], [("book", 7, [])], [("fill", 0, [encode.fill([bid("b", 1)])])]],
    ids=["nothing", "orders", "a finalized block", "a fill"],
)
def test_every_price_of_a_message_is_taken_and_one_that_makes_no_sense_is_passed_over(beside):
    script = Script()
    script.apply(Markets(NODE, [Listing(f"M{pair}", pair, oracle=pair) for pair in range(4)]))
    script.snapshot(bid("z", 1))
    prices = [encode.price(0, 15, -1), encode.price(1, 2, 3), encode.price(2, 1, 9999), b"\xff"]
    parts = [*(("price", 0, [each]) for each in prices), *beside]
    script.updates(*(Update(kind, 0, 100, mode, payload) for kind, mode, payload in parts))
    assert (script.metrics.by("dydx_oracle_price", "market"), script.anomalies) == ({"M0": 1.5, "M1": 2000}, {})


def test_the_real_codes_prices_are_read(feeds):
    node = replay(io.BytesIO((feeds / "node-real-code.bin").read_bytes()), Settings()).engine.node
    node.set_markets([Listing("0", 0, oracle=1000)])
    assert node.oracles.price(node.markets["0"]) == pytest.approx(100_000, rel=0.02) and node.oracles.updated_at
