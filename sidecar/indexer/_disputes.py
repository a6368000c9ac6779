"""Doubt about an Indexer book's best prices, which takes trust away and blames nobody.

A side is disputed when, for `stale_after`, a witness has given only best prices that this side has not had in that
time. This needs nothing from the judge, so that a mistake there cannot keep a wrong book trusted.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import msgspec

from sidecar import typed_json
from sidecar.book.raw import BEYOND, Side
from sidecar.clock import EPSILON, NEVER
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.indexer._times import SETTLED

_BOOKS_A_SECOND = 120  # whose best prices are compared with the node's

BestRanks = tuple[int, int]  # of the bids and of the asks; BEYOND for a side that is empty


@dataclass(slots=True)
class _Disagreement:
    """The best prices that one witness has given for one side since it last gave one of ours."""

    since: float
    last_at: float
    given_at: dict[int, float] = field(default_factory=dict)  # by rank
    is_paused: bool = False  # The witness has had nothing to say since.


@dataclass(slots=True)
class _SideHistory:
    best: int = BEYOND
    best_until: dict[int, float] = field(default_factory=dict)  # the ranks that have lately been best
    disagreements: dict[str, _Disagreement] = field(default_factory=dict)  # by witness
    agreed_at: float | None = None


class Disputes(Part):
    """What is known of a book outlasts its snapshots, so that subscribing again does not buy it trust."""

    def __init__(self, feed: Feed, best_on_node: Callable[[], dict[str, BestRanks]]) -> None:
        """`best_on_node` gives the best prices of each market for which the node is a witness just now."""
        self._feed, self._best_on_node = feed, best_on_node
        self._window = feed.rules.stale_after
        self._histories: dict[str, tuple[_SideHistory, _SideHistory]] = {}  # by market

    def is_disputed(self, market: Market) -> bool:
        for history in self._histories.get(market.name, ()):
            for each in history.disagreements.values():
                if self._has_lasted(each) and not each.is_paused:
                    return True
        return False

    def wants_a_look(self, market: Market) -> bool:
        """Decides whether REST's next answer could end a dispute, or begin one."""
        with_rest = (each.disagreements.get("REST") for each in self._histories.get(market.name, ()))
        return any(each and not each.is_paused for each in with_rest) or self.is_disputed(market)

    def agreed_at(self, market: Market) -> float | None:
        """Returns when the side that has waited longer last had a witness agree with it."""
        times = [side.agreed_at for side in self._histories.get(market.name, ()) if side.agreed_at is not None]
        return min(times) if len(times) == 2 else None

    def follow(self, market: Market) -> tuple[_SideHistory, _SideHistory]:
        """Takes note of this book's best prices, after each change of it."""
        histories = self._histories.get(market.name)
        if histories is None:
            histories = self._histories[market.name] = _SideHistory(), _SideHistory()
        bids, asks = market.book.bids, market.book.asks
        # No level is better than its side's bound. While there is a level at the bound, that is the best.
        if bids.bound != histories[0].best or bids.bound not in bids.by_rank:
            self._note_new_best(histories[0], bids)
        if asks.bound != histories[1].best or asks.bound not in asks.by_rank:
            self._note_new_best(histories[1], asks)
        return histories

    def hear(self, market: Market, witness: str, ranks: BestRanks | None, at: float) -> None:
        """Takes in the best prices that a witness had at that time. None means that it has nothing to say."""
        for side, history in enumerate(self.follow(market)):
            if ranks is not None:
                self._compare(history, witness, ranks[side], at)
            elif (earlier := history.disagreements.get(witness)) and self._has_lasted(earlier):
                earlier.is_paused = True  # If the witness comes back and still disagrees, it need not wait again.
            else:
                history.disagreements.pop(witness, None)

    def tick(self) -> None:
        clock = self._feed.clock
        if self._feed.witness and clock.every(min(self._node_heard_every(), self._window / 4)):
            on_node = self._best_on_node()
            for market in self._feed.synced_markets():
                self.hear(market, "node", on_node.get(market.name), clock.now)
        if clock.every(self._window):
            long_ago = clock.now - self._window - 2 * SETTLED
            for history in (history for sides in self._histories.values() for history in sides):
                history.best_until = {rank: at for rank, at in history.best_until.items() if at >= long_ago}

    def unlist(self, market: Market) -> None:
        self._histories.pop(market.name, None)

    def save(self) -> object:
        return msgspec.to_builtins(self._histories)  # This copies many times as fast as deepcopy does.

    def restore(self, saved: Any) -> None:
        self._histories = typed_json.read(dict[str, tuple[_SideHistory, _SideHistory]], saved)

    def _has_lasted(self, disagreement: _Disagreement) -> bool:
        return disagreement.last_at - disagreement.since >= self._window - EPSILON

    def _node_heard_every(self) -> float:
        """Returns the seconds between two looks at the node's best prices, which grow with the number of markets."""
        return max(1.0, len(self._histories) / _BOOKS_A_SECOND)

    def _note_new_best(self, history: _SideHistory, side: Side) -> None:
        """A price that came and went within one batch has been the best too. It is left as the side's bound."""
        for rank in (side.bound, best.rank if (best := side.best()) else BEYOND):
            history.best_until[history.best], history.best = self._feed.clock.now, rank
            for witness, disagreement in list(history.disagreements.items()):
                if rank in disagreement.given_at:  # The witness was merely ahead of our stream.
                    self._agree(history, witness, disagreement.given_at[rank])

    def _compare(self, history: _SideHistory, witness: str, rank: int, at: float) -> None:
        earlier = history.disagreements.get(witness)
        window_began = max(earlier.since, at - self._window) if earlier else at
        answer_age = SETTLED if witness == "REST" else 0.0  # The node is heard often enough to need no such allowance.
        if rank == history.best or history.best_until.get(rank, -NEVER) >= window_began - answer_age:
            self._agree(history, witness, at)
        elif earlier:
            recent = {given: given_at for given, given_at in earlier.given_at.items() if given_at >= window_began}
            earlier.last_at, earlier.given_at, earlier.is_paused = at, recent | {rank: at}, False
        else:
            history.disagreements[witness] = _Disagreement(at, at, {rank: at})

    def _agree(self, history: _SideHistory, witness: str, at: float) -> None:
        history.disagreements.pop(witness, None)
        history.agreed_at = max(history.agreed_at or at, at)


def best_ranks(levels: list[tuple[bool, int, int]]) -> BestRanks:
    """Finds the best prices among the levels of a REST answer."""
    best_bid = max((price for is_bid, price, size in levels if is_bid and size), default=-BEYOND)
    return -best_bid, min((price for is_bid, price, size in levels if size and not is_bid), default=BEYOND)
