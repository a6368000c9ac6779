"""A namespace of the test cluster, as its user sees it, with a stand-in for the kubelet."""

import itertools
import json
import secrets
import threading
import urllib.error
from contextlib import contextmanager, suppress

import yaml

from tests.support.control_plane import GO_ENVIRONMENT, wait_for
from tests.support.process import run

_GROUPS = {
    "deployments": "apis/apps/v1",
    "statefulsets": "apis/apps/v1",
    "endpointslices": "apis/discovery.k8s.io/v1",
    "networkpolicies": "apis/networking.k8s.io/v1",
    "prometheusrules": "apis/monitoring.coreos.com/v1",
    "servicemonitors": "apis/monitoring.coreos.com/v1",
    "alertmanagerconfigs": "apis/monitoring.coreos.com/v1alpha1",
}


class Namespace:
    """It enforces the Pod Security level "restricted"."""

    def __init__(self, api, tool):
        self._api, self._tool = api, tool
        self.name = f"test-{secrets.token_hex(4)}"
        self.flags = [f"--kubeconfig={api.kubeconfig}", f"--namespace={self.name}"]
        self.environment = GO_ENVIRONMENT | {"HOME": str(api.kubeconfig.parent)}
        self.passes_readiness = lambda pod: True  # asked only about pods that have a readiness probe
        labels = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
        api.request("POST", "/api/v1/namespaces", {"metadata": {"name": self.name, "labels": labels}})
        wait_for(lambda: self.all("serviceaccounts"))

    def helm(self, program, *arguments, values=None, **options):
        given = [] if values is None else ["--values=-"]
        return self._run(program, *arguments, *given, input=yaml.safe_dump(values), **options)

    def kubectl(self, *arguments, **options):
        return self._run("kubectl", *arguments, **options)

    def create(self, plural, manifest):
        self._api.request("POST", self._path(plural), manifest)

    def all(self, plural):
        """Returns the objects of one kind, by their names."""
        items = json.loads(self._api.request("GET", self._path(plural)))["items"]
        return {each["metadata"]["name"]: each for each in items}

    def endpoints(self, service):
        """Returns the pod and the port of every endpoint that a Service sends traffic to."""
        return {
            (endpoint["targetRef"]["name"], port["port"])
            for each in self.all("endpointslices").values()
            if each["metadata"]["labels"]["kubernetes.io/service-name"] == service
            for endpoint in each["endpoints"] or []
            for port in each["ports"] or []
            if endpoint["conditions"]["ready"]
        }

    @contextmanager
    def with_kubelet(self):
        """Meanwhile, every new pod is reported to have started, and one that is not to restart to have succeeded."""
        stopped = threading.Event()
        thread = threading.Thread(target=self._start_pods, args=[stopped])
        thread.start()
        try:
            yield self
        finally:
            stopped.set()
            thread.join()

    def _start_pods(self, stopped):
        addresses = (f"192.0.2.{number}" for number in itertools.count(1))  # reserved, and nothing connects to them
        while not stopped.wait(0.1):
            for name, pod in self.all("pods").items():
                if pod["status"]["phase"] == "Pending":
                    with suppress(urllib.error.HTTPError):  # it has been deleted since
                        status = self._started(pod, next(addresses))
                        self._api.request("PATCH", f"{self._path('pods')}/{name}/status", {"status": status})

    def _started(self, pod, address):
        if pod["spec"]["restartPolicy"] == "Never":
            return {"phase": "Succeeded"}
        probed = any("readinessProbe" in container for container in pod["spec"]["containers"])
        ready = {"type": "Ready", "status": str(not probed or self.passes_readiness(pod))}
        return {"phase": "Running", "podIP": address, "podIPs": [{"ip": address}], "conditions": [ready]}

    def _path(self, plural):
        return f"/{_GROUPS.get(plural, 'api/v1')}/namespaces/{self.name}/{plural}"

    def _run(self, program, *arguments, **options):
        return run(self._tool(program), *self.flags, *arguments, env=self.environment, **options)
