"""Hand-written streams, fed straight to an engine."""

import json

from sidecar.engine import Engine
from sidecar.events import INDEXER, NODE, Message, Rules, Tick
from sidecar.sim import encode
from sidecar.sim.encode import Order, Update
from tests.support import readings

WALL = 1_700_000_000


def order(name, buy, price, size=10, *, block=0, time=0, pair=0, filled=0):
    if not block and not time:
        block = 1_000_000
    return Order(encode.order_id(f"dydx1{name}", 0, 7, 0, pair), pair, buy, price, size, block, time, filled)


def bid(name, price, size=10, **terms):
    return order(name, True, price, size, **terms)


def ask(name, price, size=10, **terms):
    return order(name, False, price, size, **terms)


place = encode.place


def remove(gone):
    return encode.remove(gone.id)


def total(of, filled):
    return encode.total_filled(of.id, filled)


class Script:
    def __init__(self, *sources, layout="D", timed=True, **rules):
        self.engine = Engine(Rules(**rules), sources or [NODE])
        self.layout, self.now, self.height, self.next_id = layout, 0.0, 100, 1
        if timed:
            self.apply(Tick(WALL))

    def apply(self, event):
        self.engine.apply(self.now, event)

    def wait(self, seconds, each_tick=lambda: None):
        for _ in range(round(seconds * 10)):
            self.now = round(self.now + 0.1, 6)
            each_tick()
            self.apply(Tick(WALL + self.now))

    def raw(self, data, source=NODE, connection=0):
        self.apply(Message(source, connection, data))

    def updates(self, *updates):
        for message in encode.messages(self.layout, updates):
            self.raw(message)

    def send(self, *events, height=None):
        self.height = self.height if height is None else height
        self.updates(Update("book", 0, self.height, 0, events))

    def snapshot(self, *orders):
        events = [event for each in orders for event in (place(each), total(each, each.filled))]
        self.updates(Update("snapshot", 0, self.height, 102, events))

    def frame(self, kind, contents=None, *, id="BTC-USD", channel="v4_orderbook", message_id=None, connection=0):
        message_id = self.next_id if message_id is None else message_id
        self.next_id = max(self.next_id, message_id + 1)
        frame = {"type": kind, "message_id": message_id, "channel": channel, "id": id, "contents": contents}
        self.raw(json.dumps(frame).encode(), INDEXER, connection)

    def subscribed(self, bids=(), asks=(), **where):
        sides = {"bids": bids, "asks": asks}
        contents = {side: [{"price": price, "size": size} for price, size in levels] for side, levels in sides.items()}
        self.frame("subscribed", contents, **where)

    def levels(self, bids=(), asks=(), **where):
        self.frame("channel_data", {"bids": list(bids), "asks": list(asks)}, **where)

    @property
    def metrics(self):
        return readings.metrics(self.engine)

    @property
    def missing(self):
        return self.metrics.by("dydx_book_missing_removals_total", "kind")

    @property
    def pops(self):
        return self.metrics.by("dydx_book_uncross_pops_total", "side")

    @property
    def anomalies(self):
        return self.metrics.by("dydx_stream_anomalies_total", "kind")

    def book(self, market="0", source=None):
        return readings.book(self.engine, market, source)

    def incidents(self, kind=None):
        return readings.incidents(self.engine, kind)
