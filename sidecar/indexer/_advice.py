"""What to do about each way in which the Indexer cannot be reached."""

import os

from sidecar.config.settings import Settings
from sidecar.indexer._tunnel import ProxyError
from sidecar.sockets import _tls_remedy

NOT_THE_NODE = "A node's own websocket (port 9092) is not an Indexer: give it as --node-websocket."
ASK_FOR_LESS = "Its limits apply to a whole IP address, so run fewer clients or markets from this one."
_PROXY_VARIABLES = ("HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy", "ALL_PROXY", "all_proxy")
_OTHER_REST = "If its REST API has an address or a port of its own, give that as --indexer-rest."


def for_connection(error: BaseException, flag: str, settings: Settings) -> str:
    """Give the remedy for a request that got no answer. `flag` is the one that holds the URL."""
    if isinstance(error, ProxyError):
        return _for_proxy(error.status, flag)
    if remedy := _tls_remedy(error, flag, "--indexer-ca-file", settings.indexer_ca_file):
        return remedy
    if settings.indexer_proxy:
        return f"Check {flag}, and that the proxy at {settings.indexer_proxy} can reach that address."
    advice = f"Check {flag}. If this host reaches the Indexer only through a proxy, give that as --indexer-proxy."
    if variable := next(filter(os.environ.get, _PROXY_VARIABLES), None):
        advice += f" The variable {variable} is set, but the sidecar ignores it."
    return advice


def for_websocket_status(status: int) -> str:
    """Give the remedy for a websocket handshake that was answered with this HTTP status."""
    if remedy := _for_status(status, "--indexer"):
        return remedy
    advice = "Check that --indexer ends in /v4/ws and has the websocket's port, which may differ from that of REST."
    if status in (400, 404):
        return f"{advice} {NOT_THE_NODE}"
    return f"{advice} A load balancer in front of the Indexer must pass websocket upgrades on."


def for_rest(error: BaseException, status: int | None, settings: Settings) -> str:
    """Give the remedy for a REST request that failed. `status` is that of the answer, if one came."""
    flag = "--indexer-rest" if settings.indexer_rest else "--indexer"
    if status is None:
        advice = for_connection(error, flag, settings)
        return advice if settings.indexer_rest else f"{advice} {_OTHER_REST}"
    if remedy := _for_status(status, flag):
        return remedy
    return "Check that --indexer-rest is the REST API's URL, ending in /v4." if settings.indexer_rest else _OTHER_REST


def _for_status(status: int, flag: str) -> str | None:
    """Give the remedy for a status that means the same on the websocket and on REST."""
    if status in (401, 403, 451):
        return f"It refuses this client. Check any key in {flag}, and that it does not block this address or country."
    if status == 429:
        return ASK_FOR_LESS
    if status >= 500:
        return (
            "The Indexer, or a load balancer in front of it, is down or overloaded. "
            "Your settings need no change: wait, or tell its operator."
        )
    return None


def _for_proxy(status: int | None, flag: str) -> str:
    if status is None:
        return "Check that --indexer-proxy has the host and port of an HTTP proxy that is running."
    if status in (401, 407):
        return "The proxy wants a valid login. Give it in --indexer-proxy, as http://user:password@host:port."
    if status >= 500:
        return f"The proxy could not reach the Indexer. Check {flag}, and then the proxy's log."
    return "Ask whoever runs the proxy to allow CONNECT to the Indexer's host and port."
