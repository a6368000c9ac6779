"""The oracle prices that come on the node's stream, from v8."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from google.protobuf.message import DecodeError

from sidecar import limits, typed_json
from sidecar.clock import Clock
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.markets import has_sane_units
from sidecar.slim_protobuf import SINT32, UINT32, UINT64, Field, message

_Price = message(exponent=Field(2, SINT32), value=Field(3, UINT64))
_Update = message(oracle=Field(1, UINT32), price=Field(2, _Price), snapshot=Field(3, UINT32))


@dataclass(slots=True)
class _State:
    prices: dict[int, tuple[int, int]] = field(default_factory=dict)  # by oracle id: a value, and its power of ten
    updated_at: float | None = None  # Unix time


class Oracles(Part):
    def __init__(self, clock: Clock) -> None:
        self._clock, self._state = clock, _State()

    @property
    def updated_at(self) -> float | None:
        return self._state.updated_at

    def price(self, market: Market) -> float | None:
        known = None if market.listing.oracle is None else self._state.prices.get(market.listing.oracle)
        return float(f"{known[0]}e{known[1]}") if known else None

    def take(self, updates: Sequence[bytes]) -> None:
        """A price that makes no sense is passed over: it has no bearing on the books."""
        prices = self._state.prices
        for data in updates[-limits.MARKETS :]:
            try:
                update = _Update.FromString(data)
            except DecodeError:
                continue
            has_room = update.oracle in prices or len(prices) < limits.MARKETS
            if update.price.value and has_sane_units(update.price.exponent) and has_room:
                price = update.price.value, update.price.exponent
                # A snapshot repeats every price, however stale.
                if not update.snapshot or prices.get(update.oracle) != price:
                    prices[update.oracle], self._state.updated_at = price, self._clock.wall

    def save(self) -> _State:
        return deepcopy(self._state)

    def restore(self, saved: Any) -> None:
        self._state = typed_json.read(_State, saved)
