"""Proofs that a book is wrong, from what the node's own stream says that its matching engine did.

An order's *turn* begins with its taker update. It ends with its placement, the next taker update or a greater height,
and may span any number of messages.

| Evidence                                                         | Proves            |
|------------------------------------------------------------------|-------------------|
| An order should rest, and its turn ends without its placement    | `lost_placement`  |
| After its turn we hold its id's older order, or one that it      | `ghost_order`     |
| should have matched                                              |                   |
| A pair checks an order at a height by which one of ours expired  | `ghost_order`     |
| A post-only order is refused, and crosses nothing that we hold   | `lost_placement`  |
| A removal names an order that we never held                      | `unknown_removal` |

Each is judged when a step of a message has been applied, so an order whose removal is in that step is never a ghost.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, filterfalse, takewhile
from typing import Any

from sidecar import typed_json
from sidecar.book.order_id import pair_of
from sidecar.book.raw import BEYOND, Book, Order, Side
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.limits import Undecodable
from sidecar.node._proven import Proven
from sidecar.node._takers import Taker, order_ids, read_taker, refused_as_post_only
from sidecar.node.books import NodeBooks
from sidecar.node.layouts import Step

_NEVER_PURGED = 41  # A node that has just restarted can keep an order that is good until this block, or an earlier one.
_SKIPS_LEVELS = ("9.6.0", "v9.6.0")  # After a tick is lowered, this version's matching can pass over real orders.


@dataclass(slots=True)
class _Turn:
    taker: Taker
    height: int
    suspects: list[Order] = field(default_factory=list)  # These are gone once the turn is over.
    was_removed: bool = False  # Its id has had a removal for which we held no order.


@dataclass(slots=True)
class _SavedTurn:
    taker: Taker
    height: int
    suspects: list[bytes]
    was_removed: bool


@dataclass(slots=True)
class _SavedBook:
    open_turn: _SavedTurn | None
    came_expired: list[bytes]


class Proofs(Part):
    def __init__(self, feed: Feed, books: NodeBooks, proven: Proven, version: Callable[[], str]) -> None:
        self._feed, self._books, self._proven, self._version = feed, books, proven, version
        self._open_turn: _Turn | None = None
        self.judges_purges = self.judges_turns = True  # A replay turns off what its log cannot show.

    def follow(self, step: Step, apply: Callable[[Step], list[bytes]]) -> None:
        """Judges one step that is no snapshot. `apply` changes the books, and returns the ids that it placed."""
        orders, updates = self._books.orders, step.takers[:] if self.judges_turns else []
        refused = refused_as_post_only(updates)
        for taker in refused:
            self._note_best_rival(taker)
        touched_earlier, orders.touched = orders.touched, set()
        placed = apply(step)
        # No level has been better than its side's bound, so only these books can have crossed during this step.
        maybe_crossed = [book for book in orders.touched if book.bids.bound + book.asks.bound <= 0]
        orders.touched |= touched_earlier
        for taker in refused:
            self._judge_refusal(taker)
        crossed = list(filter(_may_hold_an_order_that_was_crossed, maybe_crossed))
        if placed and self._proven.has_lacking:
            self._strike_those_placed_anew(placed)
        if self._open_turn:
            self._continue_turn(self._open_turn, step.height, placed, next_has_begun=bool(updates))
        # Nearly always, every turn has ended in its placement or a refusal, and no placement has met the other side.
        crossing = self._placements_that_may_have_crossed(placed, crossed) if crossed else []
        without_an_end = len(updates) - len(placed) - len(refused)
        if without_an_end == 1 and not crossing and _is_accepted_and_not_placed(updates[-1], placed):
            self._judge_turns(step.height, updates[-1:], [], [], [])  # A fill, or the message's end, has cut it off.
        elif without_an_end or crossing:
            self._judge_turns(step.height, updates, placed, refused, crossing)
        if step.is_check and orders.by_block.any_before(step.height + 1) and self.judges_purges:
            self._judge_purge(step)

    def removed_unknown(self, key: bytes) -> bool:
        """Judges the removal of an order that we do not hold. Returns False if it names no book of ours."""
        market = self._market_of_key(key)
        if market is None:
            return False
        if not self._proven.strike_lacking(market, key):
            self._proven.add_unknown_removal(market, key)
            if self._open_turn and self._open_turn.taker.key == key:
                self._open_turn.was_removed = True
        return True

    def start_afresh(self) -> None:
        """A snapshot has come."""
        self._open_turn = None
        self._proven.start_afresh()

    def forget(self, market: Market) -> None:
        if self._open_turn and self._open_turn.taker.pair == market.listing.pair:
            self._open_turn = None

    def save_book(self, market: Market) -> _SavedBook | None:
        turn, saved_turn = self._open_turn, None
        if turn and turn.taker.pair == market.listing.pair:
            suspects = [order.key for order in turn.suspects if self._holds(order)]
            saved_turn = _SavedTurn(replace(turn.taker), turn.height, suspects, turn.was_removed)
        due = self._books.orders.by_block._due_before(self._feed.height + 1)
        came_expired = [order.key for order in due if order.book is market.book and _came_expired(order)]
        return _SavedBook(saved_turn, came_expired) if saved_turn or came_expired else None

    def restore_book(self, market: Market, saved: Any) -> None:
        state, resting = typed_json.read(_SavedBook, saved), self._books.orders.resting
        if turn := state.open_turn:
            self._open_turn = _Turn(turn.taker, turn.height, [resting[key] for key in turn.suspects], turn.was_removed)
        for order in map(resting.__getitem__, state.came_expired):
            order.placed = order.good_til_block, order.placed[1]

    def _note_best_rival(self, taker: Taker) -> None:
        """Finding a side's best level makes its `bound` exact. Only a better order can then move that."""
        if market := self._market_of(taker.pair):
            market.book.side_of(-taker.rank).best()

    def _judge_refusal(self, taker: Taker) -> None:
        """A post-only order is rightly refused if it crosses anything that we held at any time in this step."""
        market = self._market_of(taker.pair)
        if market is None or (rivals := market.book.side_of(-taker.rank)).bound + taker.rank <= 0:
            return
        lacking = [each.rank for each in self._proven.lacking(market) if each.rank * taker.rank < 0]
        if all(rank + taker.rank > 0 for rank in (*rivals.by_rank, *lacking)):
            self._proven.add_unexplained_refusal(market, taker)

    def _strike_those_placed_anew(self, placed: list[bytes]) -> None:
        for key in placed:
            if market := self._market_of_key(key):
                self._proven.strike_lacking(market, key)

    def _judge_turns(
        self, height: int, updates: Sequence[bytes], placed: list[bytes], refused: list[Taker], crossing: list[bytes]
    ) -> None:
        """Looks closely at the last turn of each id that was not simply placed, or whose placement is in `crossing`."""
        keys = order_ids(updates)
        last_turn_of = dict(zip(keys, count()))
        unusual = set(keys).difference(placed, [taker.key for taker in refused])
        if len(last_turn_of) < len(keys):
            unusual.update(key for key, turns in Counter(keys).items() if turns > 1)
        unusual.update(key for key in crossing if key in last_turn_of)
        for at in sorted(map(last_turn_of.__getitem__, unusual)):
            taker = read_taker(updates[at])
            if taker is None or not taker.was_accepted:
                continue
            turn = _Turn(taker, height)
            if suspects := self._should_have_gone(taker):
                later = {key for key in placed if last_turn_of.get(key, at) >= at}  # These came with or after it.
                turn.suspects = [order for order in suspects if order.key not in later]
            if taker.should_rest and _was_placed(taker.key, keys, updates, placed):
                self._end_turn(turn, was_placed=True)
            elif at < len(keys) - 1:
                self._end_turn(turn, was_placed=False)
            else:
                self._open_turn = turn

    def _placements_that_may_have_crossed(self, keys: list[bytes], books: list[Book]) -> list[bytes]:
        """Returns those that have gone again, and those that rest against an order which is not yet a known ghost."""
        resting, pairs = self._books.orders.resting, {self._books.market_of(book).listing.pair for book in books}
        found = [key for key in filterfalse(resting.__contains__, keys) if _pair_or_none(key) in pairs]
        for book in filter(Book.cross, books):
            best_bid, best_ask = (self._best_unproven_in_the_cross(book, side) for side in book.sides)
            for order in filter(None, map(resting.get, keys)):
                if order.book is book and order.level.rank + (best_ask if order.level.rank < 0 else best_bid) <= 0:
                    found.append(order.key)
        return found

    def _best_unproven_in_the_cross(self, book: Book, side: Side) -> int:
        rival = book.asks if side is book.bids else book.bids
        first = next(self._proven.unproven(book, side.down_to(-rival.bound)), None)
        return first.level.rank if first else BEYOND

    def _continue_turn(self, turn: _Turn, height: int, placed: list[bytes], *, next_has_begun: bool) -> None:
        """Ends a turn from an earlier step if this step does, and then takes its placement out of `placed`."""
        was_placed = turn.taker.should_rest and turn.taker.key in placed
        if was_placed:
            placed.remove(turn.taker.key)
        if was_placed or next_has_begun or height > turn.height:
            self._open_turn = None
            self._end_turn(turn, was_placed=was_placed)

    def _end_turn(self, turn: _Turn, *, was_placed: bool) -> None:
        taker, market = turn.taker, self._market_of(turn.taker.pair)
        if market is None:
            return
        for order in filter(self._holds, turn.suspects):
            if order.key == taker.key:
                self._proven.add_ghost(order, "another order with its id was accepted in its place")
            else:
                limit = market.price(abs(taker.rank))
                self._proven.add_ghost(order, f"an opposite order with a limit of {limit} had size left after matching")
        if taker.should_rest and not was_placed:
            self._proven.add_lost_placement(market, taker, still_rests=not turn.was_removed)

    def _should_have_gone(self, taker: Taker) -> list[Order]:
        """Returns the orders of ours that cannot outlast the turn of this accepted order, if they came before it."""
        book, older = self._books.synced.get(taker.pair), self._books.orders.resting.get(taker.key)
        orders = [older] if older else []
        if book is None or (rivals := book.side_of(-taker.rank)).bound + taker.rank > 0:
            return orders
        if taker.took_all_within_its_limit and self._version() not in _SKIPS_LEVELS:
            levels = takewhile(lambda level: level.rank + taker.rank <= 0, rivals.down_to(-taker.rank))
            orders += self._proven.unproven(book, levels)
        return orders

    def _judge_purge(self, step: Step) -> None:
        """The node purges the orders that expire at a height before it checks any order at that height."""
        expired = [
            order
            for order in self._books.orders.by_block._due_before(step.height + 1)
            if order.remaining and not _came_expired(order) and not self._proven.is_ghost(order)
        ]
        if not expired:
            return
        # A total that is no part of a fill can come before the purge.
        changed = [change[0] for change in step.changes() if len(change) != 2 or step.fill is not None]
        checking = set(map(_pair_or_none, [*changed, *filter(None, order_ids(step.takers))]))
        for order in sorted(expired, key=lambda order: order.key):
            if _pair_or_none(order.key) in checking:
                why = f"it expired with block {order.good_til_block}, and the node has finished block {step.height}"
                self._proven.add_ghost(order, why)

    def _holds(self, order: Order) -> bool:
        return self._books.orders.resting.get(order.key) is order

    def _market_of(self, pair: int | None) -> Market | None:
        """Returns None for a pair that we do not watch, or have no snapshot of."""
        return self._books.by_pair.get(pair) if pair is not None and pair in self._books.synced else None

    def _market_of_key(self, key: bytes) -> Market | None:
        return self._market_of(_pair_or_none(key))


def _may_hold_an_order_that_was_crossed(book: Book) -> bool:
    """Compares the best that each side has lately had with the best that the other has now. It resets both bounds."""
    best_lately = book.bids.bound, book.asks.bound
    book.bids.best()
    book.asks.best()
    return min(best_lately[0] + book.asks.bound, best_lately[1] + book.bids.bound) <= 0


def _is_accepted_and_not_placed(update: bytes, placed: list[bytes]) -> bool:
    taker = read_taker(update)
    return taker is not None and taker.was_accepted and taker.key not in placed


def _came_expired(order: Order) -> bool:
    """An order that had expired when it reached us, as in a snapshot, may never be purged."""
    return order.good_til_block <= max(order.placed[0], _NEVER_PURGED)


def _was_placed(key: bytes, keys: list[bytes], updates: Sequence[bytes], placed: list[bytes]) -> bool:
    """Decides whether the last turn of this id had its placement, as every turn of it that should have had one did."""
    placements = placed.count(key)
    if placements == keys.count(key):
        return True
    takers = (read_taker(update) for each, update in zip(keys, updates, strict=True) if each == key)
    return placements >= sum(taker is not None and taker.should_rest for taker in takers)


def _pair_or_none(key: bytes) -> int | None:
    try:
        return pair_of(key)
    except Undecodable:
        return None
