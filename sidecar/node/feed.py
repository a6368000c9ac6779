"""The state of a node's stream: its books, and the order in which a message is applied and judged."""

import zlib
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, groupby, islice

from google.protobuf.message import DecodeError

from sidecar.book.levels import Book
from sidecar.book.orders import Change, Orders
from sidecar.clock import Clock
from sidecar.detect import removals
from sidecar.detect.block_time import BlockTime
from sidecar.detect.feed import Feed, OnAnomaly
from sidecar.detect.market import Market
from sidecar.detect.quiet import Quiet
from sidecar.detect.stalls import Stream
from sidecar.events import NODE, Rules
from sidecar.incidents.log import IncidentLog
from sidecar.limits import Undecodable
from sidecar.markets import Listing, unlisted
from sidecar.node import order_id
from sidecar.node.layouts import Decoder, Step

_LOAD_BATCH = 10_000  # changes between checks of the order limit


class _Books(dict[int, Book]):
    """The synced books by pair, which asks about a pair that it lacks."""

    def __init__(self, missing: Callable[[int], Book]) -> None:
        self._missing = missing

    def __missing__(self, pair: int) -> Book:
        return self._missing(pair)


class NodeFeed(Feed):
    name = NODE
    anomaly_kinds = ("undecodable", "over_limit", "unknown_removal", "overfill", "snapshot_mismatch")
    reconnect_reasons = (
        *("unreachable", "error", "ended", "stall", "no_snapshot", "undecodable", "over_limit", "crossed"),
        *("lost", "markets_changed", "quiet_check"),
    )

    def __init__(self, rules: Rules, clock: Clock, incidents: IncidentLog, on_anomaly: OnAnomaly) -> None:
        super().__init__(rules, clock, incidents, on_anomaly)
        self.link = self.stream(0)
        self.by_pair: dict[int, Market] = {}
        self.books = _Books(self._adopt)
        self.orders = Orders(self.books)
        self.evictor = removals.Evictor(self.orders, rules.grace_blocks)
        self.decoder = Decoder()
        self.block_time = BlockTime()
        self.quiet = Quiet(rules.stall_after)
        self.offset = 0
        self.has_snapshot = False
        self.futile_resyncs = 0  # snapshots asked for since the books were last all uncrossed
        self.evicted_in_silence = False
        self._findings: list[removals.Finding] = []

    def add_market(self, listing: Listing) -> Market:
        market = super().add_market(listing)
        if listing.pair is not None:
            self.by_pair[listing.pair] = market
        return market

    def opened(self, number: int) -> None:
        super().opened(number)
        # The node may have come back as another version, or from an older copy of the chain.
        self.decoder, self.block_time = Decoder(), BlockTime()
        self.offset = self.link.height = 0

    def closed(self, number: int, reason: str, detail: str) -> None:
        if self.has_snapshot and reason in ("stall", "quiet_check"):
            self.quiet.fingerprint = self._fingerprint()
            self.quiet.unjudged_since = self.link.heard_at if reason == "quiet_check" else None
        if reason == "crossed":
            self.futile_resyncs = min(self.futile_resyncs + 1, 5)
        super().closed(number, reason, detail)

    def block(self, height: int, time: float | None) -> None:
        super().block(height, time)
        if time is not None and self.link.open:
            self.block_time.add(height, time, self.clock.now)
            self._evict_between_messages()

    def tick(self) -> None:
        super().tick()
        if self.block_time.waiting:
            self._evict_between_messages()
        if self.has_snapshot and not self.crossings.episodes:
            self.futile_resyncs = 0
        patience = self.rules.resync_after * 2**self.futile_resyncs
        for market in self.crossings.episodes:
            if self.crossings.age(market) >= patience and not self.stalls.halted():
                self.link.ask_resync("crossed", f"{market.name} has been crossed for {patience:g} s")

    def lose_sync(self, market: Market) -> None:
        self.orders.clear(market.book)
        if market.listing.pair is not None:
            self.books.pop(market.listing.pair, None)
        super().lose_sync(market)

    def _apply(self, stream: Stream, data: bytes) -> None:
        self.offset += 1
        self.evicted_in_silence = False
        if self.quiet.forgiving:
            self.quiet.heard(self.clock.now, self.clock.now - stream.heard_at)
        height, had_snapshot, orders = stream.height, self.has_snapshot, self.orders
        try:
            steps = self.decoder.steps(data)
            any_snapshot = self._apply_steps(stream, steps)
        except (Undecodable, DecodeError) as error:
            kind = error.anomaly if isinstance(error, Undecodable) else "undecodable"
            detail = f"message {self.offset} from the node cannot be used: {error}"
            self.anomaly(kind, detail)
            self._void_books()
            stream.ask_resync(kind, detail)
            return
        if orders.replaced or orders.unknown_removals or orders.overfilled:
            self._judge_oddities()
        if stream.height > height:
            self.block_time.moved_at = self.clock.now
            if height:
                self.stalls.progress.streamed_at = self.clock.now
            self.block_time.catch_up(stream.height, self.clock.now)
        self._evict_and_judge("snapshot" if any_snapshot else "uncrossed")
        if self.has_snapshot and not had_snapshot:
            self._after_first_snapshot()

    def _apply_steps(self, stream: Stream, steps: list[Step]) -> bool:
        any_snapshot = False
        for snapshot, group in groupby(steps, lambda step: step.snapshot):
            if snapshot:
                parts = list(group)
                stream.height = max(stream.height, *(step.height for step in parts))
                self._load_snapshot(chain.from_iterable(step.changes() for step in parts))
                any_snapshot = True
                continue
            for step in group:
                if step.height > stream.height:
                    stream.height = step.height
                if self.has_snapshot:
                    self.orders.apply(step.changes(self.orders.with_fills), self.offset, stream.height)
        return any_snapshot

    def _load_snapshot(self, changes: Iterable[Change]) -> None:
        pairs = set(self.by_pair)
        if not self.decoder.layout.whole_snapshots:
            # It may be another client's. Ours is the first with any of our markets: those it lacks are empty.
            changes = list(changes)
            present = {change[1] for change in changes if len(change) > 2}
            if self.has_snapshot or (self.listed and not pairs & present):
                pairs &= present
                if not pairs and self.listed:
                    return
        audited = self.has_snapshot
        self.has_snapshot = True
        held = [order for pair in sorted(pairs) for order in self.orders.clear(self.by_pair[pair].book)]
        others = len(self.orders.resting)
        self.orders.touched |= {self._sync(self.by_pair[pair], pair) for pair in pairs}
        remaining = iter(changes)
        while batch := list(islice(remaining, _LOAD_BATCH)):
            self.orders.apply(batch, self.offset, self.link.height)
        if audited:
            lost = [order for order in held if order.key not in self.orders.resting]
            self._findings += map(self.evictor.absent_from_snapshot, lost)
            unseen = len(self.orders.resting) - others - (len(held) - len(lost))
            # In the old layouts, a book that we took for empty may only now have had its own snapshot.
            if unseen > 0 and (held or self.decoder.layout.whole_snapshots):
                self.anomaly("snapshot_mismatch", f"the node's snapshot has {unseen} orders that its stream left out")

    def _adopt(self, pair: int) -> Book:
        """With no market list, a pair that first appears after the snapshot was empty in it."""
        if self.listed:
            raise KeyError(pair)
        return self._sync(self.by_pair.get(pair) or self.add_market(unlisted(str(pair))), pair)

    def _sync(self, market: Market, pair: int) -> Book:
        market.synced, self.books[pair] = True, market.book
        return market.book

    def _judge_oddities(self) -> None:
        orders = self.orders
        self._findings += map(removals.replaced, orders.replaced)
        for key in orders.unknown_removals:
            if not self.evictor.excuses(key) and self._is_watched(key):
                self.anomaly("unknown_removal", f"the node removed {order_id.describe(key)}, which did not rest")
        for order in orders.overfilled:
            self.anomaly("overfill", f"the node filled {order_id.describe(order.key)} beyond its size")
        orders.replaced, orders.unknown_removals, orders.overfilled = [], [], []

    def _is_watched(self, key: bytes) -> bool:
        try:
            return not self.listed or order_id.pair_of(key) in self.books
        except Undecodable:
            return True

    def _evict_between_messages(self) -> None:
        self.block_time.catch_up(self.link.height, self.clock.now)
        resting = len(self.orders.resting)
        self._evict_and_judge("eviction")
        self.evicted_in_silence |= len(self.orders.resting) < resting

    def _evict_and_judge(self, cause: str) -> None:
        touched, evicted = self.orders.touched, self.evictor.evict(self.link.height, self.block_time.time)
        for finding in self._findings + evicted:
            market = self.markets[finding.order.book.market]
            market.missing_removals[finding.kind] += 1
            describe = partial(removals.describe_finding, market, finding)
            self.incidents.report(NODE, market.name, "missing_removal", finding.kind, self.link.height, describe)
        self._findings.clear()
        wall, suspects = self.clock.wall, []
        for book in touched:
            book.updated_at = wall
            # A book that was crossed passes this test too, unless a snapshot has just cleared it.
            if book.bids.bound + book.asks.bound <= 0 or cause == "snapshot":
                suspects.append(book.market)
        touched.clear()
        if suspects:
            evicted_from = {finding.order.book.market for finding in evicted}
            for name in sorted(suspects):
                self.crossings.judge(self.markets[name], "eviction" if name in evicted_from else cause)

    def _after_first_snapshot(self) -> None:
        quiet = self.quiet
        if quiet.fingerprint is None or quiet.compare(self._fingerprint(), self.clock.now):
            return
        if quiet.unjudged_since is not None:  # the silence that we forgave was a dropped subscription after all
            self.stalls.begin(self.link, "silent", quiet.unjudged_since)
            self.stalls.end(self.link, "delivered")

    def _judge_silence(self, stream: Stream) -> None:
        forgiven = (
            self.quiet.forgiving
            and self.has_snapshot
            and not self.evicted_in_silence
            and not self.evictor.owed(self.stalls.progress.height)
        )
        self.stalls.check(stream, quiet=forgiven)
        if forgiven and stream.stall_cause is None and self.clock.now - stream.heard_at >= self.quiet.patience():
            stream.ask_resync("quiet_check", "the markets have long been quiet; checking that nothing was missed")

    def _fingerprint(self) -> int:
        return sum(
            zlib.crc32(b"%d %d" % (order.level.rank, order.remaining), zlib.crc32(key))
            for key, order in self.orders.resting.items()
        )

    def _break_stream(self, stream: Stream) -> None:
        super()._break_stream(stream)
        self._void_books()

    def _void_books(self) -> None:
        for market in self.markets.values():
            self.lose_sync(market)
        self.orders = Orders(self.books)
        self.evictor = removals.Evictor(self.orders, self.rules.grace_blocks)
        self._findings.clear()
        self.has_snapshot = False

    def _forget_market(self, market: Market) -> None:
        super()._forget_market(market)
        if market.listing.pair is not None:
            self.by_pair.pop(market.listing.pair, None)

    def _is_same_book(self, old: Listing, new: Listing) -> bool:
        return old.pair == new.pair
