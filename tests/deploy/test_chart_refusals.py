"""Values that must not install, because they would harm the node, watch nothing, or lose alerts without a word."""

import json

import pytest
import yaml

from tests.support.chart import ONE_HELM, SECRET, of_kind, render
from tests.support.process import run
from tools.generate import CHART

PAGERDUTY = {"routingKey": SECRET}


def rules(**given):
    return {"prometheusRule": {"enabled": True} | given}


def monitor(**given):
    return {"podMonitor": {"enabled": True}, "monitor": given}


def routing(**given):
    return {"alertmanagerConfig": {"enabled": True, "pager": {"pagerdutyConfigs": [PAGERDUTY]}} | given}


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ({"settings": {"stall_afer": "5s"}}, "stall_afer"),
        ({"settings": {"stall_after": "soon"}}, "stall_after"),
        ({"settings": {"stall_after": "0s"}}, "stall_after"),
        ({"prometheusRule": {"enabled": True, "alerts": {"NodeDown": {"enabled": False}}}}, "no alert named NodeDown"),
        ({"alertmanagerConfig": {"enabled": True}}, "pages would go nowhere"),
        ({"nodes": [{"name": "a", "address": "a", "tokenAsFile": True}]}, "needs a tokenSecret"),
        ({"indexer": {"url": "ws://a", "proxy": "http://me:secret@proxy:3128"}}, "indexer.proxySecret"),
        ({"indexer": {"url": "ws://a", "caSecret": SECRET, "caConfigMap": SECRET}}, "not both"),
        ({"indexer": {"rest": "http://a:3002/v4"}}, "indexer.rest has no effect"),
        ({"nodes": [{"name": "a"}]}, "would watch nothing"),
        ({"nodes": [{"name": "a", "address": "a"}] * 2}, "used twice"),
        ({"mode": "sidecar", "networkPolicy": {"enabled": True}}, "would cut off the node"),
        ({"podMonitor": {"enabled": True}, "serviceMonitor": {"enabled": True}}, "not both"),
        ({"indexer": {"url": "ws://a", "proxy": "socks5://proxy"}}, "proxy"),
    ],
)
def test_bad_values_are_refused_before_they_reach_a_pod(helm, values, complaint):
    result = helm("template", CHART, values=values, ok=False)
    assert result.returncode != 0 and complaint in result.stderr


@ONE_HELM  # Helm 4 has the API server refuse unknown keys, but Helm 3 lets it drop them
@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        (routing(pager={"pagerduty_configs": [PAGERDUTY]}), "pagerduty_configs"),
        (routing(chat={"slackconfigs": [{}]}), "slackconfigs"),
        (routing(chat={"slackConfigs": [{"apiUrl": SECRET}]}), "apiUrl"),
        (routing(pager={"pagerdutyConfigs": [PAGERDUTY | {"httpConfig": {"proxy_url": "x"}}]}), "proxy_url"),
        (routing(pager={"pagerdutyConfigs": [{"severity": "critical"}]}), "routingKey"),
        (routing(pager={"name": "pager", "webhookConfigs": []}), "pages would go nowhere"),
        (rules(thresholds={"downFor": "0s"}), "downFor must be above 0"),
        (rules(thresholds={"nodeSignalWindow": "0s", "nodeSignalFor": "0s"}), "nodeSignalWindow must be above 0"),
        (rules(thresholds={"nodeCrossedWindow": "30s5m"}), "nodeCrossedWindow"),
        (rules(thresholds={"absentFor": "999999d"}), "absentFor"),
        (rules(thresholds={"nodeCrossedWindow": "20s"}) | monitor(), "twice monitor.interval"),
        (rules(thresholds={"indexerWindow": "5m"}), "would never fire"),
        (rules(alertLabels={"on-call": "a"}), "on-call"),
        (rules(alerts={"ChainHalted": {"labels": {"1st": "a"}}}), "1st"),
        (rules(alertLabels={"instance": "a"}), "cannot be overwritten"),
        (rules(alertLabels={"namespace": "other"}) | routing(), "its own namespace"),
        (rules(alertLabels={"team": "{{ $labels.job | upper }}"}), "no template function upper"),
        (rules(alerts={"ChainHalted": {"severity": "{{ $label.job }}"}}), "undefined variable"),
        (rules(runbookUrl="https://wiki.example/{{"), "cannot parse template"),
        (monitor(interval="5m"), "at most 60s"),
        (monitor(interval="0s"), "above 0"),
        (monitor(scrapeTimeout="20s"), "would ignore the monitor"),
        (monitor(metricRelabelings=[{"action": "keep", "source_labels": ["market"]}]), "source_labels"),
        (monitor(relabelings=[{"targetLabel": "job", "replacement": "dydx"}]), "set monitor.job"),
        (monitor(relabelings=[{"targetLabel": "source", "replacement": "k8s"}]), "sets the label source"),
        (monitor(tlsConfig={"server_name": "a"}), "server_name"),
    ],
)
def test_values_that_would_lose_alerts_are_refused(helm, values, complaint):
    result = helm("template", CHART, values=values, ok=False)
    assert result.returncode != 0 and complaint in result.stderr


def test_unusual_values_that_work_are_not_refused(helm, tool, tmp_path):
    labels = {
        "on_call": '{{ if eq $labels.source "node" }}{{ $labels.job | reReplaceAll "x y" "" | toUpper }}{{ end }}',
        "size": "{{ $value | humanize1024 }} of {{ .Labels.value }}",
        "namespace": "default",
    }
    thresholds = {"nodeStallFor": "0s", "nodeCrossedWindow": "1h30m5s", "indexerFor": "0m"}
    chat = {"snsConfigs": [{"attributes": {"any_name": "a"}}]}
    values = rules(alertLabels=labels, thresholds=thresholds) | monitor(interval="1m") | routing(chat=chat)
    (made,) = of_kind(render(helm, values), "PrometheusRule")
    (tmp_path / "rules.yml").write_text(yaml.safe_dump(made["spec"]))
    run(tool("promtool"), "check", "rules", tmp_path / "rules.yml")


@ONE_HELM
def test_every_duration_that_may_be_zero_leaves_rules_that_prometheus_accepts(helm, tool, tmp_path):
    defaults = yaml.safe_load((CHART / "files/thresholds.yaml").read_text())
    zeros = {name: "0s" for name, value in defaults.items() if isinstance(value, str)}
    while (result := helm("template", CHART, values=rules(thresholds=zeros), ok=False)).returncode:
        del zeros[result.stderr.partition("prometheusRule.thresholds.")[2].split()[0]]
    assert "nodeStallFor" in zeros
    (made,) = of_kind(filter(None, yaml.safe_load_all(result.stdout)), "PrometheusRule")
    (tmp_path / "rules.yml").write_text(yaml.safe_dump(made["spec"]))
    run(tool("promtool"), "check", "rules", tmp_path / "rules.yml")


def test_a_receiver_may_have_exactly_the_keys_that_the_operator_knows(crds):
    (version,) = json.loads(crds["alertmanagerconfigs"].read_text())["spec"]["versions"]
    theirs = version["schema"]["openAPIV3Schema"]["properties"]["spec"]["properties"]["receivers"]["items"][
        "properties"
    ]
    ours = json.loads((CHART / "values.schema.json").read_text())["definitions"]["receiver"]["properties"]
    assert set(ours) == set(theirs)
    for name in set(ours) - {"name"}:
        assert set(ours[name]["items"]["propertyNames"]["enum"]) == set(theirs[name]["items"]["properties"])
