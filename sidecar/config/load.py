"""A flag beats an environment variable, which beats the YAML file."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from sidecar.config import _authorities, file, values, web
from sidecar.config.file import Given
from sidecar.config.settings import ENV_PREFIX, OPTIONS, ConfigError, Settings, flag, read
from sidecar.text import printable, suggestion

_REMOTE_AUDIT_RATE = 2.0  # TLS or a token suggests a provider, who counts or charges for each query
_CONFIG_VARIABLE = ENV_PREFIX + "CONFIG"
_VARIABLES = {ENV_PREFIX + name.upper(): name for name in OPTIONS}
# A Service whose name starts with book-sidecar sets these in every pod, and a bare _PORT to a tcp:// address.
_FROM_KUBERNETES = re.compile(r"_SERVICE_(HOST|PORT)(_|$)|_PORT_[0-9]+_(TCP|UDP|SCTP)")
_NEVER_SHOWN = ("node_token", "indexer_proxy")  # user:password without its host would pass for an address
_PORT_HINTS = {"PORT": "LISTEN", "NODE_PORT": "NODE", "LISTEN_PORT": "LISTEN", "INDEXER_PORT": "INDEXER"}


def load(flags: Mapping[str, str | None], environment: Mapping[str, str]) -> Settings:
    given: dict[str, Given] = {}
    if config := flags.get("config") or environment.get(_CONFIG_VARIABLE):
        path = _parsed("data_dir", Given(config, "--config"))
        given |= file.parse(file.read_bytes(path), str(path))
    from_environment = {
        name: Given(environment[variable], variable)
        for variable, name in _VARIABLES.items()
        if environment.get(variable, "").strip()
    }
    from_flags = {name: Given(value, flag(name)) for name in OPTIONS if (value := flags.get(name)) is not None}
    for layer in (from_environment, from_flags):
        if "node_token" in layer:
            given.pop("node_token_file", None)
        given |= layer
    return _completed(from_given(given))


def from_given(given: Mapping[str, Given]) -> Settings:
    return Settings(**{name: _parsed(name, each) for name, each in given.items()}, given=frozenset(given))


def unknown_variables(environment: Mapping[str, str]) -> list[str]:
    """Warnings, not errors: we do not own the environment."""
    return [
        f"unknown variable {printable(variable, 80)} is ignored.{_instead(variable.removeprefix(ENV_PREFIX))}"
        for variable, value in environment.items()
        if variable.startswith(ENV_PREFIX)
        and variable not in (*_VARIABLES, _CONFIG_VARIABLE)
        and not _FROM_KUBERNETES.search(variable)
        and not (variable.endswith("_PORT") and value.startswith("tcp://"))
    ]


def _idle_settings(settings: Settings) -> list[str]:
    """Warn of each setting that has no effect, because it is about an Indexer and none is watched."""
    about_indexer = ("indexer_rest", "indexer_proxy", "indexer_ca_file")
    idle = [name for name in about_indexer if getattr(settings, name) and not settings.indexer]
    return [f"{flag(name)} has no effect, because --indexer is not set." for name in idle]


def _instead(name: str) -> str:
    if name in _PORT_HINTS:
        return f" The port is part of {ENV_PREFIX}{_PORT_HINTS[name]}."
    return suggestion(name, map(str.upper, OPTIONS)).replace("mean ", f"mean {ENV_PREFIX}")


def _parsed(name: str, given: Given) -> Any:
    option = OPTIONS[name]
    try:
        return read(option, given.value)
    except ValueError as error:
        text = given.value if isinstance(given.value, str) else ", ".join(given.value)
        raise ConfigError(f"{given.where}: {shown_value(name, text)} is {error}") from None


def shown_value(name: str, text: str) -> str:
    """For a message. An address is safe to echo unless it has room for a key."""
    secret = name in OPTIONS and OPTIONS[name].secret
    safe = not secret or (name not in _NEVER_SHOWN and re.fullmatch(r"(\w+://)?[\w.:\[\]-]*(/|(/v4)?/ws)?", text))
    return f"'{printable(text, 80)}'" if safe else "the value"


def read_token(path: Path) -> str:
    token: str = _parsed("node_token", Given(file.decode(file.read_bytes(path), str(path)), str(path)))
    return token


def _completed(settings: Settings) -> Settings:
    if settings.node_websocket and not settings.node:  # queries must go to the node whose stream it is
        host = urlsplit(settings.node_websocket.url).hostname or ""
        settings = replace(settings, node=values.Address("localhost" if host == "127.0.0.1" else host, 9090))
    if not settings.sources:
        settings = replace(settings, node=values.node_address("localhost:9090"))
    for name in ("node_ca_file", "indexer_ca_file"):
        if ca_file := getattr(settings, name):
            try:
                _authorities.for_aiohttp(ca_file)
            except ConfigError as error:
                raise ConfigError(f"{name}: {error}") from None
    if settings.web_config_file:
        web.load(settings.web_config_file)
    if settings.node_ca_file or (settings.node and settings.node.tls):
        settings = replace(settings, node_tls=True)
    if settings.node_token_file:
        settings = replace(settings, node_token=read_token(settings.node_token_file))
    if (settings.node_tls or settings.node_token) and "node_audit_rate" not in settings.given:
        settings = replace(settings, node_audit_rate=_REMOTE_AUDIT_RATE)
    return settings
