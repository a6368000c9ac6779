"""A full node's gRPC server on loopback, quirks included."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import grpc
from v4_proto.dydxprotocol.blocktime import query_pb2 as blocktime
from v4_proto.dydxprotocol.clob import query_pb2 as clob
from v4_proto.dydxprotocol.clob.clob_pair_pb2 import ClobPair
from v4_proto.dydxprotocol.perpetuals import query_pb2 as perpetuals

from sidecar.sim import encode
from sidecar.sim.encode import Update
from sidecar.sim.exchange import Exchange, Pair

_PAGE = 100
Context = Any
STATE_SYNC = grpc.StatusCode.UNKNOWN, "dydxprotocol is not ready; please wait for first block: invalid height"


@dataclass(eq=False)
class Subscription:
    pairs: dict[int, None]
    oracles: set[int]
    outbox: asyncio.Queue[bytes | grpc.StatusCode] = field(default_factory=asyncio.Queue)
    snapshot_height: int | None = None
    dropped: bool = False
    sent: int = 0
    backlog: deque[tuple[float, bytes]] = field(default_factory=deque)  # when each was queued
    is_told: bool = False  # that it has been dropped, as one on the websocket is

    def drop(self) -> None:
        if self.is_told and not self.dropped:
            self.outbox.put_nowait(grpc.StatusCode.OK)
        self.dropped = True


class SimNode:
    def __init__(self, exchange: Exchange, layout: str = "D") -> None:
        self.layout = layout
        self.streaming = True
        self.snapshots = True
        self.snapshot_interval = 0  # blocks
        self.oracle_prices = True  # from v8
        self.heights = True  # some nodes stream a height of 0
        self.queries = True  # a proxy may pass the stream alone
        self.buffer = 100_000  # messages a subscriber may fall behind
        self.delay = 0.0  # seconds that a message waits in that queue, as it does for a slow reader
        self.refusal: tuple[grpc.StatusCode, str] | None = None  # the answer to every call, such as STATE_SYNC
        self.order_queries: grpc.StatusCode = grpc.StatusCode.OK  # UNIMPLEMENTED before v5.0.1
        self.query_blocks_behind = 0  # as another node behind a load balancer may be
        self._stuck_twin: tuple[int, float] | None = None  # the last block of another node behind the same address
        self._twin_answers_every = 1  # of so many height queries, that node gets one
        self._height_queries = 0
        self._doubled_pair: int | None = None  # Each of its updates is sent twice.
        self.orders_asked: deque[tuple[float, bytes]] = deque(maxlen=10_000)  # when, and which
        self.panics = 0
        self.info: tuple[str, str] | None = ("9.6.0", "dydx-simulated")  # its version and chain id
        self.required_header: tuple[str, str] | None = None
        self.subscriptions: list[Subscription] = []
        self.subscribed = 0  # ever
        self.last_subscription: Subscription | None = None  # open or not
        self.port = 0
        self._now = 0.0
        self._exchange = exchange
        self._server: grpc.aio.Server | None = None

    async def start(self, credentials: grpc.ServerCredentials | None = None) -> None:
        """On the same port as before, if it has run before."""
        server = self._server = grpc.aio.server(options=(("grpc.so_reuseport", 0),))
        for service, handlers in {
            "dydxprotocol.clob.Query": {
                "StreamOrderbookUpdates": grpc.unary_stream_rpc_method_handler(self._stream),
                "ClobPairAll": self._query(self._pairs),
                "StatefulOrder": grpc.unary_unary_rpc_method_handler(self._stateful_order),
            },
            "dydxprotocol.perpetuals.Query": {"AllPerpetuals": self._query(self._perpetuals)},
            "dydxprotocol.blocktime.Query": {"PreviousBlockInfo": self._query(self._block)},
            "cosmos.base.tendermint.v1beta1.Service": {"GetNodeInfo": grpc.unary_unary_rpc_method_handler(self._info)},
        }.items():
            server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, handlers)])
        address = f"127.0.0.1:{self.port}"
        self.port = server.add_secure_port(address, credentials) if credentials else server.add_insecure_port(address)
        await server.start()

    async def stop(self) -> None:
        if self._server is not None:
            await self._server.stop(None)
            self._server = None

    def publish(self, updates: Sequence[Update]) -> None:
        if not self.heights:
            updates = [update._replace(height=0) for update in updates]
        elif self.layout == "C":  # its mempool runs a block behind
            updates = [update._replace(height=update.height - (update.mode == encode.CHECK_TX)) for update in updates]
        for subscription in self.subscriptions:
            oracles = subscription.oracles if self.oracle_prices else ()
            theirs = [
                each for each in updates if each.topic in (oracles if each.kind == "price" else subscription.pairs)
            ]
            if self._doubled_pair is not None:
                theirs = [twin for each in theirs for twin in [each] * (1 + (each.topic == self._doubled_pair))]
            self._send(subscription, theirs)

    def send_snapshots(self) -> None:
        """At a block, for whoever is new or due one."""
        height, interval = self._exchange.height, self.snapshot_interval
        due = [
            each
            for each in self.subscriptions
            if self.snapshots and (each.snapshot_height is None or 0 < interval <= height - each.snapshot_height)
        ]
        new = [each for each in due if each.snapshot_height is None]
        for subscription in due:
            subscription.snapshot_height = height
        wanted = {pair for subscription in due for pair in subscription.pairs}
        for subscription in self.subscriptions if due and self.layout in "AB" else due:
            snapshot = self._exchange.snapshot(pair for pair in subscription.pairs if pair in wanted)
            if snapshot.parts or self.layout == "D":
                updates = [snapshot, *self._all_prices(subscription, snapshot) * (subscription in new)]
                self._send(subscription, updates if self.heights else [each._replace(height=0) for each in updates])

    def advance(self, now: float) -> None:
        self._now = now
        for subscription in self.subscriptions:
            self._release(subscription)

    def send_raw(self, data: bytes) -> None:
        for subscription in self.subscriptions:
            self._enqueue(subscription, data)

    def drop_subscribers(self) -> None:
        """As on an overflow: the call stays open, and nothing more is ever sent on it."""
        for subscription in self.subscriptions:
            subscription.drop()

    @contextmanager
    def subscribing(self, subscription: Subscription) -> Iterator[Subscription]:
        self.subscriptions.append(subscription)
        self.subscribed, self.last_subscription = self.subscribed + 1, subscription
        try:
            yield subscription
        finally:
            self.subscriptions.remove(subscription)

    def end_streams(self, status: grpc.StatusCode = grpc.StatusCode.OK) -> None:
        for subscription in self.subscriptions:
            subscription.outbox.put_nowait(status)
            subscription.dropped = True

    def _all_prices(self, subscription: Subscription, snapshot: Update) -> list[Update]:
        pairs = [each for each in self._exchange.pairs.values() if each.oracle in subscription.oracles]
        prices = [snapshot._replace(kind="price", parts=[pair.oracle_price(snapshot=True)]) for pair in pairs]
        return prices if self.oracle_prices else []

    def _send(self, subscription: Subscription, updates: Sequence[Update]) -> None:
        for message in encode.messages(self.layout, updates):
            self._enqueue(subscription, message)

    def _enqueue(self, subscription: Subscription, data: bytes) -> None:
        if subscription.outbox.qsize() + len(subscription.backlog) >= self.buffer:
            subscription.drop()
        if not subscription.dropped:
            subscription.backlog.append((self._now, data))
            self._release(subscription)

    def _release(self, subscription: Subscription) -> None:
        while subscription.backlog and self._now - subscription.backlog[0][0] >= self.delay:
            subscription.outbox.put_nowait(subscription.backlog.popleft()[1])
            subscription.sent += 1

    async def _admit(self, context: Context) -> None:
        if self.refusal:
            await context.abort(*self.refusal)
        if self.required_header and self.required_header not in map(tuple, context.invocation_metadata()):
            offered = dict(map(tuple, context.invocation_metadata())).get(self.required_header[0])
            await context.abort(grpc.StatusCode.UNAUTHENTICATED, f"not a known token: {offered}")

    async def _stream(self, data: bytes, context: Context) -> AsyncIterator[bytes]:
        await self._admit(context)
        request = clob.StreamOrderbookUpdatesRequest.FromString(data)
        if not self.streaming:
            await context.abort(grpc.StatusCode.UNKNOWN, "streaming is not enabled on this node")
        if not request.clob_pair_id:
            await context.abort(grpc.StatusCode.UNKNOWN, "invalid streaming request")
        with self.subscribing(
            Subscription(dict.fromkeys(request.clob_pair_id), set(request.market_ids))
        ) as subscription:
            while isinstance(item := await subscription.outbox.get(), bytes):
                yield item
            if item != grpc.StatusCode.OK:
                await context.abort(item, "injected by the simulator")

    def _query(self, answer: Callable[[bytes], Any]) -> Any:
        async def handle(data: bytes, context: Context) -> bytes:
            await self._admit(context)
            if not self.queries:
                await context.abort(grpc.StatusCode.UNIMPLEMENTED, "unknown service")
            return bytes(answer(data).SerializeToString())

        handler: Callable[[bytes, Context], Awaitable[bytes]] = handle
        return grpc.unary_unary_rpc_method_handler(handler)

    def look_up(self, id: bytes) -> tuple[bool, int]:
        """Whether the chain has this stateful order, and the height that answers."""
        self.orders_asked.append((self._now, id))
        height = self._exchange.height - self.query_blocks_behind
        return self._exchange.has_in_state(id, height), height

    async def _stateful_order(self, data: bytes, context: Context) -> bytes:
        await self._admit(context)
        status = self.order_queries if self.queries else grpc.StatusCode.UNIMPLEMENTED
        if status != grpc.StatusCode.OK:
            await context.abort(status, "no such method, or not now")
        id = clob.QueryStatefulOrderRequest.FromString(data).order_id
        if not id.order_flags:
            self.panics += 1
            await context.abort(grpc.StatusCode.UNKNOWN, "panic: not a stateful order")
        found, height = self.look_up(id.SerializeToString())
        await context.send_initial_metadata((("x-cosmos-block-height", str(height)),))
        if not found:
            await context.abort(grpc.StatusCode.NOT_FOUND, "order not found")
        response = clob.QueryStatefulOrderResponse()
        response.order_placement.order.order_id.CopyFrom(id)
        return bytes(response.SerializeToString())

    async def _info(self, data: bytes, context: Context) -> bytes:
        await self._admit(context)
        if not (self.info and self.queries):
            await context.abort(grpc.StatusCode.UNIMPLEMENTED, "unknown service")
        version, chain_id = self.info or ("", "")
        return encode.nested(1, encode.nested(4, chain_id.encode())) + encode.nested(
            2, encode.nested(3, version.encode())
        )

    def _page(self, request: Any, response: Any) -> list[Pair]:
        start, pairs = int(request.pagination.key or 0), list(self._exchange.pairs.values())
        end = start + (request.pagination.limit or _PAGE)
        response.pagination.next_key = b"%d" % end if end < len(pairs) else b""
        return pairs[start:end]

    def _pairs(self, data: bytes) -> Any:
        response = clob.QueryClobPairAllResponse()
        for pair in self._page(clob.QueryAllClobPairRequest.FromString(data), response):
            row = response.clob_pair.add(id=pair.id, quantum_conversion_exponent=pair.conversion_exponent)
            row.status = ClobPair.STATUS_FINAL_SETTLEMENT if pair.settled else ClobPair.STATUS_ACTIVE
            row.perpetual_clob_metadata.perpetual_id = pair.perpetual
        return response

    def _perpetuals(self, data: bytes) -> Any:
        response = perpetuals.QueryAllPerpetualsResponse()
        for pair in self._page(perpetuals.QueryAllPerpetualsRequest.FromString(data), response):
            params = response.perpetual.add().params
            params.id, params.ticker, params.market_id = pair.perpetual, pair.ticker, pair.oracle
            params.atomic_resolution = pair.atomic_resolution
        return response

    def _block(self, data: bytes) -> Any:
        response = blocktime.QueryPreviousBlockInfoResponse()
        response.info.height, time = self._latest_block()
        response.info.timestamp.FromMilliseconds(int(time * 1000))
        return response

    def _latest_block(self) -> tuple[int, float]:
        self._height_queries += 1
        if self._stuck_twin and self._height_queries % self._twin_answers_every == 0:
            return self._stuck_twin
        return self._exchange.height, self._exchange.time
