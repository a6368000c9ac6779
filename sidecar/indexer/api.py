"""Reaching the Indexer: its websocket, and the two things we ask it outside a subscription."""

import asyncio
from contextlib import suppress
from typing import Any

import aiohttp

from sidecar import __version__, limits
from sidecar.config.values import IndexerUrl
from sidecar.indexer import wire
from sidecar.limits import Undecodable
from sidecar.markets import Listing
from sidecar.retry import SourceError
from sidecar.text import printable, redact

Socket = aiohttp.ClientWebSocketResponse
_TIMEOUT = 10.0
NETWORK_ERRORS = (aiohttp.ClientError, OSError, TimeoutError, ValueError)  # ValueError: a URL or header that is not one


class IndexerApi:
    def __init__(self, url: IndexerUrl) -> None:
        self.url = url
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, force_close=True),  # an idle connection may have gone black
            headers={"User-Agent": f"dydx-book-sidecar/{__version__}"},
            cookie_jar=aiohttp.DummyCookieJar(),
        )

    async def close(self) -> None:
        await self._session.close()

    async def connect(self) -> Socket:
        try:
            async with asyncio.timeout(_TIMEOUT):
                return await self._session.ws_connect(
                    self.url.url,
                    max_msg_size=limits.INDEXER_MESSAGE_BYTES,
                    timeout=aiohttp.ClientWSTimeout(ws_close=0.5),
                )
        except aiohttp.WSServerHandshakeError as error:
            advice = "Check that --indexer ends in /v4/ws, and that this host is neither blocked nor rate-limited."
            raise SourceError("error", f"{self.url} refused the websocket with HTTP {error.status}. {advice}") from None
        except NETWORK_ERRORS as error:
            raise SourceError(
                "unreachable", f"cannot reach {self.url} ({self.describe(error)}). Check --indexer."
            ) from None

    async def latest_block(self) -> tuple[int, float | None] | None:
        with suppress(*NETWORK_ERRORS):
            return wire.block(await self._get("height"))
        return None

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
                await socket.send_json(wire.request("subscribe", channel, market))
                async for message in socket:
                    frame = wire.parse(message.data.encode()) if message.type is aiohttp.WSMsgType.TEXT else {}
                    if frame.get("type") == "subscribed" and frame.get("channel") == channel:
                        return frame
                    if frame.get("type") == "error":
                        said = printable(redact(wire.text(frame, "message"), self.url.secrets()))
                        raise SourceError("error", f"{self.url} says: {said}")
        except NETWORK_ERRORS as error:
            raise SourceError("error", f"{self.url} gave no {channel} snapshot ({self.describe(error)})") from None
        raise SourceError("ended", f"{self.url} closed the connection with code {socket.close_code}")

    def describe(self, error: object) -> str:
        return printable(redact(str(error) or type(error).__name__, self.url.secrets()))

    async def _get(self, resource: str) -> dict[str, Any]:
        request = self._session.get(self.url.rest(resource), raise_for_status=True, allow_redirects=False)
        async with asyncio.timeout(_TIMEOUT / 2), request as response:
            body = bytearray()
            while len(body) <= limits.INDEXER_MESSAGE_BYTES and (chunk := await response.content.read(1 << 16)):
                body += chunk
            return wire.parse(bytes(body))
