"""The uncrossed view: a pure function of the raw book."""

from typing import NamedTuple

from sidecar.book.raw import Book, Level


class Trap(NamedTuple):
    """Two crossed levels of the same offset, with what was left of each when they met."""

    bid: Level
    ask: Level
    bid_size: int
    ask_size: int

    @property
    def outcome(self) -> str:
        if self.bid_size == self.ask_size:
            return "equal"
        return "bid_larger" if self.bid_size > self.ask_size else "ask_larger"


class View(NamedTuple):
    """The view only ever drops levels from the top, so it is the raw book without these."""

    dropped_bids: list[Level]
    dropped_asks: list[Level]
    bid_cut: int  # what traps took off the best bid that is kept
    ask_cut: int
    traps: list[Trap]
    reach: tuple[int, int] | None = None  # a bid or an ask of a worse rank than these has no bearing on it

    @property
    def dropped(self) -> list[Level]:
        return self.dropped_bids + self.dropped_asks


def uncross(book: Book) -> View:
    best = book.cross()
    if best is None:
        return View([], [], 0, 0, [])
    bids, asks = book.bids.down_to(-best[1].rank), book.asks.down_to(-best[0].rank)
    b = a = bid_cut = ask_cut = 0
    traps = []
    while b < len(bids) and a < len(asks):
        bid, ask = bids[b], asks[a]
        if bid.rank + ask.rank > 0:
            break
        if bid.offset < ask.offset:
            b, bid_cut = _survivor(bids, b, ask), 0
        elif ask.offset < bid.offset:
            a, ask_cut = _survivor(asks, a, bid), 0
        else:
            bid_size, ask_size = bid.size - bid_cut, ask.size - ask_cut
            traps.append(Trap(bid, ask, bid_size, ask_size))
            b, bid_cut = (b, bid_cut + ask_size) if bid_size > ask_size else (b + 1, 0)
            a, ask_cut = (a, ask_cut + bid_size) if ask_size > bid_size else (a + 1, 0)
    reach = bids[b].rank if b < len(bids) else -best[1].rank, asks[a].rank if a < len(asks) else -best[0].rank
    return View(bids[:b], asks[:a], bid_cut, ask_cut, traps, reach)


def _survivor(levels: list[Level], top: int, rival: Level) -> int:
    """The index of the best level after `top` that `rival` does not drop by age."""
    reach, offset = -rival.rank, rival.offset
    for at in range(top + 1, len(levels)):
        level = levels[at]
        if level.offset >= offset or level.rank > reach:
            return at
    return len(levels)
