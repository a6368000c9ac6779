"""What every websocket and HTTP call of ours must allow for."""

import aiohttp
from aiohttp.http import HttpProcessingError

Socket = aiohttp.ClientWebSocketResponse
# ValueError is for a URL or a header that is not one.
NETWORK_ERRORS = (aiohttp.ClientError, HttpProcessingError, aiohttp.EofStream, OSError, TimeoutError, ValueError)
_PINGS = 100


async def receive(socket: Socket) -> aiohttp.WSMessage:
    """The next message, or one that says how the socket ended. Never raises a network error.

    aiohttp answers a ping while it receives, and raises if the server has closed since. The close frame, with the code
    that says why, is still there to be read.
    """
    for _ in range(_PINGS):
        try:
            return await socket.receive()
        except NETWORK_ERRORS as error:
            failure = error
    return aiohttp.WSMessage(aiohttp.WSMsgType.ERROR, failure, None)
