"""One websocket to the Indexer, and keeping its share of the markets subscribed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

from aiohttp import WSCloseCode, WSMsgType

from sidecar import limits
from sidecar.config.settings import Settings
from sidecar.driver import Driver
from sidecar.events import INDEXER, Closed, Message, Opened, Retired, Unsubscribed
from sidecar.indexer import wire
from sidecar.indexer.api import NETWORK_ERRORS, IndexerApi, Socket
from sidecar.logs import log
from sidecar.requests import Request, Resubscribe, Resync, Retry
from sidecar.retry import Backoff, SourceError, first_to_end
from sidecar.text import redact

_LEAST_APART = 1.0  # more than two subscribes a second for one market closes the socket
_CLOSE_CODES = {
    1008: "we subscribed too often",
    1011: "it had no answer to its ping in time, or failed itself",
    1012: "it is restarting",
}


@dataclass
class _Subscription:
    backoff: Backoff
    asked_at: float | None = None  # None: never, on this socket
    retry_at: float = 0.0
    waiting: bool = False  # for its snapshot


class Connection:
    def __init__(
        self, number: int, settings: Settings, driver: Driver, api: IndexerApi, may_ask: Callable[[], bool]
    ) -> None:
        self.number = number
        self.markets: set[str] = set()
        self._settings, self._driver, self._api, self._may_ask = settings, driver, api, may_ask
        self._resync: Resync | None = None
        self._refresh: set[str] = set()  # markets that the engine wants a fresh snapshot of
        self._live: set[str | None] = set()
        self._subscriptions: dict[str | None, _Subscription] = {}  # None is the heartbeat
        self._nameless_errors = 0
        self._opened_at: float | None = None

    async def run(self) -> None:
        """Returns when there is no market left to carry."""
        backoff = Backoff(self._settings.max_backoff)
        while self.markets:
            self._opened_at = None
            try:
                await self._connect()
            except SourceError as ending:
                lasted = None if self._opened_at is None else self._driver.now() - self._opened_at
                delay = backoff.delay(ending.reason, lasted)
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
                self._refresh.add(request.market)
            case Retry():
                self.on_error(request.error)

    def on_error(self, frame: dict[str, Any]) -> None:
        """An error brings a retry forward if we can tell whose it is. The timeout covers the rest."""
        said = wire.text(frame, "message")
        log.warning("Indexer connection %d was told: %s", self.number, self._api.describe(said))
        self._read_status()
        waiting = {name: each for name, each in self._subscriptions.items() if each.waiting and name not in self._live}
        failed = [
            name
            for name in waiting
            if (wire.BLOCK_HEIGHT in said if name is None else name == frame.get("id") or f"-{name})" in said)
        ]
        if not failed and "id" not in frame:
            self._nameless_errors += 1
            failed = list(waiting) if self._nameless_errors >= len(waiting) else []
        for name in failed:
            self._retry_later(waiting[name])

    async def _connect(self) -> None:
        while not self._may_ask():
            await self._driver.next_tick()
        socket = await self._api.connect()
        try:
            self._opened_at = self._driver.now()
            self._subscriptions, self._nameless_errors, self._resync, self._refresh = {}, 0, None, set()
            self._driver.send(Opened(INDEXER, self.number))
            await first_to_end(self._read(socket), self._keep_subscribed(socket), self._await_verdict())
        finally:
            await socket.close()

    async def _read(self, socket: Socket) -> NoReturn:
        send, secrets = self._driver.send, self._settings.secrets()
        while True:
            kind, data, extra = await socket.receive()
            if kind is WSMsgType.TEXT or kind is WSMsgType.BINARY:
                text = data if kind is WSMsgType.TEXT else data.decode(errors="replace")
                if secrets and "error" in text:  # an error may quote our URL, and messages are recorded
                    text = redact(text, secrets)
                send(Message(INDEXER, self.number, text.encode()))
                self._obey()
            elif kind is WSMsgType.ERROR:
                if getattr(data, "code", None) == WSCloseCode.MESSAGE_TOO_BIG:
                    limit = limits.INDEXER_MESSAGE_BYTES // limits.MIB
                    raise SourceError("over_limit", f"the Indexer sent a message over {limit} MiB")
                raise SourceError("error", f"the websocket failed: {self._api.describe(data)}")
            else:
                code = data if kind is WSMsgType.CLOSE else socket.close_code
                why = _CLOSE_CODES.get(code or 0) or self._api.describe(extra or "no reason given")
                raise SourceError("ended", f"the Indexer closed it with code {code}: {why}")

    async def _await_verdict(self) -> None:
        """Apart from the writer, so that a socket that takes no more writes cannot keep us from giving up on it."""
        while self.markets:
            self._obey()
            await self._driver.next_tick()

    def _obey(self) -> None:
        if self._resync is not None:
            raise SourceError(self._resync.reason, self._resync.detail)

    async def _keep_subscribed(self, socket: Socket) -> NoReturn:
        try:
            while True:
                for gone in [name for name in self._subscriptions if name is not None and name not in self.markets]:
                    del self._subscriptions[gone]
                    await socket.send_json(wire.request("unsubscribe", wire.ORDERBOOK, gone))
                self._read_status()
                for name in (None, *sorted(self.markets)):
                    if self._is_due(name) and self._may_ask():
                        await self._subscribe(socket, name)
                if not any(each.waiting for each in self._subscriptions.values()):
                    self._nameless_errors = 0
                await self._driver.next_tick()
        except NETWORK_ERRORS as error:
            await self._driver.sleep(1)  # the reader is about to learn the close code, which says more
            raise SourceError("error", f"cannot write to the websocket: {self._api.describe(error)}") from None

    def _read_status(self) -> None:
        status = self._driver.status(INDEXER, self.number)
        self._live = {*status.synced, None} if status.heartbeat else {*status.synced}

    def _is_due(self, name: str | None) -> bool:
        now = self._driver.time
        subscription = self._subscriptions.get(name)
        if subscription is None:
            subscription = self._subscriptions[name] = _Subscription(
                Backoff((5 if name else 1) * self._settings.max_backoff)
            )
        if subscription.asked_at is None:
            return True
        if name in self._live:
            subscription.waiting, subscription.retry_at = False, 0.0
            return name in self._refresh and now - subscription.asked_at >= _LEAST_APART
        if subscription.waiting:
            if now - subscription.asked_at < self._settings.indexer_snapshot_timeout:
                return False
            log.warning("Indexer: no snapshot came for %s; asking again", name or wire.BLOCK_HEIGHT)
        if subscription.waiting or not subscription.retry_at:
            self._retry_later(subscription, lasted=0.0 if subscription.waiting else now - subscription.asked_at)
        return now >= max(subscription.retry_at, subscription.asked_at + _LEAST_APART)

    def _retry_later(self, subscription: _Subscription, lasted: float = 0.0) -> None:
        subscription.waiting = False
        subscription.retry_at = self._driver.time + subscription.backoff.delay(lasted=lasted)

    async def _subscribe(self, socket: Socket, name: str | None) -> None:
        subscription, channel = self._subscriptions[name], wire.BLOCK_HEIGHT if name is None else wire.ORDERBOOK
        again = subscription.asked_at is not None
        subscription.asked_at, subscription.waiting = self._driver.now(), True
        if again:
            if name is not None:
                self._refresh.discard(name)
                self._driver.send(Unsubscribed(name))
            # Also after a failure: the Indexer may hold a subscription whose snapshot it never sent.
            await socket.send_json(wire.request("unsubscribe", channel, name))
        await socket.send_json(wire.request("subscribe", channel, name, self._settings.indexer_batched))
