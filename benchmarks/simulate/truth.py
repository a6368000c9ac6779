"""What really happened, as the simulator knows it and the engine does not."""

from collections import defaultdict
from dataclasses import dataclass

from benchmarks.simulate.world import World
from sidecar.book.order_id import describe
from sidecar.events import INDEXER, NODE


@dataclass(eq=False)
class Lost:
    at: float
    where: str
    is_removal: bool
    reaches_us_by: float  # what the stream had carried before it has come by then
    credited: bool = False


class Truth:
    """`look` is called several times a second."""

    def __init__(self, world: World) -> None:
        self._world = world
        self.orders: defaultdict[str, list[Lost]] = defaultdict(list)  # on the node, by id
        self.levels: defaultdict[tuple[str, str, str], list[Lost]] = defaultdict(list)  # by market, side and price
        self.markets: set[tuple[str, str]] = set()  # the source and market of every loss
        self._on_the_way: list[Lost] = []
        self._troubles: dict[str, float] = {}  # when each last held

    def lately(self, trouble: str, seconds: float) -> bool:
        return trouble in self._troubles and self._world.wired.now - self._troubles[trouble] <= seconds

    def look(self) -> None:
        world, network, now = self._world, self._world.network, self._world.wired.now
        node, indexer = network.node, network.indexer
        delay = indexer.books_delay + max((client.delay for client in indexer.clients), default=0.0)
        longest = delay + world.drawn.stream_delay + 2
        self._on_the_way = [each for each in self._on_the_way if each.reaches_us_by >= now]
        for lost in self._on_the_way:  # the stream may have fallen further behind since
            lost.reaches_us_by = max(lost.reaches_us_by, lost.at + longest)
        while network.exchange.losses:
            loss = network.exchange.losses.popleft()
            self._on_the_way.append(lost := Lost(now, loss.where, not loss.size, now + longest))
            self.markets.add((NODE if loss.where == "node" else INDEXER, loss.pair.ticker))
            if loss.where == "node":
                self.orders[describe(loss.order_id)].append(lost)
            self.levels[loss.pair.ticker, "bid" if loss.buy else "ask", loss.pair.price(loss.subticks)].append(lost)
        usual = world.drawn.stream_delay
        holds = {
            "halt": network.halted,
            "node down": world.wired.subscription is None,
            "node dropped": any(each.dropped for each in node.subscriptions),
            "node late": node.delay > usual,
            "indexer silent": any(client.silent for client in indexer.clients),
            "indexer late": delay > usual,
            "indexer frozen": bool(indexer.frozen) or any(client.muted for client in indexer.clients),
            "rest stuck": world.rest_is_stuck,
        }
        self._troubles |= {trouble: now for trouble, held in holds.items() if held}
