"""The detection scorecard: lose something, and see whether and how soon it is found. All times are simulated."""

import random
import statistics
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from itertools import cycle
from typing import NamedTuple

from benchmarks.figure import Figure
from benchmarks.wired import Wired
from sidecar import trust
from sidecar.book.order_id import describe, is_stateful
from sidecar.events import INDEXER, NODE
from sidecar.incidents.incident import Incident
from sidecar.node.changes import decode_event
from sidecar.sim.encode import Order, Update
from sidecar.sim.faults import Faults
from sidecar.sim.network import Network, pairs

TARGET = 120.0  # seconds
_FINDINGS = ("missing_removal", "absent_level", "lost_placement", "unknown_removal")
_REMOVAL, _PLACEMENT = 1, 7  # the lengths of those changes


class Score(NamedTuple):
    injected: int
    delays: list[float]  # of those that were found


class Losses:
    """Injects one kind of loss at a time. Each finding is credited to one loss: the latest that it names."""

    def __init__(self, wired: Wired, seed: int = 0) -> None:
        self._wired, self._network, self._random = wired, wired.network, random.Random(seed)
        self._faults = Faults(self._network)
        self._tickers = cycle([pair.ticker for pair in self._network.exchange.pairs.values()])
        self._injected = 0
        self._unfound: list[tuple[float, set[str]]] = []  # when, and the names by which a finding may know it
        self._delays: list[float] = []
        self._tamper: list[Callable[[Sequence[Update]], Sequence[Update] | None]] = []
        self._publish = self._network.node.publish
        self._network.node.publish = self._publish_tampered  # type: ignore[method-assign]
        wired.engine.incidents.listeners.append(self.on_incident)
        self.kinds: dict[str, Callable[[], object]] = {
            "Short-term removal": lambda: self._drop_event(_REMOVAL),
            "Long-term removal": self._long_term,
            "Removal of a filled order": self._filled,
            "Placement": lambda: self._drop_event(_PLACEMENT),
            "Whole message": lambda: self._tamper.append(self._drop_message),
            "Placement of a long-term order": lambda: self._placement("node"),
            "Indexer stream": lambda: self.cancellation("stream"),
            "Indexer store": lambda: self.cancellation("store"),
            "Indexer store, a placement": lambda: self._placement("store"),
        }
        self.unfindable: dict[str, Callable[[], object]] = {
            "Partial fill": self._partial_fill,
            "Indexer store, a size": self._wrong_size,
        }

    def score(self, inject: Callable[[], object], count: int, every: float) -> Score:
        self._injected, self._unfound, self._delays = 0, [], []
        for _ in range(count):
            inject()
            self._wired.advance(every)
        for _ in range(int(2 * TARGET / 5)):
            self._wired.advance(5)
            if not self._unfound:
                break
        return Score(self._injected, self._delays)

    def cancellation(self, where: str, *, best: bool = False) -> None:
        ticker, faults = next(self._tickers), self._faults
        known, price = len(faults.injected), faults.lose_cancellation(ticker, where, best=best, after=0.5)

        def note() -> None:
            if any((each.market, each.price) == (ticker, price) for each in list(faults.injected)[known:]):  # or traded
                self._lose(self._last_lost_order() if where == "node" else f"{ticker} {price}")

        def clean_up() -> None:
            """As the Indexer does. A second loss at the price of a phantom that still stands would be no new one."""
            pair, indexer = self._network.pair(ticker), self._network.indexer
            stored = [each for each in indexer.store(pair).levels[True] if pair.price(each) == price]
            indexer.publish([(pair, True, each, 0) for each in stored if not pair.size_at(True, each)])

        self._network.schedule.later(0.5, note)
        if where == "store" and not best:
            self._network.schedule.later(TARGET + 5, clean_up)

    def on_incident(self, incident: Incident) -> None:
        if incident.kind in _FINDINGS and not incident.ended:
            if level := incident.evidence.get("level"):  # a stale level of the node's names its orders
                self._found(f"{incident.market} {level['price']}", *level.get("orders", ()))
            else:
                self._found(incident.evidence["order_id"])

    def _last_lost_order(self) -> str:
        return describe(next(each.order_id for each in reversed(self._network.exchange.losses) if each.order_id))

    def _any_long_term(self) -> Order:
        return self._random.choice([each for each in self._network.exchange.resting.values() if each.good_til_time])

    def _long_term(self) -> None:
        exchange, order = self._network.exchange, self._any_long_term()
        exchange.lose(order)
        self._lose(describe(order.id))
        exchange.submit(self._network.traders.new_order(exchange.pairs[order.pair], order.buy, order.subticks, 200))

    def _filled(self) -> None:
        if self._random.random() < 0.5:
            self._faults.lose_stateful_fill(next(self._tickers))
        else:
            self._faults.lose_removal(next(self._tickers), "filled")
        self._lose(self._last_lost_order())

    def _placement(self, where: str) -> None:
        ticker = next(self._tickers)
        price = self._faults.lose_placement(ticker, where, seconds=None if where == "node" else TARGET + 5)
        self._lose(self._last_lost_order() if where == "node" else f"{ticker} {price}")

    def _partial_fill(self) -> None:
        order = self._any_long_term()
        order.filled += 1
        self._lose(describe(order.id))

    def _wrong_size(self) -> None:
        order = self._any_long_term()
        pair = self._network.exchange.pairs[order.pair]
        self._network.indexer.publish([(pair, order.buy, order.subticks, 2 * pair.size_at(order.buy, order.subticks))])
        self._lose(f"{pair.ticker} {pair.price(order.subticks)}")

    def _drop_event(self, length: int) -> None:
        def tamper(updates: Sequence[Update]) -> Sequence[Update] | None:
            for at, update in enumerate(updates):
                (change,) = decode_event(update.parts[0]) if update.kind == "book" else [()]
                if len(change) == length and change and not is_stateful(change[0]):
                    self._lose(describe(change[0]))
                    return [*updates[:at], *updates[at + 1 :]]
            return None

        self._tamper.append(tamper)

    def _drop_message(self, updates: Sequence[Update]) -> Sequence[Update] | None:
        changes = [decode_event(part)[0] for update in updates if update.kind == "book" for part in update.parts]
        ids = [describe(change[0]) for change in changes if len(change) in (_REMOVAL, _PLACEMENT)]
        if not ids:
            return None
        self._lose(*ids)
        return []

    def _publish_tampered(self, updates: Sequence[Update]) -> None:
        if self._tamper and (tampered := self._tamper[0](updates)) is not None:
            updates, self._tamper = tampered, self._tamper[1:]
        self._publish(updates)

    def _lose(self, *names: str) -> None:
        self._injected += 1
        self._unfound.append((self._wired.now, set(names)))

    def _found(self, *names: str) -> None:
        if loss := next((each for each in reversed(self._unfound) if not each[1].isdisjoint(names)), None):
            self._unfound.remove(loss)
            self._delays.append(self._wired.now - loss[0])


class _TrustedGhosts:
    """Looks once a second for a trusted book whose best bid is one whose removal was lost."""

    def __init__(self, wired: Wired, source: str) -> None:
        self._wired, self._feed = wired, wired.engine.feeds[source]
        self._stretches: dict[tuple[str, str], int] = {}
        self._longest, self._has_stopped = 0, False
        wired.network.exchange.losses.clear()
        self._look()

    def stop(self) -> int:
        self._has_stopped = True
        return self._longest

    def _look(self) -> None:
        ghosts = set()
        for loss in self._wired.network.exchange.losses:
            market, price = self._feed.markets[loss.pair.ticker], loss.pair.price(loss.subticks)
            best, is_gone = market.book.bids.best(), not loss.pair.size_at(True, loss.subticks)
            if is_gone and best and market.price(best.price) == price and trust.is_trusted(self._feed, market):
                ghosts.add((market.name, price))
        self._stretches = {ghost: self._stretches.get(ghost, 0) + 1 for ghost in ghosts}
        self._longest = max([self._longest, *self._stretches.values()])
        if not self._has_stopped:
            self._wired.network.schedule.later(1, self._look)


def two_markets(seed: int = 0, actions: int = 36, **rules: float) -> Wired:
    """Of mainnet's size: 1,250 long-term orders, some 1,300 order events a second, and REST a second old."""
    network = Network(pairs(2), seed=seed, actions=actions, depth=400, standing=625, began=1.7e9)
    wired = Wired(network, (NODE, INDEXER), **rules)
    wired.network.indexer.replica_lag = 1.0
    wired.advance(40)
    return wired


def healthy(seconds: float, actions: int = 36, seed: int = 0) -> Wired:
    """Streams up to 5 s late, REST 2 s behind its store or so far ahead of them, reused ids, and a late endpoint."""
    network = Network(pairs(2), seed=seed, actions=actions, depth=100, standing=625, began=1.7e9)
    network.traders.long_term_moves = 5
    wired, rng = Wired(network), random.Random(seed)
    for replica_lag in (0.0, 2.0):
        network.indexer.replica_lag = replica_lag
        for _ in range(round(seconds / 20)):
            wired.set_stream_delay(rng.choice((0, 0, 2, 5, rng.uniform(0, 5))))
            network.node.query_blocks_behind = rng.randint(0, 8)
            wired.advance(10)
    return wired


def findings(wired: Wired) -> int:
    feeds = wired.engine.node, wired.engine.indexer
    counted = sum(sum(feed.anomalies.values()) + feed.questions.results["differed"] for feed in feeds)
    return counted + len(wired.engine.incidents.newest_first()) + len(wired.other_requests)


def most_in(times: list[float], window: float) -> int:
    return max((bisect_left(times, at + window - 1e-6) - start for start, at in enumerate(times)), default=0)


def scorecard() -> Iterator[Figure]:
    named = Losses(two_markets(actions=0))
    for seed, kind in enumerate(named.kinds):
        losses = Losses(two_markets(seed), seed)
        yield from _figures(f"Two markets. {kind}", losses.score(losses.kinds[kind], 110, every=3))
    for kind in named.unfindable:
        losses = Losses(two_markets(actions=4))
        yield from _figures(f"Two markets. {kind}", losses.score(losses.unfindable[kind], 40, every=1), promised=False)


def every_market() -> Iterator[Figure]:
    wired = Wired(Network(pairs(300), actions=50, depth=100, standing=275, began=1.7e9))
    wired.network.indexer.replica_lag = 1.0
    wired.advance(100)
    losses = Losses(wired)
    for where, name in (("node", "Long-term removal"), ("stream", "Indexer stream"), ("store", "Indexer store")):
        misled = _TrustedGhosts(wired, NODE if where == "node" else INDEXER)
        score = losses.score(lambda: losses.cancellation(where, best=True), 120, every=5)  # noqa: B023
        yield from _figures(f"300 markets, at the best price. {name}", score, promised=False)
        most = 45 if where == "node" else 40
        yield Figure("  longest that one stood as a trusted best price", misled.stop(), "s", at_most=most)
    first_asked = {name: at for at, name in reversed(wired.network.indexer.rest_requests)}
    yield Figure("  books that REST was asked for meanwhile", len(first_asked), "", at_least=300)
    yield Figure("  which took", max(first_asked.values()) / 60, "min")


def full_pass() -> Iterator[Figure]:
    """Over books that stand still, as the order in which the chain is asked does not depend on short-term orders."""
    wired = Wired(Network(pairs(300), actions=0, depth=100, standing=275, began=1.7e9), [NODE])
    unasked = set(wired.network.exchange.resting)
    count = len(unasked)
    wired.on_request = lambda request: unasked.discard(getattr(request, "order_id", b""))
    while unasked and wired.now < 4 * 3600:
        wired.advance(10)
    yield Figure(f"300 markets: a full pass of {count:,} long-term orders", wired.now / 60, "min", at_most=180)


def healthy_hour() -> Iterator[Figure]:
    wired = healthy(3600)
    node, indexer = wired.engine.node.audit.results, wired.engine.indexer.questions.results
    yield Figure("A healthy hour with delays and races: findings", findings(wired), "", at_most=0)
    yield Figure("  order queries that agreed", node["agreed"], "", at_least=50_000)
    yield Figure("  REST books that agreed", indexer["agreed"], "", at_least=600)
    asked = [at for at, _ in wired.network.node.orders_asked]
    yield Figure("  most order queries in any second", most_in(asked, 1), "", at_most=20)
    asked = [at for at, _ in wired.network.indexer.rest_requests]
    yield Figure("  most REST books in any 10 s", most_in(asked, 10), "", at_most=5)


def _figures(what: str, score: Score, *, promised: bool = True) -> Iterator[Figure]:
    yield Figure(f"{what}: injected", score.injected, "", at_least=100 if promised else None)
    yield Figure("  found", 100 * len(score.delays) / score.injected, "%", at_least=100 if promised else None)
    if score.delays:
        yield Figure("  median delay", statistics.median(score.delays), "s")
        yield Figure("  worst delay", max(score.delays), "s", at_most=TARGET if promised else None)
