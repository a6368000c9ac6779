"""The Indexer's websocket and REST server on loopback, quirks included."""

import asyncio
import json
import math
import random
from collections import deque
from functools import partial

from aiohttp import WSMsgType, web

from sidecar.sim.exchange import Exchange, Pair
from sidecar.sim.schedule import Schedule
from sidecar.sim.socket import Client, Json
from sidecar.sim.store import Store
from sidecar.text import iso_time

_BOOKS, _HEIGHT, _MARKETS = "v4_orderbook", "v4_block_height", "v4_markets"
_LOGGED = 10_000

__all__ = ["Client", "Json", "SimIndexer"]


class SimIndexer:
    def __init__(self, exchange: Exchange, schedule: Schedule, seed: int) -> None:
        self.lag = 0.3  # seconds behind the node
        self.cap = 32
        self.longest_fetch = 0.3
        self.rest = True
        self.failures: dict[str, list[str]] = {}  # for a ticker, how its next subscriptions fail: see _fetched
        self.frozen: set[str] = set()  # tickers whose updates go nowhere
        self.forwarding = True  # without it there are greetings and snapshots, and no update of any kind
        self.heights = True  # without them GET /v4/height fails, and so does the height subscription
        self.delay = 0.0  # that of the server which the next connection lands on
        self.replica_lag = 0.0  # seconds that REST is behind the store
        self.snapshot_gap = 0.0  # seconds between the reading of a snapshot and its sending, whose updates are lost
        self.unsent: set[tuple[str, bool, int]] = set()  # ticker, is a bid, subticks: no client gets its next removal
        self.unstored: set[tuple[str, bool, int]] = set()  # nor even does the store
        self.refuse_sockets_until = self.refuse_rest_until = 0.0  # with 429
        self.handshakes: deque[tuple[float, int]] = deque(maxlen=_LOGGED)  # when, and the status
        self.rest_requests: deque[tuple[float, str]] = deque(maxlen=_LOGGED)  # when, and the path
        self.clients: list[Client] = []
        self.subscribes: dict[str | None, int] = {}  # ever, by ticker
        self.rate_limited = 0
        self.stores: dict[str, Store] = {}
        self.port = 0
        self._exchange, self._schedule, self._random = exchange, schedule, random.Random(seed)
        self._block = {"height": str(exchange.height), "time": iso_time(exchange.time)}
        self._replicas: dict[str, Store] = {}
        self._cached: dict[str, tuple[float, Json]] = {}
        self._batches: dict[str, list[Json]] = {}
        self._runner: web.AppRunner | None = None
        schedule.every(0.25, self.send_batches)
        schedule.every(0.05, self._release)
        schedule.every(15, self._delete_crossed)
        schedule.every(30, self._ping)

    async def start(self) -> None:
        app = web.Application()
        app.router.add_get("/v4/ws", self._serve)
        app.router.add_get("/v4/{resource:height|perpetualMarkets}", self._answer)
        app.router.add_get("/v4/orderbooks/perpetualMarket/{ticker}", self._answer_book)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.01)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()
        self.port = self._runner.addresses[0][1]

    async def stop(self) -> None:
        if self._runner is not None:
            await self._runner.cleanup()
            self._runner = None

    def store(self, pair: Pair) -> Store:
        if pair.ticker not in self.stores:
            self.stores[pair.ticker] = Store(pair)
        return self.stores[pair.ticker]

    def carrier(self, ticker: str) -> Client:
        return next(client for client in self.clients if (_BOOKS, ticker) in client.subscriptions)

    def publish(self, changes: list[tuple[Pair, bool, int, int]]) -> None:
        if self.unstored:
            changes = [each for each in changes if not _is_lost(self.unstored, *each)]
        if self.replica_lag:
            for pair, *_ in changes:
                if pair.ticker not in self._replicas:
                    self._replicas[pair.ticker] = self.store(pair).copy()
            self._schedule.later(self.replica_lag, partial(self._replicate, changes))
        unbatched = {key for client in self.clients for key, batched in client.subscriptions.items() if not batched}
        for pair, buy, subticks, size in changes:
            self.store(pair).put(buy, subticks, size, self._schedule.now)
            if self.unsent and _is_lost(self.unsent, pair, buy, subticks, size):
                continue
            if self.clients and pair.ticker not in self.frozen:
                contents = {"bids" if buy else "asks": [[pair.price(subticks), pair.size(size)]]}
                self._batches.setdefault(pair.ticker, []).append(contents)
                if (_BOOKS, pair.ticker) in unbatched:
                    self._forward("channel_data", _BOOKS, pair.ticker, contents)

    def rest_book(self, ticker: str) -> Json:
        """From the replica, cached for a second."""
        now, cached = self._schedule.now, self._cached.get(ticker)
        if cached is None or now - cached[0] >= 1:
            cached = self._cached[ticker] = (
                now,
                (self._replicas.get(ticker) or self.stores[ticker]).snapshot(for_rest=True),
            )
        return cached[1]

    def _replicate(self, changes: list[tuple[Pair, bool, int, int]]) -> None:
        for pair, buy, subticks, size in changes:
            self._replicas[pair.ticker].put(buy, subticks, size, self._schedule.now)

    def publish_block(self, height: int, time: float) -> None:
        self._block = {"height": str(height), "time": iso_time(time)}
        if self.heights:
            self._forward("channel_data", _HEIGHT, None, {"blockHeight": str(height), "time": iso_time(time)})

    def send_batches(self) -> None:
        batches, self._batches = self._batches, {}
        for ticker, contents in batches.items():
            self._forward("channel_batch_data", _BOOKS, ticker, contents)

    def _forward(self, kind: str, channel: str, ticker: str | None, contents: object) -> None:
        now = self._schedule.now
        for client in self.clients if self.forwarding else ():
            if client.subscriptions.get((channel, ticker)) == (kind == "channel_batch_data"):
                frame = {"type": kind, "channel": channel, "id": ticker or channel, "contents": contents}
                client.backlog.append((now, frame))
                client.release(now)

    def _release(self) -> None:
        for client in self.clients:
            client.release(self._schedule.now)

    def _delete_crossed(self) -> None:
        for store in (*self.stores.values(), *self._replicas.values()):
            store.delete_crossed(self._schedule.now)

    def _ping(self) -> None:
        for client in self.clients:
            if not client.silent:
                client.owes_pong = True
                client.outbox.put_nowait(None)
                self._schedule.later(10, partial(_close_if_no_pong, client))

    def _markets(self) -> Json:
        return {
            "markets": {
                pair.ticker: {"clobPairId": str(pair.id), "status": "FINAL_SETTLEMENT" if pair.settled else "ACTIVE"}
                for pair in self._exchange.pairs.values()
            }
        }

    async def _answer(self, request: web.Request) -> web.Response:
        self._admit(request)
        if request.match_info["resource"] != "height":
            return web.json_response(self._markets())
        if not self.heights:
            raise web.HTTPInternalServerError
        return web.json_response(self._block)

    async def _answer_book(self, request: web.Request) -> web.Response:
        self._admit(request)
        if request.match_info["ticker"] not in self.stores:
            return web.json_response({"bids": [], "asks": []})
        return web.json_response(self.rest_book(request.match_info["ticker"]))

    def _admit(self, request: web.Request) -> None:
        self.rest_requests.append((self._schedule.now, request.path))
        if not self.rest:
            raise web.HTTPNotFound
        if (wait := self.refuse_rest_until - self._schedule.now) > 0:
            raise web.HTTPTooManyRequests(headers={"Retry-After": str(math.ceil(1000 * wait))})  # milliseconds

    async def _serve(self, request: web.Request) -> web.WebSocketResponse:
        wait = self.refuse_sockets_until - self._schedule.now
        self.handshakes.append((self._schedule.now, 429 if wait > 0 else 101))
        if wait > 0:
            raise web.HTTPTooManyRequests(headers={"Retry-After": str(math.ceil(wait))})  # seconds
        socket = web.WebSocketResponse(autoping=False, compress=False, timeout=0.1)
        await socket.prepare(request)
        client = Client(f"{self._random.getrandbits(128):032x}", delay=self.delay)
        client.send({"type": "connected"})
        self.clients.append(client)
        writer = asyncio.create_task(_write(socket, client))
        try:
            async for message in socket:
                if message.type is WSMsgType.PONG:
                    client.owes_pong = False
                elif message.type is WSMsgType.TEXT:
                    self._handle(client, json.loads(message.data))
        finally:
            self.clients.remove(client)
            if not socket.closed:
                writer.cancel()
            client.outbox.put_nowait(1000)
            await asyncio.gather(writer, return_exceptions=True)
        return socket

    def _handle(self, client: Client, request: Json) -> None:
        channel, ticker, message_id = request["channel"], request.get("id"), client.take_id()
        key, now = (channel, ticker), self._schedule.now
        if request["type"] == "unsubscribe":
            was_subscribed = client.subscriptions.pop(key, None) is not None
            client.send({"type": "unsubscribed", "channel": channel, "id": ticker}, message_id)
            if was_subscribed and ticker in self._batches:  # a batch already on its way
                client.send(
                    {"type": "channel_batch_data", "channel": channel, "id": ticker, "contents": self._batches[ticker]}
                )
            return
        self.subscribes[ticker] = self.subscribes.get(ticker, 0) + 1
        client.asked[key] = [*(at for at in client.asked.get(key, ()) if now - at < 1), now]
        pair = next((pair for pair in self._exchange.pairs.values() if pair.ticker == ticker), None)
        if channel == _BOOKS and pair is None:
            error = f"Invalid subscription id for channel: ({channel}-{ticker})"
        elif channel == _BOOKS and len(client.tickers()) + client.fetching >= self.cap:
            error = f"Per-connection subscription limit reached for {channel} (limit={self.cap})."
            client.over_cap = [*(at for at in client.over_cap if now - at < 10), now]
        elif len(client.asked[key]) > 2:
            self.rate_limited += 1
            client.close(1008)
            return
        else:
            # The id is taken now and sent after the fetch, which is how ids come out of order.
            client.fetching += channel == _BOOKS
            fetched = partial(self._fetched, client, channel, pair, bool(request.get("batched")), message_id)
            self._schedule.later(self._random.uniform(0, self.longest_fetch), fetched)
            return
        client.send({"type": "error", "message": error}, message_id)
        if len(client.over_cap) >= 5:
            client.close(4008)

    def _fetched(self, client: Client, channel: str, pair: Pair | None, batched: bool, message_id: int) -> None:
        ticker = pair.ticker if pair else None
        client.fetching -= channel == _BOOKS
        failure = self.failures[ticker].pop(0) if ticker and self.failures.get(ticker) else None
        if channel == _HEIGHT and not self.heights:
            failure = "nameless"
        named, error = {"channel": channel, "id": ticker}, {"type": "error"}
        could_not_fetch = {"message": f"Internal error, could not fetch data for subscription: {channel}."}
        if failure == "already" or (channel, ticker) in client.subscriptions:
            client.subscriptions[channel, ticker] = batched
            said = f"Invalid subscribe message: already subscribed ({channel}-{ticker})"
            client.send(error | {"message": said} | named, message_id)
        elif failure == "unanswered":
            client.send({"type": "pong"}, message_id)  # so that the id is accounted for, and only the snapshot missing
        elif failure:
            client.send(error | could_not_fetch | (named if failure == "named" else {}), message_id)
        else:
            contents = self.store(pair).snapshot() if pair else self._markets() if channel == _MARKETS else self._block
            frame = {"type": "subscribed", "channel": channel, "id": ticker or channel, "contents": contents}

            def subscribe() -> None:
                client.subscriptions[channel, ticker] = batched
                client.send(frame, message_id)

            if self.snapshot_gap:
                self._schedule.later(self.snapshot_gap, subscribe)
            else:
                subscribe()


def _is_lost(doomed: set[tuple[str, bool, int]], pair: Pair, buy: bool, subticks: int, size: int) -> bool:
    lost = not size and (pair.ticker, buy, subticks) in doomed
    if lost:
        doomed.remove((pair.ticker, buy, subticks))
    return lost


def _close_if_no_pong(client: Client) -> None:
    if client.owes_pong:
        client.close(1011)


async def _write(socket: web.WebSocketResponse, client: Client) -> None:
    while not isinstance(item := await client.outbox.get(), int):
        await (socket.ping() if item is None else socket.send_str(item))
    await socket.close(code=item)
