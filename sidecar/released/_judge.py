"""What the judge of the Indexer's books and its witnesses had in 0.3.0, and no longer need."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from sidecar.detect.market import Market


@dataclass(slots=True)
class Drift:
    """How the node's book had moved away from ours, while ours had no update."""

    heard_at: float
    baseline: list[tuple[int, int]]
    looked_at: float | None
    moves: dict[int, tuple[int, float]] = field(default_factory=dict)


class ReleasedFindings:
    @property
    def by_rest(self: Any) -> defaultdict[str, int]:
        """The number of `audit` findings in each market."""
        return defaultdict(int, {name: each.missing_removals["audit"] for name, each in self._feed.markets.items()})


class ReleasedLedger:
    def evicted_at(self: Any, market: Market) -> float:
        """Returns when a level of this book was last evicted, or 0."""
        return float(self.accounts[market.name].evicted_at) if market.name in self.accounts else 0.0
