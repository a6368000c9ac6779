import json
import re
import time

import pytest
import yaml

from sidecar.text import iso_time
from tests.support.monitoring import alertmanager, metric_names, post, told
from tests.support.oncall import SHIPPED, seconds
from tests.support.process import ROOT, eventually, fetch, run
from tools import generate, rule_tests

(GROUP,) = yaml.safe_load((ROOT / "alerts/book-sidecar.rules.yml").read_text())["groups"]
RULES = {rule["alert"]: rule for rule in GROUP["rules"] if "alert" in rule}


def test_generated_files_are_up_to_date(tool):
    tool("helm3")
    stale = [path for path, content in generate.generated().items() if (ROOT / path).read_text() != content]
    assert stale == [], "run make generate"


def test_each_alert_fires_and_stays_quiet_just_short_of_it_and_across_a_restart(tool):
    assert set(rule_tests.CASES) == set(RULES)
    assert all(len(cases) > 1 for cases in rule_tests.CASES.values())
    used = {name for rule in GROUP["rules"] for name in metric_names(rule["expr"])}
    assert used <= metric_names(" ".join(rule_tests.restart()))
    assert "SUCCESS" in run(tool("promtool"), "test", "rules", ROOT / "alerts/tests/rules.test.yml").stdout


@pytest.mark.parametrize("name", RULES)
def test_each_alert_explains_itself_and_has_its_runbook_section(name):
    rule, runbook = RULES[name], (ROOT / "docs/runbook.md").read_text()
    assert rule["labels"]["severity"] in (("warning",) if name.startswith("Indexer") else ("warning", "critical"))
    assert rule["annotations"]["summary"] and rule["labels"]["service"] == "dydx-book-sidecar"
    assert rule["annotations"]["description"].endswith(".") and " = " not in rule["annotations"]["description"]
    assert rule["annotations"]["runbook_url"] == f"docs/runbook.md#{name.lower()}"
    section = runbook.split(f"\n### {name}\n")[1].split("\n#")[0]
    assert re.findall(r"^- \*\*(\w+)", section, re.MULTILINE) == ["Means", "Confirm", "Do"]


def test_only_the_alert_that_has_no_target_is_given_the_releases_namespace(tool):
    tool("helm3")
    routing = '{"enabled": true, "pager": {"webhookConfigs": [{"url": "http://127.0.0.1:5001"}]}}'
    (group,) = yaml.safe_load(generate.rules(f"--set-json=alertmanagerConfig={routing}", "--namespace=ours"))["groups"]
    with_namespace = [rule for rule in group["rules"] if "namespace" in rule.get("labels", {})]
    assert [(rule["expr"][:7], rule["labels"]["namespace"]) for rule in with_namespace] == [("absent(", "ours")]


def test_inhibitions_name_only_alerts_that_exist():
    named = re.findall(r'alertname[=!]~?"([^"]+)"', (ROOT / "alerts/alertmanager.yml").read_text())
    assert {name for group in named for name in group.split("|")} <= set(RULES)


def test_alertmanager_mutes_only_warnings_and_only_for_an_alert_about_the_same_sidecar_or_node():
    for rule in SHIPPED.inhibitions:
        assert 'severity="warning"' in rule["target_matchers"]
        is_of_one_node = "full_node" in rule["equal"] and 'full_node!=""' in rule["source_matchers"]
        assert {"job", "namespace", "helm_release"} < set(rule["equal"])
        assert "instance" in rule["equal"] or is_of_one_node


def alerts(job, name, source, markets=(None,), instances=("a",)):
    labels = {"alertname": name, "job": job, "source": source} | RULES[name]["labels"]
    return [
        {"labels": {key: value for key, value in (labels | {"instance": each, "market": market}).items() if value}}
        for each in instances
        for market in markets
    ]


async def arrived(delivered, count):
    async def enough():
        return len(delivered) >= count

    await eventually(enough)


async def test_one_cause_gives_one_notification(tool, tmp_path):
    markets, fleet = [f"M{number}-USD" for number in range(300)], ("a", "b", "c")
    firing = []
    for name in ("NodeBookCrossed", "NodeUncrossPops", "NodeSameOffsetTraps", "NodeMissingRemovals"):
        firing += alerts("crossed", name, "node", markets)
    for name in ("NodeStreamStalled", "NodeBehindClock", "StreamFlapping"):
        firing += alerts("halted", name, "node", instances=fleet)
    for name in ("BookNotSynced", "BookUntrusted"):
        firing += alerts("halted", name, "node", markets, fleet)
    firing += alerts("indexer", "IndexerStreamDown", "indexer") + alerts("indexer", "BookNotSynced", "indexer", markets)
    firing += alerts("crossed", "NodeMissingRemovals", "node", ["ANOTHER-USD"])  # a cause of its own, and sent last

    async with alertmanager(tool, tmp_path) as (address, delivered):
        for batch in (firing[:-1], firing[-1:]):
            await post(address, batch)
            await arrived(delivered, 3 if len(batch) > 1 else 4)
    assert sorted(zip(told(delivered), (len(each["alerts"]) for each in delivered), strict=True)) == [
        (("chat", "IndexerStreamDown", "firing"), 1),
        (("chat", "NodeMissingRemovals", "firing"), 1),
        (("pager", "NodeBookCrossed", "firing"), 300),
        (("pager", "NodeStreamStalled", "firing"), 3),
    ]


@pytest.mark.parametrize("name", ["NodeBookCrossed", "NodeStreamStalled", "NodeStreamDown"])
async def test_a_second_node_is_paged_for_within_a_minute(tool, tmp_path, name):
    """Its alert lasts for three minutes, at ten times the speed, so a page that waited the usual five would never come.

    The minute is read from its route, because a busy machine can wake Alertmanager late.
    """
    async with alertmanager(tool, tmp_path, speed=10) as (address, delivered):
        await post(address, alerts("chain", name, "node"))
        await arrived(delivered, 1)
        (second,) = alerts("chain", name, "node", instances=["b"])
        await post(address, [second | {"endsAt": iso_time(time.time() + 18)}])
        await arrived(delivered, 2)
    assert told(delivered) == [("pager", name, "firing")] * 2
    assert {each["labels"]["instance"]: each["status"] for each in delivered[1]["alerts"]}["b"] == "firing"
    assert seconds(SHIPPED.route_of(second["labels"])[1]["group_interval"]) <= 60


async def test_a_halt_mutes_no_page_and_other_teams_alerts_are_left_alone(tool, tmp_path):
    firing = alerts("halted", "ChainHalted", None, instances=[None])
    firing += alerts("halted", "NodeStreamDown", "node")  # as another Prometheus may send
    firing += alerts("other", "BookSidecarDown", None)
    theirs = [
        {"labels": {"alertname": "DiskFull", "job": job, "instance": "a", "source": "node", "severity": severity}}
        for job in ("halted", "other")
        for severity in ("critical", "warning")
    ]
    async with alertmanager(tool, tmp_path) as (address, delivered):
        await post(address, firing + theirs)
        await arrived(delivered, 3)
        await post(address, alerts("last", "NodeMissingRemovals", "node"))
        await arrived(delivered, 4)
        held = json.loads((await fetch(f"http://{address}/api/v2/alerts", filter="alertname=DiskFull"))[1])
    names = sorted(name for _, name, _ in told(delivered))
    assert names == ["BookSidecarDown", "ChainHalted", "NodeMissingRemovals", "NodeStreamDown"]
    assert [(each["status"]["state"], each["receivers"]) for each in held] == [("active", [{"name": "others"}])] * 4
