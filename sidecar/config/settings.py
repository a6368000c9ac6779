"""Every setting, declared once: its name, default and parser."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from sidecar.config import _proxy, values
from sidecar.config.values import Address, IndexerUrl
from sidecar.events import INDEXER, NODE, Rules

ENV_PREFIX = "BOOK_SIDECAR_"


class ConfigError(Exception):
    """Bad usage or configuration: exit 2."""


class Option(NamedTuple):
    parse: Callable[[Any], Any]
    default: str | None  # as a user would type it
    metavar: str
    help: str  # a few words; the full sentences that --help prints are in _help.py
    secret: bool = False  # its value is never echoed


def _setting(parse: Callable[[Any], Any], default: str | None, metavar: str, help: str, secret: bool = False) -> Any:
    option = Option(parse, default, metavar, help, secret)
    return field(
        default=None if default is None else read(option, default), metadata={"option": option}, repr=not secret
    )


def read(option: Option, value: str | list[str]) -> Any:
    if option.parse is values.markets:
        return values.markets(value if isinstance(value, list) else values.split_markets(value.strip()))
    if isinstance(value, list):
        raise ValueError("a list, and it takes one value.")
    return option.parse(values.unquoted(value))


# The demo's are shorter, so that a phantom shows within a round and each fault has its recording.
_DEMO_DEFAULTS = {"phantom_after": "15s", "flight_interval": "5s"}


@dataclass(frozen=True)
class Settings:
    node: Address | None = _setting(
        values.node_address, None, "HOST:PORT", "the node's gRPC address; localhost:9090 if no source is given", True
    )
    indexer: IndexerUrl | None = _setting(values.indexer_url, None, "URL", "the Indexer's websocket URL", True)
    markets: tuple[str, ...] = _setting(values.markets, "all", "LIST", "tickers or CLOB pair ids, comma-separated")
    listen: Address = _setting(values.listen_address, "127.0.0.1:9877", "HOST:PORT", "where to serve HTTP")

    stall_after: float = _setting(values.duration, "10s", "DURATION", "silence that counts as a stall")
    grace_blocks: int = _setting(values.count, "2", "N", "blocks a due removal may be late")
    stale_after: float = _setting(values.duration, "10s", "DURATION", "time a level may stay popped")
    resync_after: float = _setting(
        values.duration, "2m", "DURATION", "time a book may stay crossed before a fresh snapshot is asked for"
    )

    node_tls: bool = _setting(values.boolean, "false", "BOOL", "use TLS to the node; implied by https:// or a CA file")
    node_ca_file: Path | None = _setting(values.path, None, "FILE", "PEM certificates to trust for the node")
    node_token: str | None = _setting(values.token, None, "TOKEN", "a token for the node; ps can see flags", True)
    node_token_file: Path | None = _setting(values.path, None, "FILE", "a file that holds the node's token")
    node_token_header: str = _setting(values.header_name, "authorization", "NAME", "the header that carries the token")
    indexer_batched: bool = _setting(values.boolean, "true", "BOOL", "take Indexer updates in 250 ms batches")
    indexer_snapshot_timeout: float = _setting(
        values.duration, "25s", "DURATION", "time an Indexer subscription may go unanswered"
    )
    market_refresh: float = _setting(values.duration, "30s", "DURATION", "how often to look for listings")
    max_backoff: float = _setting(values.duration, "1m", "DURATION", "the longest wait before connecting again")

    data_dir: Path | None = _setting(values.path, None, "DIR", "where to keep incidents and flight recordings")
    flight_memory: int = _setting(values.size, "32MiB", "SIZE", "memory for the flight recorder's recent past")
    flight_disk: int = _setting(values.size, "256MiB", "SIZE", "disk for flight recordings")
    flight_interval: float = _setting(values.duration, "1m", "DURATION", "least time between flight recordings")

    log_format: str = _setting(values.one_of("text", "json"), "text", "FORMAT", "text or json")
    log_level: str = _setting(
        values.one_of("debug", "info", "warning", "error"), "info", "LEVEL", "debug, info, warning or error"
    )

    given: frozenset[str] = field(default=frozenset(), compare=False)  # the settings that the user set

    # New settings go last, so that the others keep their positions.
    lag_blocks: int = _setting(values.count, "20", "N", "blocks a connection may be behind its source")
    node_audit_rate: float = _setting(
        values.rate, "20", "N", "order queries a second; 2 with TLS or a token unless it is set; 0 turns them off"
    )
    indexer_audit_rate: float = _setting(values.rate, "0.5", "N", "REST books a second; 0 turns them off")
    phantom_after: float = _setting(
        values.duration, "60s", "DURATION", "time the Indexer may hold an unchanged level that the node lacks"
    )
    max_orders: int = _setting(values.positive, "500000", "N", "resting orders past which the stream is refused")
    node_websocket: IndexerUrl | None = _setting(
        values.node_websocket_url,
        None,
        "URL",
        "take the node's stream from its own websocket; queries go to --node",
        True,
    )
    web_config_file: Path | None = _setting(
        values.path, None, "FILE", "TLS and passwords, as Prometheus's exporters take them"
    )
    indexer_rest: IndexerUrl | None = _setting(
        values._indexer_rest_url, None, "URL", "the base URL of the Indexer's REST API", True
    )
    indexer_proxy: _proxy.Proxy | None = _setting(_proxy.parse, None, "URL", "an HTTP proxy for the Indexer", True)
    indexer_ca_file: Path | None = _setting(values.path, None, "FILE", "PEM certificates to trust for the Indexer")

    @property
    def sources(self) -> list[str]:
        return [name for name, address in ((NODE, self.node), (INDEXER, self.indexer)) if address]

    def describe_sources(self) -> str:
        node = f"the node at {self.node}{' over TLS' if self.node_tls else ''}" if self.node else None
        if self.node_websocket:
            node = f"{node}, streaming from {self.node_websocket}"
        indexer = f"the Indexer at {self.indexer}" if self.indexer else None
        if indexer and self.indexer_rest:
            indexer += f", with REST at {self.indexer_rest}"
        if indexer and self.indexer_proxy:
            indexer += f", through the proxy at {self.indexer_proxy}"
        return " and ".join(filter(None, (node, indexer)))

    @property
    def rules(self) -> Rules:
        return Rules(**{rule.name: getattr(self, rule.name) for rule in fields(Rules)})

    def rules_over(self, recorded: Rules) -> Rules:
        """A recording's own rules, except where the user set another. Its questions were asked when it was made."""
        names = {rule.name for rule in fields(Rules)} & self.given - {"node_audit_rate", "indexer_audit_rate"}
        return replace(recorded, **{name: getattr(self, name) for name in names})

    def secrets(self) -> list[str]:
        urls = (self.indexer, self.indexer_rest, self.indexer_proxy, self.node_websocket)
        found = [secret for url in urls if url for secret in url.secrets()]
        if self.node_token:
            found += [self.node_token, self.node_token.split()[-1]]
        return sorted(found, key=len, reverse=True)


OPTIONS: dict[str, Option] = {each.name: each.metadata["option"] for each in fields(Settings) if each.metadata}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
