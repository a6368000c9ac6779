"""The README's pictures, from three simulated nodes: python -m tools.pictures [DASHBOARD_COMMAND ...]

Grafana is no part of this project. A command that draws a dashboard may be given; it is run with {prometheus},
{dashboard} and {picture} filled in.
"""

import asyncio
import json
import socket
import sys
import tempfile
from collections.abc import Sequence
from contextlib import AsyncExitStack
from pathlib import Path

import yaml
from playwright.async_api import Page, async_playwright

from sidecar import demo
from sidecar.sim.network import Network
from tools.generate import ROOT
from tools.install import find

_NODES = ("tokyo", "osaka", "seoul")
_ROWS_SHOWN = 26  # of the Fleet dashboard's grid
_SIDECAR = (sys.executable, "-m", "sidecar")


def _free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


async def _start(stack: AsyncExitStack, *command: str) -> None:
    process = await asyncio.create_subprocess_exec(*command, stderr=asyncio.subprocess.DEVNULL)
    stack.push_async_callback(process.wait)
    stack.callback(process.terminate)


async def _watched(stack: AsyncExitStack, data: Path) -> tuple[Network, str]:
    network, listen = demo.network(), _free_address()
    await stack.enter_async_context(network.serving())
    stack.callback(asyncio.create_task(network.run()).cancel)
    sources = "--node", network.node_address, "--indexer", network.indexer_url
    await _start(stack, *_SIDECAR, "run", *sources, "--listen", listen, "--data-dir", str(data))
    return network, listen


async def _prometheus(stack: AsyncExitStack, scratch: Path, sidecars: Sequence[str]) -> str:
    targets = [{"targets": [each], "labels": {"instance": name}} for name, each in zip(_NODES, sidecars, strict=True)]
    config = {
        "global": {"scrape_interval": "5s", "evaluation_interval": "5s"},
        "rule_files": [str(ROOT / "alerts/book-sidecar.rules.yml")],
        "scrape_configs": [{"job_name": "book-sidecar", "static_configs": targets}],
    }
    (scratch / "prometheus.yml").write_text(yaml.safe_dump(config))
    address = _free_address()
    flags = f"--config.file={scratch}/prometheus.yml", f"--storage.tsdb.path={scratch}/tsdb"
    await _start(stack, find("prometheus") or "prometheus", *flags, f"--web.listen-address={address}")
    return address


async def _status_page(page: Page, address: str) -> None:
    await page.goto(f"http://{address}/#source=node&market=BTC-USD")
    await page.locator("#raw .popped").wait_for()
    await page.get_by_role("button", name="Pause").evaluate("button => (button.click(), button.textContent = 'Pause')")
    await page.evaluate(
        "document.getElementById('host').id = ''; document.querySelector('h1 span').textContent = 'on tokyo'"
    )
    await page.screenshot(path=ROOT / "docs/status-page.png")


async def _replay_page(page: Page, recordings: Path, scratch: Path) -> None:
    name = min(recordings.glob("*-node-*")).name
    replaying = await asyncio.create_subprocess_exec(
        *_SIDECAR, "replay", name, "--html", scratch / "page.html", cwd=recordings, stdout=asyncio.subprocess.DEVNULL
    )
    await replaying.wait()
    await page.goto((scratch / "page.html").as_uri())
    await page.locator("#incidents summary", has_text="crossing").first.click()
    await page.screenshot(path=ROOT / "docs/replay-page.png")


def _top_of_fleet_dashboard(scratch: Path) -> Path:
    dashboard = json.loads((ROOT / "dashboards/fleet.json").read_text())
    dashboard["panels"] = [panel for panel in dashboard["panels"] if panel["gridPos"]["y"] < _ROWS_SHOWN]
    (scratch / "fleet.json").write_text(json.dumps(dashboard))
    return scratch / "fleet.json"


async def main(draw: Sequence[str]) -> None:
    async with AsyncExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        networks, sidecars = zip(*[await _watched(stack, scratch / name) for name in _NODES], strict=True)
        prometheus = await _prometheus(stack, scratch, sidecars)
        playwright = await stack.enter_async_context(async_playwright())
        browser = await playwright.chromium.launch(executable_path=find("chromium"))
        page = await browser.new_page(viewport={"width": 1280, "height": 900})
        await asyncio.sleep(30)
        demo.schedule_faults(networks[0], lambda text: None)
        await _status_page(page, sidecars[0])
        await asyncio.sleep(15)
        await _replay_page(page, scratch / _NODES[0] / "recordings", scratch)
        if draw:
            await asyncio.sleep(demo.ROUND_SECONDS - 10)  # so that the next round has untrusted books
            names = {"dashboard": _top_of_fleet_dashboard(scratch), "picture": ROOT / "docs/fleet-dashboard.png"}
            drawing = await asyncio.create_subprocess_exec(
                *(each.format(prometheus=prometheus, **names) for each in draw)
            )
            await drawing.wait()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1:]))
