"""The node's snapshots: the first builds the books, and each later one audits them, in place."""

from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any

from sidecar import typed_json
from sidecar.book import order_id
from sidecar.book.raw import Book, Order
from sidecar.book.resting import BUY, Change, Place
from sidecar.detect.feed import Feed
from sidecar.detect.part import Part
from sidecar.node.books import NodeBooks
from sidecar.node.changes import Row, changes_of, snapshot_rows
from sidecar.node.layouts import Step
from sidecar.node.removals import NodeRemovals


class Snapshots(Part):
    def __init__(self, feed: Feed, books: NodeBooks, removals: NodeRemovals) -> None:
        self._feed, self._books, self._removals = feed, books, removals
        self.loaded = False  # on this stream

    def load(self, steps: Sequence[Step], whole: bool, offset: int) -> None:
        """`whole` says that it speaks for every subscribed market, not only those in it."""
        if self.loaded:
            _Comparison(self._feed, self._books, self._removals, offset).run(_batches(steps), whole)
            return
        books, orders = self._books, self._books.orders
        if not whole and self._feed.listed:
            # It may be another client's. Ours is the first with any of our markets: those it lacks are empty.
            pairs = (change[1] for step in steps for change in step.changes() if len(change) > 2)
            if books.by_pair.keys().isdisjoint(pairs):
                return
        self.loaded = True
        orders.touched |= {books.sync(market, pair) for pair, market in books.by_pair.items()}
        for events in _batches(steps):
            orders.apply(changes_of(events, orders.with_fills), offset, self._feed.height)

    def save(self) -> bool:
        return self.loaded

    def restore(self, saved: Any) -> None:
        self.loaded = typed_json.read(bool, saved)


class _Comparison:
    """Makes the books equal to a later snapshot, and counts what that took."""

    def __init__(self, feed: Feed, books: NodeBooks, removals: NodeRemovals, offset: int) -> None:
        self._feed, self._books, self._removals, self._orders = feed, books, removals, books.orders
        self._offset, self._height = offset, feed.height
        self._told: list[Order] = []  # the snapshot's orders, in its order
        self._queued: list[Order] = []  # those of them that may have to move in their level's queue
        self._left_out: list[Book] = []  # for each of them that we did not hold
        self._differing, self._example = 0, b""
        self._placement: Place | None = None  # whose total may be the next event

    def run(self, batches: Iterable[Sequence[bytes]], whole: bool) -> None:
        orders, books = self._orders, self._books.synced.values()
        had_orders = {book for book in books if book.bids.by_rank or book.asks.by_rank}
        for events in batches:
            if (rows := snapshot_rows(events)) is None:
                self._take(changes_of(events))
            else:
                self._settle(0)
                self._compare(rows)
        self._settle(0)
        spoken_for = set(books) if whole else {order.book for order in self._told}
        lost = set(orders.resting.values())
        lost.difference_update(self._told)
        self._drop_lost(sorted((order for order in lost if order.book in spoken_for), key=attrgetter("key")))
        orders.requeue(self._queued, self._offset)
        orders.touched |= spoken_for
        # In the old layouts, a book that we took for empty may only now have had its own snapshot.
        self._report(sum(whole or book in had_orders for book in self._left_out))

    def _compare(self, rows: Iterable[Row]) -> None:
        """Nearly every order is held just as it is told, and costs no more than this loop."""
        held, told, queued, offset = self._orders.resting.get, self._told.append, self._queued.append, self._offset
        for key, side, quantums, price, block, time, total in rows:
            order = held(key)
            if (
                order is not None
                and (level := order.level).rank == (-price if side == BUY else price)
                and order.quantums == quantums
                and order.filled == total
                and total < quantums  # one that is fully filled has more to settle
                and order.good_til_block == block
                and order.good_til_time == time
            ):
                told(order)
                level.offset = offset
                if order.ahead is not None:
                    queued(order)
            else:
                self._placement = key, order_id.pair_of(key), side, quantums, price, block, time
                self._settle(total)

    def _take(self, changes: Iterable[Change]) -> None:
        for change in changes:
            if len(change) == 2 and self._placement is not None and change[0] == self._placement[0]:
                self._settle(change[1])
                continue
            self._settle(0)
            if len(change) == 7:
                self._placement = change
            else:  # no node sends such a thing in a snapshot
                self._orders.apply((change,), self._offset, self._height)

    def _settle(self, total: int) -> None:
        """Compare the pending placement, which has this total, with the order that we hold."""
        placement, self._placement, orders = self._placement, None, self._orders
        if placement is None:
            return
        key, _, side, quantums, price, block, time = placement
        held = orders.resting.get(key)
        if held is not None:
            terms = held.level.rank, held.quantums, held.good_til_block, held.good_til_time
            same = terms == (-price if side == BUY else price, quantums, block, time)
            if not same or (held.filled != total and key not in orders.spent):
                self._differing, self._example = self._differing + 1, key
            elif key not in orders.filled_at:
                self._told.append(held)
                self._queued.append(held)
                return
            orders.discard(held)
        orders.apply((placement, (key, total)), self._offset, self._height)
        if order := orders.resting.get(key):  # unless it is of a pair that we do not watch
            self._told.append(order)
            self._queued.append(order)
            if held is None and not self._removals.evictor.excuses(key):
                self._left_out.append(order.book)

    def _drop_lost(self, lost: list[Order]) -> None:
        for order in lost:
            self._orders.discard(order)
            self._removals.findings.append(self._removals.evictor.absent_from_snapshot(order))

    def _report(self, left_out: int) -> None:
        faults = [f"{left_out} orders that its stream left out"] * bool(left_out)
        if self._differing:
            such_as = order_id.describe(self._example)
            faults.append(f"another price, size, total or expiry for {self._differing} orders, such as {such_as}")
        if faults:
            self._feed.anomaly("snapshot_mismatch", f"the node's snapshot has {', and '.join(faults)}")


def _batches(steps: Iterable[Step]) -> Iterator[Sequence[bytes]]:
    return (events for step in steps for events in step.batches())
