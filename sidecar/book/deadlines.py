"""Things filed by the block height or time at which they fall due."""

from heapq import heappop, heappush
from typing import Generic, TypeVar

T = TypeVar("T")
_SLACK = 1024


class Deadlines(Generic[T]):
    """An owner files a thing in `bucket(deadline)`, and withdraws it by deleting it from that same dict."""

    def __init__(self) -> None:
        self.buckets: dict[int, dict[bytes, T]] = {}
        self._heap: list[int] = []
        self._prune_at = _SLACK

    def bucket(self, deadline: int) -> dict[bytes, T]:
        bucket = self.buckets.get(deadline)
        if bucket is None:
            if len(self.buckets) >= self._prune_at:
                self._prune()
            bucket = self.buckets[deadline] = {}
            heappush(self._heap, deadline)
        return bucket

    def any_before(self, limit: float) -> bool:
        while self._heap and self._heap[0] < limit:
            if self.buckets[self._heap[0]]:
                return True
            del self.buckets[heappop(self._heap)]
        return False

    def _due_before(self, limit: float) -> list[T]:
        """Returns what `take_before` would, and leaves it filed."""
        return [thing for deadline, bucket in self.buckets.items() if deadline < limit for thing in bucket.values()]

    def take_before(self, limit: float) -> list[T]:
        due: list[T] = []
        while self._heap and self._heap[0] < limit:
            due += self.buckets.pop(heappop(self._heap)).values()
        return due

    def _prune(self) -> None:
        """Deadlines months ahead would otherwise each keep an empty bucket until then."""
        self.buckets = {deadline: bucket for deadline, bucket in self.buckets.items() if bucket}
        self._heap = sorted(self.buckets)
        self._prune_at = 2 * len(self.buckets) + _SLACK
