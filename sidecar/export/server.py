"""Listening for HTTP, with a bound on connections."""

import asyncio
import errno
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from ipaddress import ip_address

from aiohttp import web

from sidecar.config.values import Address
from sidecar.export.access import Access
from sidecar.logs import log

CONNECTIONS = 256
HANDSHAKES = 32
_HANDSHAKE_TIMEOUT = 10.0
_HANDSHAKE_PROBLEMS = {
    "HTTP_REQUEST": "it sent plain HTTP, and must use https://",
    "PEER_DID_NOT_RETURN_A_CERTIFICATE": "it sent no client certificate, and client_auth_type requires one",
    "UNSUPPORTED_PROTOCOL": "its version of TLS is older than min_version",
    "TLSV1_ALERT_UNKNOWN_CA": "it does not trust the CA that signed cert_file",
    "SSLV3_ALERT_BAD_CERTIFICATE": "it does not accept the certificate in cert_file",
}


class ListenError(Exception):
    """The address cannot be bound."""


class _Handshakes(asyncio.Protocol):
    """Takes new connections into TLS. asyncio's own server can neither change its certificate nor bound them."""

    def __init__(self, accept: Callable[[], asyncio.Protocol], access: Access | None) -> None:
        self._accept, self._access = accept, access
        self._under_way: dict[asyncio.Task[None], socket.socket] = {}

    def protocol(self) -> asyncio.Protocol:
        return self if self._access and self._access.tls else self._accept()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        with suppress(OSError):
            connection = transport.get_extra_info("socket").dup()
            peer = (transport.get_extra_info("peername") or ["a client"])[0].removeprefix("::ffff:")
            task = asyncio.create_task(self._shake(connection, peer, self._access.tls if self._access else None))
            self._under_way[task] = connection
            task.add_done_callback(lambda task: self._under_way.pop(task, None))
        transport.close()
        self.keep_newest(HANDSHAKES)

    def keep_newest(self, count: int) -> None:
        for task in list(self._under_way)[: max(len(self._under_way) - count, 0)]:
            with suppress(OSError):
                self._under_way.pop(task).shutdown(socket.SHUT_RDWR)

    async def _shake(self, connection: socket.socket, peer: str, tls: ssl.SSLContext | None) -> None:
        try:
            await asyncio.get_running_loop().connect_accepted_socket(
                self._accept, connection, ssl=tls, ssl_handshake_timeout=_HANDSHAKE_TIMEOUT
            )
        except ssl.SSLError as error:
            log.warning("the TLS handshake with %s failed: %s", peer, _why_refused(error))
        except OSError as error:  # a TCP probe ends in this way, every few seconds
            log.debug("%s did not finish its TLS handshake: %s", peer, str(error) or "it closed the connection")


def _why_refused(error: ssl.SSLError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate does not pass against client_ca_file ({error.verify_message})"
    return _HANDSHAKE_PROBLEMS.get(error.reason, str(error))


async def _listen(protocol: Callable[[], asyncio.Protocol], listen: Address) -> asyncio.Server:
    """Bind the address. Every way of writing "all interfaces" gives IPv4 and IPv6, or IPv4 on a host without IPv6."""
    loop = asyncio.get_running_loop()
    if not _means_all_interfaces(listen.host):
        return await loop.create_server(protocol, listen.host, listen.port)
    if socket.has_dualstack_ipv6():
        try:
            both = socket.create_server(("::", listen.port), family=socket.AF_INET6, dualstack_ipv6=True)
            return await loop.create_server(protocol, sock=both)
        except OSError as error:
            if error.errno not in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):  # these mean that IPv6 is turned off
                raise
    return await loop.create_server(protocol, "0.0.0.0", listen.port)


def _means_all_interfaces(host: str) -> bool:
    try:
        return ip_address(host).is_unspecified
    except ValueError:
        return not host


@asynccontextmanager
async def serve(application: web.Application, listen: Address, access: Access | None = None) -> AsyncIterator[Address]:
    """Yields the address that is bound."""

    def open_connections() -> list[asyncio.Transport]:
        handlers = runner.server.connections if runner.server else []
        return [each.transport for each in handlers if each.transport is not None]

    if access is not None:
        application.middlewares.insert(0, access.guard)
        access._open_connections = open_connections
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.1, keepalive_timeout=120)
    await runner.setup()

    def accept() -> asyncio.Protocol:
        """The oldest connection makes room: abandoned ones must not use up the sockets that probes and sources need."""
        assert runner.server is not None
        transports = open_connections()
        for transport in transports[: max(len(transports) - CONNECTIONS + 1, 0)]:
            transport.abort()
        return runner.server()

    handshakes, following = _Handshakes(accept, access), asyncio.create_task(access.follow()) if access else None
    try:
        try:
            server = await _listen(handshakes.protocol, listen)
        except OSError as error:
            cause = "the port is already in use" if error.errno == errno.EADDRINUSE else error.strerror or error
            raise ListenError(f"cannot listen on {listen}: {cause}. Choose another address with --listen.") from None
        try:
            bound = Address(listen.host or "0.0.0.0", server.sockets[0].getsockname()[1], bool(access and access.tls))
            log.info("serving %s/ and /metrics", url_of(bound))
            yield bound
        finally:
            server.close()
    finally:
        if following is not None:
            following.cancel()
        handshakes.keep_newest(0)
        await runner.cleanup()


def url_of(bound: Address) -> str:
    return f"{'https' if bound.tls else 'http'}://{bound}"
