"""The part of a recording that a replay is asked for: up to a moment, and some of the markets."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from sidecar.capture import times
from sidecar.config import values
from sidecar.config.settings import ConfigError
from sidecar.engine import Engine
from sidecar.text import printable, suggestion

Moment = Callable[[float], float]  # from the Unix time at which the recording begins


def moment(text: str) -> Moment:
    """Raises ValueError."""
    text = text.strip().removesuffix(" UTC")
    if of_day := re.fullmatch(r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?Z?", text, re.ASCII):
        seconds = sum(float(part) * unit for part, unit in zip(of_day.groups("0"), (3600, 60, 1), strict=True))
        return lambda began: seconds + times.DAY * round((began + times.DAY / 4 - seconds) / times.DAY)
    if re.fullmatch(r"[0-9]{10,}(\.[0-9]+)?", text) and (unix := times.in_text(text)):
        return lambda began: unix
    with suppress(ValueError, OverflowError):
        date = datetime.fromisoformat(text if "-" in text else "")
        fixed = date.replace(tzinfo=date.tzinfo or UTC).timestamp()
        return lambda began: fixed
    with suppress(ValueError):
        after = values.duration(text.removeprefix("+"))
        return lambda began: began + after
    raise ValueError(
        "not a time. Write a date and time (2026-05-28T20:26:41.5Z), a time of day in UTC (20:26:41), "
        "a Unix time, or a duration from the start (+90s)."
    )


@dataclass(frozen=True)
class Scope:
    at: Moment | None = None
    markets: tuple[str, ...] = ()  # none means all

    def has(self, name: str, pair: int | None = None) -> bool:
        """A log's second book of one market has a number after its name."""
        names = {name.upper(), re.sub("#[0-9]+$", "", name).upper(), str(pair)}
        return not self.markets or any(each.upper() in names for each in self.markets)

    def narrow(self, engine: Engine, others: list[str]) -> None:
        """When it has finished, as one market's books may be evidence about another's. Raises ConfigError."""
        markets = [market for feed in engine.feeds.values() for market in feed.markets.values()]
        kept = {market.name for market in markets if self.has(market.name, market.listing.pair)}
        for name in self.markets:
            if not any(Scope(None, (name,)).has(market.name, market.listing.pair) for market in markets):
                there = [*dict.fromkeys([*(market.name for market in markets), *others])]
                hint = suggestion(name, there) or f" It has {printable(', '.join(there) or 'none', 200)}."
                raise ConfigError(f"--markets: the recording has no book of {printable(name, 60)}.{hint}")
        for feed in engine.feeds.values():
            feed.markets = {name: market for name, market in feed.markets.items() if name in kept}
        engine.incidents.keep_only(kept)
