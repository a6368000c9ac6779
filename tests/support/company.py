"""The parts of a company's network, on loopback: a private CA, a TLS front, and a forward proxy (Tinyproxy)."""

import asyncio
import ssl
from contextlib import asynccontextmanager, suppress

import trustme
from aiohttp import web

from sidecar.sim.loopback import listen
from tests.support.process import free_port, running

AUTHORITY = trustme.CA()


@asynccontextmanager
async def tls_front(target_port, certificate=None, alpn=None):
    """Ends TLS and passes the bytes on to `target_port`. Yields its own port."""
    context, relays = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), set()
    (certificate or AUTHORITY.issue_cert("127.0.0.1")).configure_cert(context)
    if alpn:
        context.set_alpn_protocols([alpn])

    async def pump(reader, writer):
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                writer.write(data)
        writer.close()

    async def relay(client_reader, client_writer):
        relays.add(asyncio.current_task())
        with suppress(asyncio.CancelledError):
            reader, writer = await asyncio.open_connection("127.0.0.1", target_port)
            await asyncio.gather(pump(client_reader, writer), pump(reader, client_writer))

    async with await asyncio.start_server(relay, "127.0.0.1", 0, ssl=context) as server:
        try:
            yield server.sockets[0].getsockname()[1]
        finally:
            for each in relays:
                each.cancel()


@asynccontextmanager
async def tinyproxy(program, directory, *directives):
    """Yields the running program, with its `address`. Its output has a line for each request."""
    port = free_port()
    lines = [f"Port {port}", "Listen 127.0.0.1", "Timeout 60", "MaxClients 50", "LogLevel Info", *directives]
    (directory / "tinyproxy.conf").write_text("\n".join(lines) + "\n")
    async with running(directory, program, "-d", "-c", directory / "tinyproxy.conf") as proxy:
        await proxy.says("Accepting connections")
        proxy.address = f"127.0.0.1:{port}"
        yield proxy


@asynccontextmanager
async def answering(status):
    """An HTTP server that gives every request this status. Yields its port."""

    async def answer(request):
        return web.Response(status=status)

    app = web.Application()
    app.router.add_get("/{path:.*}", answer)
    runner, port = await listen(app, 0)
    try:
        yield port
    finally:
        await runner.cleanup()
