"""What the node and the Indexer have in common: markets, streams, and the detectors that watch them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

from sidecar import limits
from sidecar.clock import Clock
from sidecar.detect.crossing import Crossings
from sidecar.detect.market import Market
from sidecar.detect.stalls import Stalls, Stream
from sidecar.events import Rules
from sidecar.incidents.log import IncidentLog
from sidecar.markets import Listing

OnAnomaly = Callable[[str, str, str], None]  # source, kind, detail


class Feed(ABC):
    name: str
    anomaly_kinds: tuple[str, ...]
    reconnect_reasons: tuple[str, ...]

    def __init__(self, rules: Rules, clock: Clock, incidents: IncidentLog, on_anomaly: OnAnomaly) -> None:
        self.rules, self.clock, self.incidents, self._on_anomaly = rules, clock, incidents, on_anomaly
        self.markets: dict[str, Market] = {}
        self.listed = False  # until a market list comes, as in others' recordings, markets are taken as they appear
        self.streams: dict[int, Stream] = {}
        self.crossings = Crossings(self.name, rules, clock, incidents, lambda: self.height)
        self.stalls = Stalls(self.name, rules.stall_after, clock, incidents)
        self.messages = 0
        self.last_message_at: float | None = None  # Unix time
        self.block_timestamp: float | None = None
        self.anomalies = dict.fromkeys(self.anomaly_kinds, 0)
        self.reconnects = dict.fromkeys(self.reconnect_reasons, 0)
        self.last_problem: str | None = None
        self.last_problem_at: float | None = None

    @property
    def up(self) -> bool:
        return any(stream.open for stream in self.streams.values())

    @property
    def stalled(self) -> bool:
        return any(stream.stall_cause for stream in self.streams.values())

    @property
    def halted(self) -> bool:
        return any(stream.stall_cause == "chain_halted" for stream in self.streams.values())

    @property
    def ready(self) -> bool:
        return any(market.synced for market in self.markets.values())

    @property
    def height(self) -> int:
        return max((stream.height for stream in self.streams.values()), default=0)

    def stream(self, number: int) -> Stream:
        if number not in self.streams:
            if len(self.streams) >= limits.MARKETS:
                raise limits.OverLimit(f"more than {limits.MARKETS:,} connections")
            self.streams[number] = Stream(number)
        return self.streams[number]

    def set_markets(self, listings: Iterable[Listing]) -> None:
        self.listed = True
        wanted = {listing.name: listing for listing in listings}
        for market in list(self.markets.values()):
            listing = wanted.get(market.name)
            if listing is None or not self._is_same_book(market.listing, listing):
                self.lose_sync(market)
                self._forget_market(market)
        for listing in wanted.values():
            market = self.markets.get(listing.name) or self.add_market(listing)
            market.listing = listing

    def add_market(self, listing: Listing) -> Market:
        if len(self.markets) >= limits.MARKETS:
            raise limits.OverLimit(f"more than {limits.MARKETS:,} markets")
        market = self.markets[listing.name] = Market(listing)
        return market

    def opened(self, number: int) -> None:
        stream = self.stream(number)
        self._break_stream(stream)
        stream.open, stream.heard_at, stream.halted_at = True, self.clock.now, None

    def closed(self, number: int, reason: str, detail: str) -> None:
        if reason not in self.reconnects:
            reason = "error"
        self.reconnects[reason] += 1
        self.note_problem(detail)
        if reason == "over_limit" and self.stream(number).resync_reason is None:
            self.anomalies["over_limit"] += 1  # refused by the transport, so the engine never saw it
        self._break_stream(self.stream(number))

    def receive(self, number: int, data: bytes) -> None:
        stream = self.streams.get(number) or self.stream(number)
        if not stream.open:
            self.opened(number)
        elif self.stalls.overdue(stream):
            self._judge_silence(stream)
        if stream.stall_cause is not None:
            self.stalls.end(stream, "delivered")
        self.messages += 1
        self.last_message_at = self.clock.wall
        self._apply(stream, data)
        stream.heard_at = self.clock.now

    def block(self, height: int, time: float | None) -> None:
        self.stalls.progress.observe(height, self.clock.now)
        if time is not None:
            self.block_timestamp = time

    def tick(self) -> None:
        for stream in self.streams.values():
            if self.stalls.overdue(stream):
                self._judge_silence(stream)

    def stop(self) -> None:
        for episode in self.crossings.episodes.values():
            self.incidents.finish(episode.incident, episode.began, "sidecar_stopped")
        for stream in self.streams.values():
            self.incidents.finish(stream.stall_incident, stream.stall_began, "sidecar_stopped")

    def lose_sync(self, market: Market) -> None:
        self.crossings.end(market, "lost_sync")
        market.synced = False
        market.book.clear()

    def anomaly(self, kind: str, detail: str) -> None:
        self.anomalies[kind] += 1
        self.note_problem(detail)
        self._on_anomaly(self.name, kind, detail)

    def note_problem(self, detail: str) -> None:
        self.last_problem, self.last_problem_at = detail, self.clock.wall

    def _forget_market(self, market: Market) -> None:
        del self.markets[market.name]
        self.incidents.forget(self.name, market.name)

    def _is_same_book(self, old: Listing, new: Listing) -> bool:
        return True

    def _break_stream(self, stream: Stream) -> None:
        """Whatever was built on this connection is void. A stall goes on until something is delivered."""
        stream.open, stream.resync_reason = False, None

    def _judge_silence(self, stream: Stream) -> None:
        self.stalls.check(stream)

    @abstractmethod
    def _apply(self, stream: Stream, data: bytes) -> None: ...
