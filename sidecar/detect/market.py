"""One market on one source: its book and everything counted about it."""

from sidecar.book import numbers
from sidecar.book.order_id import describe
from sidecar.book.raw import Book, Level
from sidecar.incidents.incident import Evidence
from sidecar.markets import Listing

SIDES = ("bid", "ask")
TRAP_OUTCOMES = ("bid_larger", "ask_larger", "equal")
MISSING_REMOVALS = ("filled", "expired", "replaced", "snapshot", "stale_level", "audit", "phantom")
_ORDERS_SHOWN = 5


class Market:
    """Counters are plain integers, read at scrape time."""

    def __init__(self, listing: Listing) -> None:
        self.listing = listing
        self.name = listing.name
        self.book = Book(self.name)
        self.synced = False
        self.crossings = 0
        self.crossed_seconds = 0.0  # of episodes that have ended
        self.pops = dict.fromkeys(SIDES, 0)
        self.traps = dict.fromkeys(TRAP_OUTCOMES, 0)
        self.missing_removals = dict.fromkeys(MISSING_REMOVALS, 0)
        self.wrong_best_at: float | None = None  # when a missing removal was last found at its best price
        self.wrong_best_prices = 0  # the Indexer's audit findings that were at the best price
        self._has_shown_a_loss = False  # on the node: its stream has lost something since the last snapshot
        self._untrusted_seconds = 0.0
        self._has_been_trusted = False

    def price(self, value: int) -> str:
        return numbers.show(value, self.listing.price_exponent)

    def size(self, value: int) -> str:
        return numbers.show(value, self.listing.size_exponent)

    def evidence(self, level: Level, size: int | None = None) -> Evidence:
        """A level as incidents show it, with the front of its queue if the source names orders."""
        shown: Evidence = {
            "side": level.side.name,
            "price": self.price(level.price),
            "size": self.size(level.size if size is None else size),
            "offset": level.offset,
        }
        if orders := level.front(_ORDERS_SHOWN):
            shown["orders"] = [describe(order.key) for order in orders]
        return shown
