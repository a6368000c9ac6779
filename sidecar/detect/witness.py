"""The node as a witness for the Indexer's books."""

from fractions import Fraction

from sidecar.book import numbers
from sidecar.book.levels import Level, Side
from sidecar.book.uncross import uncross
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market

VERDICTS = ("confirmed", "contradicted", "unknown")


class NodeWitness:
    def __init__(self, node: Feed) -> None:
        self._node = node
        self.verdicts = dict.fromkeys(VERDICTS, 0)

    def judge_pop(self, market: Market, level: Level) -> str:
        """Confirmed if the node's raw book lacks the level too, contradicted if it has it."""
        verdict = "unknown"
        twin = self._twin(market)
        if twin is not None and twin.listing.price_exponent is not None:
            subticks = numbers.rescale(level.price, numbers.DECIMAL_EXPONENT, twin.listing.price_exponent)
            side = twin.book.bids if level.side.name == "bid" else twin.book.asks
            verdict = "contradicted" if subticks is not None and side.has(subticks) else "confirmed"
        self.verdicts[verdict] += 1
        return verdict

    def divergence(self, market: Market) -> float | None:
        """The distance between the two uncrossed mid prices, as a share of the node's."""
        twin = self._twin(market)
        if twin is None or not market.synced:
            return None
        ours, theirs = _mid(market), _mid(twin)
        return float(abs(ours - theirs) / theirs) if ours and theirs else None

    def _twin(self, market: Market) -> Market | None:
        twin = self._node.markets.get(market.name)
        return twin if twin is not None and twin.synced and self._node.is_sound(self._node.stream(0)) else None


def _mid(market: Market) -> Fraction | None:
    view, exponent = uncross(market.book), market.listing.price_exponent
    bid, ask = _best_kept(market.book.bids, view.dropped_bids), _best_kept(market.book.asks, view.dropped_asks)
    if exponent is None or bid is None or ask is None:
        return None
    return Fraction(bid.price + ask.price, 2) * Fraction(10) ** exponent


def _best_kept(side: Side, dropped: list[Level]) -> Level | None:
    return next(iter(side.first(len(dropped) + 1)[len(dropped) :]), None) if dropped else side.best()
