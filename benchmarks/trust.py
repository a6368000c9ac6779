"""How long a node's book stays trusted while a lost event has made its best price wrong.

One event or message at a time is taken out of a recording. The right best prices are those of the whole recording.
"""

import random
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import mean
from typing import NamedTuple

from v4_proto.dydxprotocol.clob.query_pb2 import StreamOrderbookUpdatesResponse as Response

from benchmarks.figure import Figure
from benchmarks.workloads import simulated
from sidecar import trust
from sidecar.book.raw import Order
from sidecar.engine import Engine
from sidecar.events import NODE, Message, Rules, Tick
from sidecar.node.feed import NodeFeed
from sidecar.recording.read import open_recording
from sidecar.sim.network import STEP

_TRIALS = 200  # of each kind, if the recording has so many
_TARGETS = {"placement": 0.1, "removal": 0.3, "message": 0.3}  # seconds

Timed = list[tuple[float, bytes]]  # messages, and when each came
BestPrices = dict[str, list[int | None]]  # by market, of each side


class Loss(NamedTuple):
    at: int  # the message
    event: bytes | None  # None is all of it


def trusted_while_wrong(recording: Path | None, trials: int = _TRIALS) -> Iterator[Figure]:
    messages = _timed_messages(recording)
    right, spoilers = _right_answers(messages)
    for kind, losses in spoilers.items():
        chosen = random.Random(0).sample(losses, min(trials, len(losses)))
        trials_run = (_seconds_trusted_while_wrong(messages, right, loss) for loss in chosen)
        seconds = [each for each in trials_run if each is not None]
        yield Figure(f"A lost {kind} that spoils a best price: trials", len(seconds), "", at_least=1)
        if seconds:
            target = _TARGETS[kind] if recording else None  # The targets are for real traffic.
            yield Figure("  mean time trusted while wrong", mean(seconds), "s", at_most=target)
            yield Figure("  longest", max(seconds), "s")


def _timed_messages(recording: Path | None) -> Timed:
    if recording is None:
        workload = simulated()
        return [(at * STEP, data) for at, data in enumerate(workload.setup + workload.messages)]
    with recording.open("rb") as file:
        records = open_recording(file).records
        return [(now, each.data) for now, each in records if isinstance(each, Message) and each.source == NODE]


def _play(messages: Timed, after_each: Callable[[int, Engine], None]) -> None:
    engine = Engine(Rules(), [NODE])
    for at, (now, data) in enumerate(messages):
        engine.apply(now, Tick(now))
        if data:
            engine.apply(now, Message(NODE, 0, data))
        after_each(at, engine)


def _best_prices(engine: Engine) -> BestPrices:
    books = {name: market.book for name, market in engine.node.markets.items()}
    return {name: [best.rank if (best := side.best()) else None for side in book.sides] for name, book in books.items()}


def _right_answers(messages: Timed) -> tuple[list[BestPrices], dict[str, list[Loss]]]:
    """Returns the best prices after each message, and every loss that would sooner or later have spoiled one."""
    right: list[BestPrices] = []
    spoilers = _Spoilers()

    def look(at: int, engine: Engine) -> None:
        right.append(_best_prices(engine))
        spoilers.look(at, messages[at][1], engine.node)

    _play(messages, look)
    whole_messages = sorted({Loss(loss.at, None) for loss in spoilers.placements + spoilers.removals})
    return right, {"placement": spoilers.placements, "removal": spoilers.removals, "message": whole_messages}


class _Spoilers:
    """Finds the orders that come to be alone at a best price, and those that would be if they had not been removed."""

    def __init__(self) -> None:
        self.placements: list[Loss] = []
        self.removals: list[Loss] = []
        self._resting: dict[bytes, Order] = {}
        self._placed: dict[bytes, Loss] = {}
        self._removed: dict[bytes, tuple[Order, Loss]] = {}

    def look(self, at: int, data: bytes, node: NodeFeed) -> None:
        if self._resting and node.decoder.name == "D":
            self._note_events(at, data)
        self._resting = dict(node.orders.resting)
        for side in (side for market in node.markets.values() for side in market.book.sides):
            orders = best.front(2) if (best := side.best()) else []
            if len(orders) == 1 and orders[0].key in self._placed:
                self.placements.append(self._placed.pop(orders[0].key))
        for key, (order, loss) in list(self._removed.items()):
            best = order.level.side.best()
            if key in self._resting or order.filled or 0 < order.good_til_block < node.height - node.rules.grace_blocks:
                del self._removed[key]
            elif best and order.level.rank < best.rank:
                self.removals.append(loss)
                del self._removed[key]

    def _note_events(self, at: int, data: bytes) -> None:
        books = (update.orderbook_update for update in Response.FromString(data).updates)
        for event in (event for book in books if not book.snapshot for event in book.updates):
            loss = Loss(at, event.SerializeToString())
            if event.HasField("order_place"):
                self._placed[event.order_place.order.order_id.SerializeToString()] = loss
            elif order := self._resting.get(event.order_remove.removed_order_id.SerializeToString()):
                self._removed[order.key] = order, loss


def _without(data: bytes, event: bytes | None) -> bytes:
    if event is None:
        return b""
    response = Response.FromString(data)
    for events in (update.orderbook_update.updates for update in response.updates):
        for at in reversed([at for at, each in enumerate(events) if each.SerializeToString() == event]):
            del events[at]
    return bytes(response.SerializeToString())


def _seconds_trusted_while_wrong(messages: Timed, right: list[BestPrices], loss: Loss) -> float | None:
    """Returns None if this loss turns out to spoil no best price."""
    now, data = messages[loss.at]
    spans = []

    def look(at: int, engine: Engine) -> None:
        if loss.at <= at < len(messages) - 1:
            wrong = [name for name, prices in _best_prices(engine).items() if prices != right[at][name]]
            is_trusted = any(trust.is_trusted(engine.node, engine.node.markets[name]) for name in wrong)
            if wrong:
                spans.append(messages[at + 1][0] - messages[at][0] if is_trusted else 0.0)

    _play([*messages[: loss.at], (now, _without(data, loss.event)), *messages[loss.at + 1 :]], look)
    return sum(spans) if spans else None
