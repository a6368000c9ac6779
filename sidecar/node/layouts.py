"""The four wire layouts of StreamOrderbookUpdatesResponse, and telling them apart.

They differ only in the envelope around order events and fills. Reading one as another gives empty
or wrong updates rather than an error, so each is checked until only one fits the stream.
"""

from collections.abc import Iterable, Iterator, Sequence, Set
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

from google.protobuf.message import DecodeError
from google.protobuf.unknown_fields import UnknownFieldSet

from sidecar import limits
from sidecar.book.order_id import looks_right
from sidecar.book.resting import Change
from sidecar.limits import OverLimit, Undecodable
from sidecar.node.changes import changes_of, decode_fill
from sidecar.slim_protobuf import BYTES, UINT32, Field, many, message

_BATCH = 1024  # events decoded at a time, so that a snapshot is never all Python objects at once
_LIST_TAGS = b"\x0a\x12\x22"
_TELLING = 1 << 16  # bytes; so much that fits D fits nothing else, and misreading it takes much memory
_CHECK, _FINALIZED = 0, 7  # exec modes
_LARGE = 1 << 20  # bytes; merging is then no faster, and its lists can take many times the message's size
_SAMPLE = 16  # events of a message that are checked to tell a layout


class Step(NamedTuple):
    """A stretch of one message with one height and exec mode, that either is all snapshot or has none."""

    height: int
    snapshot: bool
    events: Sequence[bytes] = ()
    fill: bytes | None = None
    final: bool = False  # it is of a finalized block, and no optimistic match
    prices: Sequence[bytes] = ()  # on a message's last step: all its oracle price updates
    takers: Sequence[bytes] = ()  # the taker updates that came among its events, in order
    is_check: bool = False  # it is in exec mode 0, in which the node checks orders between blocks

    def changes(self, with_fills: Set[bytes] | None = None) -> Iterator[Change]:
        """See decode_events for `with_fills`. It is consulted as the changes are taken."""
        if self.fill is not None:
            return iter(decode_fill(self.fill))
        if len(self.events) <= _BATCH:
            return changes_of(self.events[:], with_fills)
        return chain.from_iterable(changes_of(batch, with_fills) for batch in self.batches())

    def split(self) -> "Iterable[Step]":
        return (self,) if len(self.events) <= _BATCH else (self._replace(events=batch) for batch in self.batches())

    def batches(self) -> Iterator[Sequence[bytes]]:
        return (self.events[at : at + _BATCH] for at in range(0, len(self.events), _BATCH))


@dataclass(frozen=True)
class Layout:
    name: str
    whole_snapshots: bool  # a snapshot speaks for every subscribed market, not only those in it
    merged: Any  # the response with all its updates merged into one: fast, but their order is lost
    ordered: Any = None  # the response update by update; layout A has no such level

    def steps(self, data: bytes, most_events: int | None = None) -> list[Step]:
        most_events = most_events or limits.EVENTS_PER_MESSAGE
        if len(data) > _LARGE or not self.ordered:
            return self._in_order(data, most_events, checked=False)
        response = self.merged.FromString(data)
        update = response.update
        book = update.book
        events, stamped = book.events, response if self.name == "B" else update
        if len(events) > most_events:
            raise OverLimit(f"a message has more than {most_events:,} order events")
        if UnknownFieldSet(response) or UnknownFieldSet(update) or UnknownFieldSet(book):
            _check_fields(response, update, book)
        heights, modes = stamped.height[:] or [0], stamped.mode[:]  # A mode of 0 is not on the wire.
        has_one_mode = not modes or (len(modes) == len(heights) and _FINALIZED not in modes)
        if heights.count(heights[0]) == len(heights) and has_one_mode and not book.snapshot:
            prices, takers = (update.price, update.taker) if self.name == "D" else ((), ())
            if not update.fill:
                return [Step(heights[0], False, events, None, False, prices, takers, not modes)]
            if self.name == "D" and (steps := self._around_fills(data, update.fill[:], heights[0], not modes)):
                return _with_prices(steps, prices)
        return self._in_order(data, most_events, checked=True)

    def _around_fills(self, data: bytes, fills: list[bytes], height: int, is_check: bool) -> list[Step] | None:
        """A fill ends its update, so the message can be cut after each, and the pieces merged. None if it cannot."""
        steps, start = [], 0
        for fill in (*fills, None):
            end = len(data) if fill is None else data.find(fill, start) + len(fill)
            try:
                piece = self.merged.FromString(data[start:end]).update
            except DecodeError:
                return None
            if len(piece.fill) != (fill is not None):
                return None
            steps.append(Step(height, False, piece.book.events, takers=piece.taker, is_check=is_check))
            if fill:
                steps.append(Step(height, False, fill=fill, is_check=is_check))
            start = end
        return steps

    def _in_order(self, data: bytes, most_events: int, *, checked: bool) -> list[Step]:
        if self.ordered and not checked:
            _check_update_count(data, most_events // 4)
        response = (self.ordered or self.merged).FromString(data)
        steps: list[Step] = []
        run: list[bytes] = []  # the events of the last step, while more may be added to it
        run_takers: list[bytes] = []
        run_stamp, count, prices = None, 0, []
        for update in response.updates if self.ordered else [response]:
            stamped, book = response if self.name == "B" else update, update.book if self.ordered else update
            height, mode = stamp = stamped.height, stamped.mode
            final, is_check, events = mode == _FINALIZED, mode == _CHECK, book.events
            takers = [update.taker] if self.name == "D" and update.taker else []
            if self.name == "D" and update.price:
                prices.append(update.price)
            if (count := count + len(events)) > most_events:
                raise OverLimit(f"a message has more than {most_events:,} order events")
            if not checked and len(data) <= _LARGE:  # listing unknown fields takes many times their size
                _check_fields(update, book)
            if book.snapshot or len(events) > _BATCH:
                steps.append(Step(height, bool(book.snapshot), events, final=final, is_check=is_check))
                run_stamp = None
            elif self.ordered and update.fill:
                steps.append(Step(height, False, fill=update.fill, final=final, is_check=is_check))
                run_stamp = None
            elif stamp == run_stamp:
                run += events
                run_takers += takers
            else:
                run, run_takers, run_stamp = events[:], takers, stamp
                steps.append(Step(height, False, run, final=final, takers=run_takers, is_check=is_check))
        if len(data) > _LARGE and not (count or any(step.fill for step in steps)):
            raise Undecodable("a large message has no order events")
        return _with_prices(steps, prices)

    def has_price(self, data: bytes) -> bool:
        return self.name == "D" and len(self.merged.FromString(data).update.price) > 0

    def fits(self, data: bytes, most_events: int | None = None) -> bool:
        try:
            steps = self.steps(data, most_events)
            samples = [step._replace(events=step.events[:_SAMPLE]) for step in steps[:_SAMPLE]]
            keys = [change[0] for step in samples for change in step.changes()]
            if not all(map(looks_right, keys)):
                return False
        except OverLimit:
            raise
        except (DecodeError, Undecodable):
            return False
        if len(data) > _LARGE or (self.name == "D" and keys):
            return bool(keys)
        response = self.merged.FromString(data)
        update = response.update if self.ordered else response
        if self.name == "D" and (update.taker or update.subaccount or update.price):
            return True  # only the current layout can still gain fields
        return not len(UnknownFieldSet(response)) and not len(UnknownFieldSet(update))


def _with_prices(steps: list[Step], prices: Sequence[bytes]) -> list[Step]:
    return [*steps[:-1], steps[-1]._replace(prices=prices)] if prices else steps


def _check_fields(*parts: Any) -> None:
    """The last part is the book. Protobuf files a field of the wrong wire type as unknown, without complaint."""
    for part in parts:
        unknown: Any = UnknownFieldSet(part)
        if any(field.field_number in part.DESCRIPTOR.fields_by_number for field in unknown):
            raise Undecodable("a field has the wrong wire type for this layout")
    if len(unknown) and not parts[-1].events:
        raise Undecodable("a book update has no order events, only fields that we do not know")


def _check_update_count(data: bytes, most: int) -> None:
    """Before parsing, as an empty update takes two bytes on the wire and some sixty in memory."""
    at = 0
    for _ in range(most):
        if data[at : at + 1] != b"\x0a":
            if len(data) - at > _LARGE:
                raise Undecodable("a large message is not made of updates")
            return
        length = shift = 0
        for byte in data[at + 1 : at + 6]:
            length, shift = length | (byte & 127) << shift, shift + 7
            if byte < 128:
                break
        at += 1 + shift // 7 + length
    if at < len(data):
        raise OverLimit(f"a message has more than {most:,} updates")


def _layout(
    name: str,
    *,
    book: int,
    fill: int,
    events: int,
    snapshot: int,
    in_update: dict[str, int],
    in_response: dict[str, int],
    others: dict[str, int],
) -> Layout:
    def numbers(fields: dict[str, int], repeated: bool) -> dict[str, Field]:
        return {field: Field(number, UINT32, repeated) for field, number in fields.items()}

    merged = message(
        book=Field(book, message(events=many(events, BYTES), snapshot=many(snapshot, UINT32))),
        fill=many(fill, BYTES),
        **numbers(in_update, repeated=True),
        **{field: Field(number, BYTES, repeated=field != "subaccount") for field, number in others.items()},
    )
    ordered = message(
        book=Field(book, message(events=many(events, BYTES), snapshot=Field(snapshot, UINT32))),
        fill=Field(fill, BYTES),
        **numbers(in_update, repeated=False),
        **{field: Field(number, BYTES) for field, number in others.items() if field != "subaccount"},
    )
    response = message(update=Field(1, merged), **numbers(in_response, repeated=True))
    return Layout(
        name, name != "B", response, message(updates=many(1, ordered), **numbers(in_response, repeated=False))
    )


_A = Layout(
    "A",
    False,
    message(events=many(1, BYTES), snapshot=Field(2, UINT32), height=Field(3, UINT32), mode=Field(4, UINT32)),
)
_B = _layout("B", book=1, fill=2, events=1, snapshot=2, in_update={}, in_response={"height": 2, "mode": 3}, others={})
_C = _layout("C", book=1, fill=2, events=1, snapshot=2, in_update={"height": 3, "mode": 4}, in_response={}, others={})
_D = _layout(
    "D",
    book=3,
    fill=4,
    events=2,
    snapshot=1,
    in_update={"height": 1, "mode": 2},
    in_response={},
    others={"taker": 5, "subaccount": 6, "price": 7},
)
LAYOUTS = {layout.name: layout for layout in (_A, _B, _C, _D)}


class Decoder:
    """Reads one stream, narrowing the layouts that it may be in."""

    def __init__(self, candidates: str = "DBCA", max_orders: int | None = None) -> None:
        self._bounds = limits.node_bounds(max_orders)
        # B before C: at height 0 they are the same bytes, and B's snapshots assume less.
        self.candidates = [LAYOUTS[name] for name in candidates]

    @property
    def layout(self) -> Layout:
        return self.candidates[0]

    @property
    def name(self) -> str | None:
        return self.layout.name if len(self.candidates) == 1 else None

    def steps(self, data: bytes) -> list[Step]:
        most_bytes, most_events, most_fields = self._bounds
        if len(data) > most_bytes:
            raise OverLimit(f"a message has more than {most_bytes:,} bytes. Raise --max-orders, or watch fewer markets")
        # Each empty field takes two bytes on the wire and some sixty once parsed, so count their tags first.
        if len(data) > most_fields and sum(map(data.count, _LIST_TAGS)) > most_fields:
            raise OverLimit(f"a message has more than {most_fields:,} fields")
        if len(self.candidates) == 1:
            return self.layout.steps(data, most_events)
        fitting, too_large = [], None
        for layout in self.candidates:
            try:
                fitting += [layout] * layout.fits(data, most_events)
            except OverLimit as error:  # perhaps only when misread
                too_large = too_large or error
            if fitting == [_D] and len(data) > _TELLING:
                break
        if not fitting:
            raise too_large or Undecodable("unknown wire layout: the message fits none of the four that we can read")
        if len(fitting) > 1 and len(data) > _LARGE:  # B and C differ only in where the height is
            fitting = [each for each in fitting if each.steps(data, most_events)[0].height] or fitting
        self.candidates = fitting
        # One layout's height is another's exec mode, so believe no height until there is one layout.
        steps = self.layout.steps(data, most_events)
        return steps if len(fitting) == 1 else [step._replace(height=0) for step in steps]
