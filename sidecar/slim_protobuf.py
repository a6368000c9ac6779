"""Slim protobuf descriptors, built at import.

Parsing is cheap; making a Python object for each nested message is not. These descriptors declare
only the fields we read, take an order id as the bytes it is encoded in, and use protobuf's rule that
a singular message field seen many times is merged, with its repeated fields concatenated.
"""

from collections.abc import Iterable, Sequence
from itertools import compress, count
from operator import not_
from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

_Proto = descriptor_pb2.FieldDescriptorProto
BYTES, FIXED32, UINT32, UINT64 = _Proto.TYPE_BYTES, _Proto.TYPE_FIXED32, _Proto.TYPE_UINT32, _Proto.TYPE_UINT64
SINT32 = _Proto.TYPE_SINT32

_pool = descriptor_pool.DescriptorPool()
_serial = count()


class Field(NamedTuple):
    number: int
    kind: Any  # a scalar type above, or a class that message() returned
    repeated: bool = False


def many(number: int, kind: Any) -> Field:
    return Field(number, kind, repeated=True)


def message(**fields: Field) -> Any:
    """A message class with these fields."""
    name = f"Slim{next(_serial)}"
    file = descriptor_pb2.FileDescriptorProto(name=f"{name}.proto", syntax="proto3")
    declared = file.message_type.add(name=name)
    for field_name, field in fields.items():
        label = _Proto.LABEL_REPEATED if field.repeated else _Proto.LABEL_OPTIONAL
        added = declared.field.add(name=field_name, number=field.number, label=label)
        if hasattr(field.kind, "DESCRIPTOR"):
            added.type, added.type_name = _Proto.TYPE_MESSAGE, "." + field.kind.DESCRIPTOR.full_name
            if field.kind.DESCRIPTOR.file.name not in file.dependency:
                file.dependency.append(field.kind.DESCRIPTOR.file.name)
        else:
            added.type = field.kind
    _pool.Add(file)
    return message_factory.GetMessageClass(_pool.FindMessageTypeByName(name))


def marked(zero: bytes, messages: Iterable[bytes]) -> bytes:
    """Messages joined for parsing as columns, with a `zero` that spells out its fields before and after each."""
    return zero.join([b"", *messages, b""])


def without_gaps(column: Sequence[int], rows: int) -> list[int] | None:
    """One value for each message, from a column of marked ones. Protobuf leaves a zero out, which the marks show."""
    values = column[:]
    if not any(values):
        return [0] * rows
    # Whatever stands just before each mark.
    return list(compress(values, map(not_, values[1:]))) if values.count(0) == rows + 1 else None
