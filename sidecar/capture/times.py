"""When a message was received, from a logger's prefix or an envelope's keys."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, NamedTuple

DAY = 86_400
_EARLIEST, _LATEST = 1.5e9, 4.2e9  # 2017 to 2103
_AGREEMENT = 2.0  # seconds within which two readings are of one moment
_ZONE_STEP = 900  # every time zone is a whole number of quarter hours from UTC
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")

_HALF = r"[ \u202f\xa0]?(?P<half>[AaPp])\.?[Mm]\b\.?"
# An hour of one digit is taken only before AM or PM, as it may otherwise be a duration.
_CLOCK = (
    r"(?P<hours>[01]\d|2[0-3]|\d(?=[\d:.,]{6,16}[ \u202f\xa0]?[AaPp]\.?[Mm]\b)):(?P<minutes>[0-5]\d):"
    rf"(?P<seconds>[0-5]\d)(?:[.,](?P<fraction>\d+))?(?:{_HALF})?"
)
_ISO = re.compile(
    rf"(?P<date>\d{{4}}[-/]\d\d[-/]\d\d),?[T _]+{_CLOCK} ?(?P<zone>Z|[+-]\d\d(?::?\d\d)?(?!\d))?", re.ASCII
)
_TIME_OF_DAY = re.compile(rf"(?<![\d:]){_CLOCK}(?![\d:])", re.ASCII)
_UNIX = re.compile(r"(?<![\w.])(\d{10}(?:\d{3}){0,3})(\.\d+)?(?![\w.])", re.ASCII)
_NUMBER = re.compile(r"\d{1,20}(?:\.\d{1,20})?(?:[eE]\+?\d{1,2})?", re.ASCII)

# The keys that may hold the time of a message, from the surest to the least sure.
_TIME_KEYS = (
    re.compile(r"recv|receiv|local|arriv|^rx", re.IGNORECASE),
    re.compile(r"^[@_]*(?:t|ts|time|timestamp|datetime|asctime|created|realtime_timestamp)$", re.IGNORECASE),
    re.compile(r"(?i:time|date|epoch|unix|created|(?:^|_)(?:t|ts|at|ns|us|ms|when)$|^ts_)|[a-z](?:At|Ts|Ms)$"),
)
# After 17 days, the microseconds since a boot look like Unix milliseconds.
_NO_CALENDAR_KEY = re.compile(r"mono|uptime|boottime|elapsed|duration|perf_?counter|hrtime", re.IGNORECASE)
_UNIT_IN_KEY = re.compile(r"(?:^|_)(ms|us|ns)$|[a-z](Ms|Us|Ns)$")
_UNITS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


class _TwoTimes(NamedTuple):
    """Two keys of an envelope that are equally likely to be its time, and disagree."""

    one: str
    other: str


def in_text(text: str) -> float | None:
    """Returns Unix time. A time with no zone is taken for UTC, and one with no date is seconds since midnight."""
    if iso := _ISO.search(text):
        try:
            midnight = datetime.fromisoformat(f"{iso['date'].replace('/', '-')}T00:00{iso['zone'] or 'Z'}")
        except ValueError:
            return None
        return _plausible(midnight.timestamp() + _since_midnight(iso))
    number, clock = _UNIX.search(text), _TIME_OF_DAY.search(text)
    unix, of_day = number and _plausible(float(number[0])), clock and _since_midnight(clock)
    if unix is None or of_day is None:
        return of_day if unix is None else unix
    # Beside a clock, a long number is a time only if it agrees with the clock in some zone. It may be an id.
    return unix if (unix - of_day + _AGREEMENT) % _ZONE_STEP <= 2 * _AGREEMENT else of_day


def in_keys(envelope: dict[str, Any]) -> float | None:
    """Prefers a time of receipt to any other. Returns None if there is no time, or if two are equally likely."""
    time = _in_keys(envelope)
    return None if isinstance(time, _TwoTimes) else time


def _in_keys(envelope: dict[str, Any]) -> float | _TwoTimes | None:
    """The result does not depend on the order of the keys."""
    readings = []
    for key, value in envelope.items():
        if len(key) < 100 and (meaning := _meaning(key)) and (reading := _read(value, meaning[1])):
            time, vagueness = reading
            readings.append(((meaning[0], vagueness), key, time))
    if not readings:
        return None
    (best, key, time), *others = sorted(readings)
    rival = next((name for rank, name, its in others if rank == best and abs(its - time) > _AGREEMENT), None)
    return time if rival is None else _TwoTimes(key, rival)


@lru_cache(maxsize=1000)
def _meaning(key: str) -> tuple[int, str] | None:
    """For a key that may hold a time, returns its place in _TIME_KEYS and the unit that it names, if any."""
    place = next((place for place, pattern in enumerate(_TIME_KEYS) if pattern.search(key)), None)
    if place is None or _NO_CALENDAR_KEY.search(key):
        return None
    unit = _UNIT_IN_KEY.search(key)
    return place, (unit[1] or unit[2]).lower() if unit else ""


def _read(value: object, unit: str) -> tuple[float, int] | None:
    """Returns the time in a key's value, and how much it leaves out: 0 for nothing, 1 its zone, 2 its date too."""
    if type(value) is int and value.bit_length() < 70:
        value = str(value)
    if not isinstance(value, str) or len(value) >= 60:
        return None
    if _NUMBER.fullmatch(value):
        time = _plausible(float(value), unit)
        return None if time is None else (time, 0)
    if (time := in_text(value)) is None:
        return None
    iso = _ISO.search(value)
    return time, 2 if time < DAY else int(bool(iso and not iso["zone"]))


def _since_midnight(clock: re.Match[str]) -> float:
    hours, half = int(clock["hours"]), (clock["half"] or "").lower()
    if half and hours <= 12:
        hours = hours % 12 + 12 * (half == "p")
    return 3600 * hours + 60 * int(clock["minutes"]) + float(f"{clock['seconds']}.{(clock['fraction'] or '0')[:6]}")


def _plausible(number: float, unit: str = "") -> float | None:
    """Returns seconds from a number in that unit or, if none is named, in whichever unit gives a date of our time."""
    scales = [_UNITS[unit]] if unit else _UNITS.values()
    return next((number / scale for scale in scales if _EARLIEST <= number / scale < _LATEST), None)


class _Calendar:
    """Dates the times of one log that have no year, such as journalctl's `Dec 24 20:26:01`."""

    def __init__(self, today: float) -> None:
        self._latest = today + DAY  # the log's zone may be ahead of UTC

    def date(self, text: str) -> float | None:
        """Takes the latest year that is not in the future, and for later lines the year nearest to the line before."""
        month, day, clock = text.split()
        if (of_day := in_text(clock)) is None or month not in _MONTHS:  # in another language, only the clock is read
            return of_day
        this_year = datetime.fromtimestamp(self._latest, UTC).year
        for year in range(this_year, this_year - 5, -1):
            with suppress(ValueError):  # February 29
                time = datetime(year, _MONTHS.index(month) + 1, int(day), tzinfo=UTC).timestamp() + of_day
                if _EARLIEST <= time <= self._latest:
                    self._latest = min(time + 183 * DAY, _LATEST)
                    return time
        return None
