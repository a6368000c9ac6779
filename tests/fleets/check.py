"""One seed's fleet through promtool and the routing, and whether people were paged as they should have been."""

import re
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from tests.fleets import sidecars
from tests.fleets.draw import Fleet
from tests.support import oncall
from tests.support.monitoring import metric_names
from tests.support.process import ROOT, run

_UNTRUSTED_FOR = 600  # seconds
_PAGES_A_FAULT = 2
_SILENCE_OUTLASTS_WORK = 600


class Outcome(NamedTuple):
    fleet: Fleet
    failures: list[tuple[str, str]]  # the promise that was broken, and how
    pages: list[oncall.Notice]
    counts: Counter  # of what the seed put to the test

    def __str__(self):
        seed = self.fleet.seed
        return "\n".join(
            [f"Seed {seed}. Repeat it with: make fleets SEEDS={seed}", str(self.fleet)]
            + [f"  paged at {each.time} s: {each.name} {sorted(filter(None, each.instances))}" for each in self.pages]
            + [f"  FAILED, {promise}: {how}" for promise, how in self.failures]
        )


def alerts_of(commit, directory):
    """Writes that commit's rules and routing into the directory, and returns it."""
    for name in ("book-sidecar.rules.yml", "alertmanager.yml"):
        (directory / name).write_text(run("git", "-C", ROOT, "show", f"{commit}:alerts/{name}").stdout)
    return directory


def run_sidecars(fleet, rules=oncall.RULES):
    wanted = metric_names(rules.read_text())
    return {sidecar: sidecars.run(fleet, sidecar, wanted) for sidecar in fleet.sidecars}


def series_of(fleet, runs, prometheus=1):
    """What one Prometheus scraped, as promtool's input."""
    return [
        each
        for sidecar, (targets, _) in runs.items()
        if sidecar.installation.prometheus == prometheus
        for target in targets
        for each in oncall.scraped(target, "", fleet.scrape, sidecar.phase, sidecar.failing)
    ]


def check(fleet, promtool, alerts=ROOT / "alerts"):
    """`alerts` is a directory with the rules and the routing."""
    rules = alerts / "book-sidecar.rules.yml"
    runs = run_sidecars(fleet, rules)
    try:
        timeline = _alerts_of_every_prometheus(fleet, runs, promtool, rules)
    except oncall.RuleError as error:
        return Outcome(fleet, [("a rule failed", str(error)[:300])], [], Counter())
    routing = oncall.Routing(alerts / "alertmanager.yml")
    pages = [each for each in oncall.notices(timeline, routing) if each.receiver == "pager"]
    if fleet.is_planned:
        failures = [("a page for no fault", "nobody should have been paged")] * bool(pages)
        return Outcome(fleet, failures, pages, Counter(["healthy fleets and planned work"]))
    failures, counts = [], Counter({"faults": len(fleet.events)})
    for node in dict.fromkeys(each.node for each in fleet.sidecars if each.node):
        due = _times_untrusted_for_long(node, runs)
        named = _times_named(fleet, node, pages, timeline, routing)
        counts["nodes untrusted for 10 minutes"] += bool(due)
        if missed := [time for time in due if not any(time - _UNTRUSTED_FOR <= each <= time for each in named)]:
            failures.append(("a lost page", f"{node} was untrusted for the 10 minutes before {missed[0]:g} s"))
    unseen = _nodes_that_exit_at_an_unseen_halt(fleet)
    counts["nodes that exit at a halt which no Indexer shows, each a fault of its own"] += unseen
    if len(pages) > _PAGES_A_FAULT * len(fleet.events) + unseen:
        failures.append(("too many pages", f"{len(pages)} pages for {len(fleet.events)} faults"))
    return Outcome(fleet, failures, pages, counts)


def _alerts_of_every_prometheus(fleet, runs, promtool, rules):
    """The alerts that the one Alertmanager holds at each evaluation, apart from those that are silenced."""
    timeline = {time: [] for time in range(0, oncall.END, fleet.evaluation)}
    for prometheus in sorted({each.installation.prometheus for each in runs}):
        series = series_of(fleet, runs, prometheus)
        with tempfile.TemporaryDirectory() as directory:
            fired = oncall.firing(promtool, Path(directory) / "fleet.json", series, fleet.evaluation, rules)
        for time, alerts in fired.items():
            sent = [labels | {fleet.external_label: str(prometheus)} for labels in alerts]
            timeline[time] += [labels for labels in sent if not _is_silenced(fleet, labels, time)]
    return timeline


def _documented_silences():
    """The matchers of each silence in the manual, by the label that says what it is for."""
    commands = re.findall(r"^amtool silence add (.*?) --", (ROOT / "docs/alerts.md").read_text(), re.MULTILINE)
    silences = [dict(matcher.split("=") for matcher in command.split()) for command in commands]
    return {list(matchers)[-1]: matchers for matchers in silences}


_SILENCES = _documented_silences()


def _is_silenced(fleet, labels, time):
    if fleet.silenced_by is None:
        return False
    (work,) = fleet.events
    affected = [each for each in fleet.sidecars if each.node and work.befalls(each)]
    name = affected[0].installation.labels["job"] if fleet.silenced_by == "job" else affected[0].node.name
    matchers = _SILENCES[fleet.silenced_by] | {fleet.silenced_by: name}
    return work.start <= time < work.end + _SILENCE_OUTLASTS_WORK and matchers.items() <= labels.items()


def _times_untrusted_for_long(node, runs):
    """Half or more of its books count. A node that is gaining on the chain is not meant to page."""
    shards = {sidecar: moments for sidecar, (_, moments) in runs.items() if sidecar.node == node}
    books, since, times = sum(len(each.markets) for each in shards), 0.0, []
    for step, moments in enumerate(zip(*shards.values(), strict=True)):
        now = step * sidecars.STEP
        if 2 * sum(each.untrusted for each in moments) < books or moments[0].is_gaining:
            since = now
        elif now - since >= _UNTRUSTED_FOR:
            times.append(now)
    return times


def _times_named(fleet, node, pages, timeline, routing):
    """The evaluations at which a page about this node had been sent, and was still firing and not muted."""
    return [
        time
        for page in pages
        for labels in map(dict, page.alerts)
        if _names(fleet, labels, node)
        for time in _while_audible(labels, page.time, timeline, routing)
    ]


def _while_audible(labels, since, timeline, routing):
    yield since
    for time, alerts in timeline.items():
        if time > since:
            if labels not in alerts or routing.is_inhibited(labels, alerts):
                return
            yield time


def _names(fleet, labels, node):
    installation = node.installation
    ours = installation.labels | {fleet.external_label: str(installation.prometheus), "chain_id": installation.chain}
    if any(labels.get(name, value) != value for name, value in ours.items()):
        return False
    if "instance" not in labels:
        return labels["alertname"] == "ChainHalted"
    return labels["instance"] in {node.name, *(each.instance for each in fleet.sidecars if each.node == node)}


def _nodes_that_exit_at_an_unseen_halt(fleet):
    """Without a working Indexer, nothing tells such a halt from the death of every node."""
    kinds = {(each.kind, each.subject) for each in fleet.events}
    shown = {
        each.installation
        for each in fleet.sidecars
        if each.has_indexer
        and not {(kind, each.installation.chain) for kind in ("indexer stuck", "indexer down")} & kinds
    }
    exits = {
        each.node for each in fleet.sidecars if each.node and ("halt and nodes exit", each.installation.chain) in kinds
    }
    return sum(node.installation not in shown for node in exits)
