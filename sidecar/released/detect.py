"""Methods and hooks that the detectors had in earlier releases."""

from collections.abc import Callable
from typing import Any

from sidecar.book.raw import Level
from sidecar.detect.market import Market
from sidecar.detect.stalls import Stream
from sidecar.incidents.incident import Evidence

_COMPARED = 20  # levels on each side


class ReleasedCrossings:
    since_snapshot: Callable[[Market, Level], bool] | None = None

    def _by_hook(self, market: Market, level: Level) -> Evidence:
        return {"since_snapshot": self.since_snapshot(market, level)} if self.since_snapshot else {}


class ReleasedNodeWitness:
    def contemporary(self: Any, market: Market, stream: Stream) -> tuple[Market, int] | None:
        """The node's book of this market, if it is of the same moment, and what one subtick is in our prices."""
        twin = self.twin_in_step(market, stream)
        return (twin.market, twin.subtick) if twin else None

    def differences(self: Any, market: Market, stream: Stream) -> set[tuple[int, int]] | None:
        """The (rank, size) of each level near the top that only one book has. None if there is no telling."""
        if (twin := self.twin_in_step(market, stream)) is None:
            return None
        ours = {(level.rank, level.size) for side in market.book.sides for level in side.first(_COMPARED)}
        return ours ^ set(twin.top(_COMPARED).items())


class ReleasedIndexerBooks:
    def missing_removal(
        self: Any, market: Market, level: Level, kind: str, describe: Callable[[Evidence], tuple[str, Evidence]]
    ) -> None:
        """Count a level that a witness denies. `describe` takes it as incidents show it."""
        best, since_snapshot = level is level.side.best(), self.since_snapshot(market, level)
        market.wrong_best_prices += best

        def with_level() -> tuple[str, Evidence]:
            shown = market.evidence(level)
            summary, evidence = describe(shown)
            summary += "; it has not changed since the snapshot, so the gap after that may be to blame" * since_snapshot
            return summary, {"level": shown, "since_snapshot": since_snapshot, "best_price": best} | evidence

        self._feed.missing_removal(market, kind, with_level)
