"""A slow, obvious model of the definitions, on v4-proto's own parse. It recomputes everything from all the orders."""

from collections import Counter

from v4_proto.dydxprotocol.clob.query_pb2 import StreamOrderbookUpdatesResponse


def uncrossed(bids, asks):
    """Levels are [price, size, offset], best first. Returns the view, what it dropped, and its traps."""
    bids, asks = [list(level) for level in bids], [list(level) for level in asks]
    dropped, traps = set(), {}
    while bids and asks and bids[0][0] >= asks[0][0]:
        bid, ask = bids[0], asks[0]
        drop_bid, drop_ask = bid[2] < ask[2], ask[2] < bid[2]
        if bid[2] == ask[2]:
            outcome = "equal" if bid[1] == ask[1] else "bid_larger" if bid[1] > ask[1] else "ask_larger"
            traps[bid[0], ask[0], bid[2]] = outcome
            smaller = min(bid[1], ask[1])
            bid[1] -= smaller
            ask[1] -= smaller
            drop_bid, drop_ask = bid[1] == 0, ask[1] == 0
        if drop_bid:
            dropped.add(("bid", bid[0], bids.pop(0)[2]))
        if drop_ask:
            dropped.add(("ask", ask[0], asks.pop(0)[2]))
    return bids, asks, dropped, traps


class Judge:
    """One market's counts."""

    def __init__(self, stale_after):
        self.stale_after = stale_after
        self.crossed, self.crossings, self.crossed_seconds, self.now = False, 0, 0.0, 0.0
        self.popped, self.traps, self.since, self.stale = set(), {}, {}, set()
        self.missing = Counter()

    def at(self, now):
        self.crossed_seconds += (now - self.now) * self.crossed
        self.now = now
        self.stale |= {level for level, since in self.since.items() if now - since >= self.stale_after}

    def judge(self, bids, asks):
        _, _, dropped, traps = uncrossed(bids, asks)
        self.crossings += bool(dropped) and not self.crossed
        self.crossed = bool(dropped)
        self.popped |= dropped
        self.traps = traps | self.traps
        self.since = {level: self.since.get(level, self.now) for level in dropped}

    def counts(self):
        return {
            "crossings": self.crossings,
            "seconds": self.crossed_seconds,
            "pops": Counter(side for side, _, _ in self.popped),
            "traps": Counter(self.traps.values()),
            "missing": self.missing + Counter(stale_level=len(self.stale)),
        }


def identity(id):
    return id.clob_pair_id, id.subaccount_id.owner, id.subaccount_id.number, id.client_id, id.order_flags


class NodeModel:
    def __init__(self, pairs, grace, stale_after):
        self.grace, self.judges = grace, {pair: Judge(stale_after) for pair in pairs}
        self.orders, self.offsets = {}, {}
        self.offset, self.height, self.block_time, self.synced = 0, 0, None, False

    def levels(self, pair, side):
        sizes = Counter()
        for key, order in self.orders.items():
            if key[0] == pair and order["side"] == side:
                sizes[order["price"]] += max(order["size"] - order["filled"], 0)
        return [[price, sizes[price], self.offsets[pair, side, price]] for price in sorted(+sizes, reverse=side == 1)]

    def at(self, now):
        for judge in self.judges.values():
            judge.at(now)

    def message(self, data):
        self.offset += 1
        for update in StreamOrderbookUpdatesResponse.FromString(data).updates:
            self.height = max(self.height, update.block_height)
            before = self.orders
            if update.orderbook_update.snapshot:
                self.orders, self.synced = {}, True
            if not self.synced:
                continue
            for event in update.orderbook_update.updates:
                self._event(event)
            for order, filled in zip(update.order_fill.orders, update.order_fill.fill_amounts, strict=True):
                self._total(identity(order.order_id), filled)
            for key in before.keys() - self.orders.keys():
                self.judges[key[0]].missing["snapshot"] += 1
        self.evict_and_judge()

    def evict_and_judge(self):
        for key, order in list(self.orders.items()):
            filled = order["filled_at"] is not None and self.height > order["filled_at"] + self.grace
            by_block = order["block"] and self.height > order["block"] + self.grace
            by_time = order["time"] and self.block_time is not None and self.block_time >= order["time"] + 30
            if filled or by_block or by_time:
                self.judges[key[0]].missing["filled" if filled else "expired"] += 1
                del self.orders[key]
        for pair, judge in self.judges.items():
            judge.judge(self.levels(pair, 1), self.levels(pair, 2))

    def _event(self, event):
        kind = event.WhichOneof("update_message")
        if kind == "order_update":
            self._total(identity(event.order_update.order_id), event.order_update.total_filled_quantums)
        if kind == "order_remove":
            self._remove(identity(event.order_remove.removed_order_id))
        if kind == "order_replace":
            self._remove(identity(event.order_replace.old_order_id))
        if kind in ("order_place", "order_replace"):
            order = getattr(event, kind).order
            key = identity(order.order_id)
            if self._remove(key):
                self.judges[key[0]].missing["replaced"] += 1
            self.orders[key] = {"side": order.side, "price": order.subticks, "size": order.quantums, "filled": 0}
            self.orders[key] |= {"block": order.good_til_block, "time": order.good_til_block_time, "filled_at": None}
            self._touch(key)

    def _touch(self, key):
        self.offsets[key[0], self.orders[key]["side"], self.orders[key]["price"]] = self.offset

    def _remove(self, key):
        if key in self.orders:
            self._touch(key)
        return self.orders.pop(key, None)

    def _total(self, key, filled):
        order = self.orders.get(key)
        if order and order["filled"] != filled:
            self._touch(key)
            order["filled"] = filled
            if filled < order["size"]:
                order["filled_at"] = None
            elif order["filled_at"] is None:
                order["filled_at"] = self.height
