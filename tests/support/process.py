"""Real programs in processes of their own."""

import asyncio
import os
import socket
import subprocess
import sys
import time
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import aiohttp

from tests.support.readings import Metrics

ROOT = Path(__file__).parents[2]
SIDECAR = (sys.executable, "-m", "sidecar")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def run(*command, ok=True, **options):
    result = subprocess.run([str(part) for part in command], capture_output=True, text=True, timeout=200, **options)
    assert not ok or result.returncode == 0, result.stdout + result.stderr
    return result


async def eventually(probe, timeout=30):
    """The first truthy answer of a coroutine function. A server that is not up yet is no answer."""
    deadline = time.monotonic() + timeout
    while True:
        with suppress(aiohttp.ClientError):
            if answer := await probe():
                return answer
        assert time.monotonic() < deadline, f"no answer in {timeout} s"
        await asyncio.sleep(0.1)


async def fetch(url, **params):
    async with aiohttp.ClientSession() as session, session.get(url, params=params) as response:
        return response.status, await response.text()


class Program:
    def __init__(self, process, log):
        self.process, self._log = process, log

    @property
    def output(self):
        return self._log.read_text()

    async def says(self, text):
        async def said():
            assert text in self.output or self.process.poll() is None, self.output
            return text in self.output

        await eventually(said)

    async def exit_code(self, timeout=30):
        return await asyncio.to_thread(self.process.wait, timeout)

    async def url(self):
        """Where a sidecar serves."""
        await self.says("and /metrics")
        return self.output.partition("serving ")[2].partition("/ and")[0]

    async def ready(self):
        url = await self.url()

        async def is_ready():
            return (await fetch(f"{url}/readyz"))[0] == 200

        await eventually(is_ready)

    async def metrics(self):
        return Metrics.parse((await fetch(f"{await self.url()}/metrics"))[1])


@asynccontextmanager
async def running(directory, *command, env=None, cwd=ROOT):
    log = directory / f"{Path(command[0]).name}-{time.monotonic_ns()}.log"
    with log.open("wb") as output:
        process = subprocess.Popen(
            list(map(str, command)), stdout=output, stderr=output, env=os.environ | (env or {}), cwd=cwd
        )
    try:
        yield Program(process, log)
    finally:
        process.kill()
        process.wait()


@asynccontextmanager
async def in_real_time(network):
    async with network.serving():
        stepping = asyncio.create_task(network.run())
        try:
            yield network
        finally:
            stepping.cancel()


def briskly(network):
    """In real time, with ten blocks a second and an Indexer that answers at once."""
    network.block_steps, network.indexer.longest_fetch, network.indexer.lag = 2, 0, 0
    return in_real_time(network)
