"""Attributes that the node's feed had in earlier releases. Its parts hold them now."""

from typing import Any


def _of_part(part: str, name: str) -> Any:
    return property(
        lambda feed: getattr(feed.parts[part], name), lambda feed, value: setattr(feed.parts[part], name, value)
    )


class ReleasedNodeFeed:
    by_pair = _of_part("books", "by_pair")
    books = _of_part("books", "synced")
    evictor = _of_part("removals", "evictor")
    evicted_in_silence = _of_part("removals", "evicted_in_silence")
    futile_resyncs = _of_part("resync", "futile")
    quiet = _of_part("silence", "quiet")
