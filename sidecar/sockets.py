"""What every websocket and HTTP call of ours must allow for."""

import re
from pathlib import Path

import aiohttp
from aiohttp.http import HttpProcessingError

from sidecar.config import _authorities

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


def _tls_remedy(error: BaseException, url_flag: str, ca_flag: str, ca_file: Path | None) -> str | None:
    """Say what to do about a TLS handshake that failed, or return None if `error` is of another kind."""
    if re.search("WRONG_VERSION_NUMBER|RECORD_LAYER_FAILURE", str(error)):
        return f"That port does not speak TLS. Begin {url_flag} with ws:// or http://, or give the TLS port."
    return _authorities.remedy(str(error), url_flag, ca_flag, ca_file)
