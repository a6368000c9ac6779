"""A connection's message ids, which may come late or twice but must all come."""

from dataclasses import dataclass, field

from sidecar import limits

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
