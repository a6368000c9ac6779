"""The whole sidecar against the simulator, over real sockets, on a clock that the test moves."""

import asyncio
import json
import random
import time
import weakref
from collections import Counter
from contextlib import asynccontextmanager, suppress

import aiohttp

from sidecar.app import App
from sidecar.config.load import load
from sidecar.driver import Clocks
from sidecar.events import INDEXER, Message, Opened
from sidecar.export import views
from sidecar.indexer.api import IndexerApi
from sidecar.node.channel import NodeChannel
from sidecar.node.websocket import NodeSocket
from sidecar.sim.faults import Faults
from sidecar.sim.network import STEP, Network, pairs
from tests.support import readings
from tests.support.proxy import Proxy

WALL = 1_700_000_000.0


def network(markets=2, **options):
    return Network(pairs(markets), **{"began": WALL, "actions": 3} | options)


class Rig:
    """`sources` is "node", "indexer" or "both". `flags` are settings; `before` may prepare the network and the app."""

    def __init__(self, sources="node", net=None, *, proxied=False, credentials=None, before=None, **flags):
        self.network = net or network()
        self.node, self.indexer, self.faults = self.network.node, self.network.indexer, Faults(self.network)
        self.now = self.wall_step = 0.0
        self.proxy = Proxy() if proxied else None
        self._sources, self._flags, self._credentials, self._before = sources, flags, credentials, before
        self._steps = self._in_flight = 0
        self._call, self._connection_ids, self._heard = lambda: None, {}, Counter()

    @asynccontextmanager
    async def running(self, monkeypatch):
        random.seed(0)  # the back-off's jitter
        self._count_requests_in_flight(monkeypatch)
        tasks_before = asyncio.all_tasks()
        await self.node.start(self._credentials)
        await self.indexer.start()
        await self.network.node_socket.start()
        try:
            ports = {"node": self.node.port, "indexer": self.indexer.port, "socket": self.network.node_socket.port}
            if self.proxy:
                ports[self._sources] = await self.proxy.start(ports[self._sources])
            addresses = {"node": f"127.0.0.1:{ports['node']}", "indexer": f"ws://127.0.0.1:{ports['indexer']}/v4/ws"}
            flags = {name: address for name, address in addresses.items() if self._sources in (name, "both")}
            flags |= {name: str(value).format(**ports) for name, value in self._flags.items()}
            clocks = Clocks(lambda: self.now, lambda: WALL + self.now + self.wall_step)
            self.app = App(load({"listen": "127.0.0.1:0"} | flags, {}), clocks)
            self.engine = self.app.engine
            self.app.driver.taps.append(self._note_delivery)
            if self._before:
                await self._before(self)
            async with self.app.serving() as address, aiohttp.ClientSession(f"http://{address}") as self.http:
                self.address, self.watching = address, asyncio.create_task(self.app.watch())
                try:
                    yield self
                finally:
                    await self.stop()
            if not (self.proxy and self.proxy.black):
                await self.really(lambda: not self.node.subscriptions and not self.indexer.clients)
        finally:
            if self.proxy:
                await self.proxy.stop()
            await self.node.stop()
            await self.indexer.stop()
            await self.network.node_socket.stop()
        await self.really(
            lambda: not [task for task in asyncio.all_tasks() - tasks_before if "/sidecar/" in repr(task)]
        )

    async def stop(self):
        self.watching.cancel()
        with suppress(asyncio.CancelledError):
            await self.watching

    async def advance(self, seconds):
        for _ in range(round(seconds / STEP)):
            self.now = round(self.now + STEP, 6)
            self.network.step()
            await self.settle()
            self._steps += 1
            if self._steps % 2 == 0 or self.app.driver.interval < 0.1:
                self.app.driver.tick()
                await self.settle()

    async def until(self, condition, within=30):
        """Advance until it holds, and return how long that took."""
        began = self.now
        while not condition():
            assert self.now - began < within, f"it did not happen in {within} simulated seconds"
            await self.advance(STEP)
        return self.now - began

    async def synced(self, within=30):
        def all_synced():
            feeds = self.engine.feeds.values()
            return all(feed.markets and all(each.synced for each in feed.markets.values()) for feed in feeds)

        return await self.until(all_synced, within)

    async def really(self, condition, timeout=10):
        """Wait for sockets, not for time to pass."""
        deadline, spins = time.monotonic() + timeout, 0
        while not condition():
            assert time.monotonic() < deadline, "the sockets did not settle"
            spins += 1
            await asyncio.sleep(0 if spins < 50 else 0.0005)

    async def settle(self):
        for _ in range(4):
            await asyncio.sleep(0)
        await self.really(self._is_settled)
        if self.watching.done() and not self.watching.cancelled():
            self.watching.result()

    async def assert_books_are_true(self):
        """Every watched book equals the simulator's, on one subscription to each source."""
        actions, self.network.actions, self.network.halted = self.network.actions, 0, True
        self.network.flush()
        await self.advance(self.indexer.lag + 0.3)
        self.network.actions, self.network.halted = actions, False
        books = list(views.books(self.engine))
        assert books
        for each in books:
            pair = self.network.pair(each["market"])
            assert each["synced"]
            assert [level[:2] for level in each["bids"]] == pair.ladder(True)
            assert [level[:2] for level in each["asks"]] == pair.ladder(False)
        if not (self.proxy and self.proxy.black):
            await self.really(lambda: len(self.node.subscriptions) == ("node" in self.engine.feeds))
            await self.really(lambda: len(self.indexer.clients) == len(self.engine.indexer.streams))

    @property
    def metrics(self):
        return readings.Metrics(self.app.registry.collect())

    @property
    def reconnects(self):
        return self.metrics.by("dydx_stream_reconnects_total", "reason")

    @property
    def stalls(self):
        return self.metrics.by("dydx_stream_stalls_total", "cause")

    def incidents(self, kind=None):
        return readings.incidents(self.engine, kind)

    async def get(self, path):
        async with self.http.get(path) as response:
            return response.status, await response.text()

    async def json(self, path):
        status, text = await self.get(path)
        assert status == 200, text
        return json.loads(text)

    def _is_settled(self):
        if self.proxy and self.proxy.black_now:
            return True
        if self._in_flight:
            return False
        feed, call = self.engine.node, self._call()
        if call and not call.done() and (self.node.subscribed < self._subscribed or not self.node.subscriptions):
            return False
        for subscription in self.node.subscriptions[-1:]:
            is_read = subscription.is_told or (call and not call.done())
            heard = feed.offset if feed.link.open else 0
            if is_read and (not subscription.outbox.empty() or heard < subscription.sent):
                return False
        streams = self.engine.indexer.streams
        listening = {id for number, id in self._connection_ids.items() if number in streams and streams[number].open}
        return all(self._heard[client.id] >= client.sent for client in self.indexer.clients if client.id in listening)

    def _note_delivery(self, now, event):
        if isinstance(event, Opened) and event.source == INDEXER:
            self._connection_ids.pop(event.connection, None)
        elif isinstance(event, Message) and event.source == INDEXER:
            if event.connection not in self._connection_ids:
                self._connection_ids[event.connection] = json.loads(event.data)["connection_id"]
            self._heard[self._connection_ids[event.connection]] += 1

    def _count_requests_in_flight(self, monkeypatch):
        """Simulated time must stand still while a request is on the wire, or a busy machine would change the result."""

        def counted(method):
            async def call(*args):
                self._in_flight += 1
                try:
                    return await method(*args)
                finally:
                    self._in_flight -= 1

            return call

        for owner, name in (
            (NodeChannel, "_ask"),
            (NodeChannel, "close"),
            (NodeSocket, "_connect"),
            (IndexerApi, "_get"),
            (IndexerApi, "connect"),
        ):
            monkeypatch.setattr(owner, name, counted(getattr(owner, name)))
        subscribe = NodeChannel.subscribe

        def noted(*args):
            call = subscribe(*args)
            self._call, self._subscribed = weakref.ref(call), self.node.subscribed + 1  # weak: it holds a socket
            return call

        monkeypatch.setattr(NodeChannel, "subscribe", noted)
