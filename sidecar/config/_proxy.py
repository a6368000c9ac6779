"""The value of --indexer-proxy."""

from base64 import b64encode
from dataclasses import dataclass, field
from urllib.parse import unquote, unquote_to_bytes

from sidecar.config.values import _SHORTEST_SECRET, Address, _host_and_port

_EXAMPLE = "Write it like http://proxy.example:3128, or like http://user:password@proxy.example:3128."


@dataclass(frozen=True)
class Proxy:
    """An HTTP proxy. Its text form has no user or password in it."""

    address: Address
    login: str = field(default="", repr=False)  # "user:password" as it was written, which may be percent-encoded

    def __str__(self) -> str:
        return str(self.address)

    @property
    def basic_credentials(self) -> str:
        """The login as the header Proxy-Authorization carries it."""
        user, _, password = self.login.partition(":")
        return b64encode(unquote_to_bytes(f"{user}:{password}")).decode()

    def secrets(self) -> list[str]:
        """Every form in which the password could be quoted. A user with no password is a token, and is secret too."""
        user, _, password = self.login.partition(":")
        secret = password or user
        forms = {secret, unquote(secret), self.basic_credentials} if secret else set()
        return [form for form in forms if len(form) > _SHORTEST_SECRET]


def parse(text: str) -> Proxy:
    """Read a proxy's URL. A password may hold characters such as @, / and #, whether or not they are encoded."""
    scheme, separator, rest = text.partition("://")
    if separator and scheme.lower() != "http":
        raise ValueError(f"not an http:// URL. SOCKS proxies, and TLS to the proxy, are not supported. {_EXAMPLE}")
    login, _, place = (rest if separator else text).rpartition("@")
    try:
        host, port = _host_and_port(place.rstrip("/"), 80)
    except ValueError:
        host, port = "", 0
    if not (host and port and login.isprintable()):
        raise ValueError(f"not the URL of a proxy. {_EXAMPLE}")
    return Proxy(Address(host, port), login)
