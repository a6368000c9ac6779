"""The node's stream from its own websocket, which is only another transport for the same messages."""

import asyncio
from collections.abc import AsyncGenerator, Mapping, Sequence
from urllib.parse import urlsplit, urlunsplit

import aiohttp
from aiohttp import WSCloseCode, WSMsgType

from sidecar import limits
from sidecar.config import _authorities
from sidecar.config.settings import ConfigError, Settings
from sidecar.config.values import IndexerUrl
from sidecar.limits import OverLimit, Undecodable
from sidecar.node import json_wire
from sidecar.retry import SourceError
from sidecar.sockets import NETWORK_ERRORS, Socket, _tls_remedy, receive
from sidecar.text import printable, redact

_TIMEOUT = 10.0
_OURS = ("clobPairIds=", "marketIds=")
_REFUSALS = (WSCloseCode.UNSUPPORTED_DATA, WSCloseCode.INTERNAL_ERROR)
_CHECK = "Check that it runs with --websocket-streaming-enabled, and that --node-websocket is like ws://HOST:9092/ws."


class NodeSocket:
    def __init__(self, url: IndexerUrl, settings: Settings, headers: Mapping[str, str]) -> None:
        self._url, self._settings, self._headers = url, settings, headers
        self._bounds = limits.node_bounds(settings.max_orders)

    async def messages(self, pairs: Sequence[int], oracles: Sequence[int]) -> AsyncGenerator[bytes, None]:
        """Raises SourceError when they end. The node never reads: a ping or a close frame would wait for ever."""
        async with aiohttp.ClientSession(cookie_jar=aiohttp.DummyCookieJar()) as session:
            socket = await self._connect(session, pairs, oracles)
            while True:
                yield self._translate(*await receive(socket))

    async def _connect(self, session: aiohttp.ClientSession, pairs: Sequence[int], oracles: Sequence[int]) -> Socket:
        parts, ca_file = urlsplit(self._url.url), self._settings.node_ca_file
        # Only the first of a repeated parameter counts.
        query = [each for each in parts.query.split("&") if each and not each.startswith(_OURS)]
        query += [name + ",".join(map(str, ids)) for name, ids in zip(_OURS, (pairs, oracles), strict=True) if ids]
        try:
            async with asyncio.timeout(_TIMEOUT):
                return await session.ws_connect(
                    urlunsplit(parts._replace(query="&".join(query))),
                    headers=self._headers,
                    ssl=_authorities.for_aiohttp(ca_file) if parts.scheme == "wss" else True,
                    max_msg_size=min(json_wire.LONGER * self._bounds.message_bytes, (1 << 31) - 1),
                )
        except aiohttp.WSServerHandshakeError as error:
            reason = "rate_limited" if error.status == 429 else "error"
            raise SourceError(reason, f"{self._url} refused the websocket with HTTP {error.status}. {_CHECK}") from None
        except NETWORK_ERRORS as error:
            advice = _tls_remedy(error, "--node-websocket", "--node-ca-file", ca_file) or _CHECK
            raise SourceError("unreachable", f"cannot reach {self._url} ({self._describe(error)}). {advice}") from None
        except ConfigError as error:
            raise SourceError("unreachable", str(error)) from None

    def _translate(self, kind: WSMsgType, data: object, extra: object) -> bytes:
        if isinstance(data, str | bytes) and kind in (WSMsgType.TEXT, WSMsgType.BINARY):
            try:
                return json_wire.to_bytes(data, self._bounds.events)
            except OverLimit as error:
                raise SourceError("over_limit", f"{self._url}: {error}. Raise --max-orders.") from None
            except Undecodable as error:
                if '"connected"' in str(data[:200]):
                    raise SourceError(
                        "error", f"{self._url} greets us as an Indexer does: give it as --indexer."
                    ) from None
                # No layout can read this, so the engine counts it, and a recording keeps the cause.
                return b"\xff" + self._describe(error).encode()
        if kind is WSMsgType.CLOSE and data in _REFUSALS:
            raise SourceError("error", f"{self._url} refused the subscription: {self._describe(extra)}")
        if getattr(data, "code", None) == WSCloseCode.MESSAGE_TOO_BIG:
            raise SourceError("over_limit", f"{self._url} sent a message that is too large. Raise --max-orders.")
        advice = "If that keeps happening, look in the node's log for dropped subscriptions."
        raise SourceError("ended", f"{self._url} ended the stream. {advice}")

    def _describe(self, error: object) -> str:
        return printable(redact(str(error) or type(error).__name__, self._settings.secrets()))
