"""The state of the Indexer's connections and the books they carry."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from sidecar.book.numbers import DECIMAL_EXPONENT
from sidecar.book.raw import Level
from sidecar.clock import EPSILON, Clock
from sidecar.detect.feed import Feed, OnAnomaly
from sidecar.detect.lag import Lateness
from sidecar.detect.market import Market
from sidecar.detect.stalls import Stream
from sidecar.detect.witness import ChainHas, NodeWitness
from sidecar.events import INDEXER, Rules
from sidecar.incidents.incident import Evidence
from sidecar.incidents.log import IncidentLog
from sidecar.indexer import wire
from sidecar.indexer._disputes import BestRanks, Disputes
from sidecar.indexer._times import SETTLED
from sidecar.indexer.books import IndexerBooks
from sidecar.indexer.findings import Findings
from sidecar.indexer.heights import Heights
from sidecar.indexer.ids import LostMessages
from sidecar.indexer.judge import Judge
from sidecar.indexer.ledger import Ledger
from sidecar.indexer.questions import RestQuestions
from sidecar.indexer.rest import RestWitness
from sidecar.indexer.suspects import Suspects
from sidecar.indexer.timing import Timing
from sidecar.indexer.twins import Twins
from sidecar.limits import Undecodable
from sidecar.markets import Listing, is_ticker
from sidecar.released.indexer import ReleasedIndexerFeed
from sidecar.requests import Retry, Status, Unsubscribe
from sidecar.text import printable

_CHAINS_DIFFER = (
    "The node and the Indexer are on different chains: their latest blocks are both recent, and more than 100,000 "
    "heights apart. Their books are not compared. Check --node and --indexer."
)


class IndexerFeed(Feed, ReleasedIndexerFeed):
    name = INDEXER
    anomaly_kinds = ("undecodable", "over_limit", "unknown_type", "lost_message", "snapshot_mismatch", "store_mismatch")
    reconnect_reasons = (
        *("unreachable", "error", "ended", "stall", "undecodable", "over_limit", "lost_message"),
        *("lag", "frozen", "rate_limited"),
    )
    has_other_servers = True

    def __init__(
        self,
        rules: Rules,
        clock: Clock,
        incidents: IncidentLog,
        on_anomaly: OnAnomaly,
        node: Feed | None = None,
        chain_has: ChainHas = lambda *_: None,
        heeded: bool = True,
    ) -> None:
        """`node` is the node's feed, where that is watched too."""
        self.witness: NodeWitness | None = NodeWitness(node, self, chain_has) if node else None
        super().__init__(rules, clock, incidents, on_anomaly)
        books = self._books = IndexerBooks(self)
        self._heights = Heights(self)
        # Where no new snapshot will come, the book to judge is the one that the client went on with.
        lost = LostMessages(self, self._distrust if heeded else lambda *_: None)
        self.timing = Timing(self, books, self._heights.refused)
        self.rest = RestWitness(rules, clock, books)
        self.twins = Twins(self, books, self.timing, self.witness)
        self.ledger = Ledger()
        self.judge = Judge(self, books, lost, self.rest, self.twins, self.timing, self.ledger)
        self.findings = Findings(self, books, self.judge, self.ledger, self.rest, self.twins, self.timing)
        self.suspects = Suspects(self, books, self.rest, self.twins, self.timing, self.ledger)
        self._disputes = Disputes(self, self._best_on_node)
        self.questions = RestQuestions(
            self, books, self.rest, self.timing, self.suspects, self.findings, _disputes=self._disputes
        )
        self.parts = {
            "books": books,
            "heights": self._heights,
            "ids": lost,
            **self.parts,
            "timing": self.timing,
            "rest": self.rest,
            "twins": self.twins,
            "ledger": self.ledger,
            "findings": self.findings,
            "disputes": self._disputes,
            "audit": self.questions,
        }
        self._trust_rules = {
            "stalled": self._has_fallen_silent_alone,
            "lagging": self._has_late_updates,
            "crossed": self._has_stayed_crossed,
            "wrong_best_price": self.ledger.stands_at_best,
            "disputed": self._disputes.is_disputed,
        }
        self.ids = lost.ids
        self.carriers = books.carriers
        self.heartbeats = self._heights.subscribed
        self._unsubscribed: set[str] = set()
        self.resubscriptions = 0
        self.error_frames = 0

    @property
    def levels(self) -> int:
        return self._books.levels

    @property
    def height(self) -> int:
        """The height that the slowest connection has reached."""
        heights = [stream.height for stream in self.streams.values() if stream.open and stream.height]
        return min(heights, default=self.stalls.progress.height)

    @property
    def delay(self) -> float | None:
        return max(self._heights.delays.values(), default=None)

    def phantom_levels(self, market: Market) -> list[Level]:
        held = (market.book.level_at(rank) for rank in self.ledger.ranks(market, "phantom"))
        return [level for level in held if level is not None]

    def absent_ranks(self, market: Market) -> list[int]:
        ranks = self.ledger.ranks(market, "absent_level")
        return [rank for rank in ranks if market.book.level_at(rank) is None]

    def stream_of(self, market: Market) -> Stream | None:
        return self.streams.get(self.carriers.get(market.name, -1))

    def block(self, height: int, time: float | None) -> None:
        self._heights.answered(height, time)

    def status(self, number: int) -> Status:
        return replace(super().status(number), heartbeat=number in self.heartbeats)

    def set_markets(self, listings: Iterable[Listing], ahead: Iterable[int] = ()) -> None:
        super().set_markets(map(_in_decimals, listings))

    def retire(self, number: int) -> None:
        stream = self.stream(number)
        self._break_stream(stream)
        self.stalls.end(stream, "retired")
        self.lag.end(stream, "retired")
        del self.streams[number]

    def omitted(self, number: int) -> None:
        self.ids.pop(number, None)
        self.excuse(number)

    def unsubscribed(self, name: str) -> None:
        if name in self.markets:
            self.resubscriptions += 1
            self.lose_sync(self.markets[name])

    def _notices(self) -> list[str]:
        return [_CHAINS_DIFFER] if self.witness and self.witness._chains_differ() else []

    def _has_fallen_silent_alone(self, market: Market) -> bool:
        return market.name in self.findings.silent

    def _has_late_updates(self, market: Market) -> bool:
        stream = self.stream_of(market)
        return stream is not None and self.timing._seems_late(stream)

    def _best_on_node(self) -> dict[str, BestRanks]:
        found: dict[str, BestRanks] = {}
        for stream in self.streams.values():
            if self.witness:
                found |= self.witness._best_ranks(self._books.carried[stream.number], stream)
        return found

    def _witness_agreed_at(self, market: Market) -> float | None:
        return self._disputes.agreed_at(market)

    def _has_stayed_crossed(self, market: Market) -> bool:
        """The Indexer's books cross for a few seconds as a matter of course."""
        return market in self.crossings.episodes and self.crossings.age(market) >= self.rules.stale_after - EPSILON

    def _apply(self, stream: Stream, data: bytes) -> None:
        update = wire.book_update(data)
        if update is None or self.carriers.get(update[0]) != stream.number:
            self._apply_frame(stream, data)
            return
        name, message_id, changes = update
        self.ids[stream.number].saw(message_id, self.clock.now)
        self._delivered(stream)
        try:
            self._change(stream, self.markets[name], changes, message_id)
        except Undecodable as error:
            self._give_up(self.markets[name], error)

    def _apply_frame(self, stream: Stream, data: bytes) -> None:
        try:
            frame = wire.parse(data)
            message_id = wire.message_id(frame)
            if message_id is not None:
                self.ids[stream.number].saw(message_id, self.clock.now)
            kind, channel = wire.text(frame, "type"), frame.get("channel")
            # Greetings and snapshots come by another path than updates, and go on when those have stopped.
            if kind in wire.UPDATES and (channel == wire.ORDERBOOK or stream.stall_cause != "frozen"):
                self._delivered(stream)
            elif kind in wire.UPDATES or (kind == "subscribed" and self._is_still_subscribing(stream)):
                stream.heard_at = self.clock.now
            if kind == "error":
                self._heights.told(stream, wire.text(frame, "message"))
                self.error_frames += 1
                self.note_problem(f"the Indexer says: {printable(wire.text(frame, 'message'))}")
                self.requests.append(Retry(stream.number, frame))
                self.on_error(stream.number, frame)
            elif channel == wire.ORDERBOOK:
                self._apply_to_book(stream, frame, message_id)
            elif kind == "subscribed" or kind in wire.UPDATES:
                self._apply_to_other_channel(stream, frame)
            elif kind == "connected":
                if self.ids[stream.number].next != (message_id or 0) + 1:  # a log of several connections in turn
                    self.opened(stream.number)
                    self.ids[stream.number].saw(message_id or 0, self.clock.now)
            elif kind == "unsubscribed":
                if channel == wire.BLOCK_HEIGHT:
                    self.heartbeats.discard(stream.number)
            elif kind != "pong":
                self.anomaly("unknown_type", f"the Indexer sent a message of unknown type '{printable(kind, 60)}'")
        except Undecodable as error:
            # There is no telling which book it was about.
            detail = f"a message on Indexer connection {stream.number} cannot be used: {error}"
            self.anomaly(error.anomaly, detail)
            self._distrust(stream, error.anomaly, detail)

    def _is_still_subscribing(self, stream: Stream) -> bool:
        """Decides whether a snapshot puts off a stall. It does not once there are heights that ought to be coming."""
        return stream.stall_cause is None and stream.number not in self.heartbeats

    def _apply_to_book(self, stream: Stream, frame: dict[str, Any], message_id: int | None) -> None:
        kind, name = wire.text(frame, "type"), wire.text(frame, "id")
        if not name:
            raise Undecodable("it names no market")
        market = self.markets.get(name)
        snapshot = kind == "subscribed"
        if market is None and snapshot and not self.listed and is_ticker(name):
            market = self.add_market(_in_decimals(Listing(name)))
        if market is None and snapshot:
            self.requests.append(Unsubscribe(stream.number, name))
        if market is None or not (snapshot or self.carriers.get(name) == stream.number):
            # Updates go on arriving for a while after an unsubscribe.
            self.passed_over += kind in wire.UPDATES and name not in self._unsubscribed
            return
        if not snapshot and kind not in wire.UPDATES:
            if kind != "unsubscribed":
                self.anomaly("unknown_type", f"a {name} message is of unknown type '{printable(kind, 60)}'")
            else:
                self._unsubscribed.add(name)
            self.lose_sync(market)
            return
        try:
            if message_id is None:
                raise Undecodable("it has no message id")
            changes = wire.level_changes(frame.get("contents"))
            if snapshot:
                self._load(stream, market, changes, message_id)
            else:
                self._change(stream, market, changes, message_id)
        except Undecodable as error:
            self._give_up(market, error)

    def _load(self, stream: Stream, market: Market, changes: list[wire.LevelChange], offset: int) -> None:
        self._unsubscribed.discard(market.name)
        for witness in (self.rest, self.twins, self.timing):
            witness.forget(market)
        self._books.load(market, stream.number, changes, offset)
        self._disputes.follow(market)
        self.findings.took_snapshot(market)
        market.book.updated_at = self.last_message_at
        self.crossings.judge(market, "snapshot")

    def _change(self, stream: Stream, market: Market, changes: list[wire.LevelChange], offset: int) -> None:
        self.timing.heard(stream, market, changes)
        self.rest.changed(market, changes)
        self._books.change(market, changes, offset)
        self._books.updated_at[market] = self.clock.now
        self._disputes.follow(market)
        self.twins.changed(market, changes)
        market.book.updated_at = self.last_message_at
        if self._bears_on_view(market, changes):
            self.crossings.follow(market, (-price if is_bid else price for is_bid, price, _ in changes))

    def _give_up(self, market: Market, error: Undecodable) -> None:
        self.anomaly(error.anomaly, f"a {market.name} message from the Indexer cannot be used: {error}")
        self.lose_sync(market)

    def _bears_on_view(self, market: Market, changes: list[wire.LevelChange]) -> bool:
        """Unbatched, each message is one level, and most lie too deep to be worth walking a long cross again."""
        episode = self.crossings.episodes.get(market)
        if episode is None:
            return market.book.bids.bound + market.book.asks.bound <= 0
        if episode.reach is None:
            return True
        bid_reach, ask_reach = episode.reach
        return any(-price <= bid_reach if is_bid else price <= ask_reach for is_bid, price, _ in changes)

    def _apply_to_other_channel(self, stream: Stream, frame: dict[str, Any]) -> None:
        if not wire.text(frame, "channel"):
            raise Undecodable("it names no channel")
        if frame["channel"] == wire.BLOCK_HEIGHT:
            self._heights.receive(stream, frame)

    def _judge_silence(self, stream: Stream) -> None:
        """Books may be quiet, so where there can be no heartbeat it takes more than silence: the judge decides."""
        if stream.number not in self._heights.refused or not self._books.carried[stream.number]:
            super()._judge_silence(stream)

    def _may_have_stopped(self, market: Market) -> bool:
        return self.judge.may_have_stopped(market) or self.judge._may_be_set_back(market)

    def _whose_loss(self, market: Market, level: Level) -> Evidence:
        fault = self.judge.whose_loss(market, level, otherwise="unknown")
        return {"since_snapshot": self._books.since_snapshot(market, level), "fault": fault}

    def _lateness(self, stream: Stream) -> Lateness:
        """It takes two measurements to end a lag, but one that finds the books in time cannot make it have lasted."""
        flow, block_seconds = self.timing.flows[stream.number], self._heights.block_seconds
        blocks = int(flow.late_by / block_seconds) if flow.late_by > SETTLED else 0
        was_found_late = flow._last_took > self.rules.lag_blocks * block_seconds
        return Lateness(blocks, flow.measured_at if was_found_late else 0.0)

    def _carried_by(self, number: int) -> Iterable[str]:
        return self._books.carried[number]

    def _distrust(self, stream: Stream, reason: str, detail: str) -> None:
        self._void_books(stream)
        stream.ask_resync(reason, detail)

    def _void_books(self, stream: Stream) -> None:
        for market in list(self._books.carried[stream.number].values()):
            self.lose_sync(market)

    def _forget_market(self, market: Market) -> None:
        super()._forget_market(market)
        self._unsubscribed.discard(market.name)

    def _break_stream(self, stream: Stream) -> None:
        super()._break_stream(stream)
        self._void_books(stream)
        self.ids.pop(stream.number, None)
        self._heights.disconnected(stream)


def _in_decimals(listing: Listing) -> Listing:
    return replace(listing, price_exponent=DECIMAL_EXPONENT, size_exponent=DECIMAL_EXPONENT)
