"""Ways to break the engine, each of which some seed must notice. Otherwise its checks could not fail."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any
from unittest.mock import patch

from sidecar import trust
from sidecar.detect.crossing import Crossings
from sidecar.detect.lag import Lag
from sidecar.detect.stalls import Stalls
from sidecar.events import INDEXER
from sidecar.indexer import judge
from sidecar.indexer.ids import Ids


def _never_trust_the_indexer() -> AbstractContextManager[object]:
    as_it_is = trust._reasons_that_hold

    def broken(feed: Any, market: Any) -> Any:
        return ["disputed"] if feed.name == INDEXER else as_it_is(feed, market)

    return patch.object(trust, "_reasons_that_hold", broken)


@contextmanager
def _evict_at_the_first_look() -> Iterator[None]:
    """The wait for the stream usually outlasts a second look, so that has to go too."""
    with (
        patch.object(judge, "_is_seen_twice", lambda *_: True),
        patch.object(judge.Judge, "_stream_has_passed", lambda *_: True),
    ):
        yield


BREAKS: dict[str, Callable[[], AbstractContextManager[object]]] = {
    "lag is always 0": lambda: patch.object(Lag, "_measure", lambda *_: None),
    "crossings are never reported": lambda: patch.object(Crossings, "judge", lambda *_: None),
    "lost ids are ignored": lambda: patch.object(Ids, "take_lost", lambda *_: 0),
    "a level is evicted after one REST look": _evict_at_the_first_look,
    "the Indexer is never trusted": _never_trust_the_indexer,
    "trust is always yes": lambda: patch.object(trust, "_reasons_that_hold", lambda *_: ()),
    "no stall is ever seen": lambda: patch.object(Stalls, "begin", lambda *_: None),
}
# A break can upset other checks in passing. It counts as noticed only by the one that is there for it.
COMPLAINTS = {
    "lag is always 0": "lag on the",
    "crossings are never reported": "is crossed, and that has not been reported",
    "lost ids are ignored": "a lost message id has gone unreported",
    "a level is evicted after one REST look": "two REST books 5 s apart",
    "the Indexer is never trusted": "healthy books were trusted 0.0%",
    "trust is always yes": "is trusted",
    "no stall is ever seen": "has gone unreported",
}
