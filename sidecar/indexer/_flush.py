"""The two ways in which REST shows that most of a book has gone from the Indexer's store at once."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from sidecar.book.raw import Book, Level
from sidecar.clock import NEVER
from sidecar.indexer._times import SETTLED
from sidecar.indexer.looks import FEW, Glimpse
from sidecar.indexer.rest import Doubt


class Loss(NamedTuple):
    doubts: list[Doubt]  # about the levels that have gone
    others: int  # levels of ours that are as old, and have not


def loss_of_most(
    book: Book, look: Glimpse, lacked: dict[int, Doubt], was_in_snapshot: Callable[[Level], bool]
) -> Loss | None:
    """Finds such a loss among the levels that REST lacks, which are given by rank."""
    if len(lacked) <= FEW:
        return None
    levels = [level for side in book.sides for level in side.by_rank.values()]
    losses = _gone_together(levels, look, lacked, was_in_snapshot), _older_than_all_that_is_shown(levels, look, lacked)
    return next((loss for loss in losses if len(loss.doubts) > max(FEW, loss.others)), None)


def _gone_together(
    levels: list[Level], look: Glimpse, lacked: dict[int, Doubt], was_in_snapshot: Callable[[Level], bool]
) -> Loss:
    """Returns the largest group of levels that the store is known to have had, and that one look first lacked."""
    groups: defaultdict[float, list[Doubt]] = defaultdict(list)
    for level in levels:
        if (doubt := lacked.get(level.rank)) and (doubt._was_shown or was_in_snapshot(level)):
            groups[doubt.first].append(doubt)
    first = max(sorted(groups), key=lambda at: len(groups[at]), default=0.0)
    return Loss(groups[first], sum(level.changed_at <= first - SETTLED and look.shows(level.rank) for level in levels))


def _older_than_all_that_is_shown(levels: list[Level], look: Glimpse, lacked: dict[int, Doubt]) -> Loss:
    """A busy book fills with new orders before the next look can come. Then only their age gives the loss away."""
    oldest_shown = min((level.changed_at for level in levels if look.shows(level.rank)), default=-NEVER)
    older = [level.rank for level in levels if level.changed_at < oldest_shown]
    doubts = [lacked[rank] for rank in older if rank in lacked]
    return Loss(doubts, len(older) - len(doubts))
