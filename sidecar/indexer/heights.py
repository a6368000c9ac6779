"""The Indexer's block heights: each connection's heartbeat, and when to ask REST."""

from collections import deque
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median
from typing import Any

from sidecar import typed_json
from sidecar.detect.feed import Feed
from sidecar.detect.part import Part
from sidecar.detect.stalls import SLOWEST_PACE, Stream
from sidecar.indexer import wire
from sidecar.limits import Undecodable
from sidecar.requests import AskHeight

_RECENT = 12  # blocks


@dataclass(slots=True)
class _Saved:
    subscribed: list[int]
    refused: list[int]
    recent: list[tuple[int, float]] = field(default_factory=list)


class Heights(Part):
    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self.subscribed: set[int] = set()  # connections
        self.refused: set[int] = set()  # those that the Indexer could not give a heartbeat
        self.delays: dict[int, float] = {}  # by connection: how old its last block was when it came
        self._asked_at = 0.0
        self._recent: deque[tuple[int, float]] = deque(maxlen=_RECENT)  # heights, and their block times

    @property
    def block_seconds(self) -> float:
        """The time that a block usually takes."""
        paces = [(then - first) / (later - height) for (height, first), (later, then) in pairwise(self._recent)]
        return min(max(median(paces or [1.0]), 0.01), SLOWEST_PACE)

    def receive(self, stream: Stream, frame: dict[str, Any]) -> None:
        first = frame["type"] == "subscribed"
        if first:
            self.subscribed.add(stream.number)
            self.refused.discard(stream.number)
            if not frame.get("contents"):
                return
        try:
            height, time = wire.block(frame.get("contents"))
        except Undecodable as error:
            self._feed.anomaly(error.anomaly, f"a block height message from the Indexer cannot be used: {error}")
            return
        if first:  # like any snapshot it comes from the store, and says nothing of how late this connection is
            self.answered(height, time)
            return
        stream.height, stream.dated_at = max(stream.height, height), self._feed.clock.now
        if time is not None and (wall := self._feed.clock.wall) is not None:
            self.delays[stream.number] = wall - time
            self._feed.block_delays.learned(height, time)
            self._feed.block_delays.received(height, wall)
        self._observe(height, time)

    def told(self, stream: Stream, error: str) -> None:
        if wire.BLOCK_HEIGHT in error and stream.number not in self.subscribed:
            self.refused.add(stream.number)

    def answered(self, height: int, time: float | None) -> None:
        self._feed.queried_height, self._feed.queried_at = height, self._feed.clock.now
        self._observe(height, time)

    def disconnected(self, stream: Stream) -> None:
        self.subscribed.discard(stream.number)
        self.refused.discard(stream.number)
        self.delays.pop(stream.number, None)

    def tick(self) -> None:
        """Only REST can tell a halted chain from a silent socket, or show that every connection is late."""
        feed, now, stall_after = self._feed, self._feed.clock.now, self._feed.rules.stall_after
        beating = [each for each in feed.streams.values() if each.open and each.number not in self.refused]
        silent = any(now - stream.heard_at >= stall_after / 4 for stream in beating)
        in_doubt = silent or feed.rules.lag_blocks / 2 < feed.lag.worst <= 2 * feed.rules.lag_blocks
        if feed.up and now - self._asked_at >= stall_after / (10 if in_doubt else 2):
            self._asked_at = now
            feed.requests.append(AskHeight())

    def save(self) -> _Saved:
        return _Saved(sorted(self.subscribed), sorted(self.refused), list(self._recent))

    def restore(self, saved: Any) -> None:
        state = typed_json.read(_Saved, saved)
        self.subscribed.update(state.subscribed)
        self.refused.update(state.refused)
        self._recent.extend(sorted(dict(state.recent).items()))

    def _observe(self, height: int, time: float | None) -> None:
        """The source's progress is that of its foremost server, whichever one has spoken."""
        feed, foremost = self._feed, self._feed.source_height
        feed.stalls.progress.observe(foremost, feed.clock.now)
        if time is not None and height >= foremost:
            feed.block_timestamp = time
            if not self._recent or height > self._recent[-1][0]:
                self._recent.append((height, time))
