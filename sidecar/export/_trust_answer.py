"""The answer of /api/trust, for which a caller may set stricter limits than the settings."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sidecar import trust
from sidecar.config import values
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.engine import Engine
from sidecar.events import NODE
from sidecar.markets import is_pair
from sidecar.text import printable

Json = dict[str, Any]
_MOST_IGNORED = 20  # names that an answer repeats


class Moment(NamedTuple):
    """When a question was asked. The engine's own clock stands at its last event."""

    now: float
    wall: float | None


class _Limit(NamedTuple):
    measure: str  # the field of the answer that it limits
    reason: str  # that a book fails with
    read: Callable[[str], float]


def _blocks(text: str) -> int:
    if not (is_pair(text) and len(text) < 10):
        raise ValueError("not a whole number of blocks.")
    return int(text)


_LIMITS = {
    "max_silence": _Limit("silence", "stalled", values.duration),
    "max_block_age": _Limit("block_age", "behind", values.duration),
    "max_lag": _Limit("lag", "lagging", _blocks),
    "max_unchecked": _Limit("unchecked", "unconfirmed", values.duration),
}


@dataclass
class Question:
    source: str | None = None
    markets: Sequence[str] = ()
    limits: list[tuple[_Limit, float]] = field(default_factory=list)
    skips_settled: bool = False
    ignored: list[str] = field(default_factory=list)


def read_question(parameters: Iterable[tuple[str, str]]) -> Question:
    """Raises ValueError for a value that cannot be read. A limit that is given twice must be met both times."""
    question, markets, unknown = Question(), list[str](), dict[str, None]()
    for name, text in parameters:
        if name == "source":
            question.source = question.source or text or None
        elif name == "market":
            markets += filter(None, [text])
        elif name == "settled":
            if text != "skip":
                raise ValueError(f"settled={printable(text, 40)} cannot be read: the only value is skip.")
            question.skips_settled = True
        elif name in _LIMITS:
            try:
                question.limits.append((_LIMITS[name], _LIMITS[name].read(text)))
            except ValueError as error:
                raise ValueError(f"{name}={printable(text, 40)} is {error}") from None
        else:
            unknown[printable(name, 60)] = None
    question.markets, question.ignored = markets, list(unknown)[:_MOST_IGNORED]
    return question


def answer(engine: Engine, question: Question, moment: Moment) -> Json:
    """Raises LookupError for a source or a market that is not watched. Having no book at all is not being trusted."""
    if question.source is not None and question.source not in engine.feeds:
        raise LookupError(f"the source {question.source} is not watched")
    feeds = [feed for feed in engine.feeds.values() if question.source in (None, feed.name)]
    names = dict.fromkeys(engine._market_name(each) for each in question.markets)
    books = [book for feed in feeds for book in _books(feed, list(names), question, moment)]
    unwatched = names.keys() - {book["market"] for book in books}
    settled = {name for name in unwatched if any(each._is_named(name) for feed in feeds for each in feed._settled)}
    if unwatched - settled:
        raise LookupError(f"the market {min(unwatched - settled)} is not watched")
    if settled and not (question.skips_settled and books):
        remedy = "no other market is named" if question.skips_settled else "settled=skip would leave it out"
        raise LookupError(f"the market {min(settled)} is not watched, because it is settled; {remedy}")
    trusted = bool(books) and all(book["trusted"] for book in books)
    return {"trusted": trusted, "ignored": question.ignored, "books": books}


def _books(feed: Feed, names: list[str], question: Question, moment: Moment) -> Iterator[Json]:
    if not (feed.listed or feed.markets):  # It has yet to say which markets it has.
        unknown = dict.fromkeys(("height", "silence", "block_age", "lag", "unchecked"))
        for name in list[str | None](names) or [None]:
            yield {"source": feed.name, "market": name, "trusted": False, "reasons": ["unsynced"], **unknown}
        return
    for market in filter(None, map(feed.markets.get, names or feed.markets)):
        measures = _measures(feed, market, moment)
        failed = {limit.reason for limit, most in question.limits if not _meets(feed, measures, limit, most)}
        reasons = sorted(failed.union(trust.reasons(feed, market)), key=trust.REASONS.index)
        shown = {name: round(value, 3) if value else value for name, value in measures.items()}
        yield {"source": feed.name, "market": market.name, "trusted": not reasons, "reasons": reasons, **shown}


def _measures(feed: Feed, market: Market, moment: Moment) -> dict[str, float | None]:
    stream, agreed_at = feed._stream_meant_for(market), feed._witness_agreed_at(market)
    stream = stream if stream is not None and stream.open else None
    return {
        "height": (stream.height or None) if stream else None,
        "silence": moment.now - stream.heard_at if stream else None,
        "block_age": feed._block_age(moment.wall),
        "lag": feed.lag._recent_blocks(stream) if stream else None,
        "unchecked": None if agreed_at is None else moment.now - agreed_at,
    }


def _meets(feed: Feed, measures: dict[str, float | None], limit: _Limit, most: float) -> bool:
    """A limit on something that is not known fails."""
    if limit.measure == "unchecked" and feed.name == NODE:
        return True  # No witness speaks of a node's best price.
    measured = measures[limit.measure]
    return measured is not None and measured <= most
