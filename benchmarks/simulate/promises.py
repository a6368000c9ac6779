"""What docs/signals.md promises: a wrong best price is found and distrusted in time, and every book has its turn."""

from collections import Counter
from collections.abc import Callable, Iterator

from benchmarks.simulate.truth import Truth
from benchmarks.simulate.world import World
from sidecar import trust
from sidecar.book.raw import Side
from sidecar.detect.market import Market
from sidecar.events import INDEXER, NODE, BookAnswer, Event
from sidecar.incidents.incident import Incident
from sidecar.sim.exchange import Pair

WITHIN = 120.0  # seconds
FEW_MARKETS = 10  # as many as REST alone can promise that for
_RECOVERY = 10.0  # after a stream's trouble, during which it is no witness yet
_TROUBLES = {
    NODE: ("halt", "node down", "node dropped", "node late"),
    INDEXER: ("halt", "indexer silent", "indexer late"),
}

Wrong = tuple[str, str, str, str]  # source, market, side, and the price that should or should not be there


class BestPrices:
    """`look` is called once a second."""

    def __init__(self, world: World, truth: Truth, fail: Callable[[str], None]) -> None:
        self._world, self._truth, self._fail = world, truth, fail
        self.wrong_since: dict[Wrong, float] = {}  # those that have had a witness all that time
        self._trusted_since: dict[Wrong, float] = {}
        self._named: set[Wrong] = set()
        world.wired.engine.incidents.listeners.append(self._incident)

    def look(self) -> None:
        now = self._world.wired.now
        self.wrong_since = {wrong: self.wrong_since.get(wrong, now) for wrong in self._witnessed()}
        for wrong, since in self.wrong_since.items():
            if now - since > WITHIN and wrong not in self._named:
                self._named.add(wrong)
                self._fail(f"a wrong best price has been neither found nor mended since {since:g} s: {wrong}")
        feeds = self._world.wired.engine.feeds
        trusted = (
            each for each in self.wrong_since if trust.is_trusted(feeds[each[0]], feeds[each[0]].markets[each[1]])
        )
        self._trusted_since = {wrong: self._trusted_since.get(wrong, now) for wrong in trusted}
        for wrong in [wrong for wrong, since in self._trusted_since.items() if now - since > WITHIN]:
            self._fail(
                f"a book with a wrong best price has been trusted since {self._trusted_since.pop(wrong):g} s: {wrong}"
            )

    def _incident(self, incident: Incident) -> None:
        for level in map(incident.evidence.get, ("level", "bid", "ask")):
            if level:
                self._named.add((incident.source, incident.market or "", level["side"], level["price"]))

    def _witnessed(self) -> Iterator[Wrong]:
        for source, feed in self._world.wired.engine.feeds.items():
            for pair in self._world.network.exchange.pairs.values() if self._is_sound(source) else ():
                market = feed.markets.get(pair.ticker)
                if market is None or not market.synced or market.book.cross():
                    continue
                for buy, side in zip((True, False), market.book.sides, strict=True):
                    if price := self._wrong_price(source, pair, buy, market, side):
                        yield source, pair.ticker, side.name, price

    def _wrong_price(self, source: str, pair: Pair, buy: bool, market: Market, side: Side) -> str | None:
        best, real = side.best(), pair.best(buy)
        ours, theirs = market.price(best.price) if best else None, pair.price(real) if real else None
        if ours == theirs:
            return None
        is_ghost = not theirs or bool(ours and (float(ours) > float(theirs)) == buy)
        if source == NODE:
            return ours if is_ghost else None  # nothing finds a placement that the node's stream lost
        stored = {pair.price(each) for each in self._world.network.indexer.store(pair).levels[buy]}
        price = ours if is_ghost else theirs
        store_is_wrong = (price in stored) == is_ghost
        return price if self._has_witness(pair, side.name, price or "", is_ghost, store_is_wrong) else None

    def _has_witness(self, pair: Pair, side: str, price: str, is_ghost: bool, store_is_wrong: bool) -> bool:
        world = self._world
        indexer, twin = world.network.indexer, world.wired.engine.node.markets.get(pair.ticker)
        has_rest = indexer.rest and pair.ticker not in indexer.rest_fails and not self._truth.lately("rest stuck", 10)
        if twin is None or not twin.synced or not self._is_sound(NODE):
            return has_rest and not store_is_wrong and world.drawn.markets <= FEW_MARKETS
        on_node = any(twin.price(each.price) == price for each in twin.book.sides[side == "ask"].first())
        return on_node != is_ghost and (is_ghost or has_rest)

    def _is_sound(self, source: str) -> bool:
        return not any(self._truth.lately(trouble, _RECOVERY) for trouble in _TROUBLES[source])


class HealthyTrust:
    """With no fault, the node's books are trusted 99.9% of the time after their snapshot."""

    def __init__(self, world: World, truth: Truth) -> None:
        self._world, self._truth = world, truth
        self._looks, self._reasons = 0, Counter[str]()

    def look(self) -> None:
        node = self._world.wired.engine.node
        if not self._world.drawn.has_faults and not self._truth.lately("halt", _RECOVERY):
            books = [market for market in node.markets.values() if market.synced]
            self._looks += len(books)
            self._reasons.update(filter(None, (", ".join(trust.reasons(node, market)) for market in books)))

    def problems(self) -> Iterator[str]:
        if self._reasons.total() > self._looks / 1000:
            yield f"node books were not trusted in {self._reasons.total()} of {self._looks} looks: {self._reasons}"


class Turns:
    """`look` is called once a second. Only time in which a book could have been audited counts against it."""

    def __init__(self, world: World, fail: Callable[[str], None]) -> None:
        self._world, self._fail = world, fail
        self._waited: dict[str, int] = {}
        world.wired.taps.append(self._note_answer)

    def look(self) -> None:
        engine = self._world.wired.engine
        feed, rules = engine.indexer, engine.rules
        fair_pass = max(len(feed.markets) / rules.indexer_audit_rate, 10.1)
        answering = self._world.drawn.rest and len(self._world.drawn.rest_fails) < self._world.drawn.markets
        for name, market in feed.markets.items() if answering else ():
            if (stream := feed.stream_of(market)) and feed.is_sound(stream):
                self._waited[name] = self._waited.get(name, 0) + 1
                if self._waited[name] == int(3 * fair_pass) + 1:
                    self._fail(f"REST has not been asked for {name} in {self._waited[name]} s")
        drawn, node = self._world.drawn, engine.node
        if not drawn.has_faults and "halt" not in (each.what for each in drawn.happenings):
            stateful = sum(order.is_timed for order in node.orders.resting.values())
            fair_pass = max(stateful / rules.node_audit_rate, 30)  # none is asked about before it is 30 s old
            if (age := node.audit.age or 0) > 3 * fair_pass:
                self._fail(f"an order has gone unaudited for {age:.0f} s")

    def _note_answer(self, now: float, event: Event) -> None:
        if isinstance(event, BookAnswer):
            self._waited[event.market] = 0
