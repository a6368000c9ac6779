"""Missing removals that can be pinned on one order: filled, expired, replaced and snapshot."""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from sidecar import limits
from sidecar.book.order_id import describe
from sidecar.book.raw import Order
from sidecar.book.resting import Orders
from sidecar.detect.market import Market
from sidecar.incidents.incident import Evidence, _expiry
from sidecar.text import iso_time

BLOCK_TIME_GRACE = 30  # seconds


class Finding(NamedTuple):
    kind: str
    order: Order
    why: Callable[[], str]


class Evictor:
    def __init__(self, orders: Orders, grace_blocks: int) -> None:
        self._orders, self._grace = orders, grace_blocks
        self.evicted: OrderedDict[bytes, None] = OrderedDict()  # their removals may yet come, and are no anomaly

    def owed(self, height: int) -> bool:
        """Whether a stream that had reached this height would have had to remove something."""
        return self._orders.by_block.any_before(height - self._grace)

    def evict(self, height: int, block_time: float | None) -> list[Finding]:
        orders, limit, due = self._orders, height - self._grace, []
        for order in orders.by_fill.take_before(limit):
            due.append(Finding("filled", order, partial(_why_filled, orders.filled_at[order.key], height)))
        for order in orders.by_block.take_before(limit):
            due.append(Finding("expired", order, partial(_why_expired, order, height)))
        if block_time is not None:
            for order in orders.by_time.take_before(int(block_time) - BLOCK_TIME_GRACE + 1):
                due.append(Finding("expired", order, partial(_why_timed_out, order, block_time)))
        return [finding for finding in due if self.take_out(finding.order)] if due else due

    def take_out(self, order: Order) -> bool:
        if order.key not in self._orders.resting:  # it was both filled and expired
            return False
        self._orders.discard(order)
        self._remember(order)
        return True

    def _remember(self, order: Order) -> None:
        self.evicted[order.key] = None
        if len(self.evicted) > limits.EVICTED_ORDERS:
            self.evicted.popitem(last=False)

    def absent_from_snapshot(self, order: Order) -> Finding:
        self._remember(order)
        return Finding("snapshot", order, lambda: "the node's own snapshot no longer has it")

    def excuses(self, key: bytes) -> bool:
        """Whether the removal of an order that does not rest is just a late one."""
        return self.evicted.pop(key, False) is None


def replaced(order: Order) -> Finding:
    return Finding("replaced", order, lambda: "its id was placed again while it still rested")


def describe_finding(market: Market, finding: Finding) -> tuple[str, Evidence]:
    order, why = finding.order, finding.why()
    evidence: Evidence = {
        "order_id": describe(order.key),
        "side": order.level.side.name,
        "price": market.price(order.level.price),
        "size": market.size(order.quantums),
        "filled": market.size(order.filled),
        **_expiry(order.good_til_block, order.good_til_time),
        "why": why,
    }
    summary = "{side} {price} x {size}, order {order_id}, was never removed: {why}"
    return summary.format_map(evidence), evidence


def _why_filled(filled_at: int, height: int) -> str:
    return f"it was fully filled at height {filled_at}, and the height is {height}"


def _why_expired(order: Order, height: int) -> str:
    return f"it was good until block {order.good_til_block}, and the height is {height}"


def _why_timed_out(order: Order, block_time: float) -> str:
    return f"it was good until {iso_time(order.good_til_time)}, and block time is {iso_time(block_time)}"
