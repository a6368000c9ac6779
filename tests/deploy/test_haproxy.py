"""The shipped HAProxy configuration, with two simulated nodes and their sidecars. Only addresses and pace change."""

import asyncio
import re
import sys
from contextlib import asynccontextmanager, suppress
from types import SimpleNamespace

import aiohttp
import grpc

from sidecar.config.load import load
from sidecar.node.channel import NodeChannel
from sidecar.sim.faults import Faults
from sidecar.sim.network import Network, pairs
from tests.support.process import ROOT, SIDECAR, eventually, free_port, in_real_time, running

MARK = 77  # a pair id by which a client's subscription is known


def serves_a_client(network):
    return any(MARK in each.pairs for each in network.node.subscriptions)


@asynccontextmanager
async def two_nodes(tool, tmp_path):
    front, trust_port, ports = f"127.0.0.1:{free_port()}", free_port(), [free_port(), free_port()]

    def sidecar(network, port):
        flags = "--node", network.node_address, "--listen", port, "--stale-after", "1h", "--node-audit-rate", "0"
        return running(tmp_path, *SIDECAR, "run", *flags, "--market-refresh", "1s")

    async def settles_on(*wanted):
        async def has_stayed():
            for _ in range(8):
                if list(filter(serves_a_client, (a, b))) != list(wanted):
                    return False
                await asyncio.sleep(0.1)
            return True

        await eventually(has_stayed)

    async with (
        in_real_time(Network(pairs(2), actions=1)) as a,
        in_real_time(Network(pairs(2), actions=1)) as b,
        sidecar(a, ports[0]) as first,
        sidecar(b, ports[1]) as second,
    ):
        config = (ROOT / "deploy/haproxy.cfg").read_text().replace("127.0.0.1:19090", front)
        config = config.replace("127.0.0.1:19877", f"127.0.0.1:{trust_port}")
        for number, (network, port) in enumerate(zip((a, b), ports, strict=True), 1):
            theirs = f"10.0.0.{number}:9090 addr 10.0.0.{number} port 9877"
            config = config.replace(theirs, f"{network.node_address} addr 127.0.0.1 port {port}")
            config = config.replace(f"10.0.0.{number}:9877", f"127.0.0.1:{port}")
        assert "10.0.0" not in config
        config = config.replace("inter 1s", "inter 200ms").replace("timeout check 1s", "timeout check 5s")
        (tmp_path / "haproxy.cfg").write_text(config.replace("lt 5000", "lt 2000"))
        await first.ready()
        await second.ready()
        haproxy = running(tmp_path, tool("haproxy"), "-db", "-f", tmp_path / "haproxy.cfg")
        yield SimpleNamespace(
            a=a, b=b, first=first, front=front, trust_port=trust_port, haproxy=haproxy, settles_on=settles_on
        )


async def test_the_manuals_client_goes_to_a_trusted_node_and_to_none_if_there_is_none(tool, tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/haproxy.md").read_text(), re.DOTALL)
    stubs = "update_book = forget_book = lambda *_: None\ncancel_all = lambda: None\n"
    async with two_nodes(tool, tmp_path) as pool, pool.haproxy, aiohttp.ClientSession() as http:
        a, b = pool.a, pool.b
        code = code.replace("127.0.0.1:19090", pool.front).replace("[0, 1]", f"[0, {MARK}]").replace("(1)", "(0.1)")

        async def markets_behind_the_trust_port():
            async with http.get(f"http://127.0.0.1:{pool.trust_port}/api/trust") as response:
                return len((await response.json())["books"])

        async def one_is_settled():
            return await markets_behind_the_trust_port() == 1

        async with running(tmp_path, sys.executable, "-c", stubs + code):
            await pool.settles_on(a)
            a.exchange.settle(a.pair("ETH-USD"))  # This also tells the two sidecars apart.
            await eventually(one_is_settled)
            await pool.settles_on(a)

            Faults(a).cross_node("BTC-USD", None)
            await pool.settles_on(b)
            a.node.end_streams()  # Its sidecar gets a new snapshot, without the ghost.
            await asyncio.sleep(3)
            assert (await markets_behind_the_trust_port(), serves_a_client(b)) == (2, True)

            Faults(b).cross_node("ETH-USD", None)
            await pool.settles_on(a)
            assert await one_is_settled()
            pool.first.process.kill()
            await pool.settles_on()


async def test_nobody_reaches_an_untrusted_node_as_haproxy_starts_and_a_plain_client_is_just_cut_off(tool, tmp_path):
    async def subscribe_until_a_message_has_come():
        """As dYdX's example client does, it then keeps to that one subscription."""
        has_had_a_message = False
        while not has_had_a_message:
            channel = NodeChannel(load({"node": pool.front}, {}))
            with suppress(grpc.aio.AioRpcError):
                async for _ in channel.subscribe([0, MARK], []):
                    has_had_a_message = True
            await channel.close()

    async with two_nodes(tool, tmp_path) as pool:
        Faults(pool.a).cross_node("BTC-USD", None)
        # Its first check comes late, as that of any server but the first does.
        config = tmp_path / "haproxy.cfg"
        head, tokyo, osaka = config.read_text().rstrip().rsplit("\n", 2)
        config.write_text(f"{head}\n  server late 127.0.0.1:1 disabled\n{tokyo} inter 1500ms\n{osaka}\n")
        client = asyncio.create_task(subscribe_until_a_message_has_come())
        async with pool.haproxy:
            await pool.settles_on(pool.b)
            assert pool.a.node.subscribed == 1  # its sidecar
            Faults(pool.b).cross_node("BTC-USD", None)
            await asyncio.wait_for(client, 20)
