"""The output that the README shows is what the commands print."""

import re

from sidecar.sim.network import Network, pairs
from tests.support.process import ROOT, SIDECAR, briskly, run


def shown(command):
    """Returns the arguments of the README's command that begins so, and the output that stands under it."""
    pattern = rf"```console\n\$ {re.escape(command)} (.*?)\n(.*?)```"
    return re.search(pattern, (ROOT / "README.md").read_text(), re.DOTALL).groups()


async def test_check(checked):
    async with briskly(Network(pairs(2), actions=0)) as network:
        said = await checked(0, node=network.node_address, markets="BTC-USD")
    said = re.sub(r"height \d+", "height 32000001", said.replace(network.node_address, "localhost:9090"))
    assert shown("book-sidecar check") == ("--node localhost:9090 --markets BTC-USD", said)


async def test_metrics(rig):
    r = await rig()
    await r.synced()
    r.faults.cross_node("BTC-USD", None)
    await r.settle()
    await r.advance(2)
    arguments, output = shown("curl")
    lines = [line for line in (await r.get("/metrics"))[1].splitlines() if re.match(arguments.split("'")[1], line)]
    assert output.splitlines() == [f"{name} {float(value):.1f}" for name, value in map(str.split, lines)]


def test_replay():
    path, output = shown("book-sidecar replay")
    assert run(*SIDECAR, "replay", path, cwd=ROOT).stdout == output
