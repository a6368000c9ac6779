"""Telling the node's quiet markets from a dropped subscription. detect/quiet.py has the rule."""

import zlib
from contextlib import suppress
from dataclasses import replace
from typing import Any

from google.protobuf.message import DecodeError

from sidecar import typed_json
from sidecar.detect.feed import Feed
from sidecar.detect.part import Part
from sidecar.detect.quiet import Quiet
from sidecar.detect.stalls import Stream
from sidecar.node.books import NodeBooks
from sidecar.node.layouts import Layout
from sidecar.node.removals import NodeRemovals

_ONLY_PRICES = 1024  # bytes


class NodeSilence(Part):
    def __init__(self, feed: Feed, books: NodeBooks, removals: NodeRemovals) -> None:
        self._feed, self._books, self._removals = feed, books, removals
        self.quiet = Quiet(feed.rules.stall_after)

    def judge(self, stream: Stream, has_snapshot: bool) -> bool:
        """Judge an overdue stream. True if it is taken for quiet."""
        feed, removals = self._feed, self._removals
        forgiven = (
            self.quiet.forgiving
            and has_snapshot
            and not removals.evicted_in_silence
            and not removals.evictor.owed(feed.stalls.progress.height)
        )
        feed.stalls.check(stream, quiet=forgiven)
        if forgiven and stream.stall_cause is None and feed.clock.now - stream.heard_at >= self.quiet.patience():
            stream.ask_resync("quiet_check", "the markets have long been quiet; checking that nothing was missed")
        return forgiven and stream.stall_cause is None

    def heard(self, stream: Stream, data: bytes, layout: Layout) -> None:
        now, quiet = self._feed.clock.now, self.quiet
        quiet.heard(now, now - stream.heard_at)
        # A busy stream need not be looked into: only one that is all prices can be taken for quiet.
        if len(data) < _ONLY_PRICES and not quiet.has_heartbeat:
            with suppress(DecodeError):
                quiet.has_heartbeat = layout.has_price(data)

    def giving_up(self, stream: Stream, reason: str) -> None:
        """A stream that has books is being closed."""
        steady = stream.heard_at - self.quiet.steady_since >= self._feed.rules.stall_after
        if self.quiet.has_heartbeat and steady:
            return  # prices do not all stop at once, so this was a drop even if our books have not changed
        if reason in ("stall", "quiet_check"):
            self.quiet.fingerprint = self._fingerprint()
            self.quiet.unjudged_since = stream.heard_at if reason == "quiet_check" else None

    def after_first_snapshot(self, stream: Stream) -> None:
        quiet, stalls = self.quiet, self._feed.stalls
        if quiet.fingerprint is None or quiet.compare(self._fingerprint(), self._feed.clock.now):
            return
        if quiet.unjudged_since is not None:  # the silence that we forgave was a dropped subscription after all
            stalls.begin(stream, "silent", quiet.unjudged_since)
            stalls.end(stream, "delivered")

    def save(self) -> Quiet:
        return replace(self.quiet)

    def restore(self, saved: Any) -> None:
        self.quiet = replace(typed_json.read(Quiet, saved), stall_after=self._feed.rules.stall_after)

    def _fingerprint(self) -> int:
        return sum(
            zlib.crc32(b"%d %d" % (order.level.rank, order.remaining), zlib.crc32(key))
            for key, order in self._books.orders.resting.items()
        )
