"""The engine: events and their times in; books, counters, incidents and requests out.

It does no I/O and reads no clock.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple, assert_never

from sidecar import events
from sidecar._trust_history import OnTrustChange, TrustHistory
from sidecar.book.raw import Level
from sidecar.clock import Clock
from sidecar.detect.feed import Feed, OnAnomaly
from sidecar.detect.market import Market
from sidecar.events import INDEXER, NODE, Event, Rules
from sidecar.incidents.log import KEPT_PER_CLASS, IncidentLog
from sidecar.indexer.feed import IndexerFeed
from sidecar.node.audit import NO_HINTS, Hints
from sidecar.node.feed import NodeFeed
from sidecar.requests import Request, Status


class Origin(NamedTuple):
    """Where the events come from, if not from real sources as they happen."""

    simulated: bool = False
    heeded: bool = True  # in another program's log, nobody did what the engine requests
    partial_snapshots: bool = False
    incidents_kept: int = KEPT_PER_CLASS


class Engine:
    def __init__(
        self,
        rules: Rules,
        sources: Collection[str],
        on_anomaly: OnAnomaly = lambda *_: None,
        *,
        origin: Origin | None = None,
    ) -> None:
        origin = origin or Origin()
        self.rules = rules
        self.clock = Clock()
        self.began: float | None = None  # the Unix time of the first tick
        self.incidents = IncidentLog(self.clock, origin.incidents_kept, simulated=origin.simulated)
        both = NODE in sources and INDEXER in sources
        hints = Hints(self._awaiting_the_chain, self._indexer_has_less) if both else NO_HINTS
        self.node = NodeFeed(rules, self.clock, self.incidents, on_anomaly, hints, origin.partial_snapshots)
        self.indexer = IndexerFeed(
            rules,
            self.clock,
            self.incidents,
            on_anomaly,
            self.node if both else None,
            self.node.audit.has_found,
            heeded=origin.heeded,
        )
        self.feeds: dict[str, Feed] = {feed.name: feed for feed in (self.node, self.indexer) if feed.name in sources}
        self.witness = self.indexer.witness
        self._trust_listeners: list[OnTrustChange] = []
        self._trust_histories = [TrustHistory(feed, self._trust_listeners) for feed in self.feeds.values()]

    def apply(self, now: float, event: Event) -> Sequence[Request]:
        """Returns what the clients should now do. A replay ignores that: the answers are in its events."""
        self.clock.now = now
        for feed in self.feeds.values():
            if now >= feed.crossings.stale_due:
                feed.crossings.find_stale_levels()
        match event:
            case events.Message():
                self.feeds[event.source].receive(event.connection, event.data)
            case events.Tick():
                self.clock.wall_offset = event.wall - now
                self.began = self.began or event.wall
                for feed in self.feeds.values():
                    feed.tick()
                for history in self._trust_histories:
                    history.tick()
                self.incidents.end_storms()
                self.clock.ticked_at = now
            case events.Block():
                self.feeds[event.source].block(event.height, event.time)
            case events.Markets():
                self.feeds[event.source].set_markets(event.listings, event.ahead)
                self.feeds[event.source]._settled = event.settled
            case events.Opened():
                self.feeds[event.source].opened(event.connection)
            case events.Closed():
                self.feeds[event.source].closed(event.connection, event.reason, event.detail)
            case events.Retired():
                self.indexer.retire(event.connection)
            case events.Unsubscribed():
                self.indexer.unsubscribed(event.market)
            case events.NodeInfo():
                self.node.info = event
            case events.OrderAnswer():
                self.node.audit.answered(event)
            case events.BookAnswer():
                self.indexer.questions.answered(event)
            case events.Omitted():
                self.indexer.omitted(event.connection)
            case events.Excused():
                self.feeds[event.source].excuse(event.connection)
            case events.Stopped():
                for feed in self.feeds.values():
                    feed.stop()
                self.incidents.end_storms(all_of_them=True)
            case _:
                assert_never(event)
        if not (self.node.requests or self.indexer.requests):
            return ()
        requests = self.node.requests + self.indexer.requests
        self.node.requests, self.indexer.requests = [], []
        return requests

    def status(self, source: str, connection: int = 0) -> Status:
        return self.feeds[source].status(connection)

    def _market_name(self, asked: str) -> str:
        """Returns the label of the market that a ticker in any case, or a pair id, means."""
        for feed in self.feeds.values():
            if asked in feed.markets:
                return asked
            for market in feed.markets.values():
                if market.listing._is_named(asked):
                    return market.name
        return asked

    def _awaiting_the_chain(self) -> list[Level]:
        audit, lacked = self.node.audit, self.indexer.twins.lacked_levels()
        return [level for level, suspect in lacked if audit.has_found(level, suspect.since) is False]

    def _indexer_has_less(self, market: Market, level: Level) -> bool:
        return self.witness is not None and self.witness.lacks(market, level)
