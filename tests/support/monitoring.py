"""A real Alertmanager with the shipped routing, delivering to a webhook of the test's."""

import re
from contextlib import asynccontextmanager

import aiohttp
from aiohttp import web

from tests.support.process import ROOT, eventually, fetch, free_port, running


def metric_names(expression):
    return set(re.findall(r"\b(?:dydx|process)_[a-z_]+", expression))


@asynccontextmanager
async def alertmanager(tool, directory, speed=None):
    """Yields its address and the list of notifications. Only the webhook's port and the waits are changed.

    Those are all a second, or with a `speed` so many times shorter.
    """

    def wait(match):
        seconds = int(match[2]) * {"s": 1, "m": 60}[match[3]] / speed if speed else 1
        return f"{match[1]}: {round(1000 * seconds)}ms"

    delivered = []

    async def receive(request):
        delivered.append(await request.json())
        return web.Response()

    app = web.Application(client_max_size=1 << 24)
    app.router.add_post("/{receiver}", receive)
    runner = web.AppRunner(app, shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    config = (ROOT / "alerts/alertmanager.yml").read_text().replace(":5001/", f":{runner.addresses[0][1]}/")
    (directory / "alertmanager.yml").write_text(re.sub(r"(group_wait|group_interval): (\d+)(\w)", wait, config))
    address = f"127.0.0.1:{free_port()}"
    flags = [f"--config.file={directory}/alertmanager.yml", f"--storage.path={directory}/alerts"]
    flags += [f"--web.listen-address={address}", "--cluster.listen-address="]

    async def ready():
        return (await fetch(f"http://{address}/-/ready"))[0] == 200

    try:
        async with running(directory, tool("prometheus-alertmanager"), *flags):
            await eventually(ready)
            yield address, delivered
    finally:
        await runner.cleanup()


def told(delivered):
    return [(each["receiver"], each["groupLabels"]["alertname"], each["status"]) for each in delivered]


async def post(address, firing):
    async with (
        aiohttp.ClientSession() as session,
        session.post(f"http://{address}/api/v2/alerts", json=firing) as reply,
    ):
        assert reply.status == 200
