"""What people point the sidecar at that is neither a node's gRPC port nor an Indexer."""

import asyncio
from contextlib import asynccontextmanager, suppress

from aiohttp import web

_HEADERS, _RESET, _SETTINGS = 1, 3, 4


def _frame(kind, flags, stream, payload=b""):
    return len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload


@asynccontextmanager
async def http2_proxy(status, grpc_status=None):
    """Answers every call with this HTTP status, or with None resets it. Yields its address."""

    async def serve(reader, writer):
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            await reader.readexactly(24)
            writer.write(_frame(_SETTINGS, 0, 0))
            while head := await reader.readexactly(9):
                await reader.readexactly(int.from_bytes(head[:3]))
                stream = int.from_bytes(head[5:])
                if head[3] == _SETTINGS and not head[4]:
                    writer.write(_frame(_SETTINGS, 1, 0))
                elif head[3] == _HEADERS and status:
                    headers = b"\x08\x03%d" % status
                    if grpc_status:
                        headers += b"\x0f\x10\x10application/grpc\x00\x0bgrpc-status\x01%d" % grpc_status.value[0]
                    writer.write(_frame(_HEADERS, 5, stream, headers))
                elif head[3] == _HEADERS:
                    writer.write(_frame(_RESET, 0, stream, (2).to_bytes(4)))
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield f"127.0.0.1:{server.sockets[0].getsockname()[1]}"


@asynccontextmanager
async def node_websocket():
    """The node's own stream as JSON, at /ws. Yields its address."""

    async def serve(request):
        socket = web.WebSocketResponse(timeout=0.1)
        await socket.prepare(request)
        if "clobPairIds" in request.query:
            await socket.send_json({"updates": [{"block_height": 5}]})
            async for _ in socket:
                pass
        await socket.close(code=1011, message=b"invalid streaming request")
        return socket

    app = web.Application()
    app.router.add_get("/ws", serve)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    try:
        yield f"127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()
