"""Telling the answers of our stream's node from those of other nodes behind the same address."""

from dataclasses import dataclass, replace
from typing import Any

from sidecar import typed_json
from sidecar.detect._one_chain import came_from_another_node
from sidecar.detect.feed import Feed
from sidecar.detect.part import Part
from sidecar.detect.stalls import Progress

_NOTICE_LASTS = 300.0  # seconds after the last answer that was set aside
_NOTICE = (
    "This address leads to more than one node: a height query was answered with a block far below those that the "
    "stream has delivered. Such answers are set aside. Give --node the address of a single node."
)


@dataclass(slots=True)
class _State:
    last_was_unchecked: bool = False  # The last answer that we took came before the stream had a height.
    set_aside_at: float | None = None


class HeightAnswers(Part):
    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._state = _State()

    def sets_aside(self, height: int) -> bool:
        """Decides whether this answer came from another node. If so, an earlier one from that node is taken back."""
        stream = self._feed.stream(0)
        streamed = stream.height if stream.open else 0
        if not came_from_another_node(height, streamed, self._feed.rules.lag_blocks):
            self._state.last_was_unchecked = not streamed
            return False
        self._state.set_aside_at = self._feed.clock.now
        if self._state.last_was_unchecked and self._feed.queried_height <= height:
            self._take_back_last_answer()
        return True

    def notices(self) -> list[str]:
        set_aside_at = self._state.set_aside_at
        return [_NOTICE] if set_aside_at is not None and self._feed.clock.now - set_aside_at < _NOTICE_LASTS else []

    def save(self) -> _State:
        return replace(self._state)

    def restore(self, saved: Any) -> None:
        self._state = typed_json.read(_State, saved)

    def _take_back_last_answer(self) -> None:
        feed = self._feed
        feed.queried_height, feed.queried_at, feed.block_timestamp = 0, None, None
        feed.stalls.progress = Progress(streamed_at=feed.stalls.progress.streamed_at)
        self._state.last_was_unchecked = False
