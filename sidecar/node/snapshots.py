"""The node's snapshots: the first builds the books, and each later one audits them."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

from sidecar import typed_json
from sidecar.book.orders import Change
from sidecar.detect.feed import Feed
from sidecar.detect.part import Part
from sidecar.node.books import NodeBooks
from sidecar.node.removals import NodeRemovals

_LOAD_BATCH = 10_000  # changes between checks of the order limit


class Snapshots(Part):
    def __init__(self, feed: Feed, books: NodeBooks, removals: NodeRemovals) -> None:
        self._feed, self._books, self._removals = feed, books, removals
        self.loaded = False  # on this stream

    def load(self, changes: Iterable[Change], whole: bool, offset: int) -> None:
        """`whole` says that it speaks for every subscribed market, not only those in it."""
        feed, books, orders = self._feed, self._books, self._books.orders
        pairs = set(books.by_pair)
        if not whole:
            # It may be another client's. Ours is the first with any of our markets: those it lacks are empty.
            changes = list(changes)
            present = {change[1] for change in changes if len(change) > 2}
            if self.loaded or (feed.listed and not pairs & present):
                pairs &= present
                if not pairs and feed.listed:
                    return
        audited, self.loaded = self.loaded, True
        held = [order for pair in sorted(pairs) for order in orders.clear(books.by_pair[pair].book)]
        others = len(orders.resting)
        orders.touched |= {books.sync(books.by_pair[pair], pair) for pair in pairs}
        remaining = iter(changes)
        while batch := list(islice(remaining, _LOAD_BATCH)):
            orders.apply(batch, offset, feed.height)
        if audited:
            lost = [order for order in held if order.key not in orders.resting]
            self._removals.findings += map(self._removals.evictor.absent_from_snapshot, lost)
            unseen = len(orders.resting) - others - (len(held) - len(lost))
            # In the old layouts, a book that we took for empty may only now have had its own snapshot.
            if unseen > 0 and (held or whole):
                feed.anomaly("snapshot_mismatch", f"the node's snapshot has {unseen} orders that its stream left out")

    def save(self) -> bool:
        return self.loaded

    def restore(self, saved: Any) -> None:
        self.loaded = typed_json.read(bool, saved)
