"""A replay as an incident summary: what was in the file, what went wrong, when, and the evidence."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from sidecar import trust
from sidecar.detect.crossing import level_in_words
from sidecar.detect.feed import Feed
from sidecar.detect.market import Market
from sidecar.events import INDEXER, NODE
from sidecar.incidents.incident import Incident
from sidecar.recording.replay import Replay
from sidecar.recording.shelf import incident_of
from sidecar.text import counted, iso_time, printable

_MARKETS_SHOWN = 20


def report(name: str, result: Replay) -> str:
    return _joined(
        _contents(name, result), _findings(result), _unknown(result), _timeline(name, result), _books(result)
    )


def summary(name: str, result: Replay) -> str:
    """Returns the report without its incidents and books."""
    return _joined(_contents(name, result), _findings(result), _unknown(result))


def went_wrong(result: Replay) -> bool:
    return any(_faults(result))


def _joined(*sections: Iterator[str]) -> str:
    blocks = ["\n".join(printable(line, 1000) for line in section) for section in sections]
    return "\n\n".join(block for block in blocks if block)


def _contents(name: str, result: Replay) -> Iterator[str]:
    engine = result.engine
    yield f"{name}: {result.recording.description}"
    if result.began is not None and (ended := engine.clock.wall) is not None:
        yield f"  {iso_time(result.began)} to {iso_time(ended)} ({ended - result.began:.1f} s)"
    for feed in engine.feeds.values():
        facts = [f"{feed.messages:,} messages", counted(len(feed.markets), "market")]
        if (
            feed is engine.node
            and engine.node.decoder.name
            and not {"JSON", "CSV"} & set(result.recording.description.split())
        ):
            facts.append(f"wire layout {engine.node.decoder.name}")
        if feed is engine.indexer and engine.indexer.error_frames:
            facts.append(counted(engine.indexer.error_frames, "error frame"))
        if feed.height:
            facts.append(f"up to height {feed.height}")
        yield f"  {feed.name}: {', '.join(facts)}"
    for note in (*result.notes, *result.warnings, *filter(None, [result.failure])):
        yield f"  Note: {note}."


def _findings(result: Replay) -> Iterator[str]:
    if faults := list(_faults(result)):
        yield "What went wrong"
        yield from faults
    elif result.ever_synced:
        verdict = "No fault in the part that was judged" if result.failure or result.unknown else "Nothing went wrong"
        stall = ", stall" * result.recording.timed
        yield f"{verdict}: no crossing, pop, trap{stall} or missing removal."


def _faults(result: Replay) -> Iterator[str]:
    """Gives a line for each kind of fault: from its counter if that has moved, and otherwise from its incidents."""
    incidents: dict[tuple[str, str], Counter[str | None]] = defaultdict(Counter)  # by source and kind, then reason
    for incident in reversed(result.engine.incidents.newest_first()):
        incidents[incident.source, incident.kind][incident.reason] += incident.count
    for feed in result.engine.feeds.values():
        totals = dict(_totals(feed))
        for (source, kind), reasons in incidents.items():
            if source == feed.name and (source, kind) not in result.anomalies:
                totals.setdefault(kind, _total(f"{kind} incident", reasons))
        yield from (f"  {feed.name}: {line}" for line in totals.values())
    for (source, kind), examples in result.anomalies.items():
        count = result.engine.feeds[source].anomalies[kind]
        yield f"  {source}: {count:,} {'anomaly' if count == 1 else 'anomalies'} ({kind})"
        yield from (f"      {example}" for example in examples)


def _unknown(result: Replay) -> Iterator[str]:
    rules, sources = result.engine.rules, result.recording.sources
    unaudited = [
        "Indexer" if name == INDEXER else name
        for name, rate in ((NODE, rules.node_audit_rate), (INDEXER, rules.indexer_audit_rate))
        if name in sources and not rate
    ]
    lines = list(result.unknown)
    if unaudited and result.ever_synced:
        lines.append(
            f"The file has no audits of the {' or the '.join(unaudited)}, so a lost removal is found only if what it "
            "left in the book expires or crosses"
        )
    if lines:
        yield "Not known"
        yield from (f"  {line}." for line in lines)


def _totals(feed: Feed) -> Iterator[tuple[str, str]]:
    """Yields each kind of fault whose counter has moved, with its line."""
    markets = feed.markets.values()
    if crossings := sum(market.crossings for market in markets):
        seconds = sum(market.crossed_seconds + feed.crossings.age(market) for market in markets)
        duration = f", {seconds:.1f} s in all" if feed.clock.wall is not None else ""
        yield "crossing", counted(crossings, "crossing") + duration
    for kind, counters in (
        ("pop", [market.pops for market in markets]),
        ("trap", [market.traps for market in markets]),
        ("missing_removal", [market.missing_removals for market in markets]),
        ("stall", [feed.stalls.counts]),
        ("reconnect", [feed.reconnects]),
    ):
        totals = {key: sum(counter[key] for counter in counters) for key in (counters[0] if counters else ())}
        if any(totals.values()):
            yield kind, _total(kind, totals)


def _total(noun: str, by_reason: Mapping[Any, int]) -> str:
    parts = ", ".join(f"{count:,} {reason}" for reason, count in by_reason.items() if count and reason)
    return counted(sum(by_reason.values()), noun.replace("_", " ")) + (f" ({parts})" if parts else "")


def _timeline(name: str, result: Replay) -> Iterator[str]:
    header = result.recording.header
    cause = header and (header.incident or incident_of(name))  # format 1 has it only in the name
    incidents = result.engine.incidents.newest_first()
    if incidents:
        yield "Incidents, oldest first"
    for incident in reversed(incidents):
        when = [incident.time or "", f"height {incident.height}" if incident.height else ""]
        going = "; still going at the end of the file" if incident.open and not incident.markets else ""
        yield "  " + "  ".join(filter(None, [*when, incident.headline() + going]))
        if incident.id == cause:
            yield "      ^ this recording was saved for this incident"
        yield from (f"      {line}" for line in _evidence(incident))


def _evidence(incident: Incident) -> Iterator[str]:
    """Yields the evidence that the incident's headline leaves out."""
    evidence = incident.evidence
    for level in filter(None, map(evidence.get, ("bid", "ask", "level"))):
        if level.get("orders"):
            yield f"orders at the {level['side']}: {', '.join(level['orders'])}"
        if level.get("verdict"):
            yield f"the node's verdict: {level['verdict']}"
    pops: list[dict[str, Any]] = evidence.get("pops", [])
    for pop in pops:
        verdict = f", {pop['verdict']} by the node" if pop.get("verdict") in ("confirmed", "contradicted") else ""
        yield f"popped {level_in_words(pop)}{verdict}"
    if more := evidence.get("pop_count", 0) - len(pops):
        yield f"and {counted(more, 'more pop')}"


def _books(result: Replay) -> Iterator[str]:
    markets = [(feed, market) for feed in result.engine.feeds.values() for market in feed.markets.values()]
    markets.sort(key=lambda entry: (entry[1].synced, not entry[1].book.cross(), -entry[1].crossings))
    if markets:
        yield "Books at the end"
    for feed, market in markets[:_MARKETS_SHOWN]:
        distrust = ", ".join(trust.reasons(feed, market)) if market.synced else ""
        yield f"  {feed.name} {market.name}: {_top(market)}" + f"; not trusted: {distrust}" * bool(distrust)
    if len(markets) > _MARKETS_SHOWN:
        yield f"  and {len(markets) - _MARKETS_SHOWN} more. Use --books to print them all."


def _top(market: Market) -> str:
    if not market.synced:
        return "not synced"
    sides = [
        f"{side.name} {market.price(best.price)} x {market.size(best.size)} ({counted(side.count, 'level')})"
        if (best := side.best())
        else f"no {side.name}s"
        for side in market.book.sides
    ]
    return ", ".join(sides) + ", CROSSED" * bool(market.book.cross())
