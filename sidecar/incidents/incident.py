"""One fault and its evidence."""

from dataclasses import dataclass, field, fields
from typing import Any

from sidecar.text import iso_time

Evidence = dict[str, Any]


@dataclass
class _LevelShape:
    side: str
    price: str
    size: str
    offset: int
    orders: list[str] | None = None
    verdict: str | None = None


@dataclass
class EvidenceShape:
    """The parts of evidence that are read again later, for checking evidence that comes from a file."""

    bid: _LevelShape | None = None
    ask: _LevelShape | None = None
    level: _LevelShape | None = None
    pops: list[_LevelShape] = field(default_factory=list)
    pop_count: int = 0


@dataclass(slots=True)
class Incident:
    id: str
    time: str | None  # ISO 8601; None in a recording without times
    source: str
    market: str | None  # None for a stall or a lag, and for a storm over many markets
    kind: str  # crossing, trap, missing_removal, stall or lag
    reason: str | None  # a trap's outcome, a missing removal's kind, a stall's cause
    height: int | None
    summary: str
    evidence: Evidence
    open: bool = False
    duration_seconds: float | None = None
    ended: str | None = None
    count: int = 1  # more than one is a storm, folded; the evidence is that of its first
    markets: dict[str, int] = field(default_factory=dict)  # how a storm's count divides
    recording: str | None = None  # the flight recording that holds it
    simulated: bool = False  # the demo made it

    def headline(self) -> str:
        what = self.kind.replace("_", " ") + (f" ({self.reason})" if self.reason else "")
        line = (
            "simulated " * self.simulated
            + f"{self.source}{f' {self.market}' if self.market else ''}: {what}: {self.summary}"
        )
        if self.count > 1:
            line += f"; and {self.count - 1:,} more like it"
        if self.ended:
            lasted = "" if self.duration_seconds is None else f" after {self.duration_seconds:g} s"
            line += f"; ended{lasted} ({self.ended})"
        return line

    def to_json(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


def _expiry(good_til_block: int, good_til_time: int) -> Evidence:
    """Returns an order's expiry as incidents and the API show it. An order has one of these, and the other is 0."""
    return {
        "good_til_block": good_til_block or None,
        "good_til_block_time": iso_time(good_til_time) if good_til_time else None,
    }
