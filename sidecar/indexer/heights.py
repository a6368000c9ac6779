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
        stream.height = height if first else max(stream.height, height)
        self._feed.block(height, time)

    def tick(self) -> None:
        """The heartbeat comes on the socket that has gone silent, so only REST can say that the chain has halted."""
        feed, now, stall_after = self._feed, self._feed.clock.now, self._feed.rules.stall_after
        silent = any(stream.open and now - stream.heard_at >= stall_after / 4 for stream in feed.streams.values())
        if silent and now - self._asked_at >= stall_after / 10:
            self._asked_at = now
            feed.requests.append(AskHeight())

    def save(self) -> _Saved:
        return _Saved(sorted(self.subscribed))

    def restore(self, saved: Any) -> None:
        self.subscribed.update(typed_json.read(_Saved, saved).subscribed)
