"""The simulator wired straight to the engine, with no sockets, so that an hour passes in a minute or two."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from sidecar.config.settings import Settings
from sidecar.engine import Engine
from sidecar.events import INDEXER, NODE, Block, BookAnswer, Event, Markets, Message, OrderAnswer, Tick
from sidecar.indexer import wire
from sidecar.markets import Listing
from sidecar.requests import AskHeight, AuditBook, AuditOrder, Request, Resubscribe
from sidecar.sim.exchange import Pair
from sidecar.sim.network import STEP, Network
from sidecar.sim.node import Subscription
from sidecar.sim.socket import Client

_ROUND_TRIP = 0.05


class Wired:
    """Both sources, with default settings. It does for the engine's requests what the clients do."""

    def __init__(self, network: Network, **rules: float) -> None:
        self.network = network
        self.on_anomaly: Callable[[str], None] = lambda detail: None
        self.engine = Engine(replace(Settings().rules, **rules), [NODE, INDEXER], self._anomaly)  # type: ignore[arg-type]
        self.other_requests: list[Request] = []  # a healthy run has none
        self._began, self._steps = network.exchange.time, 0
        self._node = Subscription(dict.fromkeys(network.exchange.pairs), {p.oracle for p in self._pairs()})
        self._sockets: list[Client] = []
        network.node.subscriptions.append(self._node)
        self._send(Tick(self._began))
        self._send(Markets(NODE, [_listing(network, pair.id) for pair in self._pairs()]))
        self._send(Markets(INDEXER, [Listing(pair.ticker) for pair in self._pairs()]))
        for at, pair in enumerate(self._pairs()):
            if at % wire.BOOKS_PER_CONNECTION == 0:
                heartbeat: dict[tuple[str, str | None], bool] = {(wire.BLOCK_HEIGHT, None): False}
                self._sockets.append(Client(str(at), subscriptions=heartbeat))
                network.indexer.clients.append(self._sockets[-1])
            self._subscribe(self._sockets[-1], pair.ticker)

    @property
    def now(self) -> float:
        return self.network.schedule.now

    def set_stream_delay(self, seconds: float) -> None:
        self.network.node.delay = seconds
        for socket in self._sockets:
            socket.delay = seconds

    def advance(self, seconds: float) -> None:
        exchange = self.network.exchange
        for _ in range(round(seconds / STEP)):
            self.network.step()
            self._deliver()
            self._steps += 1
            if self._steps % 2 == 0:
                self._send(Tick(self._began + self.now))
            if self._steps % 20 == 0:
                self._send(Block(NODE, exchange.height, exchange.time))

    def _pairs(self) -> list[Pair]:
        return list(self.network.exchange.pairs.values())

    def _subscribe(self, socket: Client, ticker: str) -> None:
        indexer = self.network.indexer
        indexer.send_batches()
        socket.subscriptions[wire.ORDERBOOK, ticker] = True
        snapshot = {"type": "subscribed", "channel": wire.ORDERBOOK, "id": ticker}
        socket.backlog.append((self.now, snapshot | {"contents": indexer.stores[ticker].snapshot()}))

    def _deliver(self) -> None:
        while not self._node.outbox.empty():
            if isinstance(data := self._node.outbox.get_nowait(), bytes):
                self._send(Message(NODE, 0, data))
        for number, socket in enumerate(self._sockets):
            socket.owes_pong = False
            while not socket.outbox.empty():
                if isinstance(text := socket.outbox.get_nowait(), str):
                    self._send(Message(INDEXER, number, text.encode()))

    def _send(self, event: Event) -> None:
        for request in self.engine.apply(self.now, event):
            self.network.schedule.later(_ROUND_TRIP, partial(self._answer, request))

    def _answer(self, request: Request) -> None:
        network = self.network
        match request:
            case AuditOrder():
                found, height = network.node.look_up(request.order_id)
                self._send(OrderAnswer(request.order_id, request.asked_at, "found" if found else "absent", height))
            case AuditBook():
                network.indexer.rest_requests.append((self.now, request.market))
                levels = wire.level_changes(network.indexer.rest_book(request.market))
                self._send(BookAnswer(request.market, request.asked_at, levels))
            case AskHeight():
                self._send(Block(INDEXER, network.exchange.height, network.exchange.time))
            case _:
                self.other_requests.append(request)
                if isinstance(request, Resubscribe):
                    self._subscribe(self._sockets[request.connection], request.market)

    def _anomaly(self, source: str, kind: str, detail: str) -> None:
        self.on_anomaly(detail)


def _listing(network: Network, id: int) -> Listing:
    pair = network.exchange.pairs[id]
    return Listing(pair.ticker, id, pair.conversion_exponent - pair.atomic_resolution - 6, pair.atomic_resolution)
