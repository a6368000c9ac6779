"""Dataclasses to and from JSON, checking types on the way in: stored files are outside input too."""

import base64
import json
import math
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import msgspec

T = TypeVar("T")
_LARGEST_FLOAT = 1e15


def dumps(value: object) -> bytes:
    try:
        return msgspec.json.encode(value)
    except (UnicodeEncodeError, OverflowError):  # half a character can come from upstream, and a price be very long
        return json.dumps(value, default=_plain, separators=(",", ":")).encode()


def loads(kind: type[T], data: bytes) -> T:
    """Raises ValueError. Keys that `kind` lacks are ignored, so a later version may add some."""
    try:
        return read(kind, json.loads(data))
    except RecursionError as error:
        raise ValueError(f"not a {kind.__name__}: {error}") from error


def read(kind: type[T], parsed: Any) -> T:
    """The same from JSON that has been parsed, or from a value that was never encoded."""
    hint: Any = kind
    try:
        value: T = _reader(hint)(parsed)
    except (TypeError, RecursionError, OverflowError) as error:
        raise ValueError(f"not a {kind.__name__}: {error}") from error
    return value


def _plain(value: Any) -> Any:
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return {each.name: getattr(value, each.name) for each in fields(value)}


def _expect(value: Any, *kinds: type) -> Any:
    if type(value) not in kinds:
        raise ValueError(f"expected {kinds[0].__name__}, found {type(value).__name__}")
    return value


def _float(value: Any) -> float:
    number = float(_expect(value, float, int))
    if not (math.isfinite(number) and abs(number) < _LARGEST_FLOAT):
        raise ValueError("a number is out of range")
    return number


def _int(value: Any) -> int:
    if _expect(value, int).bit_length() > 256:
        raise ValueError("a number is out of range")
    return int(value)


def _str(value: Any) -> str:
    return str(_expect(value, str)).encode().decode()  # JSON can spell half a character, which nothing can print


@cache
def _reader(kind: Any) -> Callable[[Any], Any]:
    origin, parts = get_origin(kind), [_reader(part) for part in get_args(kind) if part is not NoneType]
    if kind is Any:
        return lambda value: value
    if origin is UnionType:
        return lambda value: None if value is None else parts[0](value)
    if origin is list:
        return lambda value: [parts[0](item) for item in _expect(value, list)]
    if origin is tuple:
        return lambda value: tuple(read(item) for read, item in zip(parts, _expect(value, list), strict=True))
    if origin is dict:
        key = get_args(kind)[0]  # JSON keys are always text
        return lambda value: {key(name): parts[1](item) for name, item in _expect(value, dict).items()}
    if isinstance(kind, type) and is_dataclass(kind):
        readers = {name: _reader(hint) for name, hint in get_type_hints(kind).items()}
        return lambda value: (
            value
            if type(value) is kind
            else kind(**{name: readers[name](item) for name, item in _expect(value, dict).items() if name in readers})
        )
    if kind is bytes:
        return lambda value: base64.b64decode(_expect(value, str), validate=True)
    scalars: dict[type, Callable[[Any], Any]] = {int: _int, float: _float, str: _str}
    return scalars.get(kind, lambda value: _expect(value, kind))
