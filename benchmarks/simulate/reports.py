"""The check that each fault is reported.

A fault leaves a state that lasts until it is mended: an order that we hold and should not, or a stream that is silent.
Once that state has lasted long enough, with its witnesses sound throughout, a report of it must have been made.
Every fault is counted, as reported, as ended before it was due, or by the reason for which nothing could find it.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from benchmarks.simulate.conditions import Happening
from benchmarks.simulate.truth import Lost, Truth
from benchmarks.simulate.world import World
from sidecar.book import numbers
from sidecar.book.order_id import describe, is_stateful
from sidecar.events import INDEXER, NODE
from sidecar.incidents.incident import Incident
from sidecar.sim.exchange import Loss
from sidecar.sim.socket import Client

_SLACK = 5.0  # seconds
_RECOVERY = 10.0  # after a stream's trouble, during which it is no witness yet
_LEVELS_WITHIN = 180.0  # seconds, with the default settings, besides the wait for REST's turn


@dataclass
class _Owed:
    what: str
    within: float  # seconds, in a row, in which it has stood and nothing has hindered its finding
    stands: Callable[[], bool]
    is_reported: Callable[[], bool]
    hindrance: Callable[[], str | None]
    arrives_by: float  # Until then, it may not stand yet.
    waited: float = 0.0
    last_hindrance: str | None = None


class FaultsAreReported:
    """`look` is called once a second."""

    def __init__(self, world: World, truth: Truth, fail: Callable[[str], None], tally: Counter[str]) -> None:
        self._world, self._truth, self._fail, self._tally = world, truth, fail, tally
        self._network, self._engine, self._rules = world.network, world.wired.engine, world.wired.engine.rules
        self._owed: list[_Owed] = []
        self._named: set[str] = set()  # the orders and levels that incidents have named
        self._engine.incidents.listeners.append(self._note_names)
        world.on_happening, truth.on_loss = self._happened, self._lost

    def look(self) -> None:
        self._owed = [owed for owed in self._owed if self._is_still_owed(owed)]
        for feed in self._engine.feeds.values():
            for market in feed.markets.values():
                if market.book.cross() and f"crossing {feed.name} {market.name}" not in self._named:
                    self._fail(f"{feed.name} {market.name} is crossed, and that has not been reported")

    def finish(self) -> None:
        for owed in self._owed:
            self._count(owed.last_hindrance or "the run ended before it was due")

    def _is_still_owed(self, owed: _Owed) -> bool:
        if owed.is_reported():
            return self._count("reported")
        if not owed.stands():
            is_on_its_way = self._world.wired.now < owed.arrives_by
            return is_on_its_way or self._count(owed.last_hindrance or "it ended or was mended before it was due")
        hindrance = owed.hindrance()
        owed.waited, owed.last_hindrance = (0.0, hindrance) if hindrance else (owed.waited + 1, None)
        if owed.waited > owed.within:
            self._fail(f"{owed.what} has gone unreported for {owed.within:.0f} s")
        return owed.waited <= owed.within

    def _count(self, outcome: str) -> bool:
        self._tally[f"fault: {outcome}"] += 1
        return False

    def _owe(
        self,
        what: str,
        within: float,
        stands: Callable[[], bool],
        is_reported: Callable[[], bool],
        hindrance: Callable[[], str | None],
        arrives_in: float = 0.0,
    ) -> None:
        delay = self._world.drawn.stream_delay + _SLACK
        arrives_by = self._world.wired.now + arrives_in + delay
        self._owed.append(_Owed(what, within + delay, stands, is_reported, hindrance, arrives_by))

    def _note_names(self, incident: Incident) -> None:
        evidence = incident.evidence
        markets = [incident.market] if incident.market else []
        self._named.update(f"{incident.kind} {incident.source} {market}" for market in markets)
        self._named.add(evidence.get("order_id", ""))
        if level := evidence.get("level"):
            self._named.update([f"{incident.market} {level['side']} {level['price']}", *level.get("orders", ())])

    def _trouble(self, source: str) -> str | None:
        if source not in self._engine.feeds:
            return f"it takes the {source}, which is not watched"
        return "a stream that it takes was down or late" if self._truth.was_troubled(source, _RECOVERY) else None

    def _is_sound_since(self, source: str, moment: float) -> bool:
        return not self._truth.was_troubled(source, self._world.wired.now - moment + _RECOVERY)

    # Faults of a whole stream

    def _happened(self, happening: Happening, ticker: str) -> None:
        network, rules, what = self._network, self._rules, happening.what
        node, indexer, now = network.node, network.indexer, self._world.wired.now
        if what == "halt":
            for source in self._engine.feeds:
                self._owe_stall(source, "a halt", rules.stall_after, lambda: network.halted)
        elif what == "node_drop":
            self._owe_stall(NODE, "a drop", rules.stall_after, lambda: any(each.dropped for each in node.subscriptions))
        elif what == "indexer_silence":
            self._owe_stall(INDEXER, "silence", rules.stall_after, lambda: any(each.silent for each in indexer.clients))
        elif what == "freeze":
            within = 5 * rules.stall_after + self._rest_pass()
            self._owe_stall(INDEXER, "a freeze", within, lambda: bool(indexer.frozen), self._no_busy_witnessed_book)
        elif what == "node_lag":
            self._owe_lag(NODE, lambda: node.delay, rules.stall_after, lambda: None)
        elif what == "indexer_lag":
            without_rest = None if indexer.rest else "it takes REST, which cannot be asked"
            client = indexer.carrier(ticker)
            self._owe_lag(INDEXER, partial(self._delay_of, client), 2 * rules.stall_after, lambda: without_rest)
        elif what in ("late_books", "slow_consumer"):
            # Lateness is known only once a late order has come, so the wait grows with it.
            self._owe_lag(INDEXER, lambda: indexer.books_delay, 120 * happening.share + 60, self._no_book_to_time_by)
        elif what == "indexer_message":
            self._owe_lost_message(indexer.carrier(ticker), ticker)
        elif what.endswith("_trap"):
            source = what.removesuffix("_trap")
            name = f"trap {source} {ticker}"
            is_sound, hindrance = partial(self._is_sound_since, source, now), partial(self._message_lost, ticker, now)
            self._owe(name, 1, is_sound, lambda: name in self._named, hindrance)
        elif what == "doubled":
            busy = None if happening.market < self._world.drawn.busy else "its market is too thin to show it in time"
            counts = self._engine.node.anomalies
            self._owe(
                what, 5, lambda: True, lambda: counts["duplicate_update"] > 0, lambda: busy or self._trouble(NODE)
            )
        elif what == "flush":
            self._owe_flush(ticker)

    def _owe_stall(
        self,
        source: str,
        what: str,
        within: float,
        stands: Callable[[], bool],
        hindrance: Callable[[], str | None] = lambda: None,
    ) -> None:
        feed = self._engine.feeds[source]

        def is_hindered() -> str | None:
            has_backlog = self._truth.lately(f"{source} late", 0) or self._truth.lately(f"{source} down", 0)
            return "a stream that it takes was down or late" if has_backlog else hindrance()

        self._owe(f"{what} on the {source}", within, stands, lambda: feed.stalled, is_hindered)

    def _owe_lag(
        self, source: str, seconds_late: Callable[[], float], within: float, hindrance: Callable[[], str | None]
    ) -> None:
        feed = self._engine.feeds[source]
        too_late = (self._rules.lag_blocks + 10) * self._world.drawn.block_seconds

        def is_reported() -> bool:
            return feed.stalled or any(
                each.open for each in self._engine.incidents.newest_first(source) if each.kind == "lag"
            )

        def is_hindered() -> str | None:
            others = (each for each in ("halt", f"{source} down") if self._truth.lately(each, _RECOVERY))
            return "a stream that it takes was down or late" if any(others) else hindrance()

        self._owe(f"lag on the {source}", within, lambda: seconds_late() >= too_late, is_reported, is_hindered, 60)

    def _message_lost(self, ticker: str, since: float) -> str | None:
        losses = (
            each for (market, _, _), at_price in self._truth.levels.items() if market == ticker for each in at_price
        )
        is_lost = any(each.where == "connection" and each.at >= since for each in losses)
        return "the message that would have shown it was lost" if is_lost else None

    def _delay_of(self, client: Client) -> float:
        return client.delay if client in self._network.indexer.clients else 0.0

    def _owe_lost_message(self, client: Client, ticker: str) -> None:
        counts = self._engine.indexer.anomalies
        before = counts["lost_message"]

        def stands() -> bool:
            return client in self._network.indexer.clients and ticker not in client.loses_next

        hindrance = partial(self._trouble, INDEXER)
        self._owe("a lost message id", 31, stands, lambda: counts["lost_message"] > before, hindrance, 20)

    def _owe_flush(self, ticker: str) -> None:
        feed = self._engine.indexer
        market, flushed_at = feed.markets[ticker], self._world.wired.now

        def stands() -> bool:
            """Our book still has enough of the levels that the store has forgotten."""
            levels = (level for side in market.book.sides for level in side.first(self._world.drawn.rest_depth))
            return sum(level.changed_at < flushed_at for level in levels) > 8

        def hindrance() -> str | None:
            is_busy = self._network.pair(ticker).id not in self._network.traders.quiet
            masked = "new orders make it look like a lower depth of REST" if is_busy else None
            return self._rest_trouble(ticker) or masked or self._trouble(INDEXER)

        within = _LEVELS_WITHIN + 2 * self._rest_pass()
        self._owe(f"the flush of {ticker}", within, stands, lambda: feed.anomalies["store_mismatch"] > 0, hindrance)

    def _no_book_to_time_by(self) -> str | None:
        is_frozen = self._truth.lately("indexer frozen", _RECOVERY)
        return "a stream that it takes was down or late" if is_frozen else self._no_busy_witnessed_book()

    def _no_busy_witnessed_book(self) -> str | None:
        busy = [pair.ticker for pair in self._network.exchange.pairs.values()][: self._world.drawn.busy]
        if not busy or self._world.drawn.markets > 32:
            return "it takes a busy market on each connection"
        troubles = [self._rest_trouble(ticker) for ticker in busy]
        return self._trouble(NODE) and (troubles[0] if all(troubles) else None)

    # Lost orders and levels

    def _lost(self, loss: Loss, lost: Lost) -> None:
        if loss.where == "node":
            self._owe_order(loss, lost)
        # A flush or a freeze is one fault, however many levels it spoils.
        elif INDEXER in self._engine.feeds and not (
            self._truth.store_was_flushed or self._truth.lately("indexer frozen", 0)
        ):
            self._owe_level(loss)

    def _owe_order(self, loss: Loss, lost: Lost) -> None:
        node, name, drawn = self._engine.node, describe(loss.order_id), self._world.drawn
        subscription, real = self._world.wired.subscription, self._network.exchange.resting

        def stands() -> bool:
            is_ours, is_real = loss.order_id in node.orders.resting, loss.order_id in real
            is_wrong = (is_ours and not is_real) if lost.is_removal else (is_real and not is_ours)
            return is_wrong and self._world.wired.subscription is subscription

        traceless: str | None
        if not lost.is_removal:
            within, traceless = 2 * drawn.block_seconds, None if lost.left_a_trace else "it left no trace in the stream"
        elif is_stateful(loss.order_id):
            # It must be 30 s old and have its turn. Half of the rate may go to other orders.
            stateful = sum(order.is_timed for order in node.orders.resting.values())
            blocks = drawn.query_blocks_behind + self._rules.grace_blocks + 2
            one_pass = max(2 * stateful / self._rules.node_audit_rate, 15)
            within, traceless = 30 + 2 * one_pass + blocks * drawn.block_seconds, None
        else:
            within, traceless = (22 + self._rules.grace_blocks) * drawn.block_seconds, None
        what = f"the lost {'removal' if lost.is_removal else 'placement'} of {name}"
        self._owe(what, within, stands, lambda: name in self._named, lambda: traceless or self._trouble(NODE))

    def _owe_level(self, loss: Loss) -> None:
        feed, pair, ticker = self._engine.indexer, loss.pair, loss.pair.ticker
        name = f"{ticker} {'bid' if loss.buy else 'ask'} {pair.price(loss.subticks)}"
        rank = numbers.parse(pair.price(loss.subticks)) * (-1 if loss.buy else 1)

        def stands() -> bool:
            market = feed.markets.get(ticker)
            if market is None or not market.synced:
                return False
            is_ours, is_real = market.book.level_at(rank) is not None, pair.size_at(loss.buy, loss.subticks) > 0
            return (is_real and not is_ours) if loss.size else (is_ours and not is_real)

        def is_reported() -> bool:
            market = feed.markets.get(ticker)
            return name in self._named or bool(market and feed.ledger.is_mismatch(market, rank))

        what = f"the {'level' if loss.size else 'removal'} that was lost in the {loss.where} at {name}"
        within = _LEVELS_WITHIN + max(self._rules.phantom_after - 60, 0) + 3 * self._rest_pass()
        self._owe(what, within, stands, is_reported, partial(self._level_hindrance, loss))

    def _level_hindrance(self, loss: Loss) -> str | None:
        pair, drawn = loss.pair, self._world.drawn
        stored = self._network.indexer.store(pair).levels[loss.buy]
        better = sum((price > loss.subticks) == loss.buy for price in stored if price != loss.subticks)
        too_deep = (
            "it lies past the depth of REST" if better >= min(drawn.rest_depth, drawn.snapshot_depth) - 1 else None
        )
        no_rest, no_node = self._rest_trouble(pair.ticker) or too_deep, self._trouble(NODE)
        if (NODE, pair.ticker) in self._truth.markets:
            no_node = "the node's own book has lost something too"
        store_is_wrong = (loss.subticks in stored) != bool(loss.size)
        if self._engine.indexer.markets[pair.ticker].book.cross():
            return "its book is crossed, which is reported in its place"
        if self._truth.store_was_flushed:
            return "the store was flushed, which is reported in its place"
        if loss.size:  # Only REST can show that we lack a level, and with the node, that the store does.
            return self._trouble(INDEXER) or no_rest or (no_node if store_is_wrong else None)
        return self._trouble(INDEXER) or (no_node if store_is_wrong or no_rest else None)

    def _rest_trouble(self, ticker: str) -> str | None:
        if not self._network.indexer.rest or ticker in self._network.indexer.rest_fails:
            return "it takes REST, which cannot be asked"
        return "it takes REST, which is stale" if self._truth.lately("rest stale", _RECOVERY) else None

    def _rest_pass(self) -> float:
        """Half of REST's rate goes round the books in turn."""
        return 2 * self._world.drawn.markets / self._rules.indexer_audit_rate
