"""The node's wire format in all four layouts, written so as to share no code with our parser."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

CHECK_TX, DELIVER_TX, PREPARE_CHECK_STATE = 0, 7, 102  # exec modes
SHORT_TERM, LONG_TERM = 0, 64  # order flags
_GOOD_TIL_CANCELLED, _IMMEDIATE_OR_CANCEL, _POST_ONLY = 0, 1, 2  # values of time_in_force
_SUCCESS, _UNDERCOLLATERALIZED, _POST_ONLY_WOULD_CROSS = 0, 1, 9  # a taker's status
_SMALL = [bytes([value]) for value in range(128)]


def varint(value: int) -> bytes:
    if value < 128:
        return _SMALL[value]
    out = bytearray()
    while value > 127:
        out.append(value & 127 | 128)
        value >>= 7
    out.append(value)
    return bytes(out)


def number(field: int, value: int) -> bytes:
    return varint(field << 3) + varint(value) if value else b""


def fixed32(field: int, value: int) -> bytes:
    return varint(field << 3 | 5) + value.to_bytes(4, "little") if value else b""


def nested(field: int, data: bytes) -> bytes:
    return varint(field << 3 | 2) + varint(len(data)) + data


def order_id(owner: str, subaccount: int, client_id: int, flags: int, pair: int) -> bytes:
    account = nested(1, nested(1, owner.encode()) + number(2, subaccount))
    return account + fixed32(2, client_id) + number(3, flags) + number(4, pair)


@dataclass(slots=True, eq=False)
class Order:
    id: bytes
    pair: int
    buy: bool
    subticks: int
    quantums: int
    good_til_block: int = 0
    good_til_time: int = 0
    filled: int = 0
    _time_in_force: int = _GOOD_TIL_CANCELLED
    _reduce_only: bool = False

    @property
    def remaining(self) -> int:
        return self.quantums - self.filled

    def encoded(self) -> bytes:
        terms = number(2, 1 if self.buy else 2) + number(3, self.quantums) + number(4, self.subticks)
        expiry = number(5, self.good_til_block) + fixed32(6, self.good_til_time)
        return nested(1, self.id) + terms + expiry + number(7, self._time_in_force) + number(8, self._reduce_only)

    def _shares_a_subaccount_with(self, other: "Order") -> bool:
        """The subaccount is the first field of an id, after its tag and its length."""
        return other.id.startswith(self.id[: 2 + self.id[1]])


def _taker(order: Order, status: int = _SUCCESS) -> bytes:
    """The update that begins an order's turn. It already tells what is left after matching."""
    return nested(1, order.encoded()) + nested(3, number(1, status) + number(2, order.remaining))


def _liquidation(order: Order) -> bytes:
    terms = number(2, order.pair) + number(3, order.buy) + number(4, order.quantums) + number(5, order.subticks)
    return nested(2, terms) + nested(3, number(2, order.remaining))


def place(order: Order) -> bytes:
    return nested(1, nested(1, order.encoded()) + number(2, 1))


def remove(id: bytes) -> bytes:
    return nested(2, nested(1, id))


def total_filled(id: bytes, total: int) -> bytes:
    return nested(3, nested(1, id) + number(2, total))


def replace(old_id: bytes, order: Order) -> bytes:
    return nested(4, nested(1, old_id) + nested(2, order.encoded()))


def fill(orders: Sequence[Order]) -> bytes:
    """Makers, then the taker, each with its total so far. With no orders it is a deleveraging."""
    if not orders:
        return nested(1, nested(3, number(2, 1)))
    match = nested(1, nested(1, nested(1, orders[-1].id)))
    totals = nested(3, b"".join(varint(order.filled) for order in orders))
    return match + b"".join(nested(2, order.encoded()) for order in orders) + totals


def price(oracle: int, value: int, exponent: int, snapshot: bool = False) -> bytes:
    zigzag = 2 * exponent if exponent >= 0 else -2 * exponent - 1
    return number(1, oracle) + nested(2, number(1, oracle) + number(2, zigzag) + number(3, value)) + number(3, snapshot)


class Update(NamedTuple):
    kind: str  # book, snapshot, fill, taker, subaccount or price
    topic: int  # the CLOB pair, or for a price the oracle market
    height: int
    mode: int
    parts: Sequence[bytes]  # order events, or the one payload of the other kinds


_D_FIELDS = {"fill": 4, "taker": 5, "subaccount": 6, "price": 7}


def messages(layout: str, updates: Sequence[Update]) -> list[bytes]:
    """One flush as a node of this layout sends it. A and B send each update by itself."""
    if layout == "D":
        encoded = [nested(1, number(1, each.height) + number(2, each.mode) + _in_d(each)) for each in updates]
        return [b"".join(encoded)] if encoded else []
    kinds = ("book", "snapshot") if layout == "A" else ("book", "snapshot", "fill")
    known = [update for update in updates if update.kind in kinds]
    if layout == "A":
        return [_old_book(each) + number(3, each.height) + number(4, each.mode) for each in known]
    if layout == "B":
        return [nested(1, _in_b(each)) + number(2, each.height) + number(3, each.mode) for each in known]
    encoded = [nested(1, _in_b(each) + number(3, each.height) + number(4, each.mode)) for each in known]
    return [b"".join(encoded)] if encoded else []


def _in_d(update: Update) -> bytes:
    if update.kind in _D_FIELDS:
        return nested(_D_FIELDS[update.kind], update.parts[0])
    return nested(3, number(1, update.kind == "snapshot") + b"".join(nested(2, event) for event in update.parts))


def _in_b(update: Update) -> bytes:
    return nested(2, update.parts[0]) if update.kind == "fill" else nested(1, _old_book(update))


def _old_book(update: Update) -> bytes:
    return b"".join(nested(1, event) for event in update.parts) + number(2, update.kind == "snapshot")
