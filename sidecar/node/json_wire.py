"""The JSON of the node's own websocket, as the bytes that its gRPC stream would have carried.

protobuf's own ParseDict would take several times as long as all that the engine does with a message.
"""

import struct
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import msgspec
from google.protobuf.descriptor import Descriptor, FieldDescriptor
from v4_proto.dydxprotocol.clob.query_pb2 import StreamOrderbookUpdatesResponse

from sidecar import limits
from sidecar.limits import OverLimit, Undecodable
from sidecar.text import printable

LONGER = 6  # times, than the same message on gRPC
_COMMAS_PER_EVENT = 20
_VARINT, _DELIMITED, _FIXED32 = 0, 2, 5  # wire types
_SMALL = [bytes([value]) for value in range(128)]
_Type = FieldDescriptor


class _Field(NamedTuple):
    encode: Callable[[Any], bytes]  # with its tag
    has_presence: bool  # it is written even if it is zero


class _Book(msgspec.Struct):
    snapshot: bool = False
    updates: list[msgspec.Raw] = []


class _Response(msgspec.Struct):
    updates: list[dict[str, msgspec.Raw]]


def to_bytes(text: bytes | str, most_events: int = limits.EVENTS_PER_MESSAGE) -> bytes:
    """Raises Undecodable. A name that v4-proto does not know is left out, as gRPC's reader would skip its number."""
    try:
        response = msgspec.json.decode(text) if len(text) <= limits.MIB else _piece_by_piece(text, most_events)
        if "updates" not in response:
            raise ValueError("it has no updates")
        return _message(StreamOrderbookUpdatesResponse.DESCRIPTOR, response)
    except Undecodable:
        raise
    except (ValueError, TypeError, AttributeError, RecursionError, struct.error) as error:
        raise Undecodable(f"it is not the node's JSON: {printable(str(error), 200)}") from error


def _piece_by_piece(text: bytes | str, most_events: int) -> dict[str, Any]:
    """As Python objects, a snapshot would take some five times its size, so its events are decoded one at a time."""
    if (text.count(",") if isinstance(text, str) else text.count(b",")) > _COMMAS_PER_EVENT * most_events:
        raise OverLimit(f"a message has more than {most_events:,} order events")

    def part(name: str, raw: msgspec.Raw) -> object:
        if name != "orderbook_update":
            return _small(raw)
        book = msgspec.json.decode(raw, type=_Book)
        return {"snapshot": book.snapshot, "updates": map(_small, book.updates)}

    updates = msgspec.json.decode(text, type=_Response).updates
    return {"updates": ({name: part(name, raw) for name, raw in update.items()} for update in updates)}


def _small(raw: msgspec.Raw) -> Any:
    if len(raw) > LONGER * limits.EVENT_BYTES:
        raise OverLimit(f"a fill or an order event takes more than {LONGER * limits.EVENT_BYTES:,} bytes")
    return msgspec.json.decode(raw)


def _message(kind: Any, values: dict[str, Any]) -> bytes:
    fields, parts = _fields(kind), []
    for name, value in values.items():
        if value is not None and (field := fields.get(name)) and (value or field.has_presence):
            parts.append(field.encode(value))
    return b"".join(parts)


@cache
def _fields(kind: Descriptor) -> dict[str, _Field]:
    encoders = ((each, _encoder(each)) for each in kind.fields)
    return {each.name: _Field(encode, each.has_presence) for each, encode in encoders if encode is not None}


def _encoder(field: FieldDescriptor) -> Callable[[Any], bytes] | None:
    """None for a kind that only times and subaccounts have, which we do not read."""
    delimited = partial(_delimited, _varint(field.number << 3 | _DELIMITED))
    if field.message_type is not None:
        if (kind := field.message_type).full_name.startswith("google."):
            return None
        if _is_repeated(field):
            return lambda values: b"".join([delimited(_message(kind, value)) for value in values])
        return lambda value: delimited(_message(kind, value))
    if field.type == _Type.TYPE_STRING:
        return lambda value: delimited(value.encode())
    if field.type == _Type.TYPE_FIXED32:
        tag, pack = _varint(field.number << 3 | _FIXED32), struct.Struct("<I").pack
        return lambda value: tag + pack(int(value))
    if (number := _as_varint(field)) is None:
        return None
    if _is_repeated(field):
        return lambda values: delimited(b"".join([_varint(number(value)) for value in values]))
    tag, always = _varint(field.number << 3 | _VARINT), field.has_presence
    return lambda value: tag + _varint(whole) if (whole := number(value)) or always else b""


def _as_varint(field: FieldDescriptor) -> Callable[[Any], int] | None:
    if field.enum_type is not None:
        numbers = {value.name: value.number for value in field.enum_type.values}
        return lambda value: numbers.get(value, 0) if type(value) is str else _whole(value)
    if field.type == _Type.TYPE_SINT32:
        return lambda value: 2 * whole if (whole := _whole(value)) >= 0 else -2 * whole - 1
    return _whole if field.type in (_Type.TYPE_UINT32, _Type.TYPE_UINT64, _Type.TYPE_BOOL) else None


def _whole(value: Any) -> int:
    if type(value) is float:
        raise ValueError(f"{value} is not a whole number")
    return int(value)


def _is_repeated(field: Any) -> bool:
    return bool(field.is_repeated if hasattr(field, "is_repeated") else field.label == _Type.LABEL_REPEATED)


def _delimited(tag: bytes, data: bytes) -> bytes:
    return tag + _varint(len(data)) + data


def _varint(value: int) -> bytes:
    if 0 <= value < 128:
        return _SMALL[value]
    if not 0 <= value < 1 << 64:
        raise ValueError("a number is out of range")
    out = bytearray()
    while value > 127:
        out.append(value & 127 | 128)
        value >>= 7
    out.append(value)
    return bytes(out)
