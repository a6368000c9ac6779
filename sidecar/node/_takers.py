"""Reading taker updates. The node sends one for every order that reaches its matching engine."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from google.protobuf.message import DecodeError

from sidecar.book.order_id import pair_of
from sidecar.book.resting import BUY, SELL
from sidecar.limits import Undecodable
from sidecar.slim_protobuf import BYTES, FIXED32, UINT32, UINT64, Field, many, message

_SUCCESS, _POST_ONLY_WOULD_CROSS = 0, 9  # status codes
_GOOD_TIL_CANCELLED, _IMMEDIATE_OR_CANCEL, _POST_ONLY = 0, 1, 2  # values of time_in_force

_Order = message(
    key=Field(1, BYTES),
    side=Field(2, UINT32),
    subticks=Field(4, UINT64),
    block=Field(5, UINT32),
    time=Field(6, FIXED32),
    time_in_force=Field(7, UINT32),
)
_Update = message(order=Field(1, _Order), status=Field(3, message(code=Field(1, UINT32), remaining=Field(2, UINT64))))
# Updates joined end to end parse as one, in which this field is a column of all their values.
_Ids = message(order=Field(1, message(keys=many(1, BYTES))))
_ENCODED_REFUSAL = bytes([0x08, _POST_ONLY_WOULD_CROSS])  # A status code's tag, and then that code.
_STATUS_BYTES = 32  # It has a code and two 64-bit numbers.


@dataclass(slots=True)
class Taker:
    """An order, and what the matching engine made of it."""

    key: bytes
    pair: int
    rank: int  # its limit price, as a level's rank: negative for a bid
    good_til_block: int
    good_til_time: int
    time_in_force: int
    status: int
    remaining: int

    @property
    def was_accepted(self) -> bool:
        return self.status == _SUCCESS

    @property
    def should_rest(self) -> bool:
        return self.took_all_within_its_limit and self.time_in_force != _IMMEDIATE_OR_CANCEL

    @property
    def took_all_within_its_limit(self) -> bool:
        """A fill-or-kill order that has size left is not among these, because its matches are undone."""
        keeps_its_matches = self.time_in_force in (_GOOD_TIL_CANCELLED, _IMMEDIATE_OR_CANCEL, _POST_ONLY)
        return self.was_accepted and self.remaining > 0 and keeps_its_matches


def read_taker(update: bytes) -> Taker | None:
    """Returns None for a liquidation, and for an update that cannot be read. Neither proves anything."""
    try:
        parsed = _Update.FromString(update)
        order, status = parsed.order, parsed.status
        if not order.key or order.side not in (BUY, SELL) or not order.subticks:
            return None
        rank = -order.subticks if order.side == BUY else order.subticks
        terms = rank, order.block, order.time, order.time_in_force
        return Taker(order.key, pair_of(order.key), *terms, status.code, status.remaining)
    except (DecodeError, Undecodable):
        return None


def order_ids(updates: Sequence[bytes]) -> list[bytes]:
    """Returns the id in each update, or an empty one where `read_taker` finds none."""
    with suppress(DecodeError):
        keys: list[bytes] = _Ids.FromString(b"".join(updates)).order.keys[:]
        if len(keys) == len(updates):
            return keys
    return [taker.key if taker else b"" for taker in map(read_taker, updates)]


def refused_as_post_only(updates: Sequence[bytes]) -> list[Taker]:
    """Returns the post-only orders that were refused for crossing.

    The status ends an update, and searching those few bytes is much quicker than parsing it.
    """
    candidates = [read_taker(update) for update in updates if update.find(_ENCODED_REFUSAL, -_STATUS_BYTES) >= 0]
    return [taker for taker in candidates if taker and taker.status == _POST_ONLY_WOULD_CROSS]
