import json
import re
import shutil
from pathlib import Path

import pytest
import trustme
import yaml

from sidecar import __version__
from sidecar.config.load import load
from sidecar.sim.network import Network, pairs
from tests.support.chart import MODES, ONE_HELM, SECRET, SWITCHES, in_node_pod, of_kind, render, selects, variables
from tests.support.process import ROOT, SIDECAR, in_real_time, run, running
from tools.generate import CHART, example_with_chart


@pytest.mark.parametrize("mode", MODES)
def test_every_mode_lints_and_packages(helm, tmp_path, mode):
    helm("lint", "--strict", CHART, values=MODES[mode])
    helm("package", CHART, "--destination", tmp_path)
    manifests = render(helm, MODES[mode], tmp_path / f"dydx-book-sidecar-{__version__}.tgz")
    assert len(of_kind(manifests, "Deployment")) == {"everything": 4, "sidecar": 0}.get(mode, 1)
    assert len({(each["kind"], each["metadata"]["name"]) for each in manifests}) == len(manifests) > 2


def test_standalone_pods_are_locked_down_and_found_by_their_monitor(helm):
    manifests = render(helm, MODES["everything"])
    (monitor,) = of_kind(manifests, "PodMonitor")
    secrets = []
    for deployment in of_kind(manifests, "Deployment"):
        pod = deployment["spec"]["template"]
        (container,) = pod["spec"]["containers"]
        assert pod["spec"]["automountServiceAccountToken"] is False
        assert container["securityContext"]["runAsNonRoot"] and container["securityContext"]["readOnlyRootFilesystem"]
        assert {each["name"] for each in container["volumeMounts"]} == {each["name"] for each in pod["spec"]["volumes"]}
        assert monitor["spec"]["selector"]["matchLabels"].items() <= pod["metadata"]["labels"].items()
        assert monitor["spec"]["podMetricsEndpoints"][0]["port"] == container["ports"][0]["name"]
        secrets.append([each["name"] for each in container["env"] if "valueFrom" in each])
    assert secrets == [["BOOK_SIDECAR_NODE_TOKEN"], *[["BOOK_SIDECAR_INDEXER"]] * 3]


def test_a_change_of_settings_restarts_the_pod(helm):
    before, after = (
        of_kind(render(helm, values), "Deployment")[0] for values in ({}, {"settings": {"grace_blocks": 3}})
    )
    assert before["spec"]["template"]["metadata"]["annotations"] != after["spec"]["template"]["metadata"]["annotations"]


def test_rules_and_dashboards_are_those_shipped_with_thresholds_as_values(helm, tool, tmp_path):
    manifests = render(helm, SWITCHES)
    assert of_kind(manifests, "PrometheusRule")[0]["spec"] == yaml.safe_load(
        (ROOT / "alerts/book-sidecar.rules.yml").read_text()
    )
    boards = {name: text for each in of_kind(manifests, "ConfigMap") for name, text in each["data"].items()}
    for name in ("fleet", "market"):
        assert json.loads(boards[f"book-sidecar-{name}.json"]) == json.loads(
            (ROOT / f"dashboards/{name}.json").read_text()
        )

    thresholds = {"nodeCrossedSeconds": 42, "indexerPops": 5_000_000}
    values = {"prometheusRule": {"enabled": True, "runbookUrl": "https://wiki.example/r", "thresholds": thresholds}}
    rules = yaml.safe_dump(of_kind(render(helm, values), "PrometheusRule")[0]["spec"], width=1000)
    assert ">= 42" in rules and "{{ $labels.market }}" in rules and "https://wiki.example/r#nodebookcrossed" in rules
    assert "${" not in rules
    (tmp_path / "rules.yml").write_text(rules)
    run(tool("promtool"), "check", "rules", tmp_path / "rules.yml")


def test_the_example_builds_and_its_sidecar_cannot_make_the_node_unready(helm, tmp_path):
    shutil.copytree(ROOT / "deploy", tmp_path / "deploy")
    example = tmp_path / "deploy/examples/full-node"
    helm("dependency", "update", example)
    helm("lint", "--strict", example)
    manifests = render(helm, {"dydx-book-sidecar": {"indexer": {"urlSecret": SECRET}}}, example)
    assert sorted(each["kind"] for each in manifests) == ["PodMonitor", "StatefulSet"]
    pod = of_kind(manifests, "StatefulSet")[0]["spec"]["template"]
    sidecar = pod["spec"]["containers"][1]
    assert not {"readinessProbe", "startupProbe"} & set(sidecar)
    assert sidecar["livenessProbe"]["httpGet"]["path"] == "/healthz"
    assert sidecar["env"][0]["valueFrom"]["secretKeyRef"]["optional"] is True
    assert of_kind(manifests, "PodMonitor")[0]["metadata"]["labels"]["release"] == "kube-prometheus-stack"
    assert pod["spec"]["volumes"] == [{"name": "book-sidecar-data", "emptyDir": {}}]
    assert "securityContext" not in pod["spec"]  # an fsGroup would change the group of the node's own files
    assert (
        of_kind(manifests, "PodMonitor")[0]["spec"]["selector"]["matchLabels"].items()
        <= pod["metadata"]["labels"].items()
    )


@pytest.mark.parametrize(("helm", "mode"), [("helm3", "standalone"), ("helm4", "sidecar")], indirect=["helm"])
async def test_what_is_rendered_starts_the_real_command(helm, tmp_path, mode):
    async with in_real_time(Network(pairs(3))) as network:
        settings = {"markets": ["BTC-USD", 1], "stall_after": 15, "grace_blocks": 0, "indexer_batched": False}
        values = {"indexer": {"url": network.indexer_url}, "settings": settings}
        if mode == "sidecar":
            values = {"dydx-book-sidecar": values | {"sidecar": {"node": network.node_address}}}
            (workload,) = of_kind(render(helm, values, example_with_chart(tmp_path)), "StatefulSet")
        else:
            manifests = render(helm, values | {"nodes": [{"name": "a", "address": network.node_address}]})
            (workload,) = of_kind(manifests, "Deployment")
            config = of_kind(manifests, "ConfigMap")[0]["data"]["config.yaml"]
            (tmp_path / "config.yaml").write_text(config.replace("/var/lib/book-sidecar", str(tmp_path)))
        container = json.dumps(workload["spec"]["template"]["spec"]["containers"][-1])
        assert "--listen=0.0.0.0:9877" in container
        for mounted, here in (
            ("/etc/book-sidecar", tmp_path),
            ("/var/lib/book-sidecar", tmp_path),
            ("0.0.0.0:9877", "127.0.0.1:0"),
        ):
            container = container.replace(mounted, str(here))
        container = json.loads(container)
        async with running(tmp_path, *SIDECAR, *container["args"], env=variables(container)) as sidecar:
            await sidecar.ready()
            assert {each.labels["market"] for each in (await sidecar.metrics()).matching("dydx_book_synced")} == {
                "BTC-USD",
                "ETH-USD",
            }
            assert all(json.loads(line)["level"] for line in sidecar.output.splitlines())


def test_the_kustomize_patch_adds_the_container_to_a_nodes_pod(tool, tmp_path):
    pod = {"metadata": {"labels": {"app": "node"}}, "spec": {"containers": [{"name": "node", "image": "node"}]}}
    spec = {"serviceName": "node", "selector": {"matchLabels": {"app": "node"}}, "template": pod}
    base = {"apiVersion": "apps/v1", "kind": "StatefulSet", "metadata": {"name": "full-node"}, "spec": spec}
    (tmp_path / "node.yaml").write_text(yaml.safe_dump(base))
    shutil.copy(ROOT / "deploy/snippets/kustomize-patch.yaml", tmp_path)
    (tmp_path / "kustomization.yaml").write_text("resources: [node.yaml]\npatches: [{path: kustomize-patch.yaml}]\n")
    patched = yaml.safe_load(run(tool("kubectl"), "kustomize", tmp_path).stdout)
    containers = {each["name"]: each for each in patched["spec"]["template"]["spec"]["containers"]}
    operator = yaml.safe_load((ROOT / "deploy/snippets/cosmos-operator.yaml").read_text())
    assert (list(containers), containers["node"]["image"]) == (["node", "book-sidecar"], "node")
    assert operator["spec"]["podTemplate"]["containers"] == [{"name": "node"}, containers["book-sidecar"]]


def test_cosmos_operators_merge_leaves_the_node_first(tool, tmp_path):
    """It applies its podTemplate to its own pod as a strategic merge patch."""
    theirs = [{"name": name, "image": name} for name in ("node", "healthcheck", "version-check-interval")]
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "node-0"}, "spec": {"containers": theirs}}
    (tmp_path / "pod.yaml").write_text(yaml.safe_dump(pod))
    ours = yaml.safe_load((ROOT / "deploy/snippets/cosmos-operator.yaml").read_text())["spec"]["podTemplate"]
    patch = json.dumps({"metadata": ours.pop("metadata"), "spec": ours})
    merged = run(tool("kubectl"), "patch", "--local", "-f", tmp_path / "pod.yaml", "-p", patch, "-o", "json").stdout
    first, *others = json.loads(merged)["spec"]["containers"]
    assert (first["name"], first["image"], len(others)) == ("node", "node", 3)


@ONE_HELM
def test_a_native_sidecar_with_a_claim_in_a_release_of_its_own(helm, tmp_path):
    values = {"sidecar": {"native": True, "perRelease": True}, "evidence": {"existingClaim": "kept"}}
    pod, monitor = in_node_pod(helm, tmp_path, **values)
    (ours,) = pod["spec"]["initContainers"]
    assert (ours["restartPolicy"], [each["name"] for each in pod["spec"]["containers"]]) == ("Always", ["node"])
    assert pod["spec"]["volumes"][0]["persistentVolumeClaim"] == {"claimName": "kept"}
    assert pod["spec"]["securityContext"] == {"fsGroup": 10001, "fsGroupChangePolicy": "OnRootMismatch"}
    assert ours["volumeMounts"][0]["subPathExpr"] == f"$({ours['env'][-1]['name']})"
    assert monitor["spec"]["selector"]["matchLabels"]["book-sidecar/release"] == "test"
    assert monitor["spec"]["selector"]["matchLabels"].items() <= pod["metadata"]["labels"].items()


@ONE_HELM
def test_a_bare_check_in_the_pod_has_the_settings_of_run_and_a_ticker_keeps_its_commas(helm, tmp_path):
    settings = {"markets": ["DOG,RAYDIUM,ABC-USD", 1], "stall_after": 15, "node_audit_rate": 0, "max_orders": 2_000_000}
    extra = [{"name": "BOOK_SIDECAR_STALL_AFTER", "value": "20s"}]
    pod, _ = in_node_pod(helm, tmp_path, settings=settings, indexer={"url": "ws://127.0.0.1:1/v4/ws"}, extraEnv=extra)
    container = pod["spec"]["containers"][1]
    assert container["args"] == ["run", "--listen=0.0.0.0:9877"]
    bare = load({}, variables(container))
    assert (bare.markets, bare.node_audit_rate) == (("DOG,RAYDIUM,ABC-USD", "1"), 0)
    assert (bare.stall_after, bare.max_orders) == (20, 2_000_000)
    (deployment,) = of_kind(render(helm, {}), "Deployment")
    container = deployment["spec"]["template"]["spec"]["containers"][0]
    assert f"--config={variables(container)['BOOK_SIDECAR_CONFIG']}" in container["args"]


@ONE_HELM
def test_a_token_can_be_a_mounted_file(helm):
    manifests = render(helm, {"nodes": [{"name": "a", "address": "a", "tokenSecret": SECRET, "tokenAsFile": True}]})
    pod = of_kind(manifests, "Deployment")[0]["spec"]["template"]["spec"]
    mount, volume = pod["containers"][0]["volumeMounts"][-1], pod["volumes"][-1]
    path = f"{mount['mountPath']}/{volume['secret']['items'][0]['path']}"
    assert yaml.safe_load(of_kind(manifests, "ConfigMap")[0]["data"]["config.yaml"])["node_token_file"] == path
    assert "subPath" not in mount and not any("valueFrom" in each for each in pod["containers"][0]["env"])


@ONE_HELM
def test_each_alert_can_be_changed_and_links_to_its_dashboard(helm, tool, tmp_path):
    changes = {"IndexerDiverging": {"enabled": False}, "NodeBookCrossed": {"severity": "p1", "labels": {"team": "mm"}}}
    given = {"enabled": True, "alerts": changes, "alertLabels": {"team": "ops"}, "grafanaUrl": "https://g.example/"}
    spec = of_kind(render(helm, {"prometheusRule": given}), "PrometheusRule")[0]["spec"]
    rules = {rule["alert"]: rule for group in spec["groups"] for rule in group["rules"] if "alert" in rule}
    assert "IndexerDiverging" not in rules and rules["ChainHalted"]["labels"]["team"] == "ops"
    link = "https://g.example/d/book-sidecar-market?var-market=A%2CB&var-job=j&var-instance=i"
    labels = {"source": "node", "market": "A,B", "job": "j", "instance": "i"}
    fired = {
        "exp_labels": labels | {"service": "dydx-book-sidecar", "severity": "p1", "team": "mm"},
        "exp_annotations": rules["NodeBookCrossed"]["annotations"]
        | {"dashboard_url": link, "description": f"A,B on i was crossed for 9 s of the last 5m. See {link}"},
    }
    selector = ",".join(f'{name}="{value}"' for name, value in labels.items())
    test = {
        "input_series": [{"series": f"dydx_book_crossed_seconds_total{{{selector}}}", "values": "9"}],
        "alert_rule_test": [{"alertname": "NodeBookCrossed", "eval_time": "0s", "exp_alerts": [fired]}],
    }
    (tmp_path / "rules.yml").write_text(yaml.safe_dump(spec))
    (tmp_path / "test.yml").write_text(yaml.safe_dump({"rule_files": ["rules.yml"], "tests": [test]}))
    run(tool("promtool"), "test", "rules", tmp_path / "test.yml")


@ONE_HELM
def test_the_alertmanager_config_says_what_the_shipped_file_does(helm):
    manifests = render(helm, MODES["everything"])
    spec, shipped = (
        of_kind(manifests, "AlertmanagerConfig")[0]["spec"],
        yaml.safe_load((ROOT / "alerts/alertmanager.yml").read_text()),
    )

    def spelled(matchers):
        return [f'{each["name"]}{each["matchType"]}"{each["value"]}"' for each in matchers]

    (ours,) = shipped["route"]["routes"]
    for made, route in zip((spec["route"], *spec["route"]["routes"]), (ours, *ours["routes"]), strict=True):
        assert (spelled(made["matchers"]), made["groupInterval"]) == (route["matchers"], route["group_interval"])
    assert [(spelled(each["sourceMatch"]), spelled(each["targetMatch"])) for each in spec["inhibitRules"]] == [
        (each["source_matchers"], each["target_matchers"]) for each in shipped["inhibit_rules"]
    ]
    assert (
        of_kind(manifests, "PodMonitor")[0]["spec"]["podMetricsEndpoints"][0]["metricRelabelings"][0]["action"]
        == "drop"
    )


@ONE_HELM
def test_values_kept_from_the_first_release_still_render(helm, tmp_path):
    """As `helm upgrade --reuse-values` renders them: with none of the defaults that have been added since."""
    chart = shutil.copytree(CHART, tmp_path / "chart")
    shutil.copy(Path(__file__).parent / "values-0.1.0.yaml", chart / "values.yaml")
    manifests = render(helm, SWITCHES | {"podMonitor": {"enabled": True}}, chart)
    assert manifests == render(helm, SWITCHES | {"podMonitor": {"enabled": True}})


def chart_that_renders_its_notes(tmp_path):
    chart = shutil.copytree(CHART, tmp_path / "chart")
    notes = (chart / "templates/NOTES.txt").read_text()
    wrapper = '{{- define "notes" }}%s{{ end }}\nkind: Notes\ntext: {{ include "notes" . | toJson }}\n'
    (chart / "templates/notes.yaml").write_text(wrapper % notes)
    return chart


@ONE_HELM
def test_each_deployment_can_have_its_own_claim_and_the_notes_warn_of_a_shared_one(helm, tmp_path):
    chart = chart_that_renders_its_notes(tmp_path)
    for second, shared in (("first", True), ("second", False)):
        nodes = [{"name": "a", "address": "a"}, {"name": "b", "address": "b", "evidence": {"existingClaim": second}}]
        manifests = render(helm, {"nodes": nodes, "evidence": {"existingClaim": "first"}}, chart)
        volumes = [each["spec"]["template"]["spec"]["volumes"][0] for each in of_kind(manifests, "Deployment")]
        assert [each["persistentVolumeClaim"]["claimName"] for each in volumes] == ["first", second]
        assert ("ReadWriteMany" in of_kind(manifests, "Notes")[0]["text"]) == shared


@ONE_HELM
def test_the_notes_name_the_release_label_the_buffer_and_how_to_keep_releases_apart(helm, tmp_path):
    chart = chart_that_renders_its_notes(tmp_path)
    (said,) = of_kind(render(helm, {"mode": "sidecar", "podMonitor": {"enabled": True}}, chart), "Notes")
    assert all(words in said["text"] for words in ("release: ITS-RELEASE-NAME", "1.7 GB", "sidecar.perRelease=true"))
    assert "resources.limits.cpu=1" in said["text"]
    routing = {"enabled": True, "pager": MODES["everything"]["alertmanagerConfig"]["pager"]}
    for chat, runbook, warns in (({}, "docs/runbook.md", True), (routing["pager"], "https://wiki.example", False)):
        rules = {"enabled": True, "runbookUrl": runbook}
        values = {"alertmanagerConfig": routing | {"chat": chat}, "prometheusRule": rules}
        (said,) = of_kind(render(helm, values, chart), "Notes")
        assert ("warnings go nowhere" in said["text"], "cannot be clicked" in said["text"]) == (warns, warns)


@ONE_HELM
@pytest.mark.parametrize(
    ("limit", "orders"), [("512Mi", "139500"), ("1Gi", "369900"), (1 << 30, "369900"), ("0.1G", "10000"), (None, None)]
)
def test_the_memory_limit_sets_max_orders(helm, limit, orders):
    (deployment,) = of_kind(render(helm, {"resources": {"limits": {"memory": limit}}}), "Deployment")
    assert variables(deployment["spec"]["template"]["spec"]["containers"][0]).get("BOOK_SIDECAR_MAX_ORDERS") == orders


@ONE_HELM
def test_the_nodes_websocket_can_be_set_in_either_mode_and_leaves_room_for_fewer_orders(helm, tmp_path):
    url = "ws://a:9092/ws"
    manifests = render(helm, {"nodes": [{"name": "a", "address": "a", "websocket": url}]})
    assert yaml.safe_load(of_kind(manifests, "ConfigMap")[0]["data"]["config.yaml"])["node_websocket"] == url
    pod, _ = in_node_pod(helm, tmp_path, sidecar={"websocket": url})
    settings = load({}, variables(pod["spec"]["containers"][1]))
    assert (settings.node_websocket.url, settings.max_orders) == (url, 62_000)


@ONE_HELM
@pytest.mark.parametrize(
    ("web", "probe", "scheme"),
    [
        ({}, {"httpGet": {"path": "/healthz", "port": "book-metrics"}}, None),
        ({"tls": True}, {"httpGet": {"path": "/healthz", "port": "book-metrics", "scheme": "HTTPS"}}, "https"),
        ({"clientCertificates": True}, {"tcpSocket": {"port": "book-metrics"}}, "https"),
    ],
)
def test_the_web_config_comes_from_a_secret_with_probes_and_a_monitor_to_match(helm, tmp_path, web, probe, scheme):
    credentials = {"basicAuth": {"username": SECRET, "password": SECRET}, "tlsConfig": {"ca": {"secret": SECRET}}}
    values = {"web": web | {"existingSecret": "web"}, "podMonitor": {"enabled": True}, "monitor": credentials}
    manifests = render(helm, values)
    pod = of_kind(manifests, "Deployment")[0]["spec"]["template"]["spec"]
    (ours,), (endpoint,) = pod["containers"], of_kind(manifests, "PodMonitor")[0]["spec"]["podMetricsEndpoints"]
    assert probe.items() <= ours["livenessProbe"].items() and probe.items() <= ours["readinessProbe"].items()
    assert endpoint.get("scheme") == scheme and credentials.items() <= endpoint.items()
    path = yaml.safe_load(of_kind(manifests, "ConfigMap")[0]["data"]["config.yaml"])["web_config_file"]
    mount = ours["volumeMounts"][-1]
    assert path == f"{mount['mountPath']}/web-config.yml"
    assert {"name": mount["name"], "secret": {"secretName": "web"}} in pod["volumes"]
    beside = in_node_pod(helm, tmp_path, web=values["web"])[0]["spec"]
    assert (
        variables(beside["containers"][1])["BOOK_SIDECAR_WEB_CONFIG_FILE"] == path and beside["volumes"][-1]["secret"]
    )


@ONE_HELM
def test_common_labels_are_on_every_object_and_pod_and_cannot_change_a_selector(helm):
    labels = {"cost-centre": "42", "app.kubernetes.io/name": "other"}
    manifests = render(helm, MODES["everything"] | {"commonLabels": labels, "podLabels": labels})
    for each in manifests + [each["spec"]["template"] for each in of_kind(manifests, "Deployment")]:
        assert selects({"cost-centre": "42", "app.kubernetes.io/name": "dydx-book-sidecar"}, each)


@ONE_HELM
def test_the_pod_of_helm_test_is_like_the_real_one_but_gets_no_traffic(helm):
    manifests = render(
        helm, MODES["everything"] | {"podMonitor": {"enabled": False}, "serviceMonitor": {"enabled": True}}
    )
    check, deployment = of_kind(manifests, "Pod")[0], of_kind(manifests, "Deployment")[0]
    real = deployment["spec"]["template"]
    assert (check["metadata"]["labels"]["team"], check["metadata"]["annotations"]["note"]) == ("x", "x")
    assert check["spec"]["volumes"] == real["spec"]["volumes"]
    assert check["spec"]["volumes"][0]["persistentVolumeClaim"] == {"claimName": "evidence"}
    (beside,) = check["spec"]["affinity"]["podAffinity"]["preferredDuringSchedulingIgnoredDuringExecution"]
    assert beside["podAffinityTerm"]["labelSelector"] == deployment["spec"]["selector"]
    assert selects(of_kind(manifests, "NetworkPolicy")[0]["spec"]["podSelector"]["matchLabels"], check)
    selectors = [each["spec"]["selector"] for each in of_kind(manifests, "Service")]
    assert not any(selects(each, check) for each in [*selectors, deployment["spec"]["selector"]["matchLabels"]])


@ONE_HELM
def test_targets_are_labelled_with_their_release_or_with_a_pod_that_is_still_starting(helm, tmp_path):
    def relabelings(monitor):
        return {each["targetLabel"]: each for each in monitor["spec"]["podMetricsEndpoints"][0]["relabelings"]}

    (standalone,) = of_kind(render(helm, {"podMonitor": {"enabled": True}}), "PodMonitor")
    assert relabelings(standalone)["helm_release"]["replacement"] == "test"
    assert relabelings(in_node_pod(helm, tmp_path)[1])["pod_phase"]["regex"] == "Pending"


def test_a_node_and_a_shard_can_have_their_own_resources_probes_and_placement(helm):
    shards = [
        {"name": "big", "markets": "all", "resources": {"limits": {"memory": "1Gi"}}, "tolerations": []},
        {"name": "small", "markets": [1], "livenessProbe": {"enabled": False}},
    ]
    own = {"resources": {"requests": {"cpu": 1}}, "nodeSelector": {"zone": "b"}, "shards": shards}
    values = {
        "nodes": [{"name": "a", "address": "a"} | own, {"name": "b", "address": "b"}],
        "nodeSelector": {"pool": "x"},
        "tolerations": [{"operator": "Exists"}],
        "livenessProbe": {"enabled": True, "periodSeconds": 60},
    }
    pods = [each["spec"]["template"]["spec"] for each in of_kind(render(helm, values), "Deployment")]
    big, small, other = (pod["containers"][0] for pod in pods)
    assert big["resources"] == {"requests": {"cpu": 1, "memory": "256Mi"}, "limits": {"memory": "1Gi"}}
    assert other["resources"] == {"requests": {"cpu": "350m", "memory": "256Mi"}, "limits": {"memory": "512Mi"}}
    assert [variables(each)["BOOK_SIDECAR_MAX_ORDERS"] for each in (big, small)] == ["369900", "139500"]
    assert [pod["nodeSelector"] for pod in pods] == [{"zone": "b"}, {"zone": "b"}, {"pool": "x"}]
    assert ["tolerations" in pod for pod in pods] == [False, True, True]
    assert "livenessProbe" not in small
    assert (other["livenessProbe"]["periodSeconds"], other["livenessProbe"]["timeoutSeconds"]) == (60, 10)


@ONE_HELM
def test_the_usual_values_of_an_exporters_chart_take_effect(helm):
    given = MODES["everything"]
    manifests = render(helm, given)
    pod = of_kind(manifests, "Deployment")[0]["spec"]["template"]
    (spread,) = pod["spec"]["topologySpreadConstraints"]
    assert spread["topologyKey"] == "zone" and selects(spread["labelSelector"]["matchLabels"], pod)
    assert pod["spec"]["serviceAccountName"] == "default"
    assert pod["spec"]["containers"][0]["readinessProbe"]["initialDelaySeconds"] == 5
    (endpoint,) = of_kind(manifests, "PodMonitor")[0]["spec"]["podMetricsEndpoints"]
    assert (endpoint["scrapeTimeout"], endpoint["relabelings"][-1:]) == ("12s", given["monitor"]["relabelings"])


@ONE_HELM
@pytest.mark.parametrize("mode", ["standalone", "sidecar"])
def test_the_indexer_can_have_its_own_rest_address_a_private_ca_and_a_proxy_from_a_secret(helm, tmp_path, mode):
    indexer = {"url": "wss://a:3003/v4/ws", "rest": "https://a:3002/v4", "proxySecret": SECRET, "caSecret": SECRET}
    if mode == "sidecar":
        pod = in_node_pod(helm, tmp_path, indexer=indexer)[0]["spec"]
    else:
        manifests = render(helm, {"indexer": indexer})
        pod = of_kind(manifests, "Deployment")[0]["spec"]["template"]["spec"]
        config = of_kind(manifests, "ConfigMap")[0]["data"]["config.yaml"]
        (tmp_path / "etc/book-sidecar").mkdir(parents=True)
        (tmp_path / "etc/book-sidecar/config.yaml").write_text(config.replace("/etc/", f"{tmp_path}/etc/"))
    container = pod["containers"][-1]
    (volume,) = (each for each in pod["volumes"] if "secret" in each)
    (mount,) = (each["mountPath"] for each in container["volumeMounts"] if each["name"] == volume["name"])
    certificate = tmp_path / mount[1:] / volume["secret"]["items"][0]["path"]
    certificate.parent.mkdir(parents=True)
    trustme.CA().cert_pem.write_to_path(certificate)
    (proxy,) = (each for each in container["env"] if "valueFrom" in each)
    assert proxy["valueFrom"]["secretKeyRef"] == SECRET | {"optional": mode == "sidecar"}
    environment = {name: value.replace("/etc/", f"{tmp_path}/etc/") for name, value in variables(container).items()}
    settings = load({}, environment | {proxy["name"]: "http://me:password@proxy:3128"})
    assert (settings.indexer_rest.url, settings.indexer_ca_file) == (indexer["rest"], certificate)
    assert "proxy:3128" in str(settings.indexer_proxy)


def test_on_openshift_the_default_user_and_group_are_left_to_the_namespace(helm, tmp_path):
    def ids(*arguments, **values):
        return set(
            re.findall(r"(?:runAsUser|runAsGroup|fsGroup): (\d+)", helm("template", *arguments, values=values).stdout)
        )

    example, openshift = example_with_chart(tmp_path), "--api-versions=security.openshift.io/v1"
    with (example / "values.yaml").open("a") as values:
        values.write("  securityContext: {runAsUser: null}\n")
    assert ids(example, openshift) == ids(CHART, openshift) == ids(CHART, openShift=True) == set()
    assert ids(CHART, openshift, openShift=False) == {"10001"}
    assert ids(CHART, openshift, securityContext={"runAsUser": 1000700000}) == {"1000700000"}


@ONE_HELM
def test_the_network_policy_admits_a_prometheus_of_any_namespace_unless_the_peers_are_given(helm):
    def peers(given):
        (policy,) = of_kind(render(helm, {"networkPolicy": {"enabled": True, "from": given}}), "NetworkPolicy")
        return policy["spec"]["ingress"][0]["from"]

    neighbours, scrapers = peers([])
    assert (neighbours, scrapers["namespaceSelector"]) == ({"podSelector": {}}, {})
    (name,) = scrapers["podSelector"]["matchExpressions"]
    assert name["key"] == "app.kubernetes.io/name" and "prometheus" in name["values"]
    assert peers([neighbours]) == [neighbours]
