"""A connection whose books stand still although the market does not.

Books and heights reach a client by separate paths, so a heartbeat does not show that the books are live. Silence
does not show that they are not: thin markets are quiet for minutes. It takes a witness, or many busy books at once.
"""

from collections import defaultdict
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from sidecar import typed_json
from sidecar.clock import EPSILON
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.detect.patience import Patience
from sidecar.detect.stalls import Stream
from sidecar.indexer.books import IndexerBooks
from sidecar.indexer.heights import Heights

BUSY_BOOKS = 10  # that do not all fall quiet by chance
FEW = 3  # differences that lost messages explain better than a book which has stopped
_ASK_NODE_EVERY = 1.0


@dataclass(slots=True)
class _Activity:
    """One book's updates."""

    heard_at: float
    steady_since: float  # no gap since then was longer than half of stall_after


@dataclass(slots=True)
class _Silence:
    """That of one connection's books, since their last update."""

    since: float
    # By market, where the node's book differed from ours early in the silence. Such a difference is no movement.
    baselines: dict[str, list[tuple[int, int]]] = field(default_factory=dict)
    moved_by_node: dict[str, float] = field(default_factory=dict)  # market -> since when
    moved_by_rest: dict[str, float] = field(default_factory=dict)
    moved_much: bool = False  # by the node, and by more than a lost message or two would explain


@dataclass(slots=True)
class _Saved:
    heard_at: dict[int, float]
    silences: dict[int, _Silence]
    patience: dict[int, Patience]


class Frozen(Part):
    def __init__(self, feed: Feed, books: IndexerBooks, heights: Heights) -> None:
        self._feed, self._books, self._heights = feed, books, heights
        self._gap = feed.rules.stall_after / 2
        self._activity: dict[Market, _Activity] = {}
        self._heard_at: defaultdict[int, float] = defaultdict(float)  # by connection: its last book update
        self._silences: dict[int, _Silence] = {}
        self._patience: defaultdict[int, Patience] = defaultdict(Patience)

    def heard(self, stream: Stream, market: Market, now: float) -> None:
        """An update of this book has come."""
        self._heard_at[stream.number] = now
        activity = self._activity.get(market)
        if activity is None or now - activity.heard_at > self._gap:
            self._activity[market] = _Activity(now, now)
        else:
            activity.heard_at = now
        if stream.number in self._silences:
            del self._silences[stream.number]

    def silent_since(self, stream: Stream) -> float:
        return max(self._heard_at[stream.number], stream.opened_at)

    def wants_witness(self, stream: Stream, market: Market, checked_at: float) -> bool:
        """Whether this is the last book that a silent connection updated, and REST has not been asked since."""
        since, activity = self.silent_since(stream), self._activity.get(market)
        if stream.number not in self._silences or activity is None or activity.heard_at < since:
            return False
        return checked_at < since + self._feed.rules.stall_after <= self._feed.clock.now

    def rest_shows(self, stream: Stream, market: Market, *, moved: bool) -> None:
        """What a REST book, asked for during this silence, says of a market."""
        if silence := self._silences.get(stream.number):
            if moved:
                silence.moved_by_rest.setdefault(market.name, self._feed.clock.now)
            else:
                silence.moved_by_rest.pop(market.name, None)

    def is_suspected(self, stream: Stream) -> bool:
        """Frozen, or looking so much like it that its levels must not be taken for missing removals."""
        if stream.stall_cause == "frozen":
            return True
        silence = self._silences.get(stream.number)
        return silence is not None and (silence.moved_much or self._stopped_together(stream) >= BUSY_BOOKS)

    def tick(self) -> None:
        feed, now = self._feed, self._feed.clock.now
        for stream in feed.streams.values():
            if stream.stall_cause != "frozen":
                self._patience.pop(stream.number, None)
            # Without a heartbeat there is no other way to see that a connection has fallen silent.
            blind = stream.number in self._heights.refused
            going_on = blind or now - max(stream.dated_at, stream.opened_at) < feed.rules.stall_after
            if not (stream.open and going_on and self._books.carried[stream.number]):
                self._heard_at[stream.number] = now
                self._silences.pop(stream.number, None)
            elif now - self.silent_since(stream) >= self._gap:
                self._judge(stream, "silent" if blind else "frozen")

    def forget(self, market: Market) -> None:
        self._activity.pop(market, None)
        for silence in self._silences.values():
            for by_market in (silence.baselines, silence.moved_by_node, silence.moved_by_rest):
                by_market.pop(market.name, None)

    def save(self) -> _Saved:
        return deepcopy(_Saved(dict(self._heard_at), self._silences, dict(self._patience)))

    def restore(self, saved: Any) -> None:
        state = typed_json.read(_Saved, saved)
        self._heard_at.update(state.heard_at)
        self._patience.update(state.patience)
        self._silences = state.silences

    def save_book(self, market: Market) -> _Activity | None:
        activity = self._activity.get(market)
        return activity and _Activity(activity.heard_at, activity.steady_since)

    def restore_book(self, market: Market, saved: Any) -> None:
        self._activity[market] = typed_json.read(_Activity, saved)

    def _judge(self, stream: Stream, cause: str) -> None:
        feed, now, since = self._feed, self._feed.clock.now, self.silent_since(stream)
        silence = self._silences.get(stream.number)
        if silence is None or silence.since != since:
            silence = self._silences[stream.number] = _Silence(since)
        if feed.clock.every(min(_ASK_NODE_EVERY, self._gap / 2)) and stream.stall_cause != "frozen":
            self._ask_node(stream, silence)
        long_enough = 3 * feed.rules.stall_after
        if now - since < long_enough - EPSILON:
            return
        proof = self._proof(stream, silence)
        if proof and stream.stall_cause is None:
            feed.stalls.begin(stream, cause, since, proof)
        if stream.stall_cause == "frozen" and self._patience[stream.number].is_over(now, 2 * long_enough):
            stream.ask_resync("frozen", f"its books have sent nothing for {now - since:.0f} s")
        elif proof and cause == "silent":
            stream.ask_resync("stall", f"nothing came for {now - since:.0f} s, though {proof}")

    def _proof(self, stream: Stream, silence: _Silence) -> str | None:
        """A witness may be seconds ahead of the stream, so what it shows must have had time to reach us."""
        in_time = self._feed.clock.now - self._feed.rules.stall_after - self._feed.seconds_behind(stream)
        for witness, moved in (("the node", silence.moved_by_node), ("REST", silence.moved_by_rest)):
            for name, since in moved.items():
                if since <= in_time:
                    return f"{witness} shows that {name} has moved"
        busy = self._stopped_together(stream)
        return f"{busy} books that were busy stopped together" if busy >= BUSY_BOOKS else None

    def _stopped_together(self, stream: Stream) -> int:
        lately, long_enough = self.silent_since(stream) - self._gap, self._feed.rules.stall_after
        books = filter(None, map(self._activity.get, self._books.carried[stream.number].values()))
        return sum(each.heard_at >= lately and each.heard_at - each.steady_since >= long_enough for each in books)

    def _ask_node(self, stream: Stream, silence: _Silence) -> None:
        witness, silence.moved_much = self._feed.witness, False
        for name, market in self._books.carried[stream.number].items():
            differences = witness.differences(market, stream) if witness else None
            if differences is None:
                silence.baselines.pop(name, None)
            elif name not in silence.baselines:
                silence.baselines[name] = sorted(differences)
            elif new := differences.difference(silence.baselines[name]):
                silence.moved_much |= len(new) > 2 * FEW  # a level that changes its size differs twice
                silence.moved_by_node.setdefault(name, self._feed.clock.now)
                continue
            silence.moved_by_node.pop(name, None)
