"""`replay --html`: one page that needs no network, and whose size is bounded whatever was replayed."""

import base64
import hashlib
import json
import re
from collections import Counter
from dataclasses import replace
from importlib.resources import files

from sidecar import __version__
from sidecar.export.moments import Finder, Moment, Sketcher, Span, kind_of
from sidecar.incidents.incident import Incident
from sidecar.recording.replay import Replay
from sidecar.recording.report import summary
from sidecar.text import counted, printable

MARKETS, LISTED, WITH_LADDERS = 30, 500, 100
# In bytes. With the prices of those markets and the summary, the page stays under 10 MB.
_ROOM_FOR_INCIDENTS, _ROOM_FOR_LADDERS, _SUMMARY_CHARACTERS = 1_500_000, 4_500_000, 20_000
_WITHOUT_INCIDENTS = 3  # markets that are drawn if none has one of its own
_SCRIPTS = ("dom.js", "incidents.js", "ladder.js", "chart.js", "replay.js")
_GRAVEST_FIRST = ("missing_removal", "absent_level", "stall", "lag", "trap", "crossing")


class Page:
    """Made from a first replay. `sketcher` must then look on at a second, before it is rendered."""

    def __init__(self, name: str, result: Replay, finder: Finder) -> None:
        engine, timed = result.engine, result.recording.timed
        extent = (result.began or 0.0, engine.clock.wall or 0.0) if timed else (0.0, float(finder.records))
        incidents = engine.incidents.newest_first()[::-1]
        ranked = _ranked([each for each in incidents if each.id in finder.spans or each.open or each.ended])
        troubled = list(dict.fromkeys(each.market for each in ranked if each.market))
        others = dict.fromkeys(name for feed in engine.feeds.values() for name in feed.markets)
        markets = troubled[:MARKETS] or list(others)[:_WITHOUT_INCIDENTS]
        listed = _within_room([each for each in ranked if each.market in (None, *markets)][:LISTED])
        # One that began before a flight recording did has no moment in it.
        spans = {each.id: finder.spans.get(each.id) or Span(Moment(-1, extent[0])) for each in listed}
        chosen = [(each, spans[each.id]) for each in listed if each.market][:WITH_LADDERS]
        self.sketcher = Sketcher(markets, chosen, extent, timed, _ROOM_FOR_LADDERS)
        ids = {incident.id for incident, _ in chosen}
        self._left_out = [
            (len(incidents) + engine.incidents.dropped - len(listed), "incident"),
            (len({each.market for each in incidents} - {None, *markets}), "more market"),
            (sum(bool(each.market) for each in listed) - len(chosen), "listed incident's ladder"),
        ]
        self._data = {
            "version": __version__,
            "name": printable(name),
            "summary": summary(name, result)[:_SUMMARY_CHARACTERS],
            "timed": timed,
            "extent": extent,
            "markets": markets,
            "gravest": chosen[0][0].id if chosen else None,
            "incidents": [
                replace(each, recording=None).to_json() | _timing(spans[each.id]) | {"has_ladder": each.id in ids}
                for each in sorted(listed, key=lambda each: spans[each.id].began.record)
            ],
        }

    def render(self) -> str:
        sketcher = self.sketcher
        left_out = [counted(number, noun) for number, noun in self._left_out if number]
        books = [
            {"source": source, "market": market, "points": each.points, "ladders": each.ladders}
            for (source, market), each in sketcher.drawings.items()
        ]
        data = self._data | {"books": books, "step": sketcher.step, "around": sketcher.around}
        data["left_out"] = left_out + ["some of the ladders around incidents"] * sketcher.ran_out
        style = _asset("status.css") + _asset("replay.css")
        script = re.sub(r"^import .*\n|^export ", "", "".join(map(_asset, _SCRIPTS)), flags=re.MULTILINE)
        parts = {
            "policy": f"default-src 'none'; script-src {_hash(script)}; style-src {_hash(style)}; img-src data:",
            "style": style,
            "script": script,
            "data": _json(data),
        }
        return re.sub(r"\{\{(\w+)\}\}", lambda match: parts[match[1]], _asset("replay.html"))


def _ranked(incidents: list[Incident]) -> list[Incident]:
    """The first of each kind in each market before any second, so that a common fault cannot crowd out a rare one."""
    seen: Counter[object] = Counter()

    def rank(incident: Incident) -> tuple[int, bool, int]:
        seen[kind := kind_of(incident)] += 1
        gravity = _GRAVEST_FIRST.index(incident.kind) if incident.kind in _GRAVEST_FIRST else len(_GRAVEST_FIRST)
        return seen[kind], incident.source != "node", gravity

    return sorted(incidents, key=rank)


def _within_room(incidents: list[Incident]) -> list[Incident]:
    room = _ROOM_FOR_INCIDENTS
    return [each for each in incidents if (room := room - len(_json(each.to_json()))) >= 0]


def _timing(span: Span) -> dict[str, object]:
    return {"at": span.began.at, "record": span.began.record, "until": span.ended and span.ended.at}


def _json(value: object) -> str:
    """With no character that could end the element that it is in."""
    return json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")


def _asset(name: str) -> str:
    return files(__package__).joinpath("page", name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
