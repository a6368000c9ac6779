"""The Indexer's websocket and REST server on loopback, quirks included."""

import asyncio
import json
import math
import random
from collections import deque
from functools import partial

from aiohttp import WSMsgType, web

from sidecar.sim.exchange import Exchange, Loss, Pair
from sidecar.sim.loopback import listen
from sidecar.sim.schedule import Schedule
from sidecar.sim.socket import BOOKS, Client, Json
from sidecar.sim.store import DEPTH, Store
from sidecar.sim.writers import Change, flushed
from sidecar.text import iso_time

_HEIGHT, _MARKETS = "v4_block_height", "v4_markets"
_LOGGED = 10_000
_Price = tuple[str, bool, int]  # ticker, is a bid, subticks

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
        self.unsent: set[_Price] = set()  # no client gets the next removal at these prices
        self.unstored: set[_Price] = set()  # nor even does the store
        self.unplaced: set[_Price] = set()  # the store never hears of any order at these prices
        self.unannounced: set[_Price] = set()  # no client gets the next size at these
        self.writers = 1
        self.books_delay = 0.0  # seconds that the books' topic is late, which neither heights nor the store are
        self.rest_depth = self.snapshot_depth = DEPTH
        self.rest_fails: set[str] = set()  # tickers
        self.refuse_sockets_until = self.refuse_rest_until = 0.0  # with 429
        self.handshakes: deque[tuple[float, int]] = deque(maxlen=_LOGGED)  # when, and the status
        self.rest_requests: deque[tuple[float, str]] = deque(maxlen=_LOGGED)  # when, and the path
        self.clients: list[Client] = []
        self.subscribes: dict[str | None, int] = {}  # ever, by ticker
        self.rate_limited = 0
        self.stores: dict[str, Store] = {}
        self.port = 0
        self._exchange, self._schedule, self._random = exchange, schedule, random.Random(seed)
        self.block = {"height": str(exchange.height), "time": iso_time(exchange.time)}
        self._replicas: dict[str, Store] = {}
        self._stuck: dict[str, Store] = {}
        self._cached: dict[str, tuple[float, Json]] = {}
        self._topic: deque[tuple[float, list[Change]]] = deque()  # and when each was written
        self._batches: dict[str, list[Change]] = {}
        self._in_gap: list[str] = []  # tickers whose snapshot has been read and not yet sent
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
        self._runner, self.port = await listen(app, self.port)

    async def stop(self) -> None:
        if self._runner is not None:
            await self._runner.cleanup()
            self._runner = None

    def store(self, pair: Pair) -> Store:
        if pair.ticker not in self.stores:
            self.stores[pair.ticker] = Store(pair)
        return self.stores[pair.ticker]

    def carrier(self, ticker: str) -> Client:
        return next(client for client in self.clients if (BOOKS, ticker) in client.subscriptions)

    def publish(self, changes: list[Change]) -> None:
        if self.unstored or self.unplaced:
            changes = [each for each in changes if not self._is_lost("store", each, self.unstored, self.unplaced)]
        self._send_to_replica(changes)
        for pair, buy, subticks, size in changes:
            self.store(pair).put(buy, subticks, size, self._schedule.now)
        if self.writers > 1:
            changes, undone = flushed(changes, self.writers, self._random)
            self._lose("stream", undone)
        self._topic.append((self._schedule.now, changes))
        self._consume()

    def stick_rest(self, stuck: bool = True) -> None:
        """REST's replica stops where it is, or follows the store again."""
        self._stuck = {ticker: self._read_by_rest(ticker).copy() for ticker in self.stores} if stuck else {}

    def _stick_rest_but_for(self, ticker: str) -> None:
        self.stick_rest()
        self._stuck.pop(ticker, None)

    def _flush_store(self) -> None:
        """Its Redis is flushed. The stream says nothing, and goes on with new orders."""
        for store in self.stores.values():
            gone = [(store.pair, buy, subticks, 0) for buy, levels in store.levels.items() for subticks in levels]
            self._send_to_replica(gone)
            store.levels = {True: {}, False: {}}

    def rest_book(self, ticker: str) -> Json:
        """From the replica, cached for a second."""
        now, cached = self._schedule.now, self._cached.get(ticker)
        if cached is None or now - cached[0] >= 1:
            book = self._read_by_rest(ticker).snapshot(for_rest=True, depth=self.rest_depth)
            cached = self._cached[ticker] = now, book
        return cached[1]

    def _read_by_rest(self, ticker: str) -> Store:
        return self._stuck.get(ticker) or self._replicas.get(ticker) or self.stores[ticker]

    def _consume(self) -> None:
        """The socket servers take what is due from the books' topic."""
        while self._topic and self._schedule.now - self._topic[0][0] >= self.books_delay:
            unbatched = {key for each in self.clients for key, batched in each.subscriptions.items() if not batched}
            for change in self._topic.popleft()[1]:
                ticker = change[0].ticker
                if self._is_lost("stream", change, self.unsent, self.unannounced):
                    self.unannounced.discard((ticker, *change[1:3]))
                elif ticker in self.frozen:
                    self._lose("stream", [change])
                elif self.clients:
                    self._batches.setdefault(ticker, []).append(change)
                    if (BOOKS, ticker) in unbatched:
                        self._forward_book("channel_data", ticker, [change])

    def _is_lost(self, where: str, change: Change, removals: set[_Price], sizes: set[_Price]) -> bool:
        pair, buy, subticks, size = change
        price = pair.ticker, buy, subticks
        if price not in (sizes if size else removals):
            return False
        if not size:
            removals.remove(price)
        self._lose(where, [change])
        return True

    def _lose(self, where: str, changes: list[Change]) -> None:
        self._exchange.losses.extend(Loss(where, *change) for change in changes)

    def _send_to_replica(self, changes: list[Change]) -> None:
        if self.replica_lag:
            for pair, *_ in changes:
                if pair.ticker not in self._replicas:
                    self._replicas[pair.ticker] = self.store(pair).copy()
            self._schedule.later(self.replica_lag, partial(self._replicate, changes))

    def _replicate(self, changes: list[Change]) -> None:
        for pair, buy, subticks, size in changes:
            self._replicas[pair.ticker].put(buy, subticks, size, self._schedule.now)

    def publish_block(self, height: int, time: float) -> None:
        self.block = {"height": str(height), "time": iso_time(time)}
        if self.heights:
            contents = {"blockHeight": str(height), "time": iso_time(time)}
            for client in self._subscribers("channel_data", _HEIGHT, None):
                self._forward(client, {"type": "channel_data", "channel": _HEIGHT, "id": _HEIGHT, "contents": contents})

    def send_batches(self) -> None:
        batches, self._batches = self._batches, {}
        for ticker, changes in batches.items():
            self._forward_book("channel_batch_data", ticker, changes)

    def _forward_book(self, kind: str, ticker: str, changes: list[Change]) -> None:
        if ticker in self._in_gap:
            self._lose("connection", changes)
        for client in self._subscribers(kind, BOOKS, ticker):
            if ticker in client.muted:
                self._lose("stream", changes)
            elif ticker in client.loses_next:
                client.loses_next.remove(ticker)
                client.take_id()
                self._lose("connection", changes)
            else:
                self._forward(client, _book_frame(kind, ticker, changes))

    def _subscribers(self, kind: str, channel: str, ticker: str | None) -> list[Client]:
        batched, clients = kind == "channel_batch_data", self.clients if self.forwarding else ()
        return [client for client in clients if client.subscriptions.get((channel, ticker)) == batched]

    def _forward(self, client: Client, frame: Json) -> None:
        client.backlog.append((self._schedule.now, frame))
        client.release(self._schedule.now)

    def _release(self) -> None:
        self._consume()
        for client in self.clients:
            client.release(self._schedule.now)

    def _delete_crossed(self) -> None:
        for store in self.stores.values():
            for buy, subticks in store.delete_crossed(self._schedule.now):
                self._exchange._left_in_store.pop((store.pair, buy, subticks), None)
                self._send_to_replica(deletion := [(store.pair, buy, subticks, 0)])
                self._lose("stream", deletion)
                if real := store.pair.size_at(buy, subticks):
                    self._lose("store", [(store.pair, buy, subticks, real)])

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
        return web.json_response(self.block)

    async def _answer_book(self, request: web.Request) -> web.Response:
        self._admit(request)
        if request.match_info["ticker"] in self.rest_fails:
            raise web.HTTPInternalServerError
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
        client = self.connect()
        writer = asyncio.create_task(_write(socket, client))
        try:
            async for message in socket:
                if message.type is WSMsgType.PONG:
                    client.owes_pong = False
                elif message.type is WSMsgType.TEXT:
                    self.handle(client, json.loads(message.data))
        finally:
            self.clients.remove(client)
            if not socket.closed:
                writer.cancel()
            client.outbox.put_nowait(1000)
            await asyncio.gather(writer, return_exceptions=True)
        return socket

    def connect(self) -> Client:
        client = Client(f"{self._random.getrandbits(128):032x}", delay=self.delay)
        client.send({"type": "connected"})
        self.clients.append(client)
        return client

    def handle(self, client: Client, request: Json) -> None:
        channel, ticker, message_id = request["channel"], request.get("id"), client.take_id()
        key, now = (channel, ticker), self._schedule.now
        if request["type"] == "unsubscribe":
            was_subscribed = client.subscriptions.pop(key, None) is not None
            client.send({"type": "unsubscribed", "channel": channel, "id": ticker}, message_id)
            if was_subscribed and ticker in self._batches:  # a batch already on its way
                client.send(_book_frame("channel_batch_data", ticker, self._batches[ticker]))
            return
        self.subscribes[ticker] = self.subscribes.get(ticker, 0) + 1
        client.asked[key] = [*(at for at in client.asked.get(key, ()) if now - at < 1), now]
        pair = next((pair for pair in self._exchange.pairs.values() if pair.ticker == ticker), None)
        if channel == BOOKS and pair is None:
            error = f"Invalid subscription id for channel: ({channel}-{ticker})"
        elif channel == BOOKS and len(client.tickers()) + client.fetching >= self.cap:
            error = f"Per-connection subscription limit reached for {channel} (limit={self.cap})."
            client.over_cap = [*(at for at in client.over_cap if now - at < 10), now]
        elif len(client.asked[key]) > 2:
            self.rate_limited += 1
            client.close(1008)
            return
        else:
            # The id is taken now and sent after the fetch, which is how ids come out of order.
            client.fetching += channel == BOOKS
            fetched = partial(self._fetched, client, channel, pair, bool(request.get("batched")), message_id)
            self._schedule.later(self._random.uniform(0, self.longest_fetch), fetched)
            return
        client.send({"type": "error", "message": error}, message_id)
        if len(client.over_cap) >= 5:
            client.close(4008)

    def _fetched(self, client: Client, channel: str, pair: Pair | None, batched: bool, message_id: int) -> None:
        ticker = pair.ticker if pair else None
        client.fetching -= channel == BOOKS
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
            other = self._markets() if channel == _MARKETS else self.block
            contents = self.store(pair).snapshot(depth=self.snapshot_depth) if pair else other
            frame = {"type": "subscribed", "channel": channel, "id": ticker or channel, "contents": contents}

            def subscribe() -> None:
                self._in_gap.remove(ticker or channel)
                client.muted.discard(ticker or channel)
                client.subscriptions[channel, ticker] = batched
                client.send(frame, message_id)

            self._in_gap.append(ticker or channel)
            if self.snapshot_gap:
                self._schedule.later(self.snapshot_gap, subscribe)
            else:
                subscribe()


def _book_frame(kind: str, ticker: str, changes: list[Change]) -> Json:
    parts = [{"bids" if buy else "asks": [[pair.price(at), pair.size(size)]]} for pair, buy, at, size in changes]
    return {"type": kind, "channel": BOOKS, "id": ticker, "contents": parts[0] if kind == "channel_data" else parts}


def _close_if_no_pong(client: Client) -> None:
    if client.owes_pong:
        client.close(1011)


async def _write(socket: web.WebSocketResponse, client: Client) -> None:
    while not isinstance(item := await client.outbox.get(), int):
        await (socket.ping() if item is None else socket.send_str(item))
    await socket.close(code=item)
