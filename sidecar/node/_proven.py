"""What has been proved against each of the node's books, for as long as it stands.

Nothing here changes a book. Ours goes on showing what a plain client would hold.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from sidecar import limits, typed_json
from sidecar.book import order_id
from sidecar.book.raw import Book, Level, Order
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.detect.removals import BLOCK_TIME_GRACE
from sidecar.incidents.incident import Evidence, _expiry
from sidecar.node._takers import Taker
from sidecar.node.books import NodeBooks

_AFTER_A_LOST_UPDATE = 30.0  # seconds for which a book that lacks something, we know not what, is not trusted


@dataclass(slots=True)
class _Standing:
    """The orders that one book is known to be wrong about, by their ids."""

    ghosts: dict[bytes, Order] = field(default_factory=dict)  # We hold these, and they are gone.
    lacking: dict[bytes, Taker] = field(default_factory=dict)  # These rest, and we lack them.

    def has_a_ghost_on(self, level: Level | None) -> bool:
        orders = level.front(None) if level else ()
        return any(order.remaining and self.ghosts.get(order.key) is order for order in orders)


@dataclass(slots=True)
class _SavedBook:
    ghosts: list[bytes]
    lacking: list[Taker]
    has_shown_a_loss: bool


class Proven(Part):
    def __init__(self, feed: Feed, books: NodeBooks, block_time: Callable[[], float | None]) -> None:
        self._feed, self._books, self._block_time = feed, books, block_time
        self._standing: dict[Market, _Standing] = {}
        self._lost_update_at: dict[str, float] = {}  # by market
        self.on_ghost: Callable[[Order], None] = lambda order: None

    @property
    def has_lacking(self) -> bool:
        return bool(self._standing) and any(standing.lacking for standing in self._standing.values())

    def is_wrong_at(self, market: Market, rank: int) -> bool:
        if (standing := self._standing.get(market)) is None:
            return False
        has_a_ghost = standing.has_a_ghost_on(market.book.level_at(rank))
        return has_a_ghost or any(taker.rank == rank for taker in standing.lacking.values())

    def spoils_best_price(self, market: Market) -> bool:
        if (standing := self._standing.get(market)) is None:
            return False
        has_a_ghost = any(standing.has_a_ghost_on(side.best()) for side in market.book.sides)
        return has_a_ghost or any(market.book.is_at_best(taker.rank) for taker in standing.lacking.values())

    def has_lately_lost_an_update(self, market: Market) -> bool:
        lost_at = self._lost_update_at.get(market.name)
        return lost_at is not None and self._feed.clock.now - lost_at < _AFTER_A_LOST_UPDATE

    def is_ghost(self, order: Order) -> bool:
        standing = self._standing.get(self._books.market_of(order.book)) if self._standing else None
        return standing is not None and standing.ghosts.get(order.key) is order

    def unproven(self, book: Book, levels: Iterable[Level]) -> Iterator[Order]:
        """Yields the orders on these levels of one book that have size left, and are not known to be ghosts."""
        standing = self._standing.get(self._books.market_of(book))
        ghosts = standing.ghosts if standing else {}
        for level in levels:
            order = level.opener
            while order is not None:  # This is `level.front(None)`, without a list for each level.
                if ghosts.get(order.key) is not order and order.remaining:
                    yield order
                order = order.behind

    def ghosts(self) -> Iterator[Order]:
        return (order for standing in self._standing.values() for order in self._still_held(standing))

    def lacking(self, market: Market) -> list[Taker]:
        return list(self._standing[market].lacking.values()) if market in self._standing else []

    def add_ghost(self, order: Order, why: str) -> None:
        market = self._books.market_of(order.book)
        if self.is_ghost(order) or (standing := self._with_room(market)) is None:
            return
        standing.ghosts[order.key] = order
        terms = _terms(market, order.level.rank, order.remaining, order.good_til_block, order.good_til_time)
        self._report(market, "ghost_order", order.key, "is gone from the node, and no removal came", why, terms)
        self.on_ghost(order)

    def add_lost_placement(self, market: Market, taker: Taker, *, still_rests: bool) -> None:
        if still_rests and (standing := self._with_room(market)):
            standing.lacking[taker.key] = taker
        terms = _terms(market, taker.rank, taker.remaining, taker.good_til_block, taker.good_til_time)
        why = "it was accepted with size left, and its turn ended without its placement"
        self._report(market, "lost_placement", taker.key, "came to rest on the node, and we were not told", why, terms)

    def add_unexplained_refusal(self, market: Market, taker: Taker) -> None:
        self._lost_update_at[market.name] = self._feed.clock.now
        terms = _terms(market, taker.rank, taker.remaining, taker.good_til_block, taker.good_til_time)
        why = "it crosses nothing that we hold, so we lack some order"
        self._report(market, "lost_placement", taker.key, "was refused as a post-only order that crosses", why, terms)

    def add_unknown_removal(self, market: Market, key: bytes) -> None:
        self._lost_update_at[market.name] = self._feed.clock.now
        why = "we lacked that order, and may lack others"
        self._report(market, "unknown_removal", key, "was removed by the node, and did not rest in our book", why, {})

    def strike_lacking(self, market: Market, key: bytes) -> bool:
        """Forgets a lost placement whose order has been removed or placed anew. Returns whether there was one."""
        return market in self._standing and self._standing[market].lacking.pop(key, None) is not None

    def start_afresh(self) -> None:
        """A snapshot has made every book right."""
        self._standing.clear()
        for market in self._books.by_pair.values():
            market._has_shown_a_loss = False

    def tick(self) -> None:
        for market, standing in list(self._standing.items()):
            standing.ghosts = {order.key: order for order in self._still_held(standing)}
            standing.lacking = {key: each for key, each in standing.lacking.items() if self._may_rest(market, each)}
            if not (standing.ghosts or standing.lacking):
                del self._standing[market]

    def forget(self, market: Market) -> None:
        self._standing.pop(market, None)

    def unlist(self, market: Market) -> None:
        self._lost_update_at.pop(market.name, None)

    def save(self) -> dict[str, float]:
        return dict(self._lost_update_at)

    def restore(self, saved: Any) -> None:
        self._lost_update_at = typed_json.read(dict[str, float], saved)

    def save_book(self, market: Market) -> _SavedBook | None:
        standing = self._standing.get(market, _Standing())
        ghosts, lacking = [order.key for order in self._still_held(standing)], map(replace, standing.lacking.values())
        saved = _SavedBook(ghosts, list(lacking), market._has_shown_a_loss)
        return saved if saved.ghosts or saved.lacking or saved.has_shown_a_loss else None

    def restore_book(self, market: Market, saved: Any) -> None:
        state, resting = typed_json.read(_SavedBook, saved), self._books.orders.resting
        ghosts = {key: resting[key] for key in state.ghosts}
        self._standing[market] = _Standing(ghosts, {taker.key: taker for taker in state.lacking})
        market._has_shown_a_loss = state.has_shown_a_loss

    def _still_held(self, standing: _Standing) -> Iterator[Order]:
        resting = self._books.orders.resting
        return (order for key, order in standing.ghosts.items() if resting.get(key) is order)

    def _may_rest(self, market: Market, lost: Taker) -> bool:
        """Its removal can be lost too. But it is gone once it has expired, or once a real order crosses it."""
        if lost.good_til_block:
            has_expired = self._feed.height > lost.good_til_block + self._feed.rules.grace_blocks
        else:
            has_expired = (self._block_time() or 0) > lost.good_til_time + BLOCK_TIME_GRACE
        rival = market.book.side_of(-lost.rank).best()
        is_crossed = (
            rival is not None and rival.rank + lost.rank <= 0 and not all(map(self.is_ghost, rival.front(None)))
        )
        return not (has_expired or is_crossed)

    def _with_room(self, market: Market) -> _Standing | None:
        """A book that is wrong about more orders than we keep track of counts as having lost an update."""
        standing = self._standing.setdefault(market, _Standing())
        if len(standing.ghosts) + len(standing.lacking) < limits._PROVEN_ORDERS:
            return standing
        self._lost_update_at[market.name] = self._feed.clock.now
        return None

    def _report(self, market: Market, kind: str, key: bytes, what: str, why: str, terms: Evidence) -> None:
        feed, described = self._feed, order_id.describe(key)
        market._has_shown_a_loss = True
        feed._newly_in_doubt.add(market)
        feed.anomaly(kind, f"{market.name}: order {described} {what}")
        describe = partial(_describe, what, {"order_id": described, **terms, "why": why})
        feed.incidents.report(feed.name, market.name, kind, None, feed.height, describe)


def _terms(market: Market, rank: int, size: int, good_til_block: int, good_til_time: int) -> Evidence:
    return {
        "side": market.book.side_of(rank).name,
        "price": market.price(abs(rank)),
        "size": market.size(size),
        **_expiry(good_til_block, good_til_time),
    }


def _describe(what: str, evidence: Evidence) -> tuple[str, Evidence]:
    order = "{side} {price} x {size}, order {order_id}," if "price" in evidence else "order {order_id}"
    return f"{order.format_map(evidence)} {what}: {evidence['why']}", evidence
