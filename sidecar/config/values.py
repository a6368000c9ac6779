"""Parsers for settings as people type them. Each raises ValueError saying what is wrong and what would be right."""

import ipaddress
import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import SplitResult, unquote, urlsplit, urlunsplit

from sidecar import limits
from sidecar.markets import is_pair, is_ticker
from sidecar.text import suggestion

_SECONDS = {"ms": 0.001, "s": 1.0, "m": 60.0, "h": 3600.0, "d": 86400.0}
_UNIT_WORDS = {
    **dict.fromkeys(("msec", "millisecond", "milliseconds"), "ms"),
    **dict.fromkeys(("sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), "m"),
    **dict.fromkeys(("hr", "hrs", "hour", "hours"), "h"),
    **dict.fromkeys(("day", "days"), "d"),
}
_AMOUNT = r"([0-9]{1,12}(?:\.[0-9]{1,9})?|\.[0-9]{1,9})"
_DURATION_PART = re.compile(_AMOUNT + r"\s*([a-z]+)\s*")
_BYTES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30}
_HOST = re.compile(r"[A-Za-z0-9_](?:[A-Za-z0-9_.-]{0,252})")
_QUOTES = "\"'\u2018\u2019\u201c\u201d"
_SHORTEST_SECRET = 4


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    tls: bool = False

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class IndexerUrl:
    url: str = field(repr=False)

    def __str__(self) -> str:
        """Providers put keys in the user, the path and the query, so only the host is ever shown."""
        parts = urlsplit(self.url)
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"

    def rest(self, resource: str) -> str:
        parts = urlsplit(self.url)
        path = f"{parts.path.removesuffix('/ws')}/{resource}"
        return urlunsplit((parts.scheme.replace("ws", "http"), parts.netloc, path, parts.query, ""))

    def secrets(self) -> list[str]:
        parts = urlsplit(self.url)
        found = [parts.password or parts.username or "", *(pair.rpartition("=")[2] for pair in parts.query.split("&"))]
        found += [segment for segment in parts.path.split("/") if len(segment) >= 16]
        return [form for secret in found if len(secret) > _SHORTEST_SECRET for form in {secret, unquote(secret)}]


def unquoted(text: str) -> str:
    """Without the padding and quotes that env files and word processors leave on a value."""
    text = text.strip()
    return text[1:-1].strip() if len(text) > 1 and text[0] in _QUOTES and text[-1] in _QUOTES else text


def duration(text: str) -> float:
    text = text.lower()
    if re.fullmatch(_AMOUNT, text):
        text += "s"
    parts = _DURATION_PART.findall(text) if len(text) < 100 and not _DURATION_PART.sub("", text) else []
    if not parts:
        raise ValueError("not a duration. Write it like 10s, 1m30s or 500ms.")
    seconds = 0.0
    for amount, word in parts:
        unit = _UNIT_WORDS.get(word, word)
        if unit not in _SECONDS:
            near = suggestion(amount + word, (amount + known for known in (*_SECONDS, *_UNIT_WORDS)))
            raise ValueError(f"not a duration: the units are ms, s, m, h and d.{near}")
        seconds += float(amount) * _SECONDS[unit]
    if not 0.01 <= seconds <= 365 * 86400:
        raise ValueError("out of range. A duration must be between 10ms and 365d.")
    return seconds


def size(text: str) -> int:
    match = re.fullmatch(_AMOUNT + r"\s*((?:[kmg]i?)?)b?", text.lower())
    if match is None:
        raise ValueError("not a size. Write it like 64MiB or 1GB.")
    value = int(float(match[1]) * _BYTES[match[2]])
    if value < limits.MIB:
        raise ValueError("too small. A size must be at least 1MiB.")
    return value


def count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text):
        raise ValueError("not a whole number from 0 to 999999999.")
    return int(text)


def positive(text: str) -> int:
    if not (re.fullmatch(r"[0-9]{1,8}", text) and 0 < int(text) <= 10_000_000):
        raise ValueError("not a whole number from 1 to 10000000.")
    return int(text)


def rate(text: str) -> float:
    if not re.fullmatch(_AMOUNT, text) or float(text) > 1000:
        raise ValueError("not a rate. Give a number between 0 and 1000, such as 20 or 0.5.")
    return float(text)


def boolean(text: str) -> bool:
    if text.lower() in ("true", "yes", "on", "1"):
        return True
    if text.lower() in ("false", "no", "off", "0"):
        return False
    raise ValueError("neither true nor false.")


def one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError(f"not one of {', '.join(choices)}.{suggestion(text, choices)}")
        return text.lower()

    return parse


def path(text: str) -> Path:
    if not text or "\0" in text:
        raise ValueError("not a path.")
    try:
        return Path(text).expanduser()
    except RuntimeError as error:
        raise ValueError("in a home directory that does not exist.") from error


def token(text: str) -> str:
    if not (text.isascii() and text.isprintable() and text):
        raise ValueError("not a token. A token is one line of printable ASCII characters.")
    return text


def header_name(text: str) -> str:
    if not re.fullmatch(r"[a-z0-9_.-]+", text.lower()) or text.lower().endswith("-bin"):
        raise ValueError("not a header name, such as authorization or x-api-key.")
    return text.lower()


def split_markets(text: str) -> list[str]:
    """For markets given as one string. Items of a YAML list are not split: some tickers have commas in them.

    Nor are those of a JSON list, which is how a flag or a variable names such a ticker.
    """
    with suppress(ValueError, RecursionError):
        if isinstance(items := json.loads(text), list) and all(type(item) in (str, int) for item in items):
            return list(map(str, items))
    return re.split(r"[,;\s]+", text.removeprefix("[").removesuffix("]"))


def markets(items: list[str]) -> tuple[str, ...]:
    """The markets named, each once. None at all means every market."""
    names = [name.upper() for name in map(unquoted, items) if name]
    if not names:
        raise ValueError("empty. Name tickers or pair ids, or write all to watch every market.")
    if "ALL" in names:
        if set(names) != {"ALL"}:
            raise ValueError("a list of both all and particular markets. Give one or the other.")
        return ()
    if len(names) > limits.MARKETS:
        raise ValueError(f"a list of more than {limits.MARKETS:,} markets. Name fewer, or write all.")
    for name in names:
        if not (len(name) < 10 if is_pair(name) else is_ticker(name) and re.search("[A-Z]", name)):
            raise ValueError("neither tickers, such as BTC-USD, nor CLOB pair ids, such as 0.")
    return tuple(dict.fromkeys(str(int(name)) if is_pair(name) else name for name in names))


def node_address(text: str) -> Address:
    scheme, _, rest = text.rpartition("://")
    tls = scheme.lower() in ("https", "grpcs")
    if scheme.lower() in ("ws", "wss"):
        raise ValueError(
            "a websocket URL, and this setting takes the node's gRPC address (port 9090). If it is the node's own "
            "websocket (port 9092), pass this as --node-websocket. If it is an Indexer's, pass this as --indexer."
        )
    if not tls and scheme.lower() not in ("", "http", "tcp", "grpc"):
        raise ValueError("not an address. Write host:port, or https://host:port for TLS.")
    if "@" in rest or "?" in rest or "/" in rest.rstrip("/"):
        raise ValueError("more than a host and a port. If the node needs a token, put that in --node-token-file.")
    host, port = _host_and_port(rest.rstrip("/"), 443 if tls else 9090)
    if port == 0:
        raise ValueError("on port 0, which cannot be connected to.")
    return Address(host or "localhost", port, tls)


def listen_address(text: str) -> Address:
    if is_pair(text):
        text = f"127.0.0.1:{text}"
    host, port = _host_and_port(text.removeprefix("http://").rstrip("/"), 9877)
    return Address(host, port)


def _host_and_port(text: str, default_port: int) -> tuple[str, int]:
    bracketed = re.fullmatch(r"\[([^\]]+)\](?::(.*))?", text)
    if bracketed or text.count(":") > 1:
        host, port = (bracketed[1], bracketed[2]) if bracketed else (text, None)
        if not bracketed and re.search(r"[^:]:[0-9]{4,5}$", text):
            raise ValueError("ambiguous. Put an IPv6 address in brackets: [::1]:9090.")
        try:
            ipaddress.IPv6Address(host)
        except ValueError:
            raise ValueError("not an address. Write host:port, or [::1]:9090 for IPv6.") from None
    else:
        host, colon, after = text.partition(":")
        port = after if colon else None
        if is_pair(host) or not (_HOST.fullmatch(host) or (colon and not host)):
            raise ValueError("not an address. Write host:port, such as localhost:9090.")
    if port is not None and not (is_pair(port) and len(port) < 6 and int(port) < 65536):
        raise ValueError("not on a port from 1 to 65535.")
    return host, default_port if port is None else int(port)


def indexer_url(text: str) -> IndexerUrl:
    parts = _websocket_url(text, "Write it like wss://host/v4/ws.")
    route = parts.path or "/v4"
    return IndexerUrl(urlunsplit(parts._replace(path=route + "/ws" * route.endswith("/v4"))))


def _indexer_rest_url(text: str) -> IndexerUrl:
    parts = _websocket_url(text, "Write it like https://host/v4.")
    route = parts.path.removesuffix("/ws") or "/v4"
    return IndexerUrl(urlunsplit(parts._replace(scheme=parts.scheme.replace("ws", "http"), path=route)))


def node_websocket_url(text: str) -> IndexerUrl:
    parts = _websocket_url(text if "://" in text else f"ws://{text}", "Write it like ws://host:9092/ws.")
    port = ":9092" if parts.scheme == "ws" and parts.port is None and not parts.path else ""
    return IndexerUrl(urlunsplit(parts._replace(netloc=parts.netloc + port, path=parts.path or "/ws")))


def _websocket_url(text: str, example: str) -> SplitResult:
    try:
        parts = urlsplit(text)
        host, _ = parts.hostname, parts.port
    except ValueError:
        raise ValueError(f"not a URL. {example}") from None
    scheme = {"http": "ws", "https": "wss"}.get(parts.scheme, parts.scheme)
    if scheme not in ("ws", "wss") or not host or not text.isprintable() or " " in text:
        raise ValueError(f"not a ws, wss, http or https URL. {example}")
    return parts._replace(scheme=scheme, path=parts.path.rstrip("/"), fragment="")
