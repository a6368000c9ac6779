"""The chart on a real API server, with the controllers that make its pods and endpoints."""

import json
import re
import shutil
from functools import partial

import pytest
import yaml

from tests.support.chart import MODES, NODE, SWITCHES
from tests.support.control_plane import wait_for
from tests.support.process import ROOT
from tools.generate import CHART, example_with_chart

BOTH_HELMS = pytest.mark.parametrize("program", ["helm3", "helm4"])
TWO_NODES = [{"name": "tokyo", "address": "tokyo:9090"}, {"name": "osaka", "address": "osaka:9090"}]


def test_the_server_accepts_every_mode_and_the_example(namespace, crds, tmp_path):
    ours = {key: MODES["everything"][key] for key in ("indexer", "evidence", "web", "extraEnv", "monitor")}
    example = {"node": NODE, "dydx-book-sidecar": ours | {"sidecar": {"native": True, "perRelease": True}}}
    releases = [(CHART, values) for values in MODES.values()] + [(example_with_chart(tmp_path), example)]
    rendered = "".join(namespace.helm("helm4", "template", chart, values=values).stdout for chart, values in releases)
    # The server refuses an unknown field, and warns of a workload whose pods Pod Security would not admit.
    flags = ("--dry-run=server", "--validate=strict", "--warnings-as-errors")
    created = namespace.kubectl("create", *flags, "--filename=-", input=rendered).stdout
    assert created.count(" created") == rendered.count("\nkind: ") > 20


@BOTH_HELMS
def test_the_last_release_can_be_upgraded_rolled_back_and_uninstalled(namespace, crds, last_release, program):
    def runs(tag):
        images = [pod["spec"]["containers"][0]["image"] for pod in namespace.all("pods").values()]
        return [image.rpartition(":")[2] for image in images] == [tag, tag]

    values = SWITCHES | {
        "nodes": TWO_NODES,
        "image": {"tag": "old"},
        "serviceMonitor": {"enabled": True},
        "networkPolicy": {"enabled": True},
        "alertmanagerConfig": MODES["everything"]["alertmanagerConfig"],
    }
    namespace.helm(program, "install", "books", last_release / "helm" / CHART.name, values=values)
    wait_for(lambda: runs("old"))
    # With --reuse-values, the templates get none of the defaults that have been added since.
    namespace.helm(program, "upgrade", "books", CHART, "--reuse-values", "--set=image.tag=new")
    wait_for(lambda: runs("new") and len(namespace.endpoints("books-book-sidecar")) == 2)
    namespace.helm(program, "rollback", "books")
    wait_for(lambda: runs("old"))
    namespace.helm(program, "uninstall", "books")
    kinds = ("pods", "deployments", "services", "configmaps", "networkpolicies", "prometheusrules")
    wait_for(lambda: not any(map(namespace.all, kinds)))


@BOTH_HELMS
def test_a_nodes_chart_can_move_from_the_last_release_and_back(namespace, last_release, tmp_path, program):
    def runs(tag):
        pod = namespace.all("pods").get("node-0")
        return pod and pod["status"]["phase"] == "Running" and pod["spec"]["containers"][1]["image"].endswith(tag)

    def values(tag):
        return {"dydx-book-sidecar": {"image": {"tag": tag}, "podMonitor": {"enabled": False}}}

    # The node's template stays as its author wrote it against the last release, apart from what Pod Security asks.
    template = (last_release / "examples/full-node/templates/statefulset.yaml").read_text()
    secured = f"- name: node\n          securityContext: {json.dumps(NODE['securityContext'])}"
    old, new = example_with_chart(tmp_path / "old"), example_with_chart(tmp_path / "new")
    for chart in (old, new):
        (chart / "templates/statefulset.yaml").write_text(template.replace("- name: node", secured))
    shutil.rmtree(old / "charts")
    shutil.copytree(last_release / "helm", old / "charts")
    namespace.helm(program, "install", "node", old, values=values("old"))
    wait_for(lambda: runs("old"))
    namespace.helm(program, "upgrade", "node", new, values=values("new"))
    wait_for(lambda: runs("new"))
    namespace.helm(program, "rollback", "node")
    wait_for(lambda: runs("old"))
    namespace.helm(program, "uninstall", "node")
    wait_for(lambda: not namespace.all("pods"))


def test_a_native_sidecar_is_an_endpoint_of_the_monitors_service(namespace, crds, tmp_path):
    ours = {"sidecar": {"native": True}, "podMonitor": {"enabled": False}, "serviceMonitor": {"enabled": True}}
    values = {"node": NODE, "dydx-book-sidecar": ours}
    namespace.helm("helm4", "install", "node", example_with_chart(tmp_path), values=values)
    assert wait_for(lambda: namespace.endpoints("node-book-sidecar")) == {("node-0", 9877)}


@pytest.mark.parametrize(
    ("program", "policy", "flags"), [("helm4", "", ["--logs"]), ("helm3", "before-hook-creation,hook-succeeded", [])]
)
def test_helm_test_leaves_no_pod_behind(namespace, program, policy, flags):
    namespace.helm(program, "install", "books", CHART, values={"test": {"hookDeletePolicy": policy}})
    assert "Succeeded" in namespace.helm(program, "test", "books", *flags).stdout
    namespace.helm(program, "uninstall", "books")
    wait_for(lambda: not namespace.all("pods"))


def test_helm_3_keeps_the_tests_pod_for_its_logs_and_the_notes_say_how_to_remove_it(namespace):
    notes = namespace.helm("helm3", "install", "books", CHART).stdout
    assert "POD LOGS" in namespace.helm("helm3", "test", "books", "--logs").stdout
    (removal,) = (line.split() for line in notes.splitlines() if " delete pod " in line)
    assert namespace.kubectl(*removal[1:], "--output=name").stdout == "pod/books-book-sidecar-node-check\n"


def test_each_deployment_has_a_service_of_its_own_that_lists_it_while_it_is_not_ready(namespace, crds):
    namespace.passes_readiness = lambda pod: "tokyo" in pod["metadata"]["name"]
    values = {"nodes": TWO_NODES, "serviceMonitor": {"enabled": True}}
    notes = namespace.helm("helm3", "install", "books", CHART, values=values).stdout
    for name in ("books-book-sidecar-tokyo", "books-book-sidecar-osaka"):
        ((pod, port),) = wait_for(partial(namespace.endpoints, name))
        assert pod.startswith(name) and f"{name}.{namespace.name}:{port}/api/trust" in notes
    (scraped,) = namespace.all("servicemonitors")["books-book-sidecar"]["spec"]["endpoints"]
    ports = {name: each["spec"]["ports"][0]["name"] for name, each in namespace.all("services").items()}
    assert [name for name in ports if ports[name] == scraped["port"]] == ["books-book-sidecar"]


def test_any_release_name_gives_valid_names_of_its_own(namespace, crds):
    shards = [{"name": "s" * 29 + last, "markets": "all"} for last in "ab"]
    values = {"serviceMonitor": {"enabled": True}, "nodes": [TWO_NODES[0] | {"shards": shards}]}
    releases = ("4books", "books.v4", "books-v4", "1234", "a" * 51 + ".b")
    rendered = "".join(namespace.helm("helm3", "template", name, CHART, values=values).stdout for name in releases)
    created = namespace.kubectl("create", "--dry-run=server", "--filename=-", input=rendered).stdout
    services = {line for line in created.splitlines() if line.startswith("service/")}
    assert len(services) == 3 * len(releases)


def test_the_test_alert_of_getting_started_survives_an_atomic_upgrade(namespace, crds):
    blocks = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/getting-started.md").read_text(), re.DOTALL)
    _, values, _, absent_node = map(yaml.safe_load, blocks)
    namespace.passes_readiness = lambda pod: pod["metadata"]["labels"]["book-sidecar/node"] != "test"
    namespace.helm("helm3", "install", "books", CHART, values=values)
    values["nodes"] += absent_node
    namespace.helm("helm3", "upgrade", "books", CHART, "--atomic", "--timeout=60s", values=values)
    assert len(namespace.all("deployments")) == 2
    pager, _ = namespace.all("alertmanagerconfigs")["books-book-sidecar"]["spec"]["receivers"]
    assert pager == {"name": "pager"} | values["alertmanagerConfig"]["pager"]
