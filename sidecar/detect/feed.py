"""What the node and the Indexer have in common: markets, streams, and the detectors that watch them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, Protocol

from sidecar import limits, typed_json
from sidecar.book.raw import Level
from sidecar.clock import Clock
from sidecar.detect._source_hooks import SourceHooks
from sidecar.detect.block_delay import BlockDelays
from sidecar.detect.crossing import Crossings
from sidecar.detect.lag import Lag
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.detect.stalls import Stalls, Stream
from sidecar.events import Rules
from sidecar.incidents.log import Describe, IncidentLog
from sidecar.markets import Listing
from sidecar.requests import Request, Resync, Status

SLOW_BLOCK = 1.2  # seconds

OnAnomaly = Callable[[str, str, str], None]  # source, kind, detail


class Witness(Protocol):
    """A witness is another source, whose books say something about this one's."""

    def judge_pop(self, market: Market, level: Level) -> str: ...
    def lead(self, stream: Stream) -> int: ...


@dataclass(slots=True)
class _Saved:
    listed: bool
    listings: list[Listing]
    streams: list[Stream]
    queried_height: int = 0
    queried_at: float | None = None
    block_timestamp: float | None = None
    wrong_best_at: dict[str, float] = field(default_factory=dict)


class Feed(SourceHooks, ABC):
    """One source. It takes that source's events from the engine, and passes them on to its books and its parts."""

    name: str
    anomaly_kinds: tuple[str, ...]
    reconnect_reasons: tuple[str, ...]
    has_other_servers = False  # If so, a new connection may land on a better one.
    witness: Witness | None = None  # The Indexer's feed has one if the node is watched too.

    def __init__(self, rules: Rules, clock: Clock, incidents: IncidentLog, on_anomaly: OnAnomaly) -> None:
        self.rules, self.clock, self.incidents, self._on_anomaly = rules, clock, incidents, on_anomaly
        self.markets: dict[str, Market] = {}
        # Other programs' logs have no market list. Until one comes, markets are taken as they appear.
        self.listed = False
        self.streams: dict[int, Stream] = {}
        self.crossings = Crossings(
            self.name,
            rules,
            clock,
            incidents,
            height=self._current_height,
            is_frozen=self._may_have_stopped,
            whose_loss=self._whose_loss,
            witness=self.witness.judge_pop if self.witness else None,
        )
        self.stalls = Stalls(self.name, rules.stall_after, clock, incidents)
        self.queried_height = 0  # the height that the source last answered a query with
        self.queried_at: float | None = None
        self.lag = Lag(
            self.name,
            rules,
            clock,
            incidents,
            self.streams,
            source_height=self._current_source_height,
            answers=self._has_lately_answered,
            lateness=self._lateness,
            reconnects=self.has_other_servers,
        )
        # Checkpoints know the parts by these names. A source puts its own parts first, as these need its books.
        self.parts: dict[str, Part] = {"stalls": self.stalls, "crossings": self.crossings, "lag": self.lag}
        self._trust_rules: dict[str, Callable[[Market], bool]] = {}  # by reason: what this source adds to trust.py
        self._newly_in_doubt: set[Market] = set()  # books that may have lost trust since the last tick
        self._settled: list[Listing] = []  # markets that the source lists, and that no longer have a book
        self.requests: list[Request] = []  # those made while handling the current event
        self.messages = 0
        self.passed_over = 0  # messages that were about a book with no snapshot
        self.last_message_at: float | None = None  # Unix time
        self.block_timestamp: float | None = None
        self.block_delays = BlockDelays()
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
        """True if at least one book has a snapshot."""
        return any(market.synced for market in self.markets.values())

    @property
    def idle(self) -> bool:
        """True if every market that was asked for is settled, so that silence is no fault."""
        return self.listed and not self.markets

    @property
    def height(self) -> int:
        return max((stream.height for stream in self.streams.values()), default=0)

    @property
    def source_height(self) -> int:
        """The highest block that the source is known to have reached."""
        return max([self.queried_height, *(stream.height for stream in self.streams.values() if stream.open)])

    @property
    def answers(self) -> bool:
        """True if the source has lately given its own height."""
        return self._has_lately_answered()

    def is_sound(self, stream: Stream) -> bool:
        """Decides whether the books that were built on this stream may be taken to be up to date."""
        return stream.open and stream.stall_cause is None and not self.lag.is_behind(stream)

    def seconds_behind(self, stream: Stream) -> float:
        """Returns the most by which a witness may be ahead of this stream, as far as heights show it."""
        lead = self.witness.lead(stream) if self.witness else 0
        return SLOW_BLOCK * max(self.lag.blocks(stream), lead)

    def stream_of(self, market: Market) -> Stream | None:
        """Returns the stream that carries this book, or None while the book has no snapshot."""
        return self.streams.get(0) if market.synced else None

    def condition(self, stream: Stream) -> str:
        """Describes a stream's state in a word or two, for the status page."""
        if not stream.open:
            return "down"
        if stream.stall_cause is not None:
            return {"chain_halted": "chain halted", "frozen": "frozen"}.get(stream.stall_cause, "stalled")
        return "lagging" if self.lag.is_lagging(stream) else "live"

    def status(self, number: int) -> Status:
        stream, synced = self.streams.get(number), frozenset(self._carried_by(number))
        return Status(stream is not None and stream.open, self.stalls.halted(), synced, bool(synced))

    def market(self, name: str) -> Market:
        return self.markets[name]

    def synced_markets(self) -> list[Market]:
        return [market for market in self.markets.values() if market.synced]

    def crossed_too_long(self, market: Market) -> bool:
        return self.crossings.age(market) >= self.rules.resync_after

    def stream(self, number: int) -> Stream:
        if number not in self.streams:
            if len(self.streams) >= limits.MARKETS:
                raise limits.OverLimit(f"more than {limits.MARKETS:,} connections")
            self.streams[number] = Stream(number)
        return self.streams[number]

    def set_markets(self, listings: Iterable[Listing], ahead: Iterable[int] = ()) -> None:
        self.listed = True
        wanted = {listing.name: listing for listing in listings}
        for market in list(self.markets.values()):
            if market.name not in wanted:
                self.lose_sync(market)
                self._forget_market(market)
        for listing in wanted.values():
            market = self.markets.get(listing.name) or self.add_market(listing)
            market.listing = listing
        for stream in self.streams.values() if self.idle else ():
            self.stalls.end(stream, "retired")

    def add_market(self, listing: Listing) -> Market:
        if len(self.markets) >= limits.MARKETS:
            raise limits.OverLimit(f"more than {limits.MARKETS:,} markets")
        market = self.markets[listing.name] = Market(listing)
        self._newly_in_doubt.add(market)
        return market

    def opened(self, number: int) -> None:
        stream = self.stream(number)
        self._break_stream(stream)
        stream.open, stream.halted_at, stream.height = True, None, 0
        stream.heard_at = stream.opened_at = self.clock.now

    def closed(self, number: int, reason: str, detail: str) -> None:
        if reason not in self.reconnects:
            reason = "error"
        self.reconnects[reason] += 1
        self.note_problem(detail)
        if reason == "over_limit" and self.stream(number).resync_reason is None:
            self.anomalies["over_limit"] += 1  # refused by the transport, so the engine never saw it
        self._break_stream(self.stream(number))

    def receive(self, number: int, data: bytes) -> None:
        """Applies one message from the connection of that number."""
        stream = self.streams.get(number) or self.stream(number)
        if not stream.open:
            self.opened(number)
        elif self.stalls.overdue(stream):
            self._judge_silence(stream)
        self.messages += 1
        self.last_message_at = self.clock.wall
        self._apply(stream, data)
        if stream.resync_reason:
            self._request_resyncs()

    def excuse(self, number: int) -> None:
        """Ends a silence that a log cannot show to have been a stall."""
        self._delivered(self.stream(number))

    def block(self, height: int, time: float | None) -> None:
        """Takes in the source's answer to a query for its latest block."""
        self.queried_height, self.queried_at = height, self.clock.now
        self.stalls.progress.observe(height, self.clock.now)
        if time is not None:
            self.block_timestamp = time
            self.block_delays.learned(height, time)

    def tick(self) -> None:
        for stream in self.streams.values():
            if self.stalls.overdue(stream):
                self._judge_silence(stream)
            elif self.stalls.halted():
                stream.halted_at = self.clock.now
        for part in self.parts.values():
            part.tick()
        self._request_resyncs()

    def stop(self) -> None:
        for part in self.parts.values():
            part.stop()
        for stream in self.streams.values():
            self.incidents.finish(stream.stall_incident, stream.stall_began, "sidecar_stopped")

    def lose_sync(self, market: Market) -> None:
        """Empties a book, which then waits for its next snapshot."""
        for part in self.parts.values():
            part.forget(market)
        market.synced = False
        market.book.clear()
        self._newly_in_doubt.add(market)

    def missing_removal(self, market: Market, kind: str, describe: Describe, *, at_best: bool = False) -> None:
        if at_best:
            market.wrong_best_at = self.clock.now
            self._newly_in_doubt.add(market)
        market.missing_removals[kind] += 1
        self.incidents.report(self.name, market.name, "missing_removal", kind, self.height, describe)

    def anomaly(self, kind: str, detail: str) -> None:
        self.anomalies[kind] += 1
        self.note_problem(detail)
        self._on_anomaly(self.name, kind, detail)

    def note_problem(self, detail: str) -> None:
        self.last_problem, self.last_problem_at = detail, self.clock.wall

    def save(self) -> object:
        """Returns the feed's own state for a checkpoint. Its parts save theirs themselves."""
        listings = [market.listing for market in self.markets.values()]
        streams = deepcopy(list(self.streams.values()))
        wrong = {name: each.wrong_best_at for name, each in self.markets.items() if each.wrong_best_at is not None}
        return _Saved(self.listed, listings, streams, self.queried_height, self.queried_at, self.block_timestamp, wrong)

    def restore(self, saved: Any) -> None:
        state = typed_json.read(_Saved, saved)
        self.set_markets(state.listings)
        self.listed, self.queried_height, self.queried_at = state.listed, state.queried_height, state.queried_at
        self.block_timestamp = state.block_timestamp
        for name, at in state.wrong_best_at.items():
            self.markets[name].wrong_best_at = at
        for stream in state.streams:
            self.streams[stream.number] = stream
            if stream.stall_incident is not None:
                self.incidents.resume(stream.stall_incident)

    def _current_height(self) -> int:
        return self.height

    def _current_source_height(self) -> int:
        return self.source_height

    def _has_lately_answered(self) -> bool:
        return self.queried_at is not None and self.clock.now - self.queried_at < 3 * self.rules.stall_after

    def _stream_meant_for(self, market: Market) -> Stream | None:
        """Returns the stream that carries this book, or that is known to be the one that will."""
        return self.stream_of(market)

    def _block_age(self, wall: float | None) -> float | None:
        """Returns the age, at that Unix time, of the latest block whose time we know."""
        return None if wall is None or self.block_timestamp is None else max(wall - self.block_timestamp, 0.0)

    def _delivered(self, stream: Stream) -> None:
        """Takes note of a message that shows the stream to be working."""
        if stream.stall_cause is not None:
            self.stalls.end(stream, "delivered")
        stream.heard_at = self.clock.now

    def _carried_by(self, number: int) -> Iterable[str]:
        return (name for name, market in self.markets.items() if market.synced)

    def _request_resyncs(self) -> None:
        for stream in self.streams.values():
            if stream.resync_reason:
                self.requests.append(Resync(self.name, stream.number, stream.resync_reason, stream.resync_detail))

    def _forget_market(self, market: Market) -> None:
        del self.markets[market.name]
        for part in self.parts.values():
            part.unlist(market)
        self.incidents.forget(self.name, market.name)

    def _break_stream(self, stream: Stream) -> None:
        """Voids whatever was built on this connection. A stall goes on until something is delivered."""
        stream.open, stream.resync_reason = False, None

    def _judge_silence(self, stream: Stream) -> None:
        self.stalls.check(stream)

    @abstractmethod
    def _apply(self, stream: Stream, data: bytes) -> None: ...
