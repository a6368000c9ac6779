"""Whether two heights can have come from one node, and whether two sources can be on one chain."""

from typing import NamedTuple

RECENT_BLOCK = 60.0  # seconds; a source whose latest block is older is behind its chain
_MOST_HEIGHTS_APART = 100_000  # No chain makes this many blocks in a minute.


class LatestBlock(NamedTuple):
    height: int
    age: float | None  # seconds, by our clock; None if the source did not give the block's time


def came_from_another_node(answered_height: int, streamed_height: int, lag_blocks: int) -> bool:
    """A node cannot answer with a height far below one that its own stream has already delivered."""
    return streamed_height - answered_height > lag_blocks


def are_different_chains(one: LatestBlock, other: LatestBlock) -> bool:
    """Two recent blocks of one chain have nearly the same height."""
    both_recent = all(block.age is not None and block.age <= RECENT_BLOCK for block in (one, other))
    return both_recent and are_far_apart(one.height, other.height)


def are_far_apart(one_height: int, other_height: int) -> bool:
    """A height of 0 is not known."""
    return min(one_height, other_height) > 0 and abs(one_height - other_height) > _MOST_HEIGHTS_APART
