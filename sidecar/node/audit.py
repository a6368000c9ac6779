"""The chain audits the node's stream: is each stateful order that we hold still in its state?

Such an order may rest for months, so neither its expiry nor a cross need ever show that its removal was lost.
"""

from collections.abc import Callable, Iterable, Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from heapq import nsmallest
from operator import attrgetter
from typing import Any, NamedTuple

from sidecar import typed_json
from sidecar.book import order_id
from sidecar.book.raw import Level, Order, Side
from sidecar.clock import EPSILON
from sidecar.detect.audits import RESULTS, Scheduler, Standing
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.detect.stalls import SLOWEST_PACE
from sidecar.events import OrderAnswer
from sidecar.node._proven import Proven
from sidecar.node.books import NodeBooks
from sidecar.node.removals import NodeRemovals
from sidecar.requests import AuditOrder

YOUNGEST = 30.0  # seconds; many stateful orders are gone sooner, and a query endpoint may not have them yet
_AGAIN_AFTER = 10.0
_FILL_EVERY = 5.0  # either queue
_TURN = 4096  # orders taken at a time
_URGENT_LEVELS, _URGENT_ORDERS = 20, 10  # of each side of a cross; of each level
_TOP_LEVELS = 8
_checked_at = attrgetter("checked_at")


@dataclass(slots=True)
class _State:
    """Of this stream alone: the next may lead to another endpoint."""

    trusted: bool = False  # it has found one of our orders, so it can tell them from those that are gone
    standing: Standing = field(default_factory=Standing)
    blocks_behind: int = 0  # the stream, at its last answer


@dataclass(slots=True)
class _Saved:
    state: _State
    absent: list[tuple[bytes, float, int]]  # order id, when it was placed, and the height that lacked it


class Hints(NamedTuple):
    """Where the Indexer's books suggest that the chain be asked first."""

    awaited: Callable[[], Iterable[Level]]  # levels that it has long lacked, whose verdict waits for the chain's word
    has_less: Callable[[Market, Level], bool]


NO_HINTS = Hints(tuple, lambda market, level: False)


class OrderAudit(Part):
    def __init__(
        self,
        feed: Feed,
        books: NodeBooks,
        removals: NodeRemovals,
        hints: Hints = NO_HINTS,
        *,
        _proven: Proven | None = None,
    ) -> None:
        self._proven = _proven or Proven(feed, books, lambda: None)
        self._proven.on_ghost = self._ask_at_once
        self._feed, self._books, self._removals = feed, books, removals
        self._rate = feed.rules.node_audit_rate
        self._scheduler = Scheduler(self._rate, self._next_urgent, self._next_in_turn)
        self.results = dict.fromkeys(RESULTS, 0)
        self._awaited = hints.awaited
        self.indexer_lacks = hints.has_less
        self.start_over()

    def start_over(self) -> None:
        self._state = _State()
        self._absent: dict[bytes, tuple[float, int]] = {}  # the chain lacks these; their removals may be on their way
        self._scheduler.unanswered.clear()
        self._urgent: list[bytes] = []  # the next to ask about is the last
        self._in_turn: list[bytes] = []
        self._turn_at = 0.0
        self._oldest: list[tuple[float, Order]] = []  # those that have waited longest, and since when; the longest last

    @property
    def age(self) -> float | None:
        """How long the order that has waited longest has gone unchecked. None while there can be no audit."""
        if not (self._rate and self._feed.ready and self._feed.height) or self._state.standing.hopeless:
            return None
        oldest, resting = self._oldest, self._books.orders.resting

        def still_waits(since: float, order: Order) -> bool:
            return order.checked_at == since and resting.get(order.key) is order

        while oldest and not still_waits(*oldest[-1]):
            oldest.pop()
        if not oldest:  # only now and then must every order be looked at
            oldest += [(each.checked_at, each) for each in nsmallest(_TURN, self._stateful(), key=_checked_at)[::-1]]
        return self._feed.clock.now - oldest[-1][0] if oldest else 0.0

    def has_found(self, level: Level, since: float) -> bool | None:
        """Whether the chain has had one of this level's orders since then. None if it cannot be asked."""
        state = self._state
        orders = [each for each in level.front(_URGENT_ORDERS) if each.is_timed and order_id.can_be_queried(each.key)]
        if not (orders and self._rate and self._feed.height) or state.standing.failures:
            return None
        telling_from = since + SLOWEST_PACE * (state.blocks_behind + 1)
        return any(each.checked_at > telling_from and each.key not in self._absent for each in orders)

    def absent_at(self, key: bytes) -> int | None:
        """The height at which the chain lacked an order whose removal is still awaited."""
        return self._absent[key][1] if key in self._absent else None

    def tick(self) -> None:
        feed = self._feed
        if not (self._rate and feed.height and feed.is_sound(feed.stream(0))):
            return
        if self._absent:
            self._settle()
        if feed.clock.now >= self._state.standing.paused_until:
            self._ask()

    def answered(self, answer: OrderAnswer) -> None:
        now, state = self._feed.clock.now, self._state
        self._scheduler.unanswered.discard(answer.order_id)
        if answer.result not in ("found", "absent") or not answer.height:
            self.results["failed"] += 1
            state.standing.failed(now, unsupported=answer.result == "unsupported")
            return
        state.standing.answered()
        state.trusted |= answer.result == "found"
        state.blocks_behind = max(self._feed.height - answer.height, 0)
        order = self._books.orders.resting.get(answer.order_id)
        if order is None or not order.is_timed or not self._was_old_enough(order, answer.asked_at):
            self.results["agreed"] += 1  # the placement that we asked about has been removed since
        elif answer.result == "found":
            order.checked_at = now
            self.results["agreed"] += 1
        elif state.trusted and answer.height >= order.placed[0] > 0:
            order.checked_at = now
            self._absent[order.key] = order.placed[1], answer.height
        else:
            self.results["failed"] += 1

    def save(self) -> _Saved:
        return _Saved(deepcopy(self._state), [(key, *rest) for key, rest in self._absent.items()])

    def restore(self, saved: Any) -> None:
        state = typed_json.read(_Saved, saved)
        self._state, self._absent = state.state, {key: (placed, height) for key, placed, height in state.absent}

    def _settle(self) -> None:
        """An order leaves the chain's state before its removal is streamed, so wait for the stream to get there."""
        feed, resting, height = self._feed, self._books.orders.resting, self._feed.height
        for key, (placed_at, absent_at) in list(self._absent.items()):
            order = resting.get(key)
            if order is None or not order.is_timed or order.placed[1] != placed_at:
                self.results["agreed"] += 1
            elif height > absent_at + feed.rules.grace_blocks:
                self.results["differed"] += 1
                self._removals.evict(order, "audit", partial(_why, absent_at, height))
            else:
                continue
            del self._absent[key]

    def _ask(self) -> None:
        feed, now = self._feed, self._feed.clock.now
        if feed.clock.every(_FILL_EVERY):
            self._urgent = self._most_urgent()
        # One question at a time, until it is clear that the node answers them.
        answers = self._state.standing.has_answered and not self._state.standing.failures
        feed.requests += (
            AuditOrder(key, now) for key in self._scheduler.due(now, max(self._rate, 1) if answers else 1)
        )

    def _next_urgent(self) -> bytes | None:
        key = self._next(self._urgent)
        if key is not None and self._needs_control_question(key) and (control := self._control_question()):
            self._urgent.append(key)
            return control
        return key

    def _needs_control_question(self, key: bytes) -> bool:
        """An endpoint's word against a ghost counts only once it has found some order, so it is first shown one."""
        state = self._state
        is_first = not (state.trusted or state.standing.has_answered or state.standing.failures)
        return is_first and self._proven.is_ghost(self._books.orders.resting[key])

    def _control_question(self) -> bytes | None:
        orders = (each for each in self._stateful() if not self._proven.is_ghost(each))
        return next((order.key for order in orders if order_id.can_be_queried(order.key)), None)

    def _next_in_turn(self) -> bytes | None:
        now = self._feed.clock.now
        if not self._in_turn and now >= self._turn_at:
            longest_waiting = nsmallest(_TURN, self._due(self._stateful()), key=_checked_at)
            self._in_turn, self._turn_at = [order.key for order in reversed(longest_waiting)], now + _FILL_EVERY
        return self._next(self._in_turn)

    def _next(self, queue: list[bytes]) -> bytes | None:
        while queue:
            order = self._books.orders.resting.get(queue.pop())
            if order is None or not any(self._due([order])):
                continue
            if order_id.can_be_queried(order.key):
                return order.key
            order.checked_at = self._feed.clock.now
        return None

    def _stateful(self) -> Iterator[Order]:
        return (order for bucket in self._books.orders.by_time.buckets.values() for order in bucket.values())

    def _due(self, orders: Iterable[Order]) -> Iterator[Order]:
        now = self._feed.clock.now
        return (
            order
            for order in orders
            if order.is_timed
            and self._was_old_enough(order, now)
            and (order.checked_at <= now + EPSILON - _AGAIN_AFTER or self._proven.is_ghost(order))
            and order.key not in self._scheduler.unanswered
            and order.key not in self._absent
        )

    def _was_old_enough(self, order: Order, moment: float) -> bool:
        """Decides whether the chain could be asked about this order then. A ghost is asked about whatever its age."""
        age = moment + EPSILON - order.placed[1]
        return age >= YOUNGEST or (age >= 0 and self._proven.is_ghost(order))

    def _ask_at_once(self, ghost: Order) -> None:
        if ghost.is_timed and self._rate and len(self._urgent) < _TURN:
            self._urgent.append(ghost.key)

    def _top(self, side: Side) -> Level | None:
        """The best level with an order that is old enough. Short-lived quotes come and go in front of it."""
        old = self._feed.clock.now - YOUNGEST
        for level in map(side.by_rank.__getitem__, sorted(side.by_rank)[:_TOP_LEVELS]):
            if any(order.is_timed and order.placed[1] <= old for order in level.front(_URGENT_ORDERS)):
                return level
        return None

    def _most_urgent(self) -> list[bytes]:
        """Returns the orders to ask about out of turn. The last is the most urgent.

        Ghosts come first, then orders in a cross, then those at a best price where the Indexer has less, and then those
        at any other best price. Within each group, the one that has waited longest comes first.
        """
        crossed: list[Level] = []
        for market in self._feed.crossings.episodes:
            for side, rival in zip(market.book.sides, reversed(market.book.cross() or ()), strict=False):
                crossed += [level for level in side.down_to(-rival.rank)[:_URGENT_LEVELS] if level.rank <= -rival.rank]
        best: list[Level] = []
        doubted = list(self._awaited())
        for market in self._feed.synced_markets():
            for top in filter(None, map(self._top, market.book.sides)):
                (doubted if self.indexer_lacks(market, top) else best).append(top)
        queue: list[bytes] = []
        for levels in (best, doubted, crossed):
            orders = [order for level in levels for order in level.front(_URGENT_ORDERS)]
            queue += [order.key for order in sorted(self._due(orders), key=_checked_at, reverse=True)]
        return queue + [order.key for order in self._due(self._proven.ghosts())]


def _why(absent_at: int, height: int) -> str:
    return f"the chain did not have it at height {absent_at}, and the stream has reached {height}"
