"""The shipped HAProxy configuration, with two simulated nodes and their sidecars. Only addresses and pace change."""

import asyncio
from contextlib import suppress

import grpc

from sidecar.config.load import load
from sidecar.node.channel import NodeChannel
from sidecar.sim.faults import Faults
from sidecar.sim.network import Network, pairs
from tests.support.process import ROOT, SIDECAR, eventually, free_port, in_real_time, running

MARK = 77  # a pair id by which the client's subscription is known


async def test_clients_go_to_a_trusted_node_and_to_none_if_there_is_none(tool, tmp_path):
    front, ports = f"127.0.0.1:{free_port()}", [free_port(), free_port()]

    async def client():
        while True:
            channel = NodeChannel(load({"node": front}, {}))
            try:
                with suppress(grpc.aio.AioRpcError):
                    async for _ in channel.subscribe([0, MARK], []):
                        pass
            finally:
                await channel.close()
            await asyncio.sleep(0.1)

    async def settles_on(*wanted):
        async def has_stayed():
            for _ in range(8):
                served = [each for each in (a, b) if any(MARK in one.pairs for one in each.node.subscriptions)]
                if served != list(wanted):
                    return False
                await asyncio.sleep(0.1)
            return True

        await eventually(has_stayed)

    def sidecar(network, port):
        return running(
            tmp_path, *SIDECAR, "run", "--node", network.node_address, "--listen", port, "--stale-after", "1h"
        )

    async with (
        in_real_time(Network(pairs(2), actions=1)) as a,
        in_real_time(Network(pairs(2), actions=1)) as b,
        sidecar(a, ports[0]) as first,
        sidecar(b, ports[1]) as second,
    ):
        config = (ROOT / "deploy/haproxy.cfg").read_text().replace("127.0.0.1:19090", front)
        for number, (network, port) in enumerate(zip((a, b), ports, strict=True), 1):
            theirs = f"10.0.0.{number}:9090 addr 10.0.0.{number} port 9877"
            config = config.replace(theirs, f"{network.node_address} addr 127.0.0.1 port {port}")
        assert "10.0.0" not in config
        (tmp_path / "haproxy.cfg").write_text(config.replace("inter 1s", "inter 200ms") + "  timeout check 5s\n")
        await first.ready()
        await second.ready()
        async with running(tmp_path, tool("haproxy"), "-db", "-f", tmp_path / "haproxy.cfg"):
            trading = asyncio.create_task(client())
            await settles_on(a)
            Faults(a).cross_node("BTC-USD", None)
            await settles_on(b)
            Faults(b).cross_node("ETH-USD", None)
            await settles_on()
            a.node.end_streams()  # its sidecar gets a new snapshot, without the ghost
            await settles_on(a)
            first.process.kill()
            await settles_on()
            trading.cancel()
            await asyncio.gather(trading, return_exceptions=True)
