"""From encoded OffChainUpdateV1 events and fills, the same in every layout, to book changes.

`decode_event` is the plain way to do that, and says what the result must be. It makes several Python objects for each
event, which costs more than all else that is done with it. So `_by_columns` gets the same result from one parse of a
whole run of events, and leaves to `decode_event` any run that is not of the usual kinds.
"""

from collections.abc import Iterable, Iterator, Sequence, Set
from itertools import chain, compress, count, repeat
from operator import itemgetter, sub
from typing import Any

from sidecar import limits
from sidecar.book.order_id import pair_of, pairs_of
from sidecar.book.resting import BUY, SELL, Change, Place
from sidecar.limits import OverLimit, Undecodable
from sidecar.slim_protobuf import BYTES, FIXED32, UINT32, UINT64, Field, many, marked, message, without_gaps

Row = tuple[bytes, int, int, int, int, int, int]  # key, side, quantums, subticks, good til block and time, total

_PLACE, _REMOVE, _UPDATE = 0x0A, 0x12, 0x1A  # an event's first byte: the tag of its one field
_IS_PLACE, _IS_UPDATE = (bytes(tag == wanted for tag in range(256)) for wanted in (_PLACE, _UPDATE))
_AN_UPDATE, _KEY_WRAPPING = bytes([_UPDATE]), 4
_first_byte = itemgetter(0)
_SIDES = frozenset((BUY, SELL))

_ORDER_FIELDS = {
    "key": Field(1, BYTES),
    "side": Field(2, UINT32),
    "quantums": Field(3, UINT64),
    "subticks": Field(4, UINT64),
    "block": Field(5, UINT32),
    "time": Field(6, FIXED32),
}
_Order = message(**_ORDER_FIELDS)
_Id = message(key=Field(1, BYTES))
_Update = message(key=Field(1, BYTES), total=Field(2, UINT64))
_Event = message(
    place=Field(1, message(order=Field(1, _Order))),
    remove=Field(2, _Id),
    update=Field(3, _Update),
    replace=Field(4, message(old_key=Field(1, BYTES), order=Field(2, _Order))),
)
_Fill = message(orders=many(2, _Order), totals=many(3, UINT64))

# Events joined end to end parse as one event, in which each field below is a column of all their values.
_OrderColumns = message(**{name: many(field.number, field.kind) for name, field in _ORDER_FIELDS.items()})
_Columns = message(
    place=Field(1, message(order=Field(1, _OrderColumns))),
    remove=Field(2, message(key=many(1, BYTES))),
    update=Field(3, message(key=many(1, BYTES), total=many(2, UINT64))),
    replace=many(4, BYTES),
)
# An event that spells out a zero for a block, a time and a total.
_ZEROS = b"\x0a\x09\x0a\x07\x28\x00\x35\x00\x00\x00\x00\x1a\x02\x10\x00"


def decode_events(events: Sequence[bytes], with_fills: Set[bytes] | None = None) -> list[Change]:
    """Decodes a run of events.

    Half of all events set an order's total filled to zero, which it already is. `with_fills` names the orders whose
    total is not zero. If it is given, such events may be left out for all other orders.
    """
    return list(changes_of(events, with_fills))


def changes_of(events: Sequence[bytes], with_fills: Set[bytes] | None = None) -> Iterator[Change]:
    """Does the same as `decode_events`, but makes each change only as it is taken."""
    changes = _by_columns(events, with_fills) if len(events) > 2 else None
    return chain.from_iterable(map(decode_event, events)) if changes is None else changes


def decode_event(data: bytes) -> list[Change]:
    """Decodes one event in the plain way."""
    event = _Event.FromString(data)
    if event.HasField("update"):
        return [(_required_id(event.update.key), event.update.total)]
    if event.HasField("place"):
        return [_placement(event.place.order)]
    if event.HasField("remove"):
        return [(_required_id(event.remove.key),)]
    if event.HasField("replace"):
        return [(_required_id(event.replace.old_key),), _placement(event.replace.order)]
    raise Undecodable("an order event is of an unknown kind")


def decode_fill(data: bytes) -> list[Change]:
    fill = _Fill.FromString(_checked_for_size(data))
    if len(fill.orders) != len(fill.totals):
        raise Undecodable(f"a fill has {len(fill.orders)} orders and {len(fill.totals)} amounts")
    return [(_required_id(order.key), total) for order, total in zip(fill.orders, fill.totals, strict=True)]


def snapshot_rows(events: Sequence[bytes]) -> Iterator[Row] | None:
    """Decodes part of a snapshot, which has a placement and then a total for each order. Returns None if it has not."""
    placements, updates = events[::2], events[1::2]
    placed, updated = _columns(placements, _ZEROS).place.order, _columns(updates, _ZEROS).update
    keys = placed.key[:]
    terms = placed.side[:], placed.quantums[:], placed.subticks[:]
    if {len(placements), len(updates), len(updated.key), *map(len, terms)} != {len(keys)}:
        return None
    blocks, times, totals = (without_gaps(each, len(keys)) for each in (placed.block, placed.time, updated.total))
    if blocks is None or times is None or totals is None or not (all(keys) and _SIDES.issuperset(terms[0])):
        return None
    if any(updated.key[at] != keys[at] for at in compress(range(len(keys)), totals)):  # a zero says nothing new
        return None
    return zip(keys, terms[0], terms[1], terms[2], blocks, times, totals, strict=True)


def overfilled(fill: bytes) -> list[bytes]:
    """Returns the orders whose total exceeds the size that this fill itself gives them."""
    parsed = _Fill.FromString(fill)
    return [order.key for order, total in zip(parsed.orders, parsed.totals, strict=False) if total > order.quantums]


def _columns(events: Iterable[bytes], zero: bytes = b"") -> Any:
    """Parses events as one. Protobuf leaves zeros out, so `zero` can be put between them to show where those were."""
    return _Columns.FromString(_checked_for_size(marked(zero, events) if zero else b"".join(events)))


def _checked_for_size(data: bytes) -> bytes:
    if len(data) > limits.EVENT_BYTES:
        raise OverLimit(f"a fill, or a run of order events, takes more than {limits.EVENT_BYTES:,} bytes")
    return data


def _required_id(key: bytes) -> bytes:
    if not key:
        raise Undecodable("an order event has no order id")
    return key


def _placement(order: Any) -> Place:
    key, side = _required_id(order.key), order.side
    if side not in _SIDES:
        raise Undecodable("a placed order is neither a buy nor a sell")
    return key, pair_of(key), side, order.quantums, order.subticks, order.block, order.time


def _by_columns(events: Sequence[bytes], with_fills: Set[bytes] | None) -> Iterator[Change] | None:
    """Decodes a run of events from one parse. Returns None if they are not all of the usual kinds."""
    columns = _columns(events)
    order, update = columns.place.order, columns.update
    placed, removed, updated = order.key[:], columns.remove.key[:], update.key[:]
    if len(placed) + len(removed) + len(updated) != len(events) or columns.replace:
        return None
    if not (all(placed) and all(removed) and all(updated) and all(events)):
        return None
    kinds = bytes(map(_first_byte, events))
    if (kinds.count(_PLACE), kinds.count(_REMOVE), kinds.count(_UPDATE)) != (len(placed), len(removed), len(updated)):
        return None

    totals = _totals_of_updates(list(compress(events, kinds.translate(_IS_UPDATE))), updated) if update.total else []
    if totals is None:
        return None
    updates: Iterator[Change] = zip(updated, totals or repeat(0), strict=False)

    sides, quantums, subticks = order.side[:], order.quantums[:], order.subticks[:]
    if not (len(placed) == len(sides) == len(quantums) == len(subticks) and _SIDES.issuperset(sides)):
        return None
    blocks = order.block[:]
    times: Iterable[int] | None = repeat(0)
    if len(blocks) != len(placed):
        with_zeros = _columns(compress(events, kinds.translate(_IS_PLACE)), _ZEROS).place.order
        blocks, times = without_gaps(with_zeros.block, len(placed)), without_gaps(with_zeros.time, len(placed))
    if blocks is None or times is None:
        return None
    places = zip(placed, pairs_of(placed), sides, quantums, subticks, blocks, times, strict=False)

    if with_fills is not None:
        # A total of zero changes nothing, unless that order has another, or gets one here.
        orders_with_totals = {*filter(with_fills.__contains__, updated), *compress(updated, totals)}
        is_kept = list(map(orders_with_totals.__contains__, updated)) if orders_with_totals else []
        kinds, updates = _kinds_without_dropped_updates(kinds, is_kept), compress(updates, is_kept)
    # This takes the next change of each event's kind in turn: `next(of_kind[kind]) for kind in kinds`.
    of_kind: dict[int, Iterator[Change]] = {_PLACE: places, _REMOVE: zip(removed), _UPDATE: updates}
    return map(next, map(of_kind.__getitem__, kinds))


def _totals_of_updates(events: list[bytes], keys: list[bytes]) -> list[int] | None:
    """Returns the total in each update. One that is no longer than its key and that key's wrapping has a total of 0."""
    # In plain form: the indexes at which `len(event) - len(key) != _KEY_WRAPPING`.
    longer = list(compress(count(), map(_KEY_WRAPPING.__ne__, map(sub, map(len, events), map(len, keys)))))
    with_zeros = without_gaps(_columns(map(events.__getitem__, longer), _ZEROS).update.total, len(longer))
    totals = [0] * len(keys)
    for at, total in zip(longer, with_zeros or (), strict=False):
        totals[at] = total
    return None if with_zeros is None else totals


def _kinds_without_dropped_updates(kinds: bytes, is_kept: list[bool]) -> bytes:
    """Takes the updates out of a string of event kinds, except those for which `is_kept` is true."""
    between = kinds.split(_AN_UPDATE)
    for at in compress(count(), is_kept):
        between[at] += _AN_UPDATE
    return b"".join(between)
