"""The YAML file, however it was saved."""

import re
from pathlib import Path
from typing import NamedTuple

import yaml

from sidecar import limits
from sidecar.config.settings import OPTIONS, ConfigError
from sidecar.text import encoding_of, printable, suggestion

_NULL = "tag:yaml.org,2002:null"
# YAML would take [::1]:9090 for a list.
_BRACKETED_ADDRESS = re.compile(r"^((?:node|listen): +)(\[[0-9a-f.]*:[0-9a-f:.]*\](?::[0-9]+)?)(?!\S)", re.M | re.I)


class Given(NamedTuple):
    value: str | list[str]
    where: str  # for messages: the flag, variable, or file and line


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limits.CONFIG_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > limits.CONFIG_BYTES:
        raise ConfigError(f"{path} is larger than {limits.CONFIG_BYTES // limits.MIB} MiB. Is it the right file?")
    return data


def decode(data: bytes, name: str) -> str:
    """Bytes of a legacy code page become U+FFFD: harmless in a comment, and refused in a value."""
    text = data.decode(encoding_of(data), errors="replace")
    if "\0" in text:
        raise ConfigError(f"{name} is not a text file. Save it as UTF-8.")
    return text.rstrip("\x1a")


def parse(data: bytes, name: str) -> dict[str, Given]:
    """Values stay text, so YAML's guesses (010 is octal, 1:30 is 90, no is false) never apply."""
    text = decode(data, name).replace("\t", "  ").replace("\xa0", " ")
    text = _BRACKETED_ADDRESS.sub(r'\1"\2"', text)
    try:
        documents = [node for node in yaml.compose_all(text, yaml.SafeLoader) if node.tag != _NULL]
    except yaml.MarkedYAMLError as error:
        # Not str(error): it quotes the line, which may hold a token.
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise ConfigError(f"{name}, line {line}: not valid YAML: {printable(error.problem or '')}") from None
    except (yaml.YAMLError, RecursionError, ValueError, OverflowError):
        raise ConfigError(f"{name} is not valid YAML: it has control characters, or is nested too deeply.") from None
    if not documents:
        return {}
    if len(documents) > 1 or not isinstance(documents[0], yaml.MappingNode):
        raise ConfigError(f"{name} must be one block of 'key: value' lines, with a space after each colon.")

    found: dict[str, Given] = {}
    lines: dict[str, int] = {}
    for key_node, node in documents[0].value:
        line = key_node.start_mark.line + 1
        written = key_node.value if isinstance(key_node, yaml.ScalarNode) else "?"
        key = written.strip().lower().lstrip("-").replace("-", "_")
        where = f"{name}, line {line}"
        if key not in OPTIONS:
            raise ConfigError(f"{where}: unknown key {printable(written, 60)}.{suggestion(key[:60], OPTIONS)}")
        if key in lines:
            raise ConfigError(
                f"{where}: duplicate key {key}; it is already set on line {lines[key]}. Remove one of the two."
            )
        lines[key] = line
        value = _value(node, f"{where}: {key}")
        if value:
            found[key] = Given(value, f"{where}: {key}")
    return found


def _value(node: yaml.Node, where: str) -> str | list[str]:
    items = node.value if isinstance(node, yaml.SequenceNode) else [node]
    if not all(isinstance(item, yaml.ScalarNode) or not item.value for item in items):
        raise ConfigError(f"{where} takes a value, not a section. Settings are not nested: check the indentation.")
    texts = [item.value for item in items if item.tag != _NULL and item.value]
    if any("\ufffd" in text for text in texts):
        raise ConfigError(f"{where} has bytes that are not UTF-8. Save the file as UTF-8.")
    return texts if isinstance(node, yaml.SequenceNode) else "".join(texts)
