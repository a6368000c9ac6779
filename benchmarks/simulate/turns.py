"""The check that every book, and every long-term order, has its turn to be audited."""

from collections.abc import Callable

from benchmarks.simulate.world import World
from sidecar.events import BookAnswer, Event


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
