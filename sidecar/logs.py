"""Logs on stderr, as text or JSON: rate-limited, one line each, with secrets taken out."""

import json
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sidecar.incidents.incident import Incident
from sidecar.markets import Selection
from sidecar.text import iso_time, printable, redact

_WINDOW = 60.0
_PER_WINDOW = 10
_TOPICS = 1000
_MARKETS_NAMED = 5  # in one line

log = logging.getLogger("sidecar")


@dataclass
class _Window:
    began: float
    lines: int = 0


class RateLimit(logging.Filter):
    """Lets through so many lines a minute for each `topic`, or else for each message template."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock = clock
        self._windows: dict[object, _Window] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        topic, now = getattr(record, "topic", str(record.msg)), self._clock()
        window = self._windows.get(topic)
        if window is None or now - window.began >= _WINDOW:
            record.suppressed = max(window.lines - _PER_WINDOW, 0) if window else 0
            if len(self._windows) >= _TOPICS:
                self._windows.clear()
            window = self._windows[topic] = _Window(now)
        window.lines += 1
        return window.lines <= _PER_WINDOW


class Formatter(logging.Formatter):
    def __init__(self, as_json: bool, secrets: Sequence[str]) -> None:
        super().__init__()
        self._as_json, self._secrets = as_json, secrets

    def format(self, record: logging.LogRecord) -> str:
        message = redact(record.getMessage(), self._secrets)
        trace = redact(self.formatException(record.exc_info), self._secrets) if record.exc_info else ""
        suppressed = getattr(record, "suppressed", 0)
        when, level = iso_time(record.created), record.levelname.lower()
        if self._as_json:
            extras = {"incident": getattr(record, "incident", None), "suppressed": suppressed, "traceback": trace}
            line = {"time": when, "level": level, "message": message}
            return json.dumps(line | {key: value for key, value in extras.items() if value})
        note = f" ({suppressed} more like this were not logged)" if suppressed else ""
        return f"{when} {level:<7} {printable(message, 2000)}{note}\n{trace}".rstrip()


def configure(log_format: str, level: str, secrets: Sequence[str]) -> None:
    handler = logging.StreamHandler()
    handler.addFilter(RateLimit())
    handler.setFormatter(Formatter(log_format == "json", secrets))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(level.upper())


def log_anomaly(source: str, kind: str, detail: str) -> None:
    level = logging.ERROR if kind in ("undecodable", "over_limit") else logging.WARNING
    log.log(level, "%s anomaly (%s): %s", source, kind, detail, extra={"topic": (source, kind)})


def log_market_problems(source: str, selection: Selection, known: Sequence[str]) -> None:
    """Those that are not yet `known`. A market that is settled is only a warning."""
    for problem in selection.problems:
        if problem not in known:
            log.log(logging.ERROR if selection.unknown else logging.WARNING, "%s: %s", source, problem)


def log_incident(incident: Incident) -> None:
    topic = (incident.source, incident.kind, incident.reason, incident.ended is None)
    level = logging.WARNING if incident.ended is None else logging.INFO
    log.log(level, "incident %s", incident.headline(), extra={"topic": topic, "incident": incident.to_json()})


def _log_trust_change(source: str, trusted: bool, reasons: Sequence[str], markets: Sequence[str]) -> None:
    """Each reason has its own allowance of lines, so that a flapping book cannot hide another kind of trouble."""
    names, more = ", ".join(markets[:_MARKETS_NAMED]), len(markets) - _MARKETS_NAMED
    books = f"{names} and {more:,} more" if more > 0 else names
    level, words = (
        (logging.INFO, "regained trust; the reasons had been:") if trusted else (logging.WARNING, "lost trust:")
    )
    topic = source, trusted, reasons[0]
    log.log(level, "%s: %s %s %s", source, books, words, ", ".join(reasons), extra={"topic": topic})
