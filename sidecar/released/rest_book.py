"""Where a REST book and ours differ, leaving out what REST cannot know."""

from typing import NamedTuple

from sidecar.book.raw import Book, Side
from sidecar.indexer.wire import DEPTH, LevelChange


class Differences(NamedTuple):
    sizes: dict[int, int]  # by rank: what REST has there, 0 for nothing
    recent: int  # further levels that differ and changed too lately to tell
    digest: int  # of the REST book


def compare(book: Book, levels: list[LevelChange], unchanged_since: float) -> Differences:
    rest = {-price if is_bid else price: size for is_bid, price, size in levels if size}
    bids, asks = [rank for rank in rest if rank < 0], [rank for rank in rest if rank > 0]
    sizes, recent = {}, 0
    for side, rival, theirs, their_rivals in ((book.bids, book.asks, bids, asks), (book.asks, book.bids, asks, bids)):
        # REST drops crossed levels by a rule of its own, which can hide real ones.
        best_rivals = [*their_rivals, *([best.rank] if (best := rival.best()) else [])]
        crossing = -min(best_rivals) if best_rivals else None
        deepest = max(theirs) if len(theirs) >= DEPTH else None
        for rank in _ranks(side, theirs):
            level, size = side.by_rank.get(rank), rest.get(rank, 0)
            if (level.size if level else 0) == size:
                continue
            if (crossing is not None and rank <= crossing) or (deepest is not None and rank > deepest):
                continue
            if level is None or level.changed_at <= unchanged_since:
                sizes[rank] = size
            else:
                recent += 1
    return Differences(sizes, recent, hash(frozenset(rest.items())))


def _ranks(side: Side, theirs: list[int]) -> list[int]:
    """Past the depth of our snapshot, a level that we lack may be one that we were never told of."""
    return sorted(side.by_rank.keys() | {rank for rank in theirs if rank <= side.horizon})
