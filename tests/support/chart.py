"""Values for the Helm chart, and ways to read what it renders."""

import shutil

import pytest
import yaml

from tools.generate import CHART, example_with_chart

SWITCHES = {"prometheusRule": {"enabled": True}, "dashboards": {"enabled": True}}
ONE_HELM = pytest.mark.parametrize("helm", ["helm3"], indirect=True)
SECRET = {"name": "secret", "key": "key"}
# The example's values for a node that a namespace with a quota and Pod Security "restricted" admits.
NODE = {
    "resources": {"requests": {"cpu": "1", "memory": "1Gi"}, "limits": {"cpu": "2", "memory": "1Gi"}},
    "securityContext": {
        "runAsNonRoot": True,
        "allowPrivilegeEscalation": False,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    },
}
MODES = {
    "defaults": {},
    "everything": SWITCHES
    | {
        "nodes": [
            {
                "name": "a",
                "address": "a:9090",
                "tls": True,
                "caSecret": SECRET,
                "tokenSecret": SECRET,
                "indexer": False,
            },
            {
                "name": "b",
                "address": "b",
                "shards": [{"name": "x", "markets": ["BTC-USD", 1]}, {"name": "z", "markets": [3]}],
            },
            {"name": "indexer"},
        ],
        "indexer": {"urlSecret": SECRET, "proxy": "http://proxy:3128", "caConfigMap": SECRET},
        "image": {"digest": "sha256:" + "0" * 64},
        "evidence": {"existingClaim": "evidence"},
        "podMonitor": {"enabled": True},
        "networkPolicy": {"enabled": True, "egress": [{"ports": [{"port": 9090}]}]},
        "extraEnv": [{"name": "TZ", "value": "UTC"}],
        "extraVolumes": [{"name": "vault", "emptyDir": {}}],
        "extraVolumeMounts": [{"name": "vault", "mountPath": "/vault"}],
        "monitor": {
            "metricRelabelings": [{"action": "drop", "sourceLabels": ["__name__"], "regex": "dydx_book_levels"}],
            "relabelings": [{"sourceLabels": ["__meta_kubernetes_pod_node_name"], "targetLabel": "host"}],
            "scrapeTimeout": "12s",
            "basicAuth": {"username": SECRET, "password": SECRET},
            "tlsConfig": {"ca": {"secret": SECRET}},
        },
        "alertmanagerConfig": {"enabled": True, "pager": {"webhookConfigs": [{"url": "http://127.0.0.1:5001"}]}},
        "podLabels": {"team": "x"},
        "podAnnotations": {"note": "x"},
        "imagePullSecrets": [{"name": "pull"}],
        "tolerations": [{"operator": "Exists"}],
        "nodeSelector": {"pool": "x"},
        "web": {"existingSecret": "web", "tls": True},
        "commonLabels": {"owner": "x"},
        "serviceAccountName": "default",
        "topologySpreadConstraints": [{"maxSkew": 1, "topologyKey": "zone", "whenUnsatisfiable": "ScheduleAnyway"}],
        "livenessProbe": {"periodSeconds": 60},
        "readinessProbe": {"initialDelaySeconds": 5},
    },
    "service monitor": {
        "serviceMonitor": {"enabled": True},
        "evidence": {"enabled": False},
        "networkPolicy": {"enabled": True},
        "web": {"existingSecret": "web", "clientCertificates": True},
    },
    "sidecar": SWITCHES | {"mode": "sidecar", "serviceMonitor": {"enabled": True}},
}


def render(helm, values, chart=CHART):
    return [each for each in yaml.safe_load_all(helm("template", "test", chart, values=values).stdout) if each]


def of_kind(manifests, kind):
    return [each for each in manifests if each["kind"] == kind]


def in_node_pod(helm, tmp_path, **values):
    """Renders the example, and returns the template of its node's pod and its PodMonitor."""
    shutil.rmtree(tmp_path / "full-node", ignore_errors=True)
    manifests = render(helm, {"dydx-book-sidecar": values}, example_with_chart(tmp_path))
    return of_kind(manifests, "StatefulSet")[0]["spec"]["template"], of_kind(manifests, "PodMonitor")[0]


def variables(container):
    return {each["name"]: each["value"] for each in container["env"] if "value" in each}


def selects(selector, manifest):
    return selector.items() <= manifest["metadata"]["labels"].items()
