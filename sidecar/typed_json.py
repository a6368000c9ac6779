"""Dataclasses to and from JSON. Stored files are outside input too, so what is read is checked.

msgspec checks the types. This module adds what msgspec lacks: numbers must be in range, and text must be printable.
"""

import base64
import json
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar, get_type_hints

import msgspec

T = TypeVar("T")
_LARGEST_FLOAT = 1e15
_LONGEST_INT_BITS = 256
_UNTYPED = (Any, dict[str, Any])  # whoever uses such a field reads it again, with a type


def dumps(value: object) -> bytes:
    try:
        return msgspec.json.encode(value)
    except (UnicodeEncodeError, OverflowError):  # half a character can come from upstream, and a price be very long
        return json.dumps(value, default=_plain, separators=(",", ":")).encode()


def loads(kind: type[T], data: bytes) -> T:
    """Decode JSON as a `kind`, or raise ValueError. Unknown keys are ignored, so a later version may add some.

    The standard library parses it, because msgspec refuses the half characters that `dumps` may have written.
    """
    try:
        return read(kind, json.loads(data))
    except RecursionError as error:
        raise ValueError(f"not a {kind.__name__}: {error}") from error


def read(kind: type[T], parsed: Any) -> T:
    """Do the same as `loads` for JSON that has been parsed already, or for a value that was never encoded."""
    try:
        value = msgspec.convert(parsed, kind, str_keys=True)
        if kind not in _UNTYPED:
            _check_values(value)
    except (RecursionError, OverflowError) as error:
        raise ValueError(f"not a {kind.__name__}: {error}") from error
    return value


def _plain(value: Any) -> Any:
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return {each.name: getattr(value, each.name) for each in fields(value)}


def _check_values(value: Any) -> None:
    """Raise ValueError if a number anywhere in `value` is out of range, or if a text cannot be printed."""
    kind: type = type(value)
    if kind is int or kind is float:
        if not (value.bit_length() <= _LONGEST_INT_BITS if kind is int else abs(value) < _LARGEST_FLOAT):
            raise ValueError("a number is out of range")
    elif kind is str:
        value.encode()  # JSON can spell half a character, and that fails here
    elif kind is list or kind is tuple or kind is dict:
        for item in value.values() if kind is dict else value:
            _check_values(item)
    else:
        for name in _typed_fields(kind):
            _check_values(getattr(value, name))


@cache
def _typed_fields(kind: type) -> list[str]:
    """Return the names of a dataclass's fields that have a type of their own. Other classes have none."""
    if not is_dataclass(kind):
        return []
    hints = get_type_hints(kind)
    return [each.name for each in fields(kind) if hints[each.name] not in _UNTYPED]
