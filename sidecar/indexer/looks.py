"""One look at a book by a witness, and where it differs from ours. Levels go by their rank."""

import struct
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from heapq import nsmallest
from itertools import starmap

from sidecar.book.raw import BEYOND, Book
from sidecar.indexer._times import SETTLED as SETTLED

_LEVEL = struct.Struct(">dd")
FEW = 3  # differences that lost messages explain better than a stream which has stopped, or an answer that is cut off
_DIFFERENCES = 200  # of a side, at one look; the rest have their turn when those are mended


@dataclass(frozen=True, slots=True)
class Reach:
    """The ranks that a look speaks for. It says nothing of those that cross, or lie past its depth."""

    first_bid: int = 0
    last_bid: int = -1
    first_ask: int = 1
    last_ask: int = 0

    def covers(self, rank: int) -> bool:
        return self.first_bid <= rank <= self.last_bid or self.first_ask <= rank <= self.last_ask


@dataclass(frozen=True, slots=True)
class Glimpse:
    """What is kept of a look until the next. Its numbers are doubles, as they are only compared."""

    at: float
    reach: Reach
    packed: bytes

    def sizes(self) -> dict[float, float]:
        if len(self.packed) % _LEVEL.size:
            raise ValueError("a look is cut short")
        return dict(_LEVEL.iter_unpack(self.packed))

    def shows(self, rank: int) -> bool:
        def rank_at(start: int) -> float:
            return float(_LEVEL.unpack_from(self.packed, start)[0])

        starts = range(0, len(self.packed), _LEVEL.size)
        at = bisect_left(starts, float(rank), key=rank_at)
        return at < len(starts) and rank_at(starts[at]) == float(rank)


@dataclass(frozen=True, slots=True)
class Look:
    at: float
    reach: Reach
    sizes: dict[int, int]

    def glimpse(self) -> Glimpse:
        return Glimpse(self.at, self.reach, b"".join(starmap(_LEVEL.pack, sorted(self.sizes.items()))))

    def grown_since(self, earlier: Glimpse) -> dict[int, int]:
        """Returns the levels at which an order has been placed in between, and whose size tells them from older ones.

        A level that shrank may only be back at an old size, and makers place the same sizes again and again.
        """
        before = earlier.sizes()
        usual_sizes = set(before.values())
        return {
            rank: size
            for rank, size in self.sizes.items()
            if float(size) > before.get(float(rank), 0)
            and float(size) not in usual_sizes
            and earlier.reach.covers(rank)
        }

    def differences(self, book: Book) -> Iterator[tuple[int, int]]:
        """Yields the best ranks at which our book has another size, each with the size in this look, or 0."""
        for side, theirs in zip(book.sides, sides(self.sizes), strict=True):
            ours, size_at = side.by_rank, self.sizes.get
            covered = filter(self.reach.covers, ours.keys() | theirs)
            differing = (rank for rank in covered if (ours[rank].size if rank in ours else 0) != size_at(rank, 0))
            yield from ((rank, size_at(rank, 0)) for rank in nsmallest(_DIFFERENCES, differing))


def sides(sizes: dict[int, int]) -> tuple[list[int], list[int]]:
    return [rank for rank in sizes if rank < 0], [rank for rank in sizes if rank > 0]


def look_at(book: Book, sizes: dict[int, int], depth: int, at: float) -> Look:
    """Works out which ranks a witness's copy of `book` speaks for. A side of `depth` levels may have been cut off."""
    bids, asks = sides(sizes)
    ends = []
    for ranks, rivals, our_rival, start, end in (
        (bids, asks, book.asks, -BEYOND, -1),
        (asks, bids, book.bids, 0, BEYOND),
    ):
        # REST drops crossed levels by a rule of its own, which can hide real ones.
        best_rivals = [*rivals, *([best.rank] if (best := our_rival.best()) else [])]
        ends += [
            1 - min(best_rivals) if best_rivals else start,
            max(ranks, default=-BEYOND) if len(ranks) >= depth else end,
        ]
    return Look(at, Reach(*ends), sizes)
