"""What really happened, as the simulator knows it and the engine does not."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from benchmarks.simulate.world import World
from sidecar.book.order_id import describe
from sidecar.events import INDEXER, NODE, BookAnswer, Event
from sidecar.sim.exchange import Loss, Pair

TROUBLES = {  # in which a source's stream is not of the present
    NODE: ("halt", "node down", "node dropped", "node late"),
    INDEXER: ("halt", "indexer down", "indexer silent", "indexer late", "indexer frozen"),
}


@dataclass(eq=False)
class Lost:
    at: float
    where: str
    is_removal: bool
    reaches_us_by: float  # what the stream had carried before it has come by then
    credited: bool = False
    left_a_trace: bool = False  # on the node: the stream had this order's taker update


class Truth:
    """`look` is called several times a second."""

    def __init__(self, world: World) -> None:
        self._world = world
        self.orders: defaultdict[str, list[Lost]] = defaultdict(list)  # on the node, by id
        self.levels: defaultdict[tuple[str, str, str], list[Lost]] = defaultdict(list)  # by market, side and price
        self.markets: set[tuple[str, str]] = set()  # the source and market of every loss
        self.changed_at: defaultdict[str, list[float]] = defaultdict(list)  # by market
        self.rest_answers: defaultdict[str, list[BookAnswer]] = defaultdict(list)  # by market
        self.store_was_flushed = False
        self.on_loss: Callable[[Loss, Lost], None] = lambda loss, lost: None
        self._on_the_way: list[Lost] = []
        self._troubles: dict[str, float] = {}  # when each last held
        self._best: dict[tuple[Pair, bool], int | None] = {}
        self._was_best_until: dict[tuple[Pair, bool, int | None], float] = {}
        self._takers: set[bytes] = set()  # the taker updates that were sent since the last look
        self._flush, world.network.flush = world.network.flush, self._note_flush  # type: ignore[method-assign]
        world.wired.taps.append(self._note_answer)
        for pair in world.network.exchange.pairs.values():
            self._note_best_prices(pair)

    def lately(self, trouble: str, seconds: float) -> bool:
        return trouble in self._troubles and self._world.wired.now - self._troubles[trouble] <= seconds

    def was_troubled(self, source: str, seconds: float) -> bool:
        return any(self.lately(trouble, seconds) for trouble in TROUBLES[source])

    def was_best(self, pair: Pair, buy: bool, subticks: int | None) -> bool:
        """Decides whether this was the best price at any time within the drawn delay plus 2 s."""
        since = self._world.wired.now - self._world.drawn.stream_delay - 2
        as_last_sent = self._best.get((pair, buy))  # The exchange may be a step ahead of all that it has sent.
        return subticks == as_last_sent or self._was_best_until.get((pair, buy, subticks), -1e9) >= since

    def look(self) -> None:
        world, network, now = self._world, self._world.network, self._world.wired.now
        node, indexer = network.node, network.indexer
        delay = indexer.books_delay + max((client.delay for client in indexer.clients), default=0.0)
        longest = delay + world.drawn.stream_delay + 2
        self._on_the_way = [each for each in self._on_the_way if each.reaches_us_by >= now]
        for lost in self._on_the_way:  # the stream may have fallen further behind since
            lost.reaches_us_by = max(lost.reaches_us_by, lost.at + longest)
        usual, streams = world.drawn.stream_delay, world.wired.engine.indexer.streams.values()
        holds = {
            "halt": network.halted,
            "node down": world.wired.subscription is None or not world.wired.engine.node.has_snapshot,
            "node dropped": any(each.dropped for each in node.subscriptions),
            "node late": node.delay > usual,
            "indexer down": not all(stream.open for stream in streams),
            "indexer silent": any(client.silent for client in indexer.clients),
            "indexer late": delay > usual,
            "indexer frozen": bool(indexer.frozen) or any(client.muted for client in indexer.clients),
            "rest stale": world.rest_is_stale,
        }
        self._troubles |= {trouble: now for trouble, held in holds.items() if held}
        self.store_was_flushed |= bool(network.exchange._unknown_to_store)
        while network.exchange.losses:
            loss = network.exchange.losses.popleft()
            self._on_the_way.append(lost := Lost(now, loss.where, not loss.size, now + longest))
            self.markets.add((NODE if loss.where == "node" else INDEXER, loss.pair.ticker))
            if loss.where == "node":
                unsent = (update.parts[0] for update in network.exchange.updates if update.kind == "taker")
                lost.left_a_trace = any(loss.order_id in taker for taker in (*self._takers, *unsent))
                self.orders[describe(loss.order_id)].append(lost)
            self.levels[loss.pair.ticker, "bid" if loss.buy else "ask", loss.pair.price(loss.subticks)].append(lost)
            self.on_loss(loss, lost)
        self._takers.clear()

    def _note_flush(self) -> None:
        exchange, now = self._world.network.exchange, self._world.wired.now
        self._takers.update(update.parts[0] for update in exchange.updates if update.kind == "taker")
        changed = {change[0] for change in exchange.level_changes}
        changed.update(exchange.pairs[update.topic] for update in exchange.updates if update.kind == "book")
        for pair in changed:
            self.changed_at[pair.ticker].append(now)
            self._note_best_prices(pair)
        self._flush()

    def _note_best_prices(self, pair: Pair) -> None:
        for buy in (True, False):
            before, self._best[pair, buy] = self._best.get((pair, buy)), pair.best(buy)
            if before != self._best[pair, buy]:
                self._was_best_until[pair, buy, before] = self._world.wired.now

    def _note_answer(self, now: float, event: Event) -> None:
        if isinstance(event, BookAnswer) and event.levels is not None:
            self.rest_answers[event.market] = [*self.rest_answers[event.market][-1:], event]
