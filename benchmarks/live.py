"""The real command in a process of its own, against simulated sources over real sockets."""

import asyncio
import os
import socket
import statistics
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.figure import Figure, megabytes
from sidecar.sim.encode import Update
from sidecar.sim.network import Network, pairs

_SCRAPE_EVERY = 15.0


class Sidecar:
    def __init__(self, pid: int, url: str, session: aiohttp.ClientSession) -> None:
        self.pid, self._url, self._session = pid, url, session
        self.scrape_seconds: list[float] = []

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    async def scrape(self) -> str:
        """From a thread with a plain socket, so that the busy simulator's loop is no part of the time."""

        def get() -> bytes:
            began = time.monotonic()
            with socket.create_connection(("127.0.0.1", int(self._url.rpartition(":")[2]))) as connection:
                connection.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
                body = connection.recv(1 << 24, socket.MSG_WAITALL)
            self.scrape_seconds.append(time.monotonic() - began)
            return body

        return (await asyncio.to_thread(get)).decode().partition("\r\n\r\n")[2]

    async def sources(self) -> list[dict[str, int]]:
        async with self._session.get(f"{self._url}/api/status") as response:
            return list((await response.json())["sources"])

    async def until_synced(self) -> None:
        async with asyncio.timeout(120):
            while True:
                await asyncio.sleep(1)
                with suppress(aiohttp.ClientError):
                    if all(0 < source["synced"] == source["markets"] for source in await self.sources()):
                        return


@asynccontextmanager
async def _running(network: Network, *flags: str) -> AsyncIterator[Sidecar]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        listen = f"127.0.0.1:{probe.getsockname()[1]}"
    async with network.serving(), aiohttp.ClientSession() as session:
        filled = [flag.format(node=network.node_address, indexer=network.indexer_url) for flag in flags]
        command = [sys.executable, "-m", "sidecar", "run", "--listen", listen, "--log-level", "warning", *filled]
        process = await asyncio.create_subprocess_exec(*command)
        stepping = asyncio.create_task(network.run())
        try:
            sidecar = Sidecar(process.pid, f"http://{listen}", session)
            await sidecar.until_synced()
            yield sidecar
        finally:
            stepping.cancel()
            process.terminate()
            await process.wait()


async def unbatched_indexer(seconds: float = 20) -> list[Figure]:
    network = Network(pairs(73), actions=460)
    async with _running(network, "--indexer", "{indexer}", "--indexer-batched", "false") as sidecar:
        await asyncio.sleep(5)
        began, cpu, messages = time.monotonic(), sidecar.cpu_seconds(), (await sidecar.sources())[0]["messages"]
        await asyncio.sleep(seconds)
        messages = (await sidecar.sources())[0]["messages"] - messages
        took, cpu = time.monotonic() - began, sidecar.cpu_seconds() - cpu
    return [
        Figure("Indexer unbatched, 73 markets: messages", messages / took, "/s", at_least=8000),
        Figure("  CPU", 100 * cpu / took, "% of core", at_most=50),
    ]


async def every_market(*, flight_recorder: bool, seconds: float = 60) -> list[Figure]:
    network = Network(pairs(300), actions=510, depth=100, standing=275)
    events, publish = 0, network.node.publish

    def counting(updates: Sequence[Update]) -> None:
        nonlocal events
        events += sum(len(update.parts) for update in updates if update.kind == "book")
        publish(updates)

    network.node.publish = counting  # type: ignore[method-assign]
    with tempfile.TemporaryDirectory() as directory:
        flags = ["--node", "{node}", "--indexer", "{indexer}", *(["--data-dir", directory] * flight_recorder)]
        async with _running(network, *flags) as sidecar:
            await asyncio.sleep(10)
            began, cpu, events = time.monotonic(), sidecar.cpu_seconds(), 0
            for _ in range(round(seconds / _SCRAPE_EVERY)):
                await asyncio.sleep(_SCRAPE_EVERY)
                exposition = await sidecar.scrape()
            took, cpu, rate = time.monotonic() - began, sidecar.cpu_seconds() - cpu, events
            resident, peak = megabytes(sidecar.pid), megabytes(sidecar.pid, "VmHWM")
    totals = {each.name: sum(s.value for s in each.samples) for each in text_string_to_metric_families(exposition)}
    alarms = sum(totals[f"dydx_{name}"] for name in ("book_missing_removals", "book_crossings", "stream_reconnects"))
    if alarms:
        raise RuntimeError(f"the sidecar counted {alarms:g} faults in a healthy run, so its figures mean nothing")
    what = "300 markets, both sources" + ", flight recorder on" * flight_recorder
    return [
        Figure(f"{what}: order events", rate / took, "/s", at_least=20_000),
        Figure("  resting orders", len(network.exchange.resting), "", at_least=100_000),
        Figure("  CPU, with a scrape every 15 s", 100 * cpu / took, "% of core", at_most=35),
        Figure("  resident memory", resident, "MB", at_most=200),
        Figure("  at its peak", peak, "MB"),
        Figure("  a scrape, median", 1000 * statistics.median(sidecar.scrape_seconds), "ms", at_most=250),
        Figure("  worst event loop lag", 1000 * totals["dydx_sidecar_event_loop_lag_seconds"], "ms"),
    ]
