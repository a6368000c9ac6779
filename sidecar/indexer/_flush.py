"""How the witnesses show that most of a book has gone from the Indexer's store at once."""

from statistics import median_low, mode

from sidecar.book.raw import Book, Level
from sidecar.detect.witness import Twin
from sidecar.indexer.looks import FEW, Glimpse
from sidecar.indexer.rest import Doubt


def gone_together(book: Book, look: Glimpse, lacked: dict[Level, Doubt]) -> list[Level]:
    """Returns the levels that one look was the first to lack, if they are most of the older levels of our book.

    Age is what counts, because a busy book fills with new orders before the next look can come.
    """
    first = mode(sorted(each.first for each in lacked.values()) or [0.0])
    gone = [level for level, doubt in lacked.items() if doubt.first == first]
    if len(gone) <= FEW:
        return []
    oldest, middle = min(each.changed_at for each in gone), median_low(each.changed_at for each in gone)
    kept = [
        each
        for side in book.sides
        for each in side.by_rank.values()
        if each.changed_at <= middle and each not in lacked
    ]
    # A REST that has stopped also lacks many levels, but those are our newest.
    has_older = any(each.changed_at < oldest and look.shows(each.rank) for each in kept)
    return gone if len(gone) > 2 * len(kept) and not has_older else []


def are_most_of_the_older(absent: list[Level], book: Book, twin: Twin) -> bool:
    """Decides whether these levels of the node's far outnumber those of their age that our book does have."""
    if len(absent) <= FEW:
        return False
    middle = median_low(map(last_placed_at, absent))
    shared = (twin.level(rank) for side in book.sides for rank in side.by_rank)
    return len(absent) > 2 * sum(each is not None and last_placed_at(each) <= middle for each in shared)


def last_placed_at(level: Level) -> float:
    """Returns when the newest order of one of the node's levels came."""
    return max((order.placed[1] for order in level.front(None)), default=0.0)
