"""Serving the simulator's HTTP."""

from aiohttp import web


async def listen(app: web.Application, port: int, *, cancels_handlers: bool = False) -> tuple[web.AppRunner, int]:
    """Returns the port that is bound, which 0 leaves to the system."""
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.01, handler_cancellation=cancels_handlers)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    return runner, runner.addresses[0][1]
