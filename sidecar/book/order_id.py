"""Reading the parts of an order id, which everything else treats as opaque bytes."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from google.protobuf.message import DecodeError

from sidecar.limits import OverLimit, Undecodable
from sidecar.slim_protobuf import BYTES, FIXED32, UINT32, Field, many, marked, message, without_gaps
from sidecar.text import printable

_LONGEST = 512  # real ones take about 55 bytes
_CONDITIONAL, _LONG_TERM = 32, 64
_OrderId = message(
    subaccount=Field(1, message(owner=Field(1, BYTES), number=Field(2, UINT32))),
    client_id=Field(2, FIXED32),
    flags=Field(3, UINT32),
    pair=Field(4, UINT32),
)
_Pairs, _PAIR_ZERO = message(pairs=many(4, UINT32)), b"\x20\x00"


def _parse(key: bytes) -> Any:
    if len(key) > _LONGEST:
        raise OverLimit(f"an order id is longer than {_LONGEST} bytes")
    try:
        return _OrderId.FromString(key)
    except DecodeError as error:
        raise Undecodable("an order id is not valid protobuf") from error


@lru_cache(maxsize=1 << 13)
def _pair_in(tail: bytes) -> int:
    return int(_parse(tail).pair)


def pair_of(key: bytes) -> int:
    """Past the subaccount and the client id, only the flags and the pair are left: few enough values to cache."""
    if len(key) > 2 and key[0] == 0x0A and key[1] < 0x80:
        at = key[1] + 2
        return _pair_in(key[at + 5 :] if key[at : at + 1] == b"\x15" else key[at:])
    return int(_parse(key).pair)


def pairs_of(keys: list[bytes]) -> Iterable[int]:
    """The same for many at once."""
    if keys and max(map(len, keys)) <= _LONGEST:
        try:
            if pairs := without_gaps(_Pairs.FromString(marked(_PAIR_ZERO, keys)).pairs, len(keys)):
                return pairs
        except DecodeError:
            pass
    return map(pair_of, keys)


def is_stateful(key: bytes) -> bool:
    """Whether the chain holds the order in its state: it is long-term or conditional, and not short-term."""
    return bool(_flags(key))


def can_be_queried(key: bytes) -> bool:
    """The node's handler panics at a short-term id, so only the two kinds that it is known to take will do."""
    return _flags(key) in (_CONDITIONAL, _LONG_TERM)


def _flags(key: bytes) -> int:
    try:
        return int(_parse(key).flags)
    except Undecodable:
        return 0


def owner_of(key: bytes) -> bytes:
    return bytes(_parse(key).subaccount.owner)


def looks_right(key: bytes) -> bool:
    """Whether these bytes hold an owner's address, as they would not if read with the wrong layout."""
    owner = owner_of(key)
    return bool(owner) and all(0x20 <= byte < 0x7F for byte in owner)


def describe(key: bytes) -> str:
    """owner/subaccount number/client id/order flags/CLOB pair id"""
    try:
        parts = _parse(key)
    except Undecodable:
        return key[:_LONGEST].hex()
    owner = printable(parts.subaccount.owner.decode(errors="replace"), 100)
    return f"{owner}/{parts.subaccount.number}/{parts.client_id}/{parts.flags}/{parts.pair}"
