"""Counting the node's missing removals, and judging the books that a message or an eviction has changed."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

from sidecar import typed_json
from sidecar.book import order_id
from sidecar.book.raw import Order
from sidecar.detect import removals
from sidecar.detect.block_time import BlockTime
from sidecar.detect.feed import Feed
from sidecar.detect.part import Part
from sidecar.limits import Undecodable
from sidecar.node.books import NodeBooks
from sidecar.node.changes import overfilled


@dataclass(slots=True)
class _Saved:
    evicted: list[bytes]
    evicted_in_silence: bool
    block_time: BlockTime


class NodeRemovals(Part):
    def __init__(
        self, feed: Feed, books: NodeBooks, *, _prove_loss: Callable[[bytes], bool] = lambda key: False
    ) -> None:
        """`_prove_loss` takes the removal of an order that we never held, and says whether it knows that book."""
        self._feed, self._books, self._prove_loss = feed, books, _prove_loss
        self.evictor = removals.Evictor(books.orders, feed.rules.grace_blocks)
        self.block_time = BlockTime()
        self.evicted_in_silence = False  # since the last message
        self.findings: list[removals.Finding] = []  # not yet counted

    def start_over(self) -> None:
        self.evictor = removals.Evictor(self._books.orders, self._feed.rules.grace_blocks)
        self.findings.clear()

    def tick(self) -> None:
        if self.block_time.waiting:
            self.judge_between_messages()

    def judge_between_messages(self) -> None:
        orders = self._books.orders
        self.block_time.catch_up(self._feed.height, self._feed.clock.now)
        resting = len(orders.resting)
        self.judge("eviction", self._feed.height)
        self.evicted_in_silence |= len(orders.resting) < resting

    def evict(self, order: Order, kind: str, why: Callable[[], str]) -> None:
        """For another part that has found an order to be gone."""
        self.evictor.take_out(order)
        if not self._feed.crossings.is_counted(order.level):  # as a stale level, which was this same loss
            self.findings.append(removals.Finding(kind, order, why))
        self.judge("eviction", self._feed.height)

    def judge(self, cause: str, height: int) -> None:
        """Evict what is overdue, count what was found, then judge the books. `cause` is for episodes that end."""
        feed, books, orders = self._feed, self._books, self._books.orders
        if orders.replaced or orders.unknown_removals:
            self._judge_oddities()
        evicted = self.evictor.evict(height, self.block_time.time)
        for finding in self.findings + evicted:
            market = books.market_of(finding.order.book)
            describe, at_best = (
                partial(removals.describe_finding, market, finding),
                market.book.is_at_best(finding.order.level.rank),
            )
            market._has_shown_a_loss = finding.kind != "snapshot"  # A snapshot has mended all that it found.
            feed.missing_removal(market, finding.kind, describe, at_best=at_best)
        self.findings.clear()
        wall, episodes = feed.clock.wall, feed.crossings.episodes
        suspects = [each.name for each in episodes if each.book in orders.touched] if episodes else []
        for book in orders.touched:
            book.updated_at = wall
            if book.bids.bound + book.asks.bound <= 0:
                suspects.append(book.market)
        orders.touched.clear()
        if suspects:
            evicted_from = {finding.order.book.market for finding in evicted}
            for name in sorted(feed.markets.keys() & suspects):  # one with no name yet is judged when it has one
                feed.crossings.judge(feed.markets[name], "eviction" if name in evicted_from else cause)

    def check_fill(self, fill: bytes) -> None:
        """Not against the size that rests: a trader may have shrunk the order after the proposer matched it."""
        for key in filter(self._is_watched, overfilled(fill)):
            self._feed.anomaly("overfill", f"the node filled {order_id.describe(key)} beyond its size")

    def save(self) -> _Saved:
        return _Saved(list(self.evictor.evicted), self.evicted_in_silence, deepcopy(self.block_time))

    def restore(self, saved: Any) -> None:
        state = typed_json.read(_Saved, saved)
        self.evictor.evicted.update(dict.fromkeys(state.evicted))
        self.evicted_in_silence, self.block_time = state.evicted_in_silence, state.block_time

    def _judge_oddities(self) -> None:
        orders = self._books.orders
        self.findings += map(removals.replaced, orders.replaced)
        for key in orders.unknown_removals:
            if not (self.evictor.excuses(key) or self._prove_loss(key)) and self._is_watched(key):
                self._feed.anomaly("unknown_removal", f"the node removed {order_id.describe(key)}, which did not rest")
        orders.replaced, orders.unknown_removals = [], []

    def _is_watched(self, key: bytes) -> bool:
        try:
            return not self._feed.listed or order_id.pair_of(key) in self._books.synced
        except Undecodable:
            return True
