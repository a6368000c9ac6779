"""The Indexer's writers. Each flushes on a timer of its own, so two updates of one level can change places."""

import random

from sidecar.sim.exchange import Pair

Change = tuple[Pair, bool, int, int]  # is a bid, subticks, size
_RACE = 0.02  # of two updates of one level in one flush, the share that are close enough in time to be swapped


def flushed(changes: list[Change], writers: int, rng: random.Random) -> tuple[list[Change], list[Change]]:
    """The order in which clients get these changes, and the levels' last changes that an earlier one so undoes."""
    places: dict[tuple[Pair, bool, int], list[int]] = {}
    for at, (pair, buy, subticks, _) in enumerate(changes):
        places.setdefault((pair, buy, subticks), []).append(at)
    sent, undone = list(changes), []
    for *earlier, last in places.values():
        if earlier and changes[earlier[-1]] != changes[last] and rng.random() < _RACE * (1 - 1 / writers):
            sent[earlier[-1]], sent[last] = changes[last], changes[earlier[-1]]
            undone.append(changes[last])
    return sent, undone
