"""When a message was received, from a logger's prefix or an envelope's keys."""

import re
from datetime import UTC, datetime
from typing import Any

_EARLIEST, _LATEST = 1.5e9, 4.2e9  # 2017 to 2103
_ISO = re.compile(
    r"(\d{4})[-/](\d\d)[-/](\d\d)[T _]+(\d\d:\d\d:\d\d)(?:[.,](\d+))? ?(Z|[+-]\d\d(?::?\d\d)?(?!\d))?", re.ASCII
)
_UNIX = re.compile(r"(?<![\w.])(\d{10}(?:\d{3}){0,3})(\.\d+)?(?![\w.])", re.ASCII)
_TIME_OF_DAY = re.compile(r"(?<![\d:])([01]\d|2[0-3]):([0-5]\d):([0-5]\d)(?:[.,](\d+))?(?![\d:])", re.ASCII)
_NUMBER = re.compile(r"\d{1,20}(?:\.\d{1,20})?(?:[eE]\+?\d{1,2})?", re.ASCII)
_RECEIPT_KEY = re.compile(r"recv|receiv|local|arriv|^rx", re.IGNORECASE)
_TIME_KEY = re.compile(r"(?i:time|date|epoch|unix|created|(?:^|_)(?:t|ts|at|ns|us|ms|when)$|^ts_)|[a-z](?:At|Ts|Ms)$")
DAY = 86_400


def in_text(text: str) -> float | None:
    """Unix time. With no zone it is taken for UTC, and with no date it is seconds since midnight."""
    if iso := _ISO.search(text):
        year, month, day, clock, fraction, zone = iso.groups()
        try:
            moment = datetime.fromisoformat(f"{year}-{month}-{day}T{clock}.{(fraction or '0')[:6]}{zone or ''}")
            return _plausible(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
        except (ValueError, OverflowError):
            return None
    if unix := _UNIX.search(text):
        return _plausible(float(unix[0]))
    if of_day := _TIME_OF_DAY.search(text):
        hours, minutes, seconds, fraction = of_day.groups("0")
        return 3600 * int(hours) + 60 * int(minutes) + float(f"{seconds}.{fraction}")
    return None


def in_keys(envelope: dict[str, Any]) -> float | None:
    """A time of receipt is preferred to any other."""
    for pattern in (_RECEIPT_KEY, _TIME_KEY):
        for key in filter(pattern.search, envelope):
            value = envelope[key]
            if type(value) is int and value.bit_length() < 70:
                value = str(value)
            if isinstance(value, str) and len(value) < 60:
                time = _plausible(float(value)) if _NUMBER.fullmatch(value) else in_text(value)
                if time is not None:
                    return time
    return None


def _plausible(number: float) -> float | None:
    """Seconds, from seconds or anything down to nanoseconds."""
    return next((number / unit for unit in (1, 1e3, 1e6, 1e9) if _EARLIEST <= number / unit < _LATEST), None)
