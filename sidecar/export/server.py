"""Listening for HTTP, with a bound on connections."""

import asyncio
import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from sidecar.config.values import Address
from sidecar.logs import log

CONNECTIONS = 256


class ListenError(Exception):
    """The address cannot be bound."""


@asynccontextmanager
async def serve(application: web.Application, listen: Address) -> AsyncIterator[Address]:
    """Yields the address that is bound."""
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.1, keepalive_timeout=120)
    await runner.setup()

    def accept() -> asyncio.Protocol:
        """The oldest connection makes room: abandoned ones must not use up the sockets that probes and sources need."""
        assert runner.server is not None
        transports = [each.transport for each in runner.server.connections if each.transport is not None]
        for transport in transports[: max(len(transports) - CONNECTIONS + 1, 0)]:
            transport.abort()
        return runner.server()

    try:
        try:
            server = await asyncio.get_running_loop().create_server(accept, listen.host or None, listen.port)
        except OSError as error:
            cause = "the port is already in use" if error.errno == errno.EADDRINUSE else error.strerror or error
            raise ListenError(f"cannot listen on {listen}: {cause}. Choose another address with --listen.") from None
        try:
            bound = Address(listen.host or "0.0.0.0", server.sockets[0].getsockname()[1])
            log.info("serving http://%s/ and /metrics", bound)
            yield bound
        finally:
            server.close()
    finally:
        await runner.cleanup()
