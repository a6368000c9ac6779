"""Stories through the shipped rules in promtool, and what the shipped routing then tells people.

Alertmanager cannot be given a clock, so its grouping and inhibition are modelled. A test holds the model to it.
"""

import json
import re
from collections import Counter, defaultdict
from functools import cache
from typing import NamedTuple

import yaml

from tests.support.process import ROOT, run

END, STEP = 2400, 5  # seconds
RULES = ROOT / "alerts/book-sidecar.rules.yml"


class RuleError(Exception):
    """promtool could not load or evaluate a rule."""


class Target(NamedTuple):
    labels: dict
    series: dict  # by name and further labels, a function of the time that gives a value or None
    since: int
    until: int


def scraped(target, job, interval, phase, failing=None):
    """As promtool's input. The first scrape from the time `failing` on fails."""
    labels = target.labels | {"job": job + target.labels.get("job", "")}
    selector = ",".join(f'{name}="{value}"' for name, value in labels.items())
    times = range(phase % interval, END, interval)
    failed = next((t for t in times if failing is not None and t >= failing), None)
    is_up = target.series["up", ""]
    for (name, more), read in target.series.items():
        values, was = ["_"] * (times[0] // STEP), None
        for t in times:
            value = None
            if target.since <= t < target.until and is_up(t) is not None:
                answers = t != failed and is_up(t)
                value = int(answers) if name == "up" else read(t) if answers else None
            values += [str(value) if value is not None else "_" if was is None else "stale"]
            values += ["_"] * (interval // STEP - 1)
            was = value
        yield {"series": f"{name}{{{selector}{more}}}", "values": " ".join(values)}


def promtool_test(series, every, rules=RULES, **checks):
    return {
        "rule_files": [str(rules)],
        "evaluation_interval": f"{every}s",
        "tests": [{"interval": f"{STEP}s", "input_series": series, **checks}],
    }


def firing(promtool, path, series, every, rules=RULES):
    """The labels of the alerts that fire at each evaluation. promtool shows them only where it expected none."""
    times = range(0, END, every)
    checks = [{"expr": 'ALERTS{alertstate="firing"}', "eval_time": f"{t}s", "exp_samples": []} for t in times]
    path.write_text(json.dumps(promtool_test(series, every, rules, promql_expr_test=checks)))
    result, timeline = run(promtool, "test", "rules", path, ok=False), {t: [] for t in times}
    said = re.findall(r"time: (\w+),\s+exp: nil\s+got: (.*)", result.stdout + result.stderr)
    if (result.returncode and not said) or "err:" in result.stderr:
        raise RuleError(result.stderr)
    for time, got in said:
        timeline[seconds(time)] = [dict(re.findall(r'(\w+)="([^"]*)"', each)) for each in got.split("}")[:-1]]
    return timeline


def annotations(promtool, path, series, alert, time):
    """What promtool prints of the alerts with this name that fire at this time, which includes their annotations."""
    check = {"alertname": alert, "eval_time": f"{time}s", "exp_alerts": []}
    path.write_text(json.dumps(promtool_test(series, 60, alert_rule_test=[check])))
    said = run(promtool, "test", "rules", path, ok=False)
    return said.stdout + said.stderr


def seconds(duration):
    return sum(int(count) * {"h": 3600, "m": 60, "s": 1}[unit] for count, unit in re.findall(r"(\d+)(\w)", duration))


@cache
def _parsed(matcher):
    return re.fullmatch(r'(\w+)([=!]~?=?)"(.*)"', matcher).groups()


def matches(matchers, labels):
    for name, operator, value in map(_parsed, matchers):
        has = labels.get(name, "")
        if bool(re.fullmatch(value, has) if "~" in operator else has == value) == operator.startswith("!"):
            return False
    return True


class Routing:
    def __init__(self, path=ROOT / "alerts/alertmanager.yml"):
        config = yaml.safe_load(path.read_text())
        self._root, self.inhibitions = config["route"], config["inhibit_rules"]

    def route_of(self, labels, route=None, path=()):
        route = route or self._root
        for at, child in enumerate(route.get("routes", ())):
            if matches(child["matchers"], labels):
                return self.route_of(labels, {**route, "routes": (), **child}, (*path, at))
        return path, route

    def is_inhibited(self, labels, alerts):
        """As in Alertmanager, two alerts that each match both sides of a rule do not inhibit each other."""
        return any(
            all(other.get(name) == labels.get(name) for name in rule["equal"])
            and matches(rule["source_matchers"], other)
            and not (matches(rule["source_matchers"], labels) and matches(rule["target_matchers"], other))
            for rule in self.inhibitions
            if matches(rule["target_matchers"], labels)
            for other in alerts
        )


SHIPPED = Routing()


class Notice(NamedTuple):
    time: int
    receiver: str
    name: str
    alerts: frozenset  # the labels of each alert that is news, as pairs

    @property
    def instances(self):
        return frozenset(dict(each).get("instance") for each in self.alerts)


def notices(timeline, routing=SHIPPED):
    """Each time that someone is told of an alert that they did not know to be firing."""
    told, due, known, alerts, groups = [], {}, defaultdict(set), [], {}
    for now in range(0, END, STEP):
        if timeline.get(now, alerts) != alerts:
            alerts, groups = timeline[now], defaultdict(list)
            for labels in alerts:
                path, route = routing.route_of(labels)
                key = (path, *(labels.get(name) for name in route["group_by"]))
                groups[key].append(labels)
                due.setdefault(key, (now + seconds(route["group_wait"]), route))
        for key, (time, route) in list(due.items()):
            if now >= time:
                members = {frozenset(each.items()) for each in groups.get(key, ())}
                heard = {each for each in members if not routing.is_inhibited(dict(each), alerts)}
                if new := heard - known[key]:
                    told.append(Notice(now, route["receiver"], key[1], frozenset(new)))
                known[key] = heard | (known[key] & members)
                due[key] = now + seconds(route["group_interval"]), route
                if not members:
                    del due[key]
    return told


def counted(told):
    return dict(Counter(each.name for each in told))
