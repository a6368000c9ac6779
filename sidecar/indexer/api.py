"""Reaching the Indexer: its websocket, and what we ask it outside a subscription."""

import asyncio
import math
import ssl
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any
from urllib.parse import quote

import aiohttp

from sidecar import __version__, limits
from sidecar.config import _authorities
from sidecar.config.settings import ConfigError, Settings
from sidecar.config.values import IndexerUrl
from sidecar.indexer import _advice, wire
from sidecar.indexer._tunnel import ProxyError, TunnelConnector
from sidecar.limits import Undecodable
from sidecar.markets import Listing
from sidecar.retry import Pause, SourceError
from sidecar.sockets import NETWORK_ERRORS, Socket, receive
from sidecar.text import printable, redact

__all__ = ["NETWORK_ERRORS", "IndexerApi", "Socket"]

_TIMEOUT = 10.0
_REST_LEVELS = 2_000
_TOO_MUCH = 4008
_NODE_CLOSES = (1003, 1011)  # how a node refuses a websocket that names no pairs
_CLOSE_CODES = {
    1008: "we subscribed too often",
    1011: "it had no answer to its ping in time, or failed itself",
    1012: "it is restarting",
    _TOO_MUCH: "this address has asked for too much",
}


class _Refused(aiohttp.ClientError):
    """REST answered with a status other than 200."""

    def __init__(self, status: int, problem: str = "") -> None:
        super().__init__(problem or f"HTTP {status}")
        self.status = status


class IndexerApi:
    def __init__(
        self, url: IndexerUrl, now: Callable[[], float] = time.monotonic, settings: Settings | None = None
    ) -> None:
        """`settings` gives the REST API's address, the proxy and the CAs. Without it, aiohttp's own CAs are used."""
        self.url = url
        self._settings = replace(settings or Settings(), indexer=url)
        self._rest_url = self._settings.indexer_rest or url
        uses_tls = any(each.url.startswith(("wss:", "https:")) for each in (url, self._rest_url))
        self._has_tls_settings = uses_tls and settings is not None
        self.sockets_paused, self.rest_paused = Pause(now), Pause(now)
        self.handshake = asyncio.Lock()  # one at a time, so that a limit refuses one connection and not all

    @cached_property
    def _session(self) -> aiohttp.ClientSession:
        """Made at first use, as it needs a running loop."""
        proxy = self._settings.indexer_proxy
        return aiohttp.ClientSession(
            # Neither keeps a connection for later use, because an idle one may have died without a sign.
            connector=TunnelConnector(proxy) if proxy else aiohttp.TCPConnector(limit=0, force_close=True),
            headers={"User-Agent": f"dydx-book-sidecar/{__version__}"},
            cookie_jar=aiohttp.DummyCookieJar(),
        )

    @cached_property
    def _trust(self) -> ssl.SSLContext | bool:
        """The CAs to trust. A CA file that has gone bad since the start fails a request, and not the process."""
        try:
            return _authorities.for_aiohttp(self._settings.indexer_ca_file) if self._has_tls_settings else True
        except ConfigError as error:
            raise aiohttp.ClientError(f"--indexer-ca-file: {error}") from None

    def _reread_trust_after(self, error: BaseException) -> None:
        """Once a certificate has been refused, the CAs are read again, because they may have been renewed."""
        if isinstance(error, ssl.SSLCertVerificationError):
            with suppress(AttributeError):
                del self._trust

    async def close(self) -> None:
        await self._session.close()

    async def connect(self) -> Socket:
        if wait := self.sockets_paused.remaining:
            raise SourceError("rate_limited", f"{self.url} has asked us to stay away for another {wait:.0f} s")
        try:
            async with asyncio.timeout(_TIMEOUT):
                return await self._session.ws_connect(
                    self.url.url,
                    ssl=self._trust,
                    max_msg_size=limits.INDEXER_MESSAGE_BYTES,
                    timeout=aiohttp.ClientWSTimeout(ws_close=0.5),
                )
        except aiohttp.WSServerHandshakeError as error:
            advice = _advice.for_websocket_status(error.status)
            if error.status == 429:
                wait = self.sockets_paused.begin(_retry_after(error.headers, 1.0))
                said = f"{self.url} answered HTTP 429, so we wait {wait:.0f} s. {advice}"
                raise SourceError("rate_limited", said) from None
            raise SourceError("error", f"{self.url} refused the websocket with HTTP {error.status}. {advice}") from None
        except NETWORK_ERRORS as error:
            self._reread_trust_after(error)
            # What is unreachable is tried every few seconds, and so many wrong passwords could lock an account.
            is_refusal = isinstance(error, ProxyError) and error.status in range(400, 500)
            advice = _advice.for_connection(error, "--indexer", self._settings)
            said = f"cannot reach {self.url} ({self.describe(error)}). {advice}"
            raise SourceError("error" if is_refusal else "unreachable", said) from None

    async def latest_block(self) -> tuple[int, float | None] | None:
        with suppress(*NETWORK_ERRORS):
            return wire.block(await self._get("height"))
        return None

    async def book(self, market: str) -> list[wire.LevelChange]:
        try:
            answer = await self._get(f"orderbooks/perpetualMarket/{quote(market, safe='')}")
            if not ("bids" in answer and "asks" in answer):
                raise Undecodable("it is not a book")
            levels = wire.level_changes(answer)
            if len(levels) > _REST_LEVELS:
                raise Undecodable(f"it has more than {_REST_LEVELS:,} levels")
        except NETWORK_ERRORS as error:
            self._reread_trust_after(error)
            place = IndexerUrl(self._rest_url.rest(""))  # with http for ws, and like any such URL without its keys
            said = f"REST at {place} gave no book of {market} ({self.describe(error)})"
            raise SourceError("error", f"{said}. {self._rest_remedy(error)}") from None
        return levels

    async def listings(self) -> list[Listing]:
        """Over REST, or else over the websocket: some providers pass only one of them."""
        with suppress(*NETWORK_ERRORS):
            return wire.listings(await self._get("perpetualMarkets"))
        socket = await self.connect()
        try:
            return wire.listings((await self.snapshot(socket, wire.MARKETS, None, _TIMEOUT)).get("contents"))
        except Undecodable as error:
            raise SourceError("error", f"the market list from {self.url} cannot be used: {error}") from None
        finally:
            await socket.close()

    async def snapshot(self, socket: Socket, channel: str, market: str | None, timeout: float) -> dict[str, Any]:
        """Subscribe and wait for the first answer."""
        try:
            async with asyncio.timeout(timeout):
                with suppress(ConnectionError):  # the reader learns why
                    await socket.send_json(wire.request("subscribe", channel, market))
                while True:
                    frame = await self.next_frame(socket)
                    if frame.get("type") == "subscribed" and frame.get("channel") == channel:
                        return frame
                    if frame.get("type") == "error":
                        said = printable(redact(wire.text(frame, "message"), self._settings.secrets()))
                        raise SourceError("error", f"{self.url} says: {said}")
        except NETWORK_ERRORS as error:
            raise SourceError("error", f"{self.url} gave no {channel} snapshot ({self.describe(error)})") from None

    async def next_frame(self, socket: Socket) -> dict[str, Any]:
        """For a socket that has only just been opened."""
        kind, data, extra = await receive(socket)
        self.check_greeting(data)
        if kind is aiohttp.WSMsgType.TEXT:
            return wire.parse(data.encode())
        if kind is aiohttp.WSMsgType.BINARY:
            return {}
        raise self.closed(data if kind is aiohttp.WSMsgType.CLOSE else socket.close_code, extra)

    def check_greeting(self, first: object) -> None:
        """`first` is a socket's first message, or its close code. An Indexer speaks first, and never as a node does."""
        if first in _NODE_CLOSES or (isinstance(first, str) and '"updates"' in first[:100]):
            raise SourceError("error", f"{self.url} did not greet us as an Indexer does. {_advice.NOT_THE_NODE}")

    def closed(self, code: int | None, reason: object) -> SourceError:
        why = _CLOSE_CODES.get(code or 0) or self.describe(reason or "no reason given")
        said = f"the Indexer closed it with code {code}: {why}"
        if code == _TOO_MUCH:
            wait = self.sockets_paused.begin(None)
            return SourceError("rate_limited", f"{said}, so we wait {wait:.0f} s. {_advice.ASK_FOR_LESS}")
        return SourceError("ended", said)

    def describe(self, error: object) -> str:
        return printable(redact(str(error) or type(error).__name__, self._settings.secrets()))

    def _rest_remedy(self, error: BaseException) -> str:
        if isinstance(error, Undecodable):  # something answered, and it may not be an Indexer
            return _advice.for_rest(error, 200, self._settings)
        return _advice.for_rest(error, error.status if isinstance(error, _Refused) else None, self._settings)

    async def _get(self, resource: str) -> dict[str, Any]:
        if self.rest_paused.remaining:
            raise _Refused(429, "it has asked us to wait")
        request = self._session.get(self._rest_url.rest(resource), allow_redirects=False, ssl=self._trust)
        async with asyncio.timeout(_TIMEOUT / 2), request as response:
            if response.status == 429:
                self.rest_paused.begin(_retry_after(response.headers, 0.001))  # REST gives it in milliseconds
            if response.status != 200:
                raise _Refused(response.status)
            body = bytearray()
            while len(body) <= limits.INDEXER_MESSAGE_BYTES and (chunk := await response.content.read(1 << 16)):
                body += chunk
            return wire.parse(bytes(body))


def _retry_after(headers: Mapping[str, str] | None, unit: float) -> float | None:
    """In seconds. A date, which only a proxy would send, counts as none."""
    try:
        wait = float((headers or {})["Retry-After"]) * unit
    except (KeyError, ValueError):
        return None
    return wait if math.isfinite(wait) else None
