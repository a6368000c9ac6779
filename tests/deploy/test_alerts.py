import re

import aiohttp
import pytest
import yaml

from tests.support.monitoring import alertmanager, metric_names, told
from tests.support.process import ROOT, eventually, run
from tools import generate, rule_tests

RULES = {
    rule["alert"]: rule
    for group in yaml.safe_load((ROOT / "alerts/book-sidecar.rules.yml").read_text())["groups"]
    for rule in group["rules"]
}


def test_generated_files_are_up_to_date(tool):
    tool("helm3")
    stale = [path for path, content in generate.generated().items() if (ROOT / path).read_text() != content]
    assert stale == [], "run make generate"


def test_each_alert_fires_and_stays_quiet_just_short_of_it_and_across_a_restart(tool):
    assert set(rule_tests.CASES) == set(RULES)
    assert all(len(cases) > 1 for cases in rule_tests.CASES.values())
    used = {name for rule in RULES.values() for name in metric_names(rule["expr"])}
    assert used <= metric_names(" ".join(rule_tests.restart()))
    assert "SUCCESS" in run(tool("promtool"), "test", "rules", ROOT / "alerts/tests/rules.test.yml").stdout


@pytest.mark.parametrize("name", RULES)
def test_each_alert_explains_itself_and_has_its_runbook_section(name):
    rule, runbook = RULES[name], (ROOT / "docs/runbook.md").read_text()
    assert rule["labels"]["severity"] in (("warning",) if name.startswith("Indexer") else ("warning", "critical"))
    assert rule["annotations"]["summary"] and "$value" in rule["annotations"]["description"]
    assert rule["annotations"]["runbook_url"] == f"docs/runbook.md#{name.lower()}"
    section = runbook.split(f"\n### {name}\n")[1].split("\n#")[0]
    assert re.findall(r"^- \*\*(\w+)", section, re.MULTILINE) == ["Means", "Confirm", "Do"]


def test_inhibitions_name_only_alerts_that_exist():
    named = re.findall(r'alertname[=!]~?"([^"]+)"', (ROOT / "alerts/alertmanager.yml").read_text())
    assert {name for group in named for name in group.split("|")} <= set(RULES)


async def test_one_cause_gives_one_notification(tool, tmp_path):
    def alerts(job, name, source, markets=(None,), instances=("a",)):
        labels = {"alertname": name, "job": job, "source": source} | RULES[name]["labels"]
        return [
            {"labels": labels | {"instance": instance} | ({"market": market} if market else {})}
            for instance in instances
            for market in markets
        ]

    markets, fleet = [f"M{number}-USD" for number in range(300)], ("a", "b", "c")
    firing = []
    for name in ("NodeBookCrossed", "NodeUncrossPops", "NodeSameOffsetTraps", "NodeMissingRemovals"):
        firing += alerts("crossed", name, "node", markets)
    for name in ("NodeStreamStalled", "NodeStreamDown", "NodeNeverSynced", "NodeBehindClock", "StreamFlapping"):
        firing += alerts("halted", name, "node", instances=fleet)
    firing += alerts("halted", "BookNotSynced", "node", markets, fleet)
    firing += alerts("halted", "IndexerStreamStalled", "indexer", instances=fleet)
    firing += alerts("indexer", "IndexerStreamDown", "indexer") + alerts("indexer", "BookNotSynced", "indexer", markets)
    firing += alerts("crossed", "NodeMissingRemovals", "node", ["ANOTHER-USD"])  # a cause of its own, and sent last

    async with alertmanager(tool, tmp_path) as (address, delivered), aiohttp.ClientSession() as session:
        for batch in (firing[:-1], firing[-1:]):
            async with session.post(f"http://{address}/api/v2/alerts", json=batch) as response:
                assert response.status == 200
            expected = 3 if len(batch) > 1 else 4

            async def arrived(expected=expected):
                return len(delivered) >= expected

            await eventually(arrived)
    assert sorted(zip(told(delivered), (len(each["alerts"]) for each in delivered), strict=True)) == [
        (("chat", "IndexerStreamDown", "firing"), 1),
        (("chat", "NodeMissingRemovals", "firing"), 1),
        (("pager", "NodeBookCrossed", "firing"), 300),
        (("pager", "NodeStreamStalled", "firing"), 3),
    ]
