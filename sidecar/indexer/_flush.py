"""How REST shows that most of a book has gone from the Indexer's store at once."""

from statistics import median_low, mode

from sidecar.book.raw import Book, Level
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
