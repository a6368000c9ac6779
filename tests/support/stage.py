"""One market on both sources, where a test says who learns of each change, and when REST is asked."""

from sidecar.book.numbers import parse
from sidecar.events import INDEXER, NODE, Block, BookAnswer, Markets, OrderAnswer, Tick
from sidecar.markets import Listing
from sidecar.requests import AuditOrder, Resubscribe
from sidecar.sim import encode
from tests.support.scripts import WALL, Script, place, remove

MARKET, OTHER = "BTC-USD", "ETH-USD"
EVERYONE = "node stream store"


class Stage(Script):
    """Prices under 100 are bids. A block takes a second. The other market is there to keep the connection busy."""

    def __init__(self, *, node=True, others=(OTHER,), **rules):
        super().__init__(*[NODE] * node, INDEXER, **{"indexer_audit_rate": 0.5} | rules)
        self.has_node, self.node_flows, self.heights_flow, self.chain = node, True, True, set()
        self.requests, self.held_back, self.is_late = [], [], False
        self.names = [MARKET, *others]
        self.store = {name: {90: 5, 80: 5, 70: 5, 110: 5, 120: 5, 130: 5, 140: 5} for name in self.names}
        self.orders = {(name, price): self._order(name, price, 5) for name in self.names for price in self.store[name]}
        self.apply(Markets(INDEXER, [Listing(name) for name in self.names]))
        if node:
            self.apply(Markets(NODE, [Listing(name, pair, 0, 0) for pair, name in enumerate(self.names)]))
            self.snapshot(*self.orders.values())
        self.frame("subscribed", channel="v4_block_height")
        for name in self.names:
            self.resubscribed(name)
        self.feed = self.engine.indexer

    def apply(self, event):
        for request in self.engine.apply(self.now, event):
            self.requests.append(request)
            if isinstance(request, AuditOrder):
                result = "found" if request.order_id in self.chain else "absent"
                self.apply(OrderAnswer(request.order_id, request.asked_at, result, self.height))

    def resubscribed(self, name=MARKET):
        levels = [(str(price), str(size)) for price, size in self.store[name].items()]
        self.subscribed([each for each in levels if int(each[0]) < 100], [e for e in levels if int(e[0]) > 99], id=name)

    def put(self, price, size, to=EVERYONE, name=MARKET, side=None):
        side = side or ("bids" if price < 100 else "asks")
        if "store" in to:
            self.store[name] = {at: held for at, held in (self.store[name] | {price: size}).items() if held}
        if "stream" in to:
            self.held_back.append(({side: [[str(price), str(size)]]}, name))
            self.deliver(0 if self.is_late else 1)
        if "node" in to and self.has_node:
            old = self.orders.pop((name, price), None)
            self.chain.discard(old and old.id)
            if size:
                self.orders[name, price] = self._order(name, price, size)
            self.send(*[remove(old)] if old else [], *[place(self.orders[name, price])] if size else [])

    def deliver(self, count):
        for _ in range(count):
            contents, name = self.held_back.pop(0)
            self.frame("channel_data", contents, id=name)

    def look(self, name=MARKET, book=None):
        book = self.store[name] if book is None else book
        self.apply(BookAnswer(name, self.now, [(at < 100, parse(str(at)), parse(str(n))) for at, n in book.items()]))

    def fail(self, name=MARKET):
        self.apply(BookAnswer(name, self.now, None))

    def run(self, seconds, *, busy=(), looks=(), to=EVERYONE):
        """Each second, an order grows in each market that is `busy`. REST is asked for the `looks` at every tenth."""
        for _ in range(seconds):
            self.height += 1
            for name in busy:
                self.put(130, self.height, to, name)
            if self.has_node and self.node_flows:
                self.send()
                self.apply(Block(NODE, self.height, WALL + self.now))
            if self.heights_flow:
                self.frame("channel_data", {"blockHeight": str(self.height)}, channel="v4_block_height")
            for _ in range(4):
                self.now += 0.25
                self.apply(Tick(WALL + self.now))
            for name in looks if self.now % 10 == 0 else ():
                self.look(name)

    def until(self, happened, within=200, **how):
        """The time at which it had."""
        while not happened():
            assert self.now < within
            self.run(1, **how)
        return self.now

    def found(self):
        return [(each.reason or each.kind, each.evidence.get("fault")) for each in self.incidents()]

    def renewals(self):
        return sum(isinstance(each, Resubscribe) for each in self.requests)

    def _order(self, name, price, size):
        pair = self.names.index(name)
        id = encode.order_id("dydx1stage", 0, price * 10**6 + self.height, encode.LONG_TERM, pair)
        self.chain.add(id)
        return encode.Order(id, pair, price < 100, price, size, good_til_time=WALL + 10**6)
