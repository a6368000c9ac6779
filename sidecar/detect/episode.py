"""One book's crossing while it lasts, and the levels that its uncrossed view is dropping."""

from bisect import bisect_left, bisect_right
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass, field
from operator import attrgetter

from sidecar.book.raw import Book, Level
from sidecar.clock import NEVER
from sidecar.incidents.incident import Incident

_SLACK = 256
_rank = attrgetter("rank")


@dataclass(slots=True)
class Episode:
    began: float
    incident: Incident | None
    dropped: list[Level] = field(default_factory=list)
    offsets: list[int] = field(default_factory=list)  # those of `dropped`, when it was
    stale_due: float = NEVER
    reach: tuple[int, int] | None = None  # that of the view
    # Set while the view is just one side's levels giving way to the other's best: no offset among them is higher.
    newest: int | None = None
    ripening: OrderedDict[Level, float] = field(default_factory=OrderedDict)  # pops, and when each will be stale

    def prune(self) -> None:
        if len(self.ripening) > 2 * len(self.dropped) + _SLACK:
            self.ripening = OrderedDict(entry for entry in self.ripening.items() if self.drops(entry[0]))

    def drops(self, level: Level) -> bool:
        at = bisect_left(self.dropped, _place(level), key=_place)
        return self.dropped[at : at + 1] == [level] and self.offsets[at] == level.offset

    def extend(self, book: Book, changed: Iterable[int]) -> list[Level] | None:
        """Bring a one-sided view up to date, and return what it now drops as well. None if it must be made afresh."""
        if self.newest is None or (best := book.cross()) is None:
            return None
        dropped, side = self.dropped, self.dropped[0].side
        rival = best[side is book.bids]
        reach, last = -rival.rank, dropped[-1].rank
        among_them = [rank for rank in changed if book.side_of(rank) is side and rank <= last]
        if self.newest >= rival.offset or any(rank in side.by_rank for rank in among_them):
            return None
        crossed = side.down_to(reach)
        further = crossed[bisect_right(crossed, last, key=_rank) : bisect_right(crossed, reach, key=_rank)]
        offsets = [level.offset for level in further]
        if (newest := max([self.newest, *offsets])) >= rival.offset:
            return None
        for rank in among_them:  # they have been removed
            at = bisect_left(dropped, rank, key=_rank)
            if at < len(dropped) and dropped[at].rank == rank:
                del dropped[at], self.offsets[at]
        kept = bisect_right(dropped, reach, key=_rank)
        dropped[kept:], self.offsets[kept:], self.newest = further, offsets, newest
        self.reach = (reach, rival.rank) if side is book.bids else (rival.rank, reach)
        return further


def _place(level: Level) -> tuple[bool, int]:
    """In a view's list of dropped levels, which has the bids first."""
    return level.side.sign > 0, level.rank
