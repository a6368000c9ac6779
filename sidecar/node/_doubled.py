"""Updates that the node sends twice, side by side, once any client has asked it for one pair twice.

Applying an update twice leaves a book as applying it once does. It only looks like a placement of an id that rests, or
like a removal of one that does not. So a message is searched for twins only when it has shown one of those.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import TypeVar

from sidecar import limits
from sidecar.book.resting import Orders
from sidecar.node.layouts import Decoder
from sidecar.slim_protobuf import BYTES, many, message

T = TypeVar("T")
_Response = message(updates=many(1, BYTES))


def drop_twins(data: bytes, decoder: Decoder, orders: Orders) -> int:
    """Takes back what the twins in this message have set aside in `orders`. Returns how many twins there were."""
    if len(data) > limits.MIB or not decoder.layout.ordered:  # A copy of a snapshot would take much memory.
        return 0
    response = _Response.FromString(data)
    twins = [update for earlier, update in pairwise(response.updates) if update == earlier]
    if not twins:
        return 0
    response.updates[:] = twins
    changes = [change for step in decoder.steps(response.SerializeToString()) for change in step.changes()]
    placed = Counter(change[0] for change in changes if len(change) == 7)
    removed = Counter(change[0] for change in changes if len(change) == 1)
    orders.replaced = _without_the_last(orders.replaced, placed, lambda order: order.key)
    orders.unknown_removals = _without_the_last(orders.unknown_removals, removed, bytes)
    return len(twins) if placed or removed else 0  # A healthy node repeats a total now and then.


def _without_the_last(items: Iterable[T], counts: Counter[bytes], key_of: Callable[[T], bytes]) -> list[T]:
    """Leaves out, for each id, so many of its last items. An earlier one is a real loss."""
    kept, counts = [], counts.copy()
    for item in reversed(list(items)):
        counts[key_of(item)] -= 1
        if counts[key_of(item)] < 0:
            kept.append(item)
    return kept[::-1]
