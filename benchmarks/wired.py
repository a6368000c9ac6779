"""The simulator wired straight to the engine, with no sockets, so that an hour passes in a minute or two."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

from sidecar.config.settings import Settings
from sidecar.engine import Engine
from sidecar.events import (
    INDEXER,
    NODE,
    Block,
    BookAnswer,
    Closed,
    Event,
    Markets,
    Message,
    Opened,
    OrderAnswer,
    Tick,
    Unsubscribed,
)
from sidecar.indexer import wire
from sidecar.markets import Listing
from sidecar.requests import AskHeight, AuditBook, AuditOrder, Request, Resubscribe, Resync
from sidecar.sim.exchange import Pair
from sidecar.sim.network import STEP, Network
from sidecar.sim.node import Subscription
from sidecar.sim.socket import Client

_ROUND_TRIP = 0.05
_BACK_OFF = 1.0
_BOOKS_APART = 0.1
_PAIRS_AHEAD = 64


class Wired:
    """The engine with default settings. This does for its requests what the clients do."""

    def __init__(self, network: Network, sources: Collection[str] = (NODE, INDEXER), **rules: float) -> None:
        self.network = network
        self.on_anomaly: Callable[[str, str, str], None] = lambda source, kind, detail: None
        self.on_request: Callable[[Request], None] = lambda request: None
        self.taps: list[Callable[[float, Event], None]] = []  # each sees an event just before the engine does
        self.engine = Engine(replace(Settings().rules, **rules), sources, self._anomaly)  # type: ignore[arg-type]
        self.other_requests: list[Request] = []  # a healthy run has none
        self.subscription: Subscription | None = None
        self.sockets: dict[int, Client] = {}
        self.node_down_until = 0.0
        self._began, self._steps = network.exchange.time, 0
        self._carriers: dict[str, int] = {}

    @property
    def now(self) -> float:
        return self.network.schedule.now

    def set_stream_delay(self, seconds: float) -> None:
        self.network.node.delay = self.network.indexer.delay = seconds
        for socket in self.sockets.values():
            socket.delay = seconds

    def advance(self, seconds: float) -> None:
        if not self._steps:
            self._send(Tick(self._began))
            self.refresh_markets()
            if NODE in self.engine.feeds:
                self._subscribe_to_node()
        for _ in range(round(seconds / STEP)):
            self.network.step()
            self._deliver()
            self._steps += 1
            if self._steps % 2 == 0:
                self._send(Tick(self._began + self.now))
            if self._steps % 20 == 0 and self.subscription and self.network.node.queries:
                self._send(Block(NODE, *self.network.node._latest_block()))

    def refresh_markets(self) -> None:
        live = [pair for pair in self.network.exchange.pairs.values() if not pair.settled]
        if NODE in self.engine.feeds:
            self._send(Markets(NODE, list(map(_listing, live)), self._ahead()))
        if INDEXER in self.engine.feeds:
            self._send(Markets(INDEXER, [Listing(pair.ticker) for pair in live]))
            new = [pair.ticker for pair in live if pair.ticker not in self._carriers]
            known = set(self._carriers.values())
            for ticker in new:
                number = self._carriers[ticker] = len(self._carriers) // wire.BOOKS_PER_CONNECTION
                if number in self.sockets:
                    self._ask(self.sockets[number], "subscribe", ticker)
            for number in sorted(set(self._carriers.values()) - known):
                self._connect(number)

    def restart_node(self, seconds: float) -> None:
        self.node_down_until = self.now + seconds
        if self.subscription:
            self._leave_node("lost")

    def _ahead(self) -> list[int]:
        following = max(self.network.exchange.pairs) + 1
        return list(range(following, following + _PAIRS_AHEAD))

    def _subscribe_to_node(self) -> None:
        if self.now < self.node_down_until:
            self.network.schedule.later(_BACK_OFF, self._subscribe_to_node)
            return
        pairs = self.network.exchange.pairs
        self.subscription = Subscription(dict.fromkeys([*pairs, *self._ahead()]), {p.oracle for p in pairs.values()})
        self.network.node.subscriptions.append(self.subscription)
        self._send(Opened(NODE, 0))

    def _leave_node(self, reason: str) -> None:
        self.network.node.subscriptions.clear()
        self.subscription = None
        self._send(Closed(NODE, 0, reason, reason))
        self.network.schedule.later(_BACK_OFF, self._subscribe_to_node)

    def _connect(self, number: int) -> None:
        socket = self.sockets[number] = self.network.indexer.connect()
        self._send(Opened(INDEXER, number))
        self.network.indexer.handle(socket, wire.request("subscribe", wire.BLOCK_HEIGHT))
        for at, ticker in enumerate(name for name, carrier in self._carriers.items() if carrier == number):
            self.network.schedule.later(at * _BOOKS_APART, partial(self._ask, socket, "subscribe", ticker))

    def _disconnect(self, number: int, reason: str) -> None:
        self.network.indexer.clients.remove(self.sockets.pop(number))
        self._send(Closed(INDEXER, number, reason, reason))
        self.network.schedule.later(_BACK_OFF, partial(self._connect, number))

    def _ask(self, socket: Client, action: str, ticker: str) -> None:
        self.network.indexer.handle(socket, wire.request(action, wire.ORDERBOOK, ticker, batched=True))

    def _deliver(self) -> None:
        while self.subscription and not self.subscription.outbox.empty():
            if isinstance(data := self.subscription.outbox.get_nowait(), bytes):
                self._send(Message(NODE, 0, data))
        for number, socket in list(self.sockets.items()):
            socket.owes_pong = False
            while number in self.sockets and not socket.outbox.empty():
                if isinstance(item := socket.outbox.get_nowait(), str):
                    self._send(Message(INDEXER, number, item.encode()))
                elif item is not None:
                    self._disconnect(number, "ended")

    def _send(self, event: Event) -> None:
        for tap in self.taps:
            tap(self.now, event)
        for request in self.engine.apply(self.now, event):
            self.on_request(request)
            self.network.schedule.later(_ROUND_TRIP, partial(self._answer, request))

    def _answer(self, request: Request) -> None:
        indexer = self.network.indexer
        match request:
            case AuditOrder():
                if self.subscription:
                    found, height = self.network.node.look_up(request.order_id)
                    self._send(OrderAnswer(request.order_id, request.asked_at, "found" if found else "absent", height))
            case AuditBook():
                indexer.rest_requests.append((self.now, request.market))
                answers = indexer.rest and request.market not in indexer.rest_fails
                levels = wire.level_changes(indexer.rest_book(request.market)) if answers else None
                self._send(BookAnswer(request.market, request.asked_at, levels))
            case AskHeight():
                if indexer.rest:
                    self._send(Block(INDEXER, *wire.block(indexer.block)))
            case _:
                self.other_requests.append(request)
                self._renew(request)

    def _renew(self, request: Request) -> None:
        """A request is repeated while it is wanted, so this one may have been met already."""
        feed = self.engine.feeds[request.source]
        if isinstance(request, Resync) and feed.streams[request.connection].resync_reason:
            if request.source == INDEXER:
                self._disconnect(request.connection, request.reason)
            elif self.engine.node.has_snapshot:
                self._leave_node(request.reason)
        elif isinstance(request, Resubscribe) and feed.markets[request.market].synced:
            self._send(Unsubscribed(request.market))
            for action in ("unsubscribe", "subscribe"):
                self._ask(self.sockets[request.connection], action, request.market)

    def _anomaly(self, source: str, kind: str, detail: str) -> None:
        self.on_anomaly(source, kind, detail)


def _listing(pair: Pair) -> Listing:
    return Listing(pair.ticker, pair.id, pair.price_exponent, pair.atomic_resolution, pair.oracle)
