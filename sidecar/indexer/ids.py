"""A connection's message ids, which may come late or twice but must all come."""

from collections import defaultdict
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from sidecar import limits, typed_json
from sidecar.detect.feed import Feed
from sidecar.detect.part import Part
from sidecar.detect.stalls import Stream

LOST_AFTER = 30.0  # seconds; a subscription takes its id before its snapshot is fetched, which may take 20


@dataclass(slots=True)
class Ids:
    next: int | None = None
    missing: dict[int, float] = field(default_factory=dict)  # id -> since when, oldest first
    overflow: int = 0  # ids missing beyond those we keep track of

    def saw(self, message_id: int, now: float) -> None:
        if self.next is None or message_id == self.next:
            self.next = message_id + 1
        elif message_id < self.next:
            self.missing.pop(message_id, None)
        else:
            if len(self.missing) + message_id - self.next > limits.MISSING_IDS:
                self.overflow += message_id - self.next
            else:
                self.missing.update(dict.fromkeys(range(self.next, message_id), now))
            self.next = message_id + 1

    def take_lost(self, now: float) -> int:
        """How many ids have now stayed away too long."""
        lost, self.overflow = self.overflow, 0
        while self.missing:
            oldest = next(iter(self.missing))
            if now - self.missing[oldest] < LOST_AFTER:
                break
            del self.missing[oldest]
            lost += 1
        return lost


class LostMessages(Part):
    def __init__(self, feed: Feed, distrust: Callable[[Stream, str, str], None]) -> None:
        self._feed, self._distrust = feed, distrust
        self.ids: defaultdict[int, Ids] = defaultdict(Ids)  # by connection

    def tick(self) -> None:
        for number, ids in self.ids.items():
            if lost := ids.take_lost(self._feed.clock.now):
                detail = f"{lost} message ids never came on Indexer connection {number}"
                self._feed.anomaly("lost_message", detail)
                self._distrust(self._feed.streams[number], "lost_message", detail)

    def save(self) -> dict[int, Ids]:
        return deepcopy(dict(self.ids))

    def restore(self, saved: Any) -> None:
        for number, ids in typed_json.read(dict[int, Ids], saved).items():
            self.ids[self._feed.stream(number).number] = ids
