"""Stories through the shipped rules in promtool, and what the shipped routing then tells people.

Alertmanager cannot be given a clock, so its grouping and inhibition are modelled. A test holds the model to it.
"""

import json
import re
from collections import Counter, defaultdict
from typing import NamedTuple

import yaml

from tests.support.process import ROOT, run

END, STEP = 2400, 5  # seconds
ROUTING = yaml.safe_load((ROOT / "alerts/alertmanager.yml").read_text())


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
            answers = t != failed and is_up(t)
            value = int(answers) if name == "up" else read(t) if answers else None
            value = value if target.since <= t < target.until else None
            values += [str(value) if value is not None else "_" if was is None else "stale"]
            values += ["_"] * (interval // STEP - 1)
            was = value
        yield {"series": f"{name}{{{selector}{more}}}", "values": " ".join(values)}


def promtool_test(series, every, **checks):
    return {
        "rule_files": [str(ROOT / "alerts/book-sidecar.rules.yml")],
        "evaluation_interval": f"{every}s",
        "tests": [{"interval": f"{STEP}s", "input_series": series, **checks}],
    }


def firing(promtool, path, series, every):
    """The labels of the alerts that fire at each evaluation. promtool shows them only where it expected none."""
    times = range(0, END, every)
    checks = [{"expr": 'ALERTS{alertstate="firing"}', "eval_time": f"{t}s", "exp_samples": []} for t in times]
    path.write_text(json.dumps(promtool_test(series, every, promql_expr_test=checks)))
    result, timeline = run(promtool, "test", "rules", path, ok=False), {t: [] for t in times}
    said = re.findall(r"time: (\w+),\s+exp: nil\s+got: (.*)", result.stdout + result.stderr)
    assert (said or not result.returncode) and "err:" not in result.stderr, result.stderr
    for time, got in said:
        timeline[seconds(time)] = [dict(re.findall(r'(\w+)="([^"]*)"', each)) for each in got.split("}")[:-1]]
    return timeline


def seconds(duration):
    return sum(int(count) * {"h": 3600, "m": 60, "s": 1}[unit] for count, unit in re.findall(r"(\d+)(\w)", duration))


def matches(matchers, labels):
    for name, operator, value in (re.fullmatch(r'(\w+)([=!]~?=?)"(.*)"', each).groups() for each in matchers):
        has = labels.get(name, "")
        if bool(re.fullmatch(value, has) if "~" in operator else has == value) == operator.startswith("!"):
            return False
    return True


def route_of(labels, route=ROUTING["route"], path=()):
    for at, child in enumerate(route.get("routes", ())):
        if matches(child["matchers"], labels):
            return route_of(labels, {**route, "routes": (), **child}, (*path, at))
    return path, route


def is_inhibited(labels, alerts):
    return any(
        matches(rule["source_matchers"], other) and all(other.get(name) == labels.get(name) for name in rule["equal"])
        for rule in ROUTING["inhibit_rules"]
        if matches(rule["target_matchers"], labels)
        for other in alerts
    )


class Notice(NamedTuple):
    time: int
    receiver: str
    name: str
    instances: frozenset


def notices(timeline):
    """Each time that someone is told of an alert that they did not know to be firing."""
    told, due, known, alerts, groups = [], {}, defaultdict(set), [], {}
    for now in range(0, END, STEP):
        if timeline.get(now, alerts) != alerts:
            alerts, groups = timeline[now], defaultdict(list)
            for labels in alerts:
                path, route = route_of(labels)
                key = (path, *(labels.get(name) for name in route["group_by"]))
                groups[key].append(labels)
                due.setdefault(key, (now + seconds(route["group_wait"]), route))
        for key, (time, route) in list(due.items()):
            if now >= time:
                members = {frozenset(each.items()) for each in groups.get(key, ())}
                heard = {each for each in members if not is_inhibited(dict(each), alerts)}
                if new := heard - known[key]:
                    instances = frozenset(dict(each).get("instance") for each in new)
                    told.append(Notice(now, route["receiver"], key[1], instances))
                known[key] = heard | (known[key] & members)
                due[key] = now + seconds(route["group_interval"]), route
                if not members:
                    del due[key]
    return told


def counted(told):
    return dict(Counter(each.name for each in told))
