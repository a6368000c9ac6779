"""The check that no container in the engine grows with time."""

from collections import Counter, deque
from collections.abc import Iterator
from itertools import pairwise

from sidecar.book.raw import Level, Order
from sidecar.engine import Engine
from sidecar.incidents.log import IncidentLog

EVERY = 30  # seconds
_RISES, _AT_LEAST = 7, 30  # in a row, and items in all
# These are emptied of what is dead whenever they pass a bound, which tests/book holds. Incidents have their own too.
_PRUNED = ("Side._heap", "Deadlines.buckets", "Deadlines._heap", "Crossings.marks")
# These are made anew again and again, to a bound, so that looks at a steady pace can catch them ever fuller.
_REFILLED = ("OrderAudit._in_turn", "OrderAudit._urgent", "OrderAudit._oldest")
# The book itself, and what is held about each of its levels, which fills as prices are visited and books audited.
_AS_THE_BOOKS = ("Side.by_rank", "Orders.resting")


class Growth:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._sizes: list[Counter[str]] = []

    def look(self) -> None:
        self._sizes.append(container_sizes(self._engine))

    def problems(self) -> Iterator[str]:
        last = self._sizes[-_RISES - 1 :]
        markets = max(len(feed.markets) for feed in self._engine.feeds.values())
        for name in sorted(last[-1].keys() - {*_PRUNED, *_REFILLED, *_AS_THE_BOOKS}):
            sizes = [each[name] for each in last]
            has_risen = sizes[-1] - sizes[0] >= _AT_LEAST and all(earlier < later for earlier, later in pairwise(sizes))
            if has_risen and sizes[-1] > markets:  # one item for each market fills up as they have their turns
                yield f"{name} keeps growing: {sizes}"


def container_sizes(root: object) -> Counter[str]:
    """The items in all that can be reached from `root`, by the class and attribute that hold them."""
    sizes, seen = Counter[str](), set[int]()
    waiting: list[tuple[str, object]] = [("", root)]
    while waiting:
        name, thing = waiting.pop()
        if id(thing) in seen or isinstance(thing, Level | Order | IncidentLog):
            continue
        if isinstance(thing, dict | list | set | deque):
            seen.add(id(thing))
            if getattr(thing, "maxlen", None) is None:
                sizes[name] += len(thing)
            waiting += [(name, item) for item in (thing.values() if isinstance(thing, dict) else thing)]
        elif type(thing).__module__.startswith("sidecar."):
            seen.add(id(thing))
            attributes = [*getattr(thing, "__dict__", ()), *getattr(thing, "__slots__", ())]
            waiting += [(f"{type(thing).__name__}.{each}", getattr(thing, each, None)) for each in attributes]
    return sizes
