"""What `check` and `run` say of a source that is in trouble, or is not what it was taken for."""

import pytest

from sidecar.check import check
from sidecar.config.load import load
from sidecar.sim.network import Network, pairs
from sidecar.sim.node import STATE_SYNC
from tests.support.impostors import http2_proxy, node_websocket
from tests.support.process import in_real_time


@pytest.fixture
def failure(capsys):
    async def said(**flags):
        assert await check(load(flags, {}), offline=False) == 1
        return capsys.readouterr().out.partition("FAIL")[2]

    return said


async def test_a_node_in_state_sync_needs_only_time(failure):
    async with in_real_time(Network(pairs(1))) as network:
        network.node.refusal = STATE_SYNC
        said = await failure(node=network.node_address)
    assert "state sync" in said and "--grpc-streaming-enabled" not in said and "Pair ids" not in said


@pytest.mark.parametrize(
    ("status", "advice"),
    [(429, "rate-limiting"), (503, "no working node"), (504, "its timeout"), (None, "its timeout")],
)
async def test_a_proxy_is_named_as_the_cause(failure, status, advice):
    async with http2_proxy(status) as address:
        said = await failure(node=address)
    assert advice in said and "Check that" not in said and "Pair ids" not in said


async def test_a_proxy_that_limits_us_is_not_tried_every_few_seconds(rig):
    async with http2_proxy(429) as address:
        r = await rig(node=address)
        await r.advance(60)
        await r.stop()
    assert set(r.reconnects) == {"rate_limited"} and r.reconnects["rate_limited"] <= 4


async def test_https_to_a_plaintext_port(failure):
    async with in_real_time(Network(pairs(1))) as network:
        said = await failure(node=f"https://{network.node_address}")
    assert "does not speak TLS" in said and "certificate" not in said


@pytest.mark.parametrize(
    ("setting", "form"),
    [("node", "{}"), ("indexer", "ws://{}"), ("indexer", "ws://{}/ws"), ("indexer", "ws://{}/ws?clobPairIds=0")],
)
async def test_the_nodes_own_websocket_is_neither_source(failure, setting, form):
    async with node_websocket() as address:
        said = await failure(**{setting: form.format(address)})
    assert "node's own websocket" in said and "--node-websocket" in said


@pytest.mark.parametrize("path", ["/ws", "/ws?clobPairIds=0"])
async def test_run_says_so_too(rig, caplog, path):
    async with node_websocket() as address:
        r = await rig("indexer", indexer=f"ws://{address}{path}", markets="BTC-USD")
        await r.until(lambda: "Indexer connection 0" in caplog.text)
        await r.stop()
    assert all("node's own websocket" in each.message for each in caplog.records if "connection 0" in each.message)


async def test_an_indexer_that_forwards_no_update_fails_the_check(failure):
    async with in_real_time(Network(pairs(1))) as network:
        network.indexer.forwarding = False
        assert "no update" in await failure(indexer=network.indexer_url, stall_after="1s")
