"""Adding the sidecar to a node that runs in a namespace with a ResourceQuota or a LimitRange."""

import json
import sys
from pathlib import Path

import pytest
import yaml

from tests.support.chart import NODE, SECRET
from tests.support.control_plane import wait_for
from tests.support.process import ROOT, run
from tools.generate import CHART, example_with_chart

NODES = {
    "apiVersion": "apps/v1",
    "kind": "StatefulSet",
    "metadata": {"name": "full-node"},
    "spec": {
        "replicas": 2,
        "serviceName": "node",
        "selector": {"matchLabels": {"app": "node"}},
        "template": {
            "metadata": {"labels": {"app": "node"}},
            "spec": {"containers": [{"name": "node", "image": "node"} | NODE]},
        },
    },
}


def snippet(name, *, cpu_limit=True):
    text = (ROOT / f"deploy/snippets/{name}.yaml").read_text()
    assert text.count("cpu: 1\n") == 1
    return text if cpu_limit else text.replace("cpu: 1\n", "\n")


def set_quota(namespace, cpus):
    namespace.create("resourcequotas", {"metadata": {"name": "quota"}, "spec": {"hard": {"limits.cpu": cpus}}})
    wait_for(lambda: namespace.all("resourcequotas")["quota"]["status"])


def set_small_default(namespace):
    limits = [{"type": "Container", "default": {"cpu": "200m"}}]
    namespace.create("limitranges", {"metadata": {"name": "small"}, "spec": {"limits": limits}})


def containers(namespace):
    """Returns how many containers each running pod has."""
    return [len(pod["spec"]["containers"]) for pod in namespace.all("pods").values() if "podIP" in pod["status"]]


def start_nodes(namespace):
    namespace.create("statefulsets", NODES)
    wait_for(lambda: containers(namespace) == [1, 1])


@pytest.fixture
def patched(tool, tmp_path):
    def with_snippet(**options):
        (tmp_path / "node.yaml").write_text(yaml.safe_dump(NODES))
        (tmp_path / "patch.yaml").write_text(snippet("kustomize-patch", **options))
        (tmp_path / "kustomization.yaml").write_text("resources: [node.yaml]\npatches: [{path: patch.yaml}]\n")
        return run(tool("kubectl"), "kustomize", tmp_path).stdout

    return with_snippet


@pytest.fixture
def preflight(namespace, tool):
    def call(manifests):
        environment = namespace.environment | {"PATH": str(Path(tool("kubectl")).parent)}
        script = (sys.executable, "-I", "-S", ROOT / "deploy/preflight.py")  # with the standard library alone
        result = run(*script, *namespace.flags, input=manifests, env=environment, ok=False)
        assert result.returncode == (0 if result.stdout.startswith("ok") else 1), result.stderr
        return result.stdout + result.stderr

    return call


@pytest.mark.parametrize(
    ("restrict", "refusal"),
    [
        (lambda namespace: set_quota(namespace, "6"), "must specify limits.cpu"),
        (set_small_default, "must be less than or equal to cpu limit"),
    ],
    ids=["quota", "limit range"],
)
def test_a_sidecar_without_a_cpu_limit_costs_a_node_its_pod_and_preflight_says_so_first(
    namespace, patched, preflight, restrict, refusal
):
    restrict(namespace)
    start_nodes(namespace)
    manifests = patched(cpu_limit=False)
    assert refusal in preflight(manifests)
    assert containers(namespace) == [1, 1]
    namespace.kubectl("apply", "--filename=-", input=manifests)
    wait_for(lambda: any(refusal in event["message"] for event in namespace.all("events").values()))
    assert containers(namespace) == [1]


def test_the_snippet_rolls_out_under_a_limit_range_and_a_quota_with_just_enough_room(namespace, patched, preflight):
    set_small_default(namespace)
    set_quota(namespace, "6")
    start_nodes(namespace)
    manifests = patched()
    assert preflight(manifests).startswith("ok")
    namespace.kubectl("apply", "--filename=-", input=manifests)
    wait_for(lambda: containers(namespace) == [2, 2])
    assert preflight(manifests).startswith("ok")  # the sidecars that run are not counted a second time


def test_preflight_asks_for_room_for_the_sidecar_of_every_replica(namespace, patched, preflight):
    set_quota(namespace, "5")
    start_nodes(namespace)
    assert "no room for 2 more of the sidecar" in preflight(patched())


def test_preflight_reads_a_parent_chart_and_misses_what_its_pods_would_mount(namespace, preflight, tmp_path):
    set_quota(namespace, "3")
    ours = {
        "podMonitor": {"enabled": False},
        "sidecar": {"native": True},
        "indexer": {"url": "ws://a", "caSecret": SECRET},
    }
    values = {"node": NODE, "dydx-book-sidecar": ours}
    manifests = namespace.helm("helm4", "template", "node", example_with_chart(tmp_path), values=values).stdout
    assert "Secret/secret does not exist" in preflight(manifests)
    namespace.create("secrets", {"metadata": {"name": "secret"}})
    assert preflight(manifests).startswith("ok")


def test_preflight_reads_a_standalone_release_and_never_passes_what_it_has_not_tried(namespace, preflight):
    assert preflight(namespace.helm("helm4", "template", "books", CHART).stdout).startswith("ok")
    assert "has a container named book-sidecar" in preflight(json.dumps(NODES))
    assert "Nothing is known" in preflight("")


def test_cosmos_operators_snippet_is_valid_and_preflight_reads_it(namespace, crds, preflight):
    def full_node(**options):
        spec = {
            "replicas": 2,
            "chain": {"binary": "dydxprotocold", "chainID": "test", "network": "test"},
            "volumeClaimTemplate": {"resources": {}, "storageClassName": "disk"},
        } | yaml.safe_load(snippet("cosmos-operator", **options))["spec"]
        kind = {"apiVersion": "cosmos.strange.love/v1", "kind": "CosmosFullNode"}
        return json.dumps(kind | {"metadata": {"name": "node"}, "spec": spec})

    set_quota(namespace, "2")
    namespace.kubectl("create", "--validate=strict", "--filename=-", input=full_node())
    assert preflight(full_node()).startswith("ok")
    assert "must specify limits.cpu" in preflight(full_node(cpu_limit=False))
