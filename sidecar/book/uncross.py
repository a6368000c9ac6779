"""The uncrossed view: a pure function of the raw book."""

from typing import NamedTuple

from sidecar.book.levels import Book, Level

Row = tuple[int, int, int]  # price, size, offset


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
    """The view only ever drops levels from the top, so it is the first so many of each ladder."""

    bids_kept: int
    asks_kept: int
    bid_cut: int  # what traps took off the best bid that is kept
    ask_cut: int
    traps: list[Trap]

    def dropped(self, book: Book) -> list[Level]:
        return book.bids.ladder[self.bids_kept :] + book.asks.ladder[self.asks_kept :]


def uncross(book: Book) -> View:
    bids, asks = book.bids.ladder, book.asks.ladder
    b, a = len(bids) - 1, len(asks) - 1
    bid_cut = ask_cut = 0
    traps = []
    while b >= 0 and a >= 0:
        bid, ask = bids[b], asks[a]
        if bid.rank + ask.rank < 0:
            break
        if bid.offset < ask.offset:
            b, bid_cut = _survivor(bids, b, ask), 0
        elif ask.offset < bid.offset:
            a, ask_cut = _survivor(asks, a, bid), 0
        else:
            bid_size, ask_size = bid.size - bid_cut, ask.size - ask_cut
            traps.append(Trap(bid, ask, bid_size, ask_size))
            b, bid_cut = (b, bid_cut + ask_size) if bid_size > ask_size else (b - 1, 0)
            a, ask_cut = (a, ask_cut + bid_size) if ask_size > bid_size else (a - 1, 0)
    return View(b + 1, a + 1, bid_cut, ask_cut, traps)


def _survivor(ladder: list[Level], top: int, rival: Level) -> int:
    """The index of the best level that `rival` does not drop by age, or -1."""
    reach, offset = -rival.rank, rival.offset
    for at in range(top - 1, -1, -1):
        level = ladder[at]
        if level.offset >= offset or level.rank < reach:
            return at
    return -1


def rows(ladder: list[Level], kept: int, cut: int = 0, depth: int | None = None) -> list[Row]:
    """Best first: the best `depth` of a ladder's first `kept` levels, with `cut` taken off the top one."""
    levels = ladder[0 if depth is None else max(kept - depth, 0) : kept]
    result = [(level.price, level.size, level.offset) for level in reversed(levels)]
    if result and cut:
        price, size, offset = result[0]
        result[0] = (price, size - cut, offset)
    return result
