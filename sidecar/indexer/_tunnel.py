"""Connections that go through an HTTP proxy."""

import asyncio
import re
import socket
import ssl
from functools import cached_property

import aiohttp
from aiohttp.client_proto import ResponseHandler

from sidecar.config._proxy import Proxy
from sidecar.config.values import Address

_STATUS_LINE = re.compile(rb"HTTP/1\.[01] ([0-9]{3})")


class ProxyError(aiohttp.ClientError):
    """The proxy opened no tunnel. `status` is that of its answer, or None if it gave none."""

    def __init__(self, problem: str, status: int | None = None) -> None:
        super().__init__(problem)
        self.status = status


class TunnelConnector(aiohttp.BaseConnector):
    """Makes each connection a tunnel, by asking the proxy to CONNECT.

    aiohttp's own proxy support does so only for TLS. It sends a ws:// handshake as an ordinary request, from which
    proxies strip the Upgrade header, and its errors quote the proxy's password.
    """

    def __init__(self, proxy: Proxy) -> None:
        super().__init__(limit=0, force_close=True)
        self._proxy = proxy

    @cached_property
    def _system_trust(self) -> ssl.SSLContext:
        return ssl.create_default_context()

    async def _create_connection(self, req: aiohttp.ClientRequest, traces: object, timeout: object) -> ResponseHandler:
        """This is the method that every connector gives aiohttp. Our callers set the time limit."""
        loop, host, tls = asyncio.get_running_loop(), req.url.raw_host or "", None
        if req.is_ssl():
            tls = req.ssl if isinstance(req.ssl, ssl.SSLContext) else self._system_trust
        tunnel = await self._open_tunnel(Address(host, req.port or 0))
        _, protocol = await loop.create_connection(
            lambda: ResponseHandler(loop), sock=tunnel, ssl=tls, server_hostname=host.rstrip(".") if tls else None
        )
        return protocol

    async def _open_tunnel(self, target: Address) -> socket.socket:
        """Return a socket that leads to `target`. The proxy looks up its name, since we may not be able to."""
        proxy = self._proxy
        request = f"CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n"
        if proxy.login:
            request += f"Proxy-Authorization: Basic {proxy.basic_credentials}\r\n"
        try:
            reader, writer = await asyncio.open_connection(proxy.address.host, proxy.address.port)
        except OSError as error:
            raise ProxyError(f"no connection to the proxy: {error}") from None
        try:
            writer.write(f"{request}\r\n".encode())
            status = await _read_status(reader)
            if status // 100 != 2:
                raise ProxyError(f"the proxy answered HTTP {status}", status)
            tunnel: socket.socket = writer.get_extra_info("socket").dup()
            return tunnel
        finally:
            writer.close()


async def _read_status(reader: asyncio.StreamReader) -> int:
    """Read the proxy's answer. Nothing follows it in a tunnel until we have spoken."""
    try:
        found = _STATUS_LINE.match(await reader.readuntil(b"\r\n\r\n"))
    except (OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError):
        found = None
    if found is None:
        raise ProxyError("the proxy gave no HTTP answer")
    return int(found[1])
