"""--web-config-file: the part of exporter-toolkit's format that we honour. Any other key is an error."""

import re
import ssl
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from sidecar.config import file
from sidecar.config.settings import ConfigError
from sidecar.text import printable, suggestion

_BCRYPT = re.compile(r"\$2[aby]\$(0[4-9]|1[0-9])\$[./A-Za-z0-9]{21}[.Oeu][./A-Za-z0-9]{31}")
_PEM_BLOCK = re.compile(rb"-----BEGIN [A-Z0-9 ]+-----[^-]+")
_FILES = ("cert_file", "key_file", "client_ca_file")
_OTHER_TOOLKIT_KEYS = (
    *("http_server_config", "rate_limit"),
    *("cert", "key", "client_ca", "client_allowed_sans"),
    *("max_version", "cipher_suites", "curve_preferences", "prefer_server_cipher_suites"),
)
_CLIENTS = {
    "NoClientCert": ssl.CERT_NONE,
    "VerifyClientCertIfGiven": ssl.CERT_OPTIONAL,
    "RequireAndVerifyClientCert": ssl.CERT_REQUIRED,
}
_VERSIONS = {"TLS12": ssl.TLSVersion.TLSv1_2, "TLS13": ssl.TLSVersion.TLSv1_3}


@dataclass(frozen=True)
class WebConfig:
    """Two are equal if they were read from the same bytes."""

    users: Mapping[str, str] = field(default_factory=dict, repr=False)  # bcrypt hashes, by name
    tls: ssl.SSLContext | None = field(default=None, compare=False)
    tls_source: tuple[object, ...] = field(default=(), repr=False)

    @property
    def protections(self) -> set[str]:
        needs_certificate = self.tls is not None and self.tls.verify_mode == ssl.CERT_REQUIRED
        has = {"TLS": self.tls is not None, "passwords": bool(self.users), "client certificates": needs_certificate}
        return {name for name, is_on in has.items() if is_on}


class _ServerTls(ssl.SSLContext):
    """Our side of TLS, which remembers the client CAs that it was given."""

    client_authorities: frozenset[bytes] = frozenset()


def _still_admits(current: ssl.SSLContext | None, earlier: ssl.SSLContext | None) -> bool:
    """Decide whether every client that got in under the `earlier` rules would get in now.

    Our own certificate is no part of those rules, so renewing it shuts nobody out. Nor does adding a client CA.
    """
    if not (isinstance(current, _ServerTls) and isinstance(earlier, _ServerTls)):
        return current is earlier
    return (
        current.verify_mode == earlier.verify_mode
        and current.minimum_version <= earlier.minimum_version
        and current.client_authorities >= earlier.client_authorities
    )


class _Loader(yaml.BaseLoader):
    """Every value stays text, and a repeated key cannot quietly undo the first."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        mapping = super().construct_mapping(node, deep)
        if len(mapping) < len(node.value):
            raise ValueError(f"the section at line {node.start_mark.line + 1} has a key twice. Remove one of the two.")
        return mapping


def load(path: Path, before: WebConfig | None = None) -> WebConfig:
    """Raises ConfigError. The TLS of `before` is kept if nothing that it was made from has changed."""
    text = file.decode(file.read_bytes(path), str(path))
    try:
        whole = _section(yaml.load(text, _Loader), "the file", ("tls_server_config", "basic_auth_users"))
        users = _section(whole.get("basic_auth_users"), "basic_auth_users")
        for name, hashed in users.items():
            if not (isinstance(hashed, str) and _BCRYPT.fullmatch(hashed)):
                raise ValueError(
                    f"basic_auth_users has no bcrypt hash for {printable(name, 40)}. "
                    "It takes the hash of a password, which you can make with: htpasswd -nB NAME"
                )
        tls = _section(
            whole.get("tls_server_config"), "tls_server_config", (*_FILES, "client_auth_type", "min_version")
        )
        if not all(isinstance(value, str) for value in tls.values()):
            raise ValueError("each key of tls_server_config takes one value, and not a list or a section.")
        paths = {key: path.parent / tls[key] for key in _FILES if tls.get(key)}
        source = (*tls.items(), *map(file.read_bytes, paths.values()))
        if before is not None and before.tls_source == source:
            return WebConfig(users, before.tls, source)
        return WebConfig(users, _context(tls, paths) if tls else None, source)
    except (yaml.YAMLError, RecursionError) as error:  # not its text, which quotes the line
        mark = getattr(error, "problem_mark", None)
        raise ConfigError(f"{path}{f', line {mark.line + 1}' if mark else ''}: not valid YAML") from None
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None


def _section(value: object, name: str, keys: Collection[str] | None = None) -> dict[str, Any]:
    if not value:
        return {}
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be a block of 'key: value' lines")
    for key in value if keys else ():
        if key not in (keys or ()):
            hint = f" The keys that {name} may have are {', '.join(keys or ())}."
            if key in _OTHER_TOOLKIT_KEYS:
                hint = f" exporter-toolkit has it, but the sidecar does not, so take it out.{hint}"
            else:
                hint = suggestion(key[:60], keys or ()) or hint
            raise ValueError(f"the key {printable(key, 60)} is not honoured.{hint}")
    return value


def _choice(tls: Mapping[str, str], key: str, choices: Mapping[str, Any]) -> Any:
    """The first is the default."""
    if (chosen := tls.get(key) or next(iter(choices))) not in choices:
        raise ValueError(f"{key}: {printable(chosen, 60)} is not honoured. It may be one of {', '.join(choices)}.")
    return choices[chosen]


def _context(tls: Mapping[str, str], paths: Mapping[str, Path]) -> ssl.SSLContext:
    if not {"cert_file", "key_file"} <= paths.keys():
        raise ValueError("tls_server_config needs both cert_file and key_file")
    context = _ServerTls(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = _choice(tls, "min_version", _VERSIONS)
    context.verify_mode = _choice(tls, "client_auth_type", _CLIENTS)
    if (context.verify_mode != ssl.CERT_NONE) != ("client_ca_file" in paths):
        raise ValueError(
            "to verify clients, set both client_ca_file and a client_auth_type of RequireAndVerifyClientCert or "
            "VerifyClientCertIfGiven. Neither key works without the other."
        )
    try:
        context.load_cert_chain(paths["cert_file"], paths["key_file"], password="")  # or it would ask the terminal
    except OSError:
        raise ValueError(
            "cert_file and key_file must be PEM files that belong together, and the key must have no passphrase."
        ) from None
    if "client_ca_file" in paths:
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # the file may hold an intermediate CA without its root
        try:
            context.load_verify_locations(paths["client_ca_file"])
        except OSError:
            raise ValueError("client_ca_file has no PEM certificate in it") from None
        context.client_authorities = frozenset(_PEM_BLOCK.findall(file.read_bytes(paths["client_ca_file"])))
    return context
