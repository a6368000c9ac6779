"""How much of the time each book is trusted, and for how long it is trusted while its best price is wrong."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from benchmarks.simulate.truth import Truth
from benchmarks.simulate.world import World
from sidecar import trust
from sidecar.book.uncross import uncross
from sidecar.detect.market import Market
from sidecar.events import INDEXER, NODE
from sidecar.sim.exchange import Pair

WITH_A_NODE, ALONE = "Indexer with a node", "Indexer alone"
_LONGEST = {NODE: 45, WITH_A_NODE: 40}  # seconds trusted while wrong, where a witness could tell
_LEAST_HEALTHY = 0.9  # of one seed's time, start-up included; `make simulate` holds all the seeds together to more
_ENOUGH_TIME = 60  # seconds; in less, start-up alone can decide that share
TARGETS = {
    (WITH_A_NODE, "wrong"): 0.75,
    (NODE, "healthy"): 99.5,
    (WITH_A_NODE, "healthy"): 99.4,
    (ALONE, "healthy"): 99.4,
}


@dataclass
class Figures:
    """Of one source in one set-up. Each count is of one book for one second."""

    seconds: Counter[str] = field(default_factory=Counter)
    longest: int = 0  # stretch trusted while wrong
    longest_witnessed: int = 0
    long_and_unwitnessed: int = 0  # stretches past the target

    def add(self, other: "Figures") -> None:
        self.seconds += other.seconds
        self.longest = max(self.longest, other.longest)
        self.longest_witnessed = max(self.longest_witnessed, other.longest_witnessed)
        self.long_and_unwitnessed += other.long_and_unwitnessed

    def percent(self, what: str) -> float:
        part, whole = ("trusted while wrong", "trusted") if what == "wrong" else ("healthy and trusted", "healthy")
        return 100 * self.seconds[part] / max(self.seconds[whole], 1)


class TrustedWhileWrong:
    """`look` is called once a second."""

    def __init__(self, world: World, truth: Truth, fail: Callable[[str], None]) -> None:
        self._world, self._truth, self._fail = world, truth, fail
        self._set_ups = {NODE: NODE, INDEXER: WITH_A_NODE if NODE in world.drawn.sources else ALONE}
        self.figures = {self._set_ups[source]: Figures() for source in world.drawn.sources}
        self._stretches, self._witnessed_stretches = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
        self._reasons = Counter[str]()  # of a healthy run

    def look(self) -> None:
        for pair in self._world.network.exchange.pairs.values():
            node_is_right = False
            for source, feed in self._world.wired.engine.feeds.items():
                if (market := feed.markets.get(pair.ticker)) is None:
                    continue
                reasons, wrong_prices = trust.reasons(feed, market), self._wrong_prices(pair, market)
                if source == NODE:
                    node_is_right = not wrong_prices and not self._truth.was_troubled(NODE, 0)
                    is_witnessed = not any(self._left_no_trace(pair, *each) for each in wrong_prices)
                else:
                    is_witnessed = node_is_right
                self._count(source, pair.ticker, not reasons, bool(wrong_prices), is_witnessed)
                if self._is_healthy(source, pair.ticker):
                    self._reasons.update(f"{source} {reason}" for reason in reasons)
                if not (reasons or market.synced):
                    self._fail(f"{source} {pair.ticker} is trusted without a snapshot")

    def problems(self) -> Iterator[str]:
        for set_up, figures in self.figures.items():
            if figures.seconds["healthy"] >= _ENOUGH_TIME and figures.percent("healthy") < 100 * _LEAST_HEALTHY:
                yield f"{set_up}: healthy books were trusted {figures.percent('healthy'):.1f}%: {self._reasons}"

    def _is_healthy(self, source: str, ticker: str) -> bool:
        """Even where nothing is injected, racing writers and the gap after a snapshot can lose an update."""
        return not self._world.drawn.happenings and (source, ticker) not in self._truth.markets

    def _count(self, source: str, ticker: str, is_trusted: bool, is_wrong: bool, is_witnessed: bool) -> None:
        set_up, book = self._set_ups[source], (source, ticker)
        figures, misleads = self.figures[set_up], is_trusted and is_wrong
        figures.seconds["trusted"] += is_trusted
        figures.seconds["trusted while wrong"] += misleads
        figures.seconds["healthy"] += self._is_healthy(*book)
        figures.seconds["healthy and trusted"] += self._is_healthy(*book) and is_trusted
        stretch = self._stretches[book] = self._stretches[book] + 1 if misleads else 0
        witnessed = self._witnessed_stretches[book] + 1 if misleads and is_witnessed else 0
        self._witnessed_stretches[book] = witnessed
        figures.longest, figures.longest_witnessed = (
            max(figures.longest, stretch),
            max(figures.longest_witnessed, witnessed),
        )
        too_long = _LONGEST.get(set_up, _LONGEST[WITH_A_NODE]) + 1
        figures.long_and_unwitnessed += stretch == too_long and witnessed < too_long
        if witnessed == too_long:
            self._fail(f"{source} {ticker} has been trusted for {witnessed} s while its best price was wrong")

    def _wrong_prices(self, pair: Pair, market: Market) -> list[tuple[bool, int | None]]:
        """Returns the side and price of each best price of the uncrossed view that has not lately been the true one."""
        view, wrong = uncross(market.book), []
        for buy, side, dropped in zip(
            (True, False), market.book.sides, (view.dropped_bids, view.dropped_asks), strict=True
        ):
            best = next(iter(side.first(len(dropped) + 1)[len(dropped) :]), None) if dropped else side.best()
            subticks = (
                best.price // 10 ** (pair.price_exponent - (market.listing.price_exponent or 0)) if best else None
            )
            if not self._truth.was_best(pair, buy, subticks):
                wrong.append((buy, subticks))
        return wrong

    def _left_no_trace(self, pair: Pair, buy: bool, subticks: int | None) -> bool:
        """The stream says nothing of an order whose whole turn it lost, or of a long-term order that was cancelled."""
        side, real = "bid" if buy else "ask", pair.best(buy)
        lacked = self._truth.levels[pair.ticker, side, pair.price(real)] if real else []
        if any(each.where == "node" and not (each.is_removal or each.left_a_trace) for each in lacked):
            return True
        market = self._world.wired.engine.node.markets[pair.ticker]
        level = market.book.level_at(-subticks if buy else subticks) if subticks else None
        real_orders = self._world.network.exchange.resting
        return level is not None and any(each.is_timed and each.key not in real_orders for each in level.front(None))
