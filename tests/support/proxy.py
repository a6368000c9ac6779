"""A TCP proxy on loopback that can go black, be slow, or cut a connection after so many bytes."""

import asyncio
from contextlib import suppress


class Proxy:
    def __init__(self):
        self.black = False  # it has ever gone black
        self.cut_after = None
        self.bytes_a_second = None  # of each connection, towards the client
        self.opened = 0
        self._black_up_to = 0
        self._live = set()
        self._tasks = set()

    @property
    def black_now(self):
        return any(number <= self._black_up_to for number in self._live)

    @property
    def client_connections(self):
        return len(self._live)

    def go_black(self):
        """Connections that are open now swallow everything from now on. New ones work."""
        self.black, self._black_up_to = True, self.opened

    async def start(self, target_port):
        self._target_port = target_port
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        return self._server.sockets[0].getsockname()[1]

    async def stop(self):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _serve(self, client_reader, client_writer):
        self.opened += 1
        number = self.opened
        self._live.add(number)
        self._tasks.add(asyncio.current_task())
        reader, writer = await asyncio.open_connection("127.0.0.1", self._target_port)
        pumps = [
            asyncio.create_task(self._pump(number, client_reader, writer, counted=False)),
            asyncio.create_task(self._pump(number, reader, client_writer, counted=True)),
        ]
        try:
            with suppress(asyncio.CancelledError):
                await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._live.discard(number)
            for pump in pumps:
                pump.cancel()
            writer.transport.abort()
            client_writer.transport.abort()

    async def _pump(self, number, reader, writer, counted):
        passed = 0
        with suppress(ConnectionError):
            while data := await reader.read(1 << 14):
                passed += len(data)
                if counted and self.cut_after is not None and passed > self.cut_after:
                    self.cut_after = None
                    return
                if number > self._black_up_to:
                    writer.write(data)
                if counted and self.bytes_a_second:
                    await asyncio.sleep(len(data) / self.bytes_a_second)
        if counted and number <= self._black_up_to:
            await asyncio.Event().wait()  # not even the server's close gets through
