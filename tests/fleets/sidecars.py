"""One sidecar of a fleet: the real engine and its real metrics, fed by a small model of its sources and clients.

The simulator proper would take minutes for one fleet. Here a step is 2.5 s, and the books change only for a fault.
"""

import json
import random
from collections import defaultdict
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from sidecar import limits, trust
from sidecar.engine import Engine
from sidecar.events import INDEXER, NODE, Block, Closed, Markets, Message, NodeInfo, Opened, Rules, Tick
from sidecar.export.metrics import EngineCollector
from sidecar.indexer import wire
from sidecar.markets import Listing
from sidecar.requests import AskHeight, Resync
from sidecar.retry import Backoff
from sidecar.sim import encode
from sidecar.sim.encode import Order, Update
from sidecar.text import iso_time
from tests.fleets.draw import CHAIN_FAULTS, CHAINS, MARKETS, PLANNED_IN_NODES_POD
from tests.support.oncall import END, Target

STEP = 2.5  # seconds
_WALL = 1_700_000_000  # the Unix time at which a run begins, which is time 0 to promtool
_BLOCK_SECONDS = 0.625
_CATCHING_UP = 3.0  # times the chain's speed
_MAX_ORDERS = 20
_MAX_BACKOFF = 60.0
_SNAPSHOT_PATIENCE = 3 * Rules().stall_after


class Moment(NamedTuple):
    """What a bot that asked this sidecar would have learned."""

    untrusted: int  # how many of the node's books
    is_gaining: bool  # the node is behind the chain, and faster than it


class Circumstances:
    """What a fleet's events mean for one sidecar at the time `now`."""

    def __init__(self, fleet, sidecar):
        self.now = 0.0
        self._events = {each.kind: each for each in fleet.events if each.befalls(sidecar)}
        self._halt = next((each for each in self._events.values() if each.kind in CHAIN_FAULTS), None)
        self._in_nodes_pod = sidecar.installation.mode == "sidecar"
        self._first_height = CHAINS[sidecar.installation.chain]

    def has(self, kind):
        return (event := self._events.get(kind)) is not None and event.start <= self.now < event.end

    def has_begun(self, kind, least, most=END):
        """Whether the event began at least `least` seconds ago, and less than `most`."""
        return (event := self._events.get(kind)) is not None and least <= self.now - event.start < most

    def has_just_ended(self, kind, seconds):
        return (event := self._events.get(kind)) is not None and 0 <= self.now - event.end < seconds

    @property
    def chain_progress(self):
        """How many seconds of blocks the chain has made."""
        halt = self._halt
        return self.now - (min(self.now, halt.end) - halt.start if halt and self.now > halt.start else 0)

    def block_at(self, progress):
        """The height and the time of the block that the chain made after so many seconds of blocks."""
        halt = self._halt
        pause = halt.end - halt.start if halt and progress > halt.start else 0
        return self._first_height + int(progress / _BLOCK_SECONDS), _WALL + progress + pause

    @property
    def node_is_down(self):
        return (
            self.has("dead")
            or (self.has("crash loop") and self.now % 120 < 80)
            or self.has_begun("restart", 0, 60)
            or self.has_begun("catches up", 0, 30)
            or self.has_begun("stays behind", 0, 30)
            or self.has_begun("halt and pods are replaced", 180, 420)
            or any(
                self.has(kind) or self.has_just_ended(kind, 45)
                for kind in ("halt and nodes exit", *PLANNED_IN_NODES_POD)
            )
        )

    @property
    def node_speed(self):
        if self.node_is_down or self.has("stuck"):
            return 0.0
        return 0.7 if self.has("slow") else 1.0 if self.has("stays behind") else _CATCHING_UP

    @property
    def node_is_being_restored(self):
        """Whether its data is being replaced, in this step, by a copy that is ten minutes old."""
        return self.has_begun("catches up", 0, STEP) or self.has_begun("stays behind", 0, STEP)

    @property
    def link_is_cut(self):
        return self.node_is_down or (self.has("link flaps") and self.now % 47 < 6)

    @property
    def has_no_pod(self):
        is_upgraded = self._in_nodes_pod and self.has_begun("halt and pods are replaced", 180, 240)
        return is_upgraded or any(self.has_begun(kind, 0, 40) for kind in ("new pod", *PLANNED_IN_NODES_POD))

    @property
    def sidecar_runs(self):
        is_restarting = self.has("sidecar restarts") and self.now % 100 < 20
        return not (self.has_no_pod or is_restarting or self.has("sidecar down") or self.has("init container"))


@cache
def _order(market, is_bid, subticks):
    pair = MARKETS.index(market)
    identity = encode.order_id("dydx1" + "q" * 38, 0, subticks, encode.LONG_TERM, pair)
    return Order(identity, pair, is_bid, subticks, 1, good_til_time=_WALL + 86_400)


class _Client:
    """What both clients do: connect, obey the engine, and wait with the real back-off after a failure."""

    source: str

    def __init__(self, process, sidecar, world):
        self._process, self._sidecar, self._world = process, sidecar, world
        self._backoff, self._opened_at, self._retry_at = Backoff(_MAX_BACKOFF), None, 0.0

    def close(self, reason):
        lasted = None if self._opened_at is None else self._world.now - self._opened_at
        self._opened_at, self._retry_at = None, self._world.now + self._backoff.delay(reason, lasted)
        self._process.send(Closed(self.source, 0, reason, reason))

    def _open(self, listings):
        self._opened_at, self._sent_height = self._world.now, None
        self._process.send(Markets(self.source, listings))
        self._process.send(Opened(self.source, 0))


class _NodeClient(_Client):
    source = NODE

    def step(self, progress):
        world = self._world
        if self._opened_at is None:
            if world.now >= self._retry_at:
                self._connect()
        elif world.link_is_cut:
            self.close("lost")
        elif world.has("cannot subscribe"):
            self.close("error")
        elif world.has_begun("no snapshots", 0, STEP):
            self.close("ended")
        if self._opened_at is None or world.has("link goes black"):
            return
        if not world.has("refuses heights"):
            self._process.send(Block(NODE, *world.block_at(progress)))
        late = next((seconds for seconds in range(180, 0, -10) if world.has_begun("lag", 2 * seconds)), 0)
        self._deliver(world.block_at(progress - late * world.has("lag"))[0])
        status = self._process.engine.status(NODE)
        if status.has_snapshot or status.halted:
            self._waiting_since = world.now
        elif world.now - self._waiting_since >= _SNAPSHOT_PATIENCE:
            self.close("no_snapshot")

    def obey(self, resync):
        may_help = resync.reason in limits.UNUSABLE or self._process.engine.node.has_snapshot
        if self._opened_at is not None and may_help:
            self.close(resync.reason)

    def _connect(self):
        if self._world.link_is_cut or self._world.has("link goes black"):
            self.close("unreachable")
        elif self._world.has("cannot subscribe"):
            self.close("error")
        else:
            self._open(
                [Listing(name, MARKETS.index(name), 0, 0, MARKETS.index(name)) for name in self._sidecar.markets]
            )
            self._process.send(NodeInfo("9.6.0", self._sidecar.installation.chain))
            self._waiting_since, self._sent_orders = self._world.now, None

    def _deliver(self, height):
        """A node sends something only at a new block: a snapshot first, and then changes and an oracle price."""
        before, self._sent_height = self._sent_height, height
        if before in (None, height) or self._world.has("silent stream"):
            return
        orders, updates = self._resting_orders(), []
        if self._sent_orders is not None:
            changes = [encode.remove(each.id) for each in self._sent_orders if each not in orders]
            changes += [encode.place(each) for each in orders if each not in self._sent_orders]
            updates += [Update("book", 0, height, encode.CHECK_TX, changes)] * bool(changes)
            self._sent_orders = orders
        elif not self._world.has("no snapshots"):
            updates.append(Update("snapshot", 0, height, encode.PREPARE_CHECK_STATE, list(map(encode.place, orders))))
            self._sent_orders = orders
        updates.append(Update("price", 0, height, encode.DELIVER_TX, [encode.price(orders[0].pair, height, -6)]))
        self._process.send(Message(NODE, 0, *encode.messages("D", updates)))

    def _resting_orders(self):
        markets = self._sidecar.markets
        orders = [_order(market, *quote) for market in markets for quote in ((True, 990), (False, 1010))]
        if self._world.has("crossed"):
            orders.append(_order(markets[0], True, 1020))
        if self._world.has("over limit"):
            orders += [_order(markets[0], True, 100 + more) for more in range(_MAX_ORDERS)]
        return orders


class _IndexerClient(_Client):
    source = INDEXER

    def step(self, progress):
        world, self._block = self._world, self._world.block_at(progress)
        if self._opened_at is not None and world.has("indexer down"):
            self.close("lost")
        elif self._opened_at is None and world.now >= self._retry_at:
            self._connect()
        elif self._opened_at is not None and self._block[0] != self._sent_height:
            self._send_height("channel_data")

    def obey(self, resync):
        if self._opened_at is not None:
            self.close(resync.reason)

    def answer_height(self):
        if not self._world.has("indexer down"):
            self._process.send(Block(INDEXER, *self._block))

    def _connect(self):
        if self._world.has("indexer down"):
            return self.close("unreachable")
        self._open([Listing(name) for name in self._sidecar.markets])
        self._frames = 0
        self._send(type="connected")
        self._send_height("subscribed")
        book = {"bids": [{"price": "990", "size": "1"}], "asks": [{"price": "1010", "size": "1"}]}
        for market in self._sidecar.markets:
            self._send(type="subscribed", channel=wire.ORDERBOOK, id=market, contents=book)

    def _send_height(self, kind):
        self._sent_height, time = self._block
        contents = {"blockHeight": str(self._sent_height), "time": iso_time(time)}
        self._send(type=kind, channel=wire.BLOCK_HEIGHT, id=wire.BLOCK_HEIGHT, contents=contents)

    def _send(self, **frame):
        frame |= {"connection_id": "c", "message_id": self._frames}
        self._frames += 1
        self._process.send(Message(INDEXER, 0, json.dumps(frame).encode()))


class _Process:
    """One run of the sidecar, from its start to its end."""

    def __init__(self, sidecar, world):
        kinds = [_NodeClient] * bool(sidecar.node) + [_IndexerClient] * sidecar.has_indexer
        self._clients = {kind.source: kind(self, sidecar, world) for kind in kinds}
        self.engine = Engine(replace(Rules(), max_orders=_MAX_ORDERS), self._clients)
        self._world, self._requests, self._collector = world, {}, EngineCollector(self.engine)
        self._started = world.now or -86_400

    def send(self, event):
        self._requests |= dict.fromkeys(self.engine.apply(self._world.now, event))

    def step(self, progress):
        self.send(Tick(_WALL + self._world.now + 120 * self._world.has("clock fast")))
        for source, client in self._clients.items():
            client.step(progress[source])
        requests, self._requests = self._requests, {}
        for request in requests:
            if isinstance(request, AskHeight):
                self._clients[INDEXER].answer_height()
            elif isinstance(request, Resync) and self.engine.feeds[request.source].streams[0].resync_reason:
                self._clients[request.source].obey(request)

    def trusted_books(self):
        return sum(trust.is_trusted(self.engine.node, market) for market in self.engine.node.markets.values())

    def scrape(self, wanted, target_labels):
        """Yields each series as oncall.Target names it, and its value. Prometheus renames a label that a target has."""
        yield ("process_start_time_seconds", ""), self._started
        for family in self._collector.collect():
            for name, labels, value, *_ in family.samples:
                if name in wanted:
                    more = "".join(f',{"exported_" * (key in target_labels)}{key}="{labels[key]}"' for key in labels)
                    yield (name, more), value - _WALL * bool(value and name.endswith("_timestamp_seconds"))


def _target_labels(sidecar, world, pods):
    installation = sidecar.installation
    labels = installation.labels | {"instance": sidecar.instance}
    if installation.mode != "plain":
        pod = (
            sidecar.instance
            if installation.mode == "sidecar"
            else f"{labels['helm_release']}-{sidecar.instance}-{pods}"
        )
        labels |= {"pod": pod, "full_node": sidecar.node.name if sidecar.node else sidecar.instance}
    if any(map(world.has, PLANNED_IN_NODES_POD)):
        labels["pod_phase"] = "Pending"
    if world.has("label taken"):
        labels["source"] = "kubernetes"
    return labels


def run(fleet, sidecar, wanted):
    """Returns the sidecar's scrape targets with the metrics that are `wanted`, and a Moment for each step."""
    random.seed(fleet.seed)  # the back-off's jitter
    world, process, pods = Circumstances(fleet, sidecar), None, 1
    progress, moments = {NODE: 0.0, INDEXER: 0.0}, []
    scraped = defaultdict(lambda: defaultdict(dict))  # values by target, series and time
    for step in range(int(END / STEP)):
        now = world.now = step * STEP
        progress[NODE] += world.node_speed * STEP - 600 * world.node_is_being_restored
        progress[NODE] = min(progress[NODE], world.chain_progress)
        if not world.has("indexer stuck"):
            progress[INDEXER] = world.chain_progress
        pods += bool(process) and world.has_no_pod
        process = (process or _Process(sidecar, world)) if world.sidecar_runs else None
        if process:
            process.step(progress)
        is_gaining = world.node_speed > 1 and progress[NODE] < world.chain_progress
        moments.append(Moment(len(sidecar.markets) - (process.trusted_books() if process else 0), is_gaining))
        if now % fleet.scrape == sidecar.phase and not world.has_no_pod:
            labels = _target_labels(sidecar, world, pods)
            samples = dict(process.scrape(wanted, labels)) if process else {}
            for series, value in (samples | {("up", ""): int(bool(process))}).items():
                scraped[tuple(labels.items())][series][now] = value
    return [
        Target(dict(labels), {series: by_time.get for series, by_time in values.items()}, 0, END)
        for labels, values in scraped.items()
    ], moments
