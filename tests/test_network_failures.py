"""Ways in which a network call can go wrong that its library does not present as an ordinary error."""

import asyncio
import base64
import hashlib
import re
import ssl
import threading
from socket import create_server

import aiohttp
import grpc
import pytest
import trustme

from sidecar.config import values
from sidecar.config.load import load
from sidecar.indexer.api import IndexerApi
from sidecar.node.channel import NodeChannel
from sidecar.retry import SourceError
from sidecar.sim.network import Network, pairs
from tests.support.impostors import http2_proxy
from tests.support.process import SIDECAR, eventually, in_real_time, running
from tests.support.proxy import Proxy


def ping_and_close(listener, context, client_is_paused, has_closed):
    with context.wrap_socket(listener.accept()[0], server_side=True) as peer:
        key = re.search(rb"Sec-WebSocket-Key: (\S+)", peer.recv(1 << 16), re.IGNORECASE)[1]
        accept = base64.b64encode(hashlib.sha1(key + b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11").digest())
        head = b"HTTP/1.1 101 OK\r\nUpgrade: websocket\r\nConnection: upgrade\r\nSec-WebSocket-Accept: %s\r\n\r\n"
        peer.sendall(head % accept)
        client_is_paused.wait()
        peer.sendall(b"\x89\x00" + b"\x88\x02" + (1012).to_bytes(2))
    has_closed.set()


async def test_a_ping_and_a_close_that_came_while_we_were_paused_give_the_close_code(monkeypatch):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    monkeypatch.setattr(aiohttp.connector, "_SSL_CONTEXT_VERIFIED", trusting := ssl.create_default_context())
    authority.configure_trust(trusting)
    paused, closed = threading.Event(), threading.Event()
    with create_server(("127.0.0.1", 0)) as listener:
        server = threading.Thread(target=ping_and_close, args=(listener, context, paused, closed), daemon=True)
        server.start()
        api = IndexerApi(values.indexer_url(f"wss://127.0.0.1:{listener.getsockname()[1]}/v4/ws"))
        socket = await api.connect()
        paused.set()
        assert closed.wait(10)
        for _ in range(10):
            await asyncio.sleep(0)
        with pytest.raises(SourceError, match="code 1012: it is restarting"):
            await api.next_frame(socket)
        await socket.close()
        await api.close()


@pytest.mark.parametrize("call", ["latest_block", "listings", "stateful_order"])
async def test_a_grpc_answer_of_ok_with_no_message_is_an_error_of_that_source(call):
    async with http2_proxy(200, grpc_status=grpc.StatusCode.OK) as address:
        channel = NodeChannel(load({"node": address}, {}))
        with pytest.raises(SourceError, match="has no message"):
            await getattr(channel, call)(*[b"id"] * (call == "stateful_order"))
        await channel.close()


async def test_lag_is_seen_on_a_link_that_carries_less_than_the_stream(tmp_path):
    network, proxy = Network(pairs(1), actions=20), Proxy()
    network.block_steps, proxy.bytes_a_second = 1, 10_000
    async with in_real_time(network):
        address = f"127.0.0.1:{await proxy.start(network.node.port)}"
        command = "run", "--node", address, "--listen", "127.0.0.1:0", "--stall-after", "3s"
        async with running(tmp_path, *SIDECAR, *command) as sidecar:

            async def is_lagging():
                return any(each.value > 40 for each in (await sidecar.metrics()).matching("dydx_stream_lag_blocks"))

            await eventually(is_lagging, 20)
        await proxy.stop()
