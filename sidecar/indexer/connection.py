"""One websocket to the Indexer, and keeping its share of the markets subscribed."""

from collections.abc import Callable
from typing import Any, NoReturn

from aiohttp import WSCloseCode, WSMsgType

from sidecar import limits
from sidecar.config.settings import Settings
from sidecar.driver import Driver
from sidecar.events import INDEXER, Closed, Message, Opened, Retired, Unsubscribed
from sidecar.indexer import wire
from sidecar.indexer.api import NETWORK_ERRORS, IndexerApi, Socket
from sidecar.indexer.subscriptions import Pool, Subscriptions
from sidecar.logs import log
from sidecar.requests import Request, Resubscribe, Resync, Retry, Unsubscribe
from sidecar.retry import Backoff, SourceError, first_to_end, obey
from sidecar.sockets import receive
from sidecar.text import redact

# Between two books on one socket. A lower cap is learned from an error, and five of those would close the socket.
_BOOKS_APART = 0.09


class Connection:
    def __init__(
        self,
        number: int,
        settings: Settings,
        driver: Driver,
        api: IndexerApi,
        may_ask: Callable[[], bool],
        pool: Pool | None = None,
    ) -> None:
        self.number = number
        self.markets: set[str] = set()
        self._settings, self._driver, self._api, self._may_ask = settings, driver, api, may_ask
        self._pool = pool or Pool(settings.max_backoff)
        self._subscriptions = Subscriptions(settings, self._pool)
        self._resync: Resync | None = None
        self._opened_at: float | None = None
        self._unanswered_since: float | None = None

    async def run(self) -> None:
        """Returns when there is no market left to carry."""
        backoff = Backoff(self._settings.max_backoff)
        while self.markets:
            self._opened_at = None
            try:
                await self._connect()
            except SourceError as ending:
                limited = ending.reason == "rate_limited"
                if limited and self._opened_at is not None:
                    self._pool.held_until = self._driver.time + self._api.sockets_paused.remaining
                lasted = None if self._opened_at is None else self._driver.now() - self._opened_at
                delay = max(
                    backoff.delay("error" if limited else ending.reason, lasted), self._api.sockets_paused.remaining
                )
                self._driver.send(Closed(INDEXER, self.number, ending.reason, str(ending)))
                said = str(ending).rstrip(".")
                log.warning("Indexer connection %d: %s. Connecting again in %.1f s.", self.number, said, delay)
                await self._driver.sleep(delay)
        self._driver.send(Retired(self.number))

    def on_request(self, request: Request) -> None:
        match request:
            case Resync():
                self._resync = request
            case Resubscribe():
                self._subscriptions.refresh.add(request.market)
            case Unsubscribe():
                self._subscriptions.answered(request.market)
            case Retry():
                self.on_error(request.error)

    def on_error(self, frame: dict[str, Any]) -> None:
        log.warning("Indexer connection %d was told: %s", self.number, self._api.describe(wire.text(frame, "message")))
        self._read_status()
        self._subscriptions.on_error(frame, self._driver.time)

    def shed(self) -> None:
        """Give up the markets that the cap leaves no place for."""
        self._read_status()
        keeping_first = sorted(self.markets, key=lambda name: (not self._subscriptions.holds_place(name), name))
        self.markets.difference_update(keeping_first[self._pool.cap :])

    async def _connect(self) -> None:
        async with self._api.handshake:
            while self._api.sockets_paused.remaining or not self._may_ask():
                await self._driver.next_tick()
            socket = await self._api.connect()
        try:
            self._opened_at, self._resync, self._unanswered_since = self._driver.now(), None, None
            self._subscriptions = Subscriptions(self._settings, self._pool)
            self._driver.send(Opened(INDEXER, self.number))
            await first_to_end(self._read(socket), self._keep_subscribed(socket), self._await_verdict())
        finally:
            await socket.close()

    async def _read(self, socket: Socket) -> NoReturn:
        send, secrets, greeted = self._driver.send, self._settings.secrets(), False
        while True:
            kind, data, extra = await receive(socket)
            self._unanswered_since = None
            if not greeted:
                self._api.check_greeting(data)
                greeted = True
            if kind is WSMsgType.TEXT or kind is WSMsgType.BINARY:
                text = data if kind is WSMsgType.TEXT else data.decode(errors="replace")
                if secrets and "error" in text:  # an error may quote our URL, and messages are recorded
                    text = redact(text, secrets)
                send(Message(INDEXER, self.number, text.encode()))
                obey(self._resync)
            elif kind is WSMsgType.ERROR:
                if getattr(data, "code", None) == WSCloseCode.MESSAGE_TOO_BIG:
                    limit = limits.INDEXER_MESSAGE_BYTES // limits.MIB
                    raise SourceError("over_limit", f"the Indexer sent a message over {limit} MiB")
                raise SourceError("error", f"the websocket failed: {self._api.describe(data)}")
            else:
                raise self._api.closed(data if kind is WSMsgType.CLOSE else socket.close_code, extra)

    async def _await_verdict(self) -> None:
        """Apart from the writer, so that a socket that takes no more writes cannot keep us from giving up on it."""
        while self.markets:
            obey(self._resync)
            asked_at = self._unanswered_since
            if asked_at is not None and self._driver.time - asked_at > self._settings.indexer_snapshot_timeout:
                raise SourceError("error", "it has stopped answering")
            await self._driver.next_tick()

    async def _keep_subscribed(self, socket: Socket) -> NoReturn:
        subscriptions, next_book = self._subscriptions, 0.0
        try:
            while True:
                now = self._driver.time
                self._read_status()
                if subscriptions.is_settled(self.markets):
                    await self._driver.next_tick()
                    continue
                for gone in subscriptions.leaving(self.markets, now):
                    await socket.send_json(wire.request("unsubscribe", wire.ORDERBOOK, gone))
                for name in subscriptions.due(self.markets, now):
                    if now < self._pool.held_until or (name and now < next_book) or not self._may_ask():
                        break
                    next_book = now + _BOOKS_APART if name else next_book
                    await self._subscribe(socket, name)
                await self._driver.next_tick()
        except NETWORK_ERRORS as error:
            await self._driver.sleep(1)  # the reader is about to learn the close code, which says more
            raise SourceError("error", f"cannot write to the websocket: {self._api.describe(error)}") from None

    def _read_status(self) -> None:
        status = self._driver.status(INDEXER, self.number)
        self._subscriptions.live = {*status.synced, None} if status.heartbeat else {*status.synced}

    async def _subscribe(self, socket: Socket, name: str | None) -> None:
        channel, now = wire.BLOCK_HEIGHT if name is None else wire.ORDERBOOK, self._driver.now()
        # With a heartbeat, silence is the engine's to judge. Without one, only an answer shows that the socket lives.
        if None not in self._subscriptions.live and self._unanswered_since is None:
            self._unanswered_since = now
        if self._subscriptions.asking(name, now):
            if name is not None:
                self._driver.send(Unsubscribed(name))
            # Also after a failure: the Indexer may hold a subscription whose snapshot it never sent.
            await socket.send_json(wire.request("unsubscribe", channel, name))
        await socket.send_json(wire.request("subscribe", channel, name, self._settings.indexer_batched))
