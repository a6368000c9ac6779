"""The Indexer's block heights: each connection's heartbeat, and when to ask REST."""

from dataclasses import dataclass
from typing import Any

from sidecar import typed_json
from sidecar.detect.feed import Feed
from sidecar.detect.part import Part
from sidecar.detect.stalls import Stream
from sidecar.indexer import wire
from sidecar.limits import Undecodable
from sidecar.requests import AskHeight


@dataclass(slots=True)
class _Saved:
    subscribed: list[int]


class Heights(Part):
    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self.subscribed: set[int] = set()  # connections
        self.delays: dict[int, float] = {}  # by connection: how old its last block was when it came
        self._asked_at = 0.0

    def receive(self, stream: Stream, frame: dict[str, Any]) -> None:
        first = frame["type"] == "subscribed"
        if first:
            self.subscribed.add(stream.number)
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
        self._observe(height, time)

    def answered(self, height: int, time: float | None) -> None:
        self._feed.queried_height = height
        self._observe(height, time)

    def disconnected(self, stream: Stream) -> None:
        self.subscribed.discard(stream.number)
        self.delays.pop(stream.number, None)

    def tick(self) -> None:
        """Only REST can tell a halted chain from a silent socket, or show that every connection is late."""
        feed, now, stall_after = self._feed, self._feed.clock.now, self._feed.rules.stall_after
        silent = any(stream.open and now - stream.heard_at >= stall_after / 4 for stream in feed.streams.values())
        in_doubt = silent or feed.rules.lag_blocks / 2 < feed.lag.worst <= 2 * feed.rules.lag_blocks
        if feed.up and now - self._asked_at >= stall_after / (10 if in_doubt else 2):
            self._asked_at = now
            feed.requests.append(AskHeight())

    def save(self) -> _Saved:
        return _Saved(sorted(self.subscribed))

    def restore(self, saved: Any) -> None:
        self.subscribed.update(typed_json.read(_Saved, saved).subscribed)

    def _observe(self, height: int, time: float | None) -> None:
        """The source's progress is that of its foremost server, whichever one has spoken."""
        feed, foremost = self._feed, self._feed.source_height
        feed.stalls.progress.observe(foremost, feed.clock.now)
        if time is not None and height >= foremost:
            feed.block_timestamp = time
