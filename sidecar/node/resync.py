"""When a crossed book is worth a new subscription, which costs the node a snapshot of every market."""

from typing import Any

from sidecar import typed_json
from sidecar.detect.feed import Feed
from sidecar.detect.part import Part

_DOUBLINGS = 5


class CrossedResync(Part):
    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self.futile = 0  # snapshots asked for since the books were last all uncrossed

    def done(self) -> None:
        self.futile = min(self.futile + 1, _DOUBLINGS)

    def tick(self) -> None:
        feed, crossings = self._feed, self._feed.crossings
        if self.futile and feed.ready and not crossings.episodes:
            self.futile = 0
        patience = feed.rules.resync_after * 2**self.futile
        for market in crossings.episodes:
            if crossings.age(market) >= patience and not feed.stalls.halted():
                feed.stream(0).ask_resync("crossed", f"{market.name} has been crossed for {patience:g} s")

    def save(self) -> int:
        return self.futile

    def restore(self, saved: Any) -> None:
        self.futile = min(max(typed_json.read(int, saved), 0), _DOUBLINGS)
