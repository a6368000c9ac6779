"""The real command in a process of its own, against simulated sources over real sockets.

Processes that are compared run side by side on one simulator, so that they have the same load and the same noise.
"""

import asyncio
import gc
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.figure import Figure, megabytes
from benchmarks.playback import Playback
from sidecar.sim.network import Network, pairs

_ROOT = Path(__file__).resolve().parent.parent
_SCRAPE_EVERY, _MORE_SCRAPES = 15.0, 7
_UNBATCHED_RATE = 8_000  # messages a second that the figure is scaled to
_BOTH = ("--node", "{node}", "--indexer", "{indexer}")
_FLIGHT = ("--data-dir", "{scratch}")


class Command(NamedTuple):
    flags: Sequence[str]
    code: Path = _ROOT
    quiet: bool = False  # errors are expected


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

    async def totals(self) -> dict[str, float]:
        """Each metric, summed over its labels."""
        families = text_string_to_metric_families(await self.scrape())
        return {each.name: sum(sample.value for sample in each.samples) for each in families}

    async def sources(self) -> list[dict[str, int]]:
        async with self._session.get(f"{self._url}/api/status") as response:
            return list((await response.json())["sources"])

    async def until_synced(self) -> None:
        async with asyncio.timeout(180):
            while True:
                await asyncio.sleep(1)
                with suppress(aiohttp.ClientError):
                    if all(0 < source["synced"] == source["markets"] for source in await self.sources()):
                        return


@asynccontextmanager
async def running(network: Network, *commands: Command) -> AsyncIterator[list[Sidecar]]:
    gc.freeze()  # or the simulator spends its time walking its own books
    async with network.serving(), aiohttp.ClientSession() as session, AsyncExitStack() as stack:
        sidecars = []
        for flags, code, quiet in commands:
            with socket.create_server(("127.0.0.1", 0)) as probe:
                listen = f"127.0.0.1:{probe.getsockname()[1]}"
            scratch = stack.enter_context(tempfile.TemporaryDirectory())
            sources = {"node": network.node_address, "indexer": network.indexer_url, "socket": network.node_socket.url}
            filled = [flag.format(scratch=scratch, **sources) for flag in flags]
            command = [sys.executable, "-m", "sidecar", "run", "--listen", listen, "--log-level", "error", *filled]
            process = await asyncio.create_subprocess_exec(
                *command, cwd=code, stderr=subprocess.DEVNULL if quiet else None
            )
            stack.push_async_callback(process.wait)
            stack.callback(process.terminate)
            sidecars.append(Sidecar(process.pid, f"http://{listen}", session))
        stack.callback(asyncio.create_task(network.run()).cancel)
        for sidecar in sidecars:
            await sidecar.until_synced()
        yield sidecars


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    archive = subprocess.run(["git", "archive", commit, "sidecar"], cwd=_ROOT, capture_output=True, check=False)
    if archive.returncode:
        sys.exit(f"This checkout lacks {commit}, so there is no comparison with it.")
    with tempfile.TemporaryDirectory() as directory:
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=directory, check=True)
        yield Path(directory)


def require_healthy(totals: dict[str, float]) -> None:
    faults = (
        "book_missing_removals",
        "book_crossings",
        "stream_anomalies",
        "stream_reconnects",
        "sidecar_write_errors",
    )
    if counted := {name: totals[f"dydx_{name}"] for name in faults if totals[f"dydx_{name}"]}:
        raise RuntimeError(f"the sidecar counted {counted} in a healthy run, so its figures mean nothing")


async def unbatched_indexer(seconds: float = 20) -> list[Figure]:
    command = Command(["--indexer", "{indexer}", "--indexer-batched", "false"])
    async with running(Network(pairs(73), actions=460), command) as (sidecar,):
        await asyncio.sleep(5)
        began, cpu, messages = time.monotonic(), sidecar.cpu_seconds(), (await sidecar.sources())[0]["messages"]
        await asyncio.sleep(seconds)
        messages = (await sidecar.sources())[0]["messages"] - messages
        took, cpu = time.monotonic() - began, sidecar.cpu_seconds() - cpu
    return [
        Figure("Indexer unbatched, 73 markets: messages that the simulator reached", messages / took, "/s"),
        Figure(
            f"  CPU, scaled to {_UNBATCHED_RATE:,} a second",
            100 * cpu / messages * _UNBATCHED_RATE,
            "% of core",
        ),
    ]


class _Run(NamedTuple):
    rate: float  # order events a second
    cpu: list[float]  # of each process, as a share of one core
    figures: list[Figure]  # of the first
    megabytes: list[float]
    scrape_seconds: list[float]


async def _whole_exchange(*commands: Command, actions: int = 510) -> _Run:
    return await _measure(Playback(actions), commands)


async def _measure(network: Playback, commands: Sequence[Command], seconds: float = 60) -> _Run:
    async with running(network, *commands) as sidecars:
        network.play()
        await asyncio.sleep(35)  # until orders are old enough to be audited
        began, before, network.events = time.monotonic(), [each.cpu_seconds() for each in sidecars], 0
        readings = []
        for _ in range(round(seconds / _SCRAPE_EVERY)):
            for _ in range(round(_SCRAPE_EVERY)):  # memory rises and falls with the flight recorder's segments
                await asyncio.sleep(1)
                readings.append([megabytes(each.pid) for each in sidecars])
            for each in sidecars:
                await each.scrape()
        took, first = time.monotonic() - began, sidecars[0]
        cpu = [(each.cpu_seconds() - was) / took for each, was in zip(sidecars, before, strict=True)]
        rate, peak = network.events / took, megabytes(first.pid, "VmHWM")
        sizes = list(map(statistics.mean, zip(*readings, strict=True)))
        for _ in range(_MORE_SCRAPES):
            await asyncio.sleep(1.2)  # longer than any answer is reused
            for each in sidecars:
                await each.scrape()
        totals = await first.totals()
    require_healthy(totals)
    figures = [
        Figure("  price levels", round(totals["dydx_book_levels"]), ""),
        Figure("  resident memory, mean", sizes[0], "MB"),
        Figure("  at its peak", peak, "MB"),
        Figure("  a scrape, median", 1000 * statistics.median(first.scrape_seconds), "ms"),
        Figure("  worst event loop lag", 1000 * totals["dydx_sidecar_event_loop_lag_seconds"], "ms"),
    ]
    return _Run(rate, cpu, figures, sizes, [statistics.median(each.scrape_seconds) for each in sidecars])


async def market_maker() -> list[Figure]:
    """The node alone, with two markets as busy and as deep as mainnet's busiest, by each transport."""
    network, node = Playback(34, markets=2, standing=625), ("--node", "{node}", *_FLIGHT)
    network.prepare_json()
    commands = Command(node), Command([*node, "--node-websocket", "{socket}"])
    rate, (by_grpc, by_websocket), figures, *_ = await _measure(network, commands)
    return [
        Figure("Two busy markets, the node alone, flight recorder: events reached", rate, "/s"),
        Figure("  CPU, with a scrape every 15 s", 100 * by_grpc, "% of core", at_most=6),
        *figures,
        Figure("  CPU on the node's websocket", 100 * by_websocket, "% of core"),
    ]


async def every_market() -> list[Figure]:
    rate, (cpu,), figures, *_ = await _whole_exchange(Command([*_BOTH, *_FLIGHT]))
    return [
        Figure("300 markets, both sources, flight recorder: events reached", rate, "/s"),
        Figure("  CPU, with a scrape every 15 s", 100 * cpu, "% of core"),
        *figures,
    ]


async def against(code: Path) -> list[Figure]:
    """Runs the whole exchange beside another release's code."""
    run = await _whole_exchange(Command([*_BOTH, *_FLIGHT]), Command([*_BOTH, *_FLIGHT], code, quiet=True))
    return [
        Figure("300 markets, both sources, flight recorder, side by side: events reached", run.rate, "/s"),
        Figure("  CPU for each event, against that release", run.cpu[0] / run.cpu[1], "x", at_most=1.1),
        Figure("  resident memory", run.megabytes[0] / run.megabytes[1], "x", at_most=1.05),
        Figure("  time for a scrape", run.scrape_seconds[0] / run.scrape_seconds[1], "x"),
    ]


async def audits() -> list[Figure]:
    """Under a light load, as their cost does not depend on it and would be lost in the noise of a heavy one."""
    off = ("--node-audit-rate", "0", "--indexer-audit-rate", "0")
    with_them, without = (await _whole_exchange(Command(_BOTH), Command([*_BOTH, *off]), actions=50)).cpu
    return [Figure("300 markets: CPU that the chain's and REST's audits add", 100 * (with_them - without), "% of core")]
