"""What the replay page draws. A first replay finds when each incident was, and a second looks at the books then."""

import json
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

from sidecar import trust
from sidecar.book import numbers
from sidecar.book.order_id import describe
from sidecar.book.raw import Level, Side
from sidecar.book.uncross import uncross
from sidecar.clock import NEVER
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.engine import Engine
from sidecar.export.views import Json
from sidecar.incidents.incident import Incident
from sidecar.limits import Undecodable

CROSSED, UNTRUSTED = 1, 2  # a point's flags
_POINTS = 500  # across the whole recording
_AROUND, _EVERY = 5.0, 0.25  # seconds; without times, twenty messages and one
_DEPTH, _POPPED, _ORDERS = 6, 12, 5
_NOTED, _NOTED_OF_A_KIND = 20_000, 100

BookName = tuple[str, str]  # source, market


@dataclass(slots=True)
class Moment:
    record: int
    at: float  # Unix time, or without times the number of the record


@dataclass(slots=True)
class Span:
    began: Moment
    ended: Moment | None = None


@dataclass(slots=True)
class _Position:
    record: int = -1
    at: float = 0.0

    def advance(self, engine: Engine, timed: bool) -> None:
        self.record += 1
        self.at = max(self.at, engine.clock.wall or 0.0) if timed else self.record


class Finder:
    """The first replay's onlooker."""

    def __init__(self) -> None:
        self.spans: dict[str, Span] = {}  # by incident id
        self.records = -1
        self._of_a_kind: Counter[object] = Counter()

    def __call__(self, engine: Engine) -> None:
        def hear(incident: Incident) -> None:
            now, kind = Moment(self.records + 1, engine.clock.wall or self.records + 1), kind_of(incident)
            if incident.id in self.spans:
                self.spans[incident.id].ended = now
            elif len(self.spans) < _NOTED and self._of_a_kind[kind] < _NOTED_OF_A_KIND and not incident.ended:
                self._of_a_kind[kind] += 1
                self.spans[incident.id] = Span(now)

        if self.records < 0:
            engine.incidents.listeners.append(hear)
        self.records += 1


def kind_of(incident: Incident) -> object:
    """Incidents that are alike in this take turns for the room on a page."""
    return incident.source, incident.market, incident.kind, incident.reason


@dataclass(slots=True)
class _Window:
    book: BookName
    since: float
    until: float
    prices: set[tuple[str, str]]  # the sides and prices that its incident names
    room: int  # bytes
    due: float = 0.0


@dataclass
class Drawing:
    points: list[tuple[float, float | None, float | None, int]] = field(default_factory=list)  # at, bid, ask, flags
    ladders: list[Json] = field(default_factory=list)


class Sketcher:
    """The second replay's onlooker."""

    def __init__(
        self,
        markets: list[str],
        chosen: list[tuple[Incident, Span]],
        extent: tuple[float, float],
        timed: bool,
        room: int,
    ) -> None:
        self.drawings: dict[BookName, Drawing] = defaultdict(Drawing)
        self.step = max((extent[1] - extent[0]) / _POINTS, 0.001)
        self.around, self._every = (_AROUND, _EVERY) if timed else (_AROUND / _EVERY, 1.0)
        self.ran_out = False
        self._markets, self._timed, self._room = markets, timed, room
        self._position, self._due, self._ladder_due = _Position(), 0.0, NEVER
        self._exactly: dict[int, list[_Window]] = defaultdict(list)  # by record
        self._coming: list[_Window] = []
        self._open: list[_Window] = []
        for incident, span in chosen:
            book, share = (incident.source, incident.market or ""), room // (3 * len(chosen))
            for moment in filter(None, (span.began, span.ended)):
                window = _Window(book, moment.at - self.around, moment.at + self.around, _named(incident), share)
                self._coming.append(window)
                for record in (moment.record - 1, moment.record):  # an eviction has gone by the end of its record
                    self._exactly[record].append(window)
        self._coming.sort(key=lambda window: window.since, reverse=True)

    def __call__(self, engine: Engine) -> None:
        self._position.advance(engine, self._timed)
        at = self._position.at
        if at >= self._due and at:
            self._due = at + self.step
            for book in ((source, name) for source in engine.feeds for name in self._markets):
                self._point(engine, book)
        while self._coming and self._coming[-1].since <= at:
            self._open.append(self._coming.pop())
            self._ladder_due = at
        exactly = self._exactly.pop(self._position.record, [])
        if exactly or at >= self._ladder_due:
            self._open = [window for window in self._open if window.until >= at]
            due = [window for window in self._open if window.due <= at]
            for window in {window.book: window for window in (*due, *exactly)}.values():
                self._ladder(engine, window, is_exact=any(each.book == window.book for each in exactly))
            for window in due:
                window.due = at + self._every
            self._ladder_due = min((window.due for window in self._open), default=NEVER)

    def _point(self, engine: Engine, book: BookName) -> None:
        feed = engine.feeds[book[0]]
        market = feed.markets.get(book[1])
        if market is None or not (market.synced or book in self.drawings):
            return
        bid, ask = (float(market.price(best.price)) if (best := side.best()) else None for side in market.book.sides)
        flags = CROSSED * (market in feed.crossings.episodes) | UNTRUSTED * (not trust.is_trusted(feed, market))
        points = self.drawings[book].points
        if not points or points[-1][1:] != (bid, ask, flags):
            points.append((round(self._position.at, 3), bid, ask, flags))

    def _ladder(self, engine: Engine, window: _Window, is_exact: bool) -> None:
        feed = engine.feeds[window.book[0]]
        if (market := feed.markets.get(window.book[1])) is None or (window.room <= 0 and not is_exact):
            return
        prices = window.prices.union(*(each.prices for each in self._open if each.book == window.book))
        ladder, ladders = _ladder(feed, market, prices), self.drawings[window.book].ladders
        if is_exact:
            self._point(engine, window.book)
        elif ladders and ladders[-1]["book"] == ladder and ladders[-1]["at"] >= window.since:
            return
        size = len(text := json.dumps(ladder)) + 5 * text.count("<") + 60  # as the page will hold it
        window.room -= size
        self.ran_out |= window.room <= 0 or size > self._room
        if size <= self._room:
            self._room -= size
            ladders.append({"at": round(self._position.at, 3), "record": self._position.record, "book": ladder})


def _named(incident: Incident) -> set[tuple[str, str]]:
    evidence = incident.evidence
    levels = (evidence, *map(evidence.get, ("level", "bid", "ask")))
    return {(each["side"], each["price"]) for each in levels if each and "price" in each}


def _ladder(feed: Feed, market: Market, named: set[tuple[str, str]]) -> Json:
    """As /api/books gives one, with the orders of the levels that are popped or named, and only so many levels."""
    view = uncross(market.book)
    ladder: Json = {"synced": market.synced, "reasons": trust.reasons(feed, market), "more_popped": 0}

    def row(level: Level, with_orders: bool, cut: int = 0) -> list[object]:
        orders = level.front(_ORDERS) if with_orders else ()
        shown = [{"order_id": describe(each.key), "remaining": market.size(each.remaining)} for each in orders]
        return [market.price(level.price), market.size(level.size - cut), level.offset, *[shown] * bool(shown)]

    for side, dropped, cut in (
        (market.book.bids, len(view.dropped_bids), view.bid_cut),
        (market.book.asks, len(view.dropped_asks), view.ask_cut),
    ):
        suspects = {_level_at(market, side, price) for its_side, price in named if its_side == side.name}
        best = _best_levels(side, dropped + _DEPTH)
        popped, top_kept = set(best[:dropped]), best[dropped:]
        shown = sorted({*best[: min(dropped, _POPPED)], *top_kept, *filter(None, suspects)}, key=lambda each: each.rank)
        kept = [level for level in shown if level not in popped]
        ladder[f"{side.name}s"] = [row(level, level in suspects or level in popped) for level in shown]
        ladder[f"uncrossed_{side.name}s"] = [row(level, False, 0 if at else cut) for at, level in enumerate(kept)]
        ladder["more_popped"] += dropped - (len(shown) - len(kept))
    return ladder


def _best_levels(side: Side, count: int) -> list[Level]:
    """Returns what `side.first(count)` does without looking at every level, by reaching ever further from the best."""
    if (best := side.best()) is None:
        return []
    distance = best.price >> 20 or 1  # about a millionth of the price
    while len(levels := side.down_to(best.rank + distance)) < min(count, side.count):
        distance *= 2
    return levels[:count]


def _level_at(market: Market, side: Side, shown_price: str) -> Level | None:
    """Finds the level whose price an incident's evidence spells so, if it is in the book."""
    with suppress(Undecodable):
        exponent = market.listing.price_exponent or 0
        price = numbers.rescale(numbers.parse(shown_price), numbers.DECIMAL_EXPONENT, exponent)
        if price is not None and side.has(price):
            return side.by_rank[price * side.sign]
    return None
