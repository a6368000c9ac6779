"""Shows whether a cluster would refuse a node's pod once the sidecar is in it. It changes nothing.

    kubectl kustomize . | python3 deploy/preflight.py --namespace dydx
    helm template node ./chart --namespace dydx | python3 deploy/preflight.py --namespace dydx
    python3 deploy/preflight.py --namespace dydx < cosmos-full-node.yaml

Kubernetes accepts a change to a StatefulSet without trying its pods. It deletes the node's pod first, and only then
learns that a ResourceQuota, a LimitRange or Pod Security refuses the new one. This script asks the API server for a dry
run of that pod beforehand. It needs kubectl, and passes all its arguments on to it. It exits 1 if it finds a problem.
"""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

_Object = dict[str, Any]
_SIDECAR = "book-sidecar"
# For each source of a volume, the kind of object that it needs and the key that names that object.
_VOLUME_SOURCES = {
    "secret": ("Secret", "secretName"),
    "configMap": ("ConfigMap", "name"),
    "persistentVolumeClaim": ("PersistentVolumeClaim", "claimName"),
}


class _KubectlError(Exception):
    """kubectl failed. The message is its own."""


@dataclass
class _Workload:
    """Something that makes pods with the sidecar in them."""

    name: str
    namespace: str
    replicas: int
    pod: _Object
    sidecar: _Object


def _kubectl(*arguments: str, given: str = "") -> str:
    result = subprocess.run(["kubectl", *sys.argv[1:], *arguments], input=given, capture_output=True, text=True)
    if result.returncode:
        raise _KubectlError(result.stderr.strip())
    return result.stdout


def _parse(manifests: str) -> list[_Object]:
    """Has kubectl read the YAML, and give each object its namespace."""
    lines = _kubectl("create", "--dry-run=client", "--filename=-", r"--output=jsonpath={@}{'\n'}", given=manifests)
    return [json.loads(line) for line in lines.splitlines()]


def _sidecar_in(pod_spec: _Object) -> _Object | None:
    containers = (pod_spec.get("containers") or []) + (pod_spec.get("initContainers") or [])
    return next((each for each in containers if each["name"] == _SIDECAR), None)


def _workloads(objects: list[_Object]) -> Iterator[_Workload]:
    for each in objects:
        spec = each.get("spec", {})
        if each["kind"] in ("StatefulSet", "Deployment") and (sidecar := _sidecar_in(spec["template"]["spec"])):
            pod = spec["template"]
            names = [claim["metadata"]["name"] for claim in spec.get("volumeClaimTemplates", [])]
            claims = [{"name": name, "persistentVolumeClaim": {"claimName": name}} for name in names]
            pod["spec"]["volumes"] = (pod["spec"].get("volumes") or []) + claims
        elif each["kind"] == "CosmosFullNode" and (sidecar := _sidecar_in(spec["podTemplate"])):
            # The operator makes the rest of this pod, so only the sidecar's part of it can be tried.
            known = {key: spec["podTemplate"].get(key) for key in ("volumes", "priorityClassName")}
            pod = {"spec": known | {"containers": [sidecar | {"restartPolicy": None}]}}
        else:
            continue
        yield _Workload(each["metadata"]["name"], each["metadata"]["namespace"], spec.get("replicas", 1), pod, sidecar)


def _refusal(workload: _Workload, pod_spec: _Object) -> str:
    """Returns the API server's reason to refuse a pod, or an empty string if it would admit it."""
    metadata = workload.pod.get("metadata", {}) | {"name": "preflight", "namespace": workload.namespace}
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": pod_spec}
    try:
        _kubectl("create", "--dry-run=server", "--filename=-", given=json.dumps(pod))
    except _KubectlError as error:
        return str(error)
    return ""


def _sidecars_to_add(workload: _Workload) -> list[_Object]:
    """Returns a container for each replica that does not yet run a sidecar with the same resources."""
    wanted = workload.sidecar.get("resources") or {}
    count = workload.replicas
    for pod in json.loads(_kubectl("get", "pods", f"--namespace={workload.namespace}", "--output=json"))["items"]:
        running = _sidecar_in(pod["spec"])
        if running and workload.name in _owners(pod):
            count -= all(
                running["resources"].get(kind, {}).get(name) == str(amount)
                for kind in ("requests", "limits")
                for name, amount in wanted.get(kind, {}).items()
            )
    return [{key: workload.sidecar.get(key) for key in ("image", "resources", "securityContext")}] * count


def _owners(pod: _Object) -> Iterator[str]:
    for owner in pod["metadata"].get("ownerReferences", []):
        # A Deployment owns its pods through a ReplicaSet, whose name is the Deployment's and a hash.
        yield owner["name"].rpartition("-")[0] if owner["kind"] == "ReplicaSet" else owner["name"]


def _missing_volumes(workload: _Workload, objects: list[_Object]) -> Iterator[str]:
    """Names what the sidecar mounts that is neither in the cluster nor among the objects that are to be applied."""
    mounted = {mount["name"] for mount in workload.sidecar.get("volumeMounts", [])}
    coming = {f"{each['kind']}/{each['metadata'].get('name')}" for each in objects}
    for volume in workload.pod["spec"]["volumes"] or []:
        for source, (kind, key) in _VOLUME_SOURCES.items():
            if volume["name"] in mounted and source in volume and not volume[source].get("optional"):
                needed = f"{kind}/{volume[source][key]}"
                query = ("get", needed, f"--namespace={workload.namespace}", "--ignore-not-found", "--output=name")
                if needed not in coming and not _kubectl(*query):
                    yield needed


def _problems(workloads: list[_Workload], objects: list[_Object]) -> Iterator[str]:
    added: dict[str, list[_Object]] = {}  # by namespace, because the workloads of one share its quota
    for workload in workloads:
        for needed in _missing_volumes(workload, objects):
            yield f"{workload.name}: its pods could not start, because {needed} does not exist."
        # A quota is checked last. It counts the pod that is about to be replaced, so its verdict here says nothing.
        refusal = _refusal(workload, workload.pod["spec"])
        if refusal and "exceeded quota" not in refusal:
            yield f"{workload.name}: its pods would be refused. {refusal}"
        elif more := _sidecars_to_add(workload):
            # What a quota must have room for is the sidecars alone, so they are tried as one pod.
            added[workload.namespace] = added.get(workload.namespace, []) + more
            sidecars = [each | {"name": f"sidecar-{number}"} for number, each in enumerate(added[workload.namespace])]
            if refusal := _refusal(workload, workload.pod["spec"] | {"containers": sidecars, "initContainers": []}):
                yield f"{workload.name}: the namespace has no room for {len(sidecars)} more of the sidecar. {refusal}"


def _main() -> int:
    if sys.stdin.isatty() or {"-h", "--help"} & set(sys.argv):
        print(__doc__)
        return 0 if {"-h", "--help"} & set(sys.argv) else 2
    try:
        objects = _parse(sys.stdin.read())
        workloads = list(_workloads(objects))
        problems = list(_problems(workloads, objects))
    except (_KubectlError, FileNotFoundError) as error:
        print(f"Nothing is known, because kubectl failed: {error}", file=sys.stderr)
        return 1
    if not workloads:
        problems = [f"No StatefulSet, Deployment or CosmosFullNode in the input has a container named {_SIDECAR}."]
    for problem in problems:
        print("FAIL ", problem)
    if not problems:
        print("ok    The cluster would admit the pods of", ", ".join(each.name for each in workloads))
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(_main())
