"""The node's stream: the order in which a message is applied and judged, and the parts that do it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import groupby
from operator import attrgetter
from typing import Any

from google.protobuf.message import DecodeError

from sidecar import typed_json
from sidecar.book.resting import Orders
from sidecar.clock import Clock
from sidecar.detect.block_time import BlockTime
from sidecar.detect.feed import Feed, OnAnomaly
from sidecar.detect.market import Market
from sidecar.detect.stalls import Stream
from sidecar.events import NODE, NodeInfo, Rules
from sidecar.incidents.log import IncidentLog
from sidecar.limits import Undecodable
from sidecar.markets import Listing
from sidecar.node._doubled import drop_twins
from sidecar.node._height_answers import HeightAnswers
from sidecar.node._proofs import Proofs
from sidecar.node._proven import Proven
from sidecar.node.audit import NO_HINTS, Hints, OrderAudit
from sidecar.node.books import NodeBooks
from sidecar.node.layouts import Decoder, Step
from sidecar.node.oracles import Oracles
from sidecar.node.removals import NodeRemovals
from sidecar.node.resync import CrossedResync
from sidecar.node.silence import NodeSilence
from sidecar.node.snapshots import Snapshots
from sidecar.released.node import ReleasedNodeFeed
from sidecar.requests import Status

_is_snapshot = attrgetter("snapshot")
_SENT_TWICE = (
    "the node sends updates twice, as it does once any client has asked for one pair twice. "
    "We drop the second of each, but other clients may not. It ends when the node restarts."
)


@dataclass(slots=True)
class _Saved:
    feed: Any
    offset: int
    layouts: str
    info: NodeInfo = field(default_factory=NodeInfo)


class NodeFeed(Feed, ReleasedNodeFeed):
    name = NODE
    anomaly_kinds = (
        *("undecodable", "over_limit", "unknown_removal", "overfill", "snapshot_mismatch"),
        *("lost_placement", "ghost_order", "duplicate_update"),
    )
    reconnect_reasons = (
        *("unreachable", "error", "ended", "stall", "no_snapshot", "undecodable", "over_limit", "crossed"),
        *("lost", "markets_changed", "quiet_check", "rate_limited"),
    )

    def __init__(
        self,
        rules: Rules,
        clock: Clock,
        incidents: IncidentLog,
        on_anomaly: OnAnomaly,
        hints: Hints = NO_HINTS,
        partial_snapshots: bool = False,
    ) -> None:
        """`partial_snapshots` is for an old layout's messages, which look like new ones after a trip through JSON."""
        super().__init__(rules, clock, incidents, on_anomaly)
        self.link = self.stream(0)
        self.decoder = Decoder(max_orders=self.rules.max_orders)
        self.offset = 0
        self._partial_snapshots = partial_snapshots
        self._books = NodeBooks(self)
        self._proven = Proven(self, self._books, lambda: self.block_time.time)
        self._proofs = Proofs(self, self._books, self._proven, lambda: self.info.version)
        self._removals = NodeRemovals(self, self._books, _prove_loss=self._proofs.removed_unknown)
        self._snapshots = Snapshots(self, self._books, self._removals)
        self._silence = NodeSilence(self, self._books, self._removals)
        self._resync = CrossedResync(self)
        self._height_answers = HeightAnswers(self)
        self.oracles = Oracles(clock)
        self.info = NodeInfo()
        self.audit = self.questions = OrderAudit(self, self._books, self._removals, hints, _proven=self._proven)
        self.parts = {
            "books": self._books,
            "removals": self._removals,
            "snapshots": self._snapshots,
            "silence": self._silence,
            "resync": self._resync,
            **self.parts,
            "audit": self.audit,
            "oracles": self.oracles,
            "height_answers": self._height_answers,
            "proven": self._proven,
            "proofs": self._proofs,
        }
        self._trust_rules = {
            "crossed": self.crossings.episodes.__contains__,
            "wrong_best_price": self._proven.spoils_best_price,
            "lost_update": self._proven.has_lately_lost_an_update,
        }

    @property
    def orders(self) -> Orders:
        return self._books.orders

    @property
    def has_snapshot(self) -> bool:
        return self._snapshots.loaded

    @property
    def block_time(self) -> BlockTime:
        return self._removals.block_time

    def status(self, number: int) -> Status:
        status = super().status(number)
        holds = f"{len(status.synced)} markets with {len(self.orders.resting)} orders"
        return replace(
            status, has_snapshot=self.has_snapshot, holds=f"{holds} (wire layout {self.decoder.layout.name})"
        )

    def set_markets(self, listings: Iterable[Listing], ahead: Iterable[int] = ()) -> None:
        """A book belongs to its pair id, and is kept when that gets a name or another name."""
        listings = list(listings)
        renamed = self._books.rename(listings, ahead)
        super().set_markets(listings)
        for market in renamed:
            self.crossings.judge(market)

    def market(self, name: str) -> Market:
        return self._books.unnamed.get(name) or super().market(name)

    def synced_markets(self) -> list[Market]:
        return [market for market in self._books.by_pair.values() if market.synced]

    def add_market(self, listing: Listing) -> Market:
        market = super().add_market(listing)
        if listing.pair is not None:
            self._books.by_pair[listing.pair] = market
        return market

    def opened(self, number: int) -> None:
        super().opened(number)
        # The node may have come back as another version, or from an older copy of the chain.
        self.decoder = Decoder(max_orders=self.rules.max_orders)
        self._removals.block_time = BlockTime(awaits_snapshot=True)
        self.offset = self.queried_height = 0
        self.block_delays.start_over()

    def closed(self, number: int, reason: str, detail: str) -> None:
        if self.has_snapshot:
            self._silence.giving_up(self.link, reason)
        if reason == "crossed":
            self._resync.done()
        super().closed(number, reason, detail)

    def block(self, height: int, time: float | None) -> None:
        if self._height_answers.sets_aside(height):
            return
        super().block(height, time)
        if time is not None and self.link.open:
            self.block_time.add(height, time, self.clock.now)
            self._removals.judge_between_messages()

    def save(self) -> _Saved:
        layouts = "".join(layout.name for layout in self.decoder.candidates)
        return _Saved(super().save(), self.offset, layouts, self.info)

    def restore(self, saved: Any) -> None:
        state = typed_json.read(_Saved, saved)
        if not state.layouts:
            raise ValueError("it names no wire layout")
        super().restore(state.feed)
        self.info = state.info
        self.link, self.offset, self.decoder = (
            self.streams[0],
            state.offset,
            Decoder(state.layouts, self.rules.max_orders),
        )

    def _stream_meant_for(self, market: Market) -> Stream:
        return self.link

    def _is_proved_wrong_at(self, market: Market, rank: int) -> bool:
        return self._proven.is_wrong_at(market, rank)

    def _notices(self) -> list[str]:
        return self._height_answers.notices()

    def _undated_blocks(self) -> int:
        return max(self.link.height - self.queried_height - self.rules.lag_blocks, 0) if self.queried_height else 0

    def _apply(self, stream: Stream, data: bytes) -> None:
        self.offset += 1
        self._removals.evicted_in_silence = False
        now, height, had_snapshot = self.clock.now, stream.height, self._snapshots.loaded
        self._silence.heard(stream, data, self.decoder.layout)
        self._delivered(stream)
        try:
            steps = self.decoder.steps(data)
            any_snapshot = self._apply_steps(stream, steps)
            if self._books.orders.replaced or self._books.orders.unknown_removals:
                self._count_twins(data)
            self._books.weigh_ids(len(data))
        except (Undecodable, DecodeError) as error:
            kind = error.anomaly if isinstance(error, Undecodable) else "undecodable"
            detail = f"message {self.offset} from the node cannot be used: {error}"
            self.anomaly(kind, detail)
            self._void_books()
            stream.ask_resync(kind, detail)
            return
        if steps and steps[-1].height:
            stream.dated_at = now
        if steps and steps[-1].prices:
            self.oracles.take(steps[-1].prices)
        if stream.height > height:
            self.block_time.moved_at = now
            self.block_delays.received(stream.height, self.last_message_at)
            if height:
                self.block_time.rises = True
                self.stalls.progress.streamed_at = now
            self.block_time.catch_up(stream.height, now)
        self._removals.judge("snapshot" if any_snapshot else "uncrossed", stream.height)
        if not self._snapshots.loaded:
            self.passed_over += 1
        elif not had_snapshot:
            self.block_time.awaits_snapshot, self.block_time.moved_at = False, now
            self._silence.after_first_snapshot(stream)

    def _count_twins(self, data: bytes) -> None:
        if twins := drop_twins(data, self.decoder, self._books.orders):
            self.anomalies["duplicate_update"] += twins - 1
            self.anomaly("duplicate_update", _SENT_TWICE)

    def _apply_steps(self, stream: Stream, steps: list[Step]) -> bool:
        any_snapshot = False
        for snapshot, group in groupby(steps, _is_snapshot):
            if snapshot:
                parts = list(group)
                stream.height = max(stream.height, *(step.height for step in parts))
                is_whole = self.decoder.layout.whole_snapshots and not self._partial_snapshots
                self._proofs.start_afresh()
                self._snapshots.load(parts, is_whole, self.offset)
                any_snapshot = True
                continue
            for step in group:
                if step.height > stream.height:
                    stream.height = step.height
                if self._snapshots.loaded:
                    self._proofs.follow(step, self._change_books)
        return any_snapshot

    def _change_books(self, step: Step) -> list[bytes]:
        """Applies a step that is no snapshot, and returns the ids that it placed."""
        orders, placed = self._books.orders, []
        apply = orders.apply_final if step.final else orders.apply
        for batch in step.split():  # the limit on orders is checked after each
            placed += apply(batch.changes(orders.with_fills), self.offset, self.link.height)
        if step.fill is not None:
            self._removals.check_fill(step.fill)
        return placed

    def _judge_silence(self, stream: Stream) -> None:
        if not self.idle and self._silence.judge(stream, self.has_snapshot):
            self.block_time.rises = False

    def _break_stream(self, stream: Stream) -> None:
        super()._break_stream(stream)
        self._void_books()

    def _void_books(self) -> None:
        for market in self._books.by_pair.values():
            self.lose_sync(market)
        self._books.start_over()
        self._removals.start_over()
        self.audit.start_over()
        self._snapshots.loaded = False

    def _forget_market(self, market: Market) -> None:
        super()._forget_market(market)
        self._books.drop(market)
