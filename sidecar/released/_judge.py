"""What the judge of the Indexer's books and its witnesses had in 0.3.0, and no longer need."""

from collections import defaultdict
from typing import Any


class ReleasedFindings:
    @property
    def by_rest(self: Any) -> defaultdict[str, int]:
        """The number of `audit` findings in each market."""
        return defaultdict(int, {name: each.missing_removals["audit"] for name, each in self._feed.markets.items()})
