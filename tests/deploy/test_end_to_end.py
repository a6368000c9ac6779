"""Simulator, sidecar, Prometheus, Alertmanager and a webhook, in real time."""

import json
import re
import time

import yaml

from sidecar.sim.faults import Faults
from sidecar.sim.network import Network, pairs
from tests.support.monitoring import alertmanager, metric_names, told
from tests.support.process import ROOT, SIDECAR, eventually, fetch, free_port, in_real_time, running
from tools import generate

SHORT = {
    "downFor": "5s",
    "absentFor": "20s",
    "unsyncedFor": "5s",
    "behindFor": "2s",
    "nodeStallFor": "1s",
    "nodeCrossedSeconds": 1,
    "nodeCrossedWindow": "10s",
    "nodeSignalFor": "4s",
    "nodeSignalWindow": "6s",
    "indexerFor": "20s",
}
VARIABLES = {"job": "book-sidecar", "instance": ".*", "source": ".*", "market": "BTC-USD"}
VARIABLES |= {"__rate_interval": "4s", "__range": "2m", "__interval": "500ms"}


async def test_faults_page_once_and_resolve_and_every_dashboard_query_has_data(tool, tmp_path):
    tool("helm3")
    rules = generate.rules(*(f"--set=prometheusRule.thresholds.{name}={value}" for name, value in SHORT.items()))
    (tmp_path / "rules.yml").write_text(rules)
    listen, address = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"

    async def api(route, **params):
        status, text = await fetch(f"http://{address}/api/v1/{route}", **params)
        assert status in (200, 503), (params, text)
        return json.loads(text)["data"] if status == 200 else None

    async def holds(expression):
        async def has_result():
            return (await api("query", query=expression) or {}).get("result")

        await eventually(has_result)

    async def notifications(count):
        async def arrived():
            return len(delivered) >= count

        await eventually(arrived, timeout=40)

    async with in_real_time(Network(pairs(3))) as network, alertmanager(tool, tmp_path) as (manager, delivered):
        config = {
            "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
            "rule_files": ["rules.yml"],
            "alerting": {"alertmanagers": [{"static_configs": [{"targets": [manager]}]}]},
            "scrape_configs": [{"job_name": "book-sidecar", "static_configs": [{"targets": [listen]}]}],
        }
        (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
        sources = ["--node", network.node_address, "--indexer", network.indexer_url]
        flags = [f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/tsdb"]
        flags += [f"--web.listen-address={address}", "--rules.alert.resend-delay=1s"]
        async with (
            running(tmp_path, *SIDECAR, "run", *sources, "--listen", listen, "--stall-after", "3s"),
            running(tmp_path, tool("prometheus"), *flags),
        ):
            began, faults = time.time(), Faults(network)
            await holds("count_over_time((sum(dydx_book_synced) == 6)[1m:500ms]) >= 14")
            assert (await api("alertmanagers"))["activeAlertmanagers"]
            assert delivered == []

            faults.halt_chain(8)
            await notifications(2)
            faults.cross_node("BTC-USD", 4)
            await notifications(4)
            await holds(
                'absent(ALERTS) and on () max_over_time(ALERTS{alertname="NodeUncrossPops", alertstate="firing"}[2m])'
            )
            assert told(delivered) == [
                ("pager", name, status)
                for name in ("ChainHalted", "NodeBookCrossed")
                for status in ("firing", "resolved")
            ]
            description = delivered[2]["alerts"][0]["annotations"]["description"]
            assert re.fullmatch(rf"BTC-USD on {listen} was crossed for \d s of the last 10s\.", description)
            groups = (await api("rules"))["groups"]
            assert {rule["health"] for group in groups for rule in group["rules"]} == {"ok"}

            faults.trap_node("BTC-USD", "equal")
            faults.lose_removal("BTC-USD", "replaced")
            network.node.send_raw(b"\xff")
            await holds("sum(increase(dydx_stream_reconnects_total[4s])) > 0 and sum(dydx_book_synced) == 6")

            known, whole_run = (
                set(await api("label/__name__/values")),
                {"start": began, "end": time.time() + 1, "step": 0.5},
            )
            assert metric_names(" ".join(rule["query"] for group in groups for rule in group["rules"])) <= known
            bars, problems = {}, set()
            for path in sorted((ROOT / "dashboards").glob("*.json")):
                dashboard = json.loads(path.read_text())
                for panel in dashboard["panels"]:
                    for target in panel.get("targets", ()):
                        query = filled(target["expr"])
                        assert metric_names(query) <= known
                        series = (await api("query_range", query=query, **whole_run))["result"]
                        values = [float(value) for each in series for _, value in each["values"] if value != "NaN"]
                        has_baseline = panel["targets"][-1].get("legendFormat") == "none"
                        assert values or (has_baseline and target["refId"] == "A"), panel["title"]
                        if "{{via}}" in target.get("legendFormat", ""):  # the order of series decides their colours
                            assert [each["metric"]["source"] for each in series] == ["indexer", "node"], panel["title"]
                        problems |= {each["metric"].get("problem") for each in series}
                        if "offset $__interval" in target["expr"]:
                            bars[panel["title"]] = values
                for variable in dashboard["templating"]["list"][1:]:
                    selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", filled(variable["query"])).groups()
                    assert await api(f"label/{label}/values", **{"match[]": selector})
            assert bars["Same-offset traps"] == [1]
            assert {"untrusted: crossed", "untrusted: stalled", "halted"} <= problems


def filled(query):
    return re.sub(r"\$([a-z_]+)", lambda match: VARIABLES[match[1]], query)
