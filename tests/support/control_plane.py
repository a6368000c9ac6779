"""A real Kubernetes API server on loopback, with its etcd and its controllers. It has no kubelet, so nothing runs."""

import fcntl
import json
import secrets
import ssl
import subprocess
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, contextmanager, suppress

import trustme

from tests.support.process import free_port

CONTROLLERS = "deployment,replicaset,statefulset,endpointslice,resourcequota,serviceaccount,garbagecollector"
GO_ENVIRONMENT = {"GOGC": "400"}  # less garbage collection makes the server and its clients cheaper


def wait_for(probe, timeout=60):
    """Returns the first truthy answer of a function."""
    deadline = time.monotonic() + timeout
    while not (answer := probe()):
        assert time.monotonic() < deadline, f"no answer in {timeout} s"
        time.sleep(0.1)
    return answer


class Api:
    """A client of the API server that a kubeconfig names. It is much quicker than starting kubectl."""

    def __init__(self, kubeconfig):
        self.kubeconfig = kubeconfig
        config = json.loads(kubeconfig.read_text())
        cluster, self._token = config["clusters"][0]["cluster"], config["users"][0]["user"]["token"]
        self._server = cluster["server"]
        tls = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=cluster["certificate-authority"]))
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), tls)

    def request(self, method, path, body=None):
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": kind}
        data = None if body is None else json.dumps(body).encode()
        with self._opener.open(urllib.request.Request(self._server + path, data, headers, method=method)) as response:
            return response.read()

    def is_ready(self):
        with suppress(urllib.error.URLError, ConnectionError):
            return self.request("GET", "/readyz")


class SharedControlPlane:
    """One control plane for all of pytest's workers. The first to need it starts it, and stops it when it is done."""

    def __init__(self, tool, directory, crds):
        self._tool, self._directory, self._crds = tool, directory, crds
        self._kubeconfig = directory / "kubeconfig"
        self._processes = ExitStack()
        self._started_here = False
        directory.mkdir(exist_ok=True)

    @contextmanager
    def in_use(self):
        with self._lock("users", fcntl.LOCK_SH):
            with self._lock("start", fcntl.LOCK_EX):
                if not self._kubeconfig.exists():
                    self._start()
            yield Api(self._kubeconfig)

    def close(self):
        if self._started_here:
            with self._lock("users", fcntl.LOCK_EX):
                self._kubeconfig.unlink(missing_ok=True)
                self._processes.close()

    @contextmanager
    def _lock(self, name, kind):
        with (self._directory / f"{name}.lock").open("w") as file:
            fcntl.flock(file, kind)
            yield

    def _start(self):
        self._started_here = True
        home = self._directory / secrets.token_hex(4)
        home.mkdir()
        store, peers, port = f"http://127.0.0.1:{free_port()}", f"http://127.0.0.1:{free_port()}", free_port()
        kubeconfig = _write_credentials(home, port)
        self._spawn(
            home,
            "etcd",
            f"--data-dir={home}/etcd-data",
            f"--listen-client-urls={store}",
            f"--advertise-client-urls={store}",
            f"--listen-peer-urls={peers}",
            f"--initial-advertise-peer-urls={peers}",
            f"--initial-cluster=default={peers}",
        )
        server = self._spawn(
            home,
            "kube-apiserver",
            f"--etcd-servers={store}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            f"--secure-port={port}",
            "--endpoint-reconciler-type=none",
            "--service-cluster-ip-range=198.51.100.0/24",  # reserved for documentation, and nothing connects to it
            f"--token-auth-file={home}/tokens.csv",
            f"--tls-cert-file={home}/certificate.pem",
            f"--tls-private-key-file={home}/key.pem",
            f"--service-account-key-file={home}/key.pem",
            f"--service-account-signing-key-file={home}/key.pem",
            "--service-account-issuer=tests",
        )
        api = Api(kubeconfig)
        wait_for(lambda: server.poll() is not None or api.is_ready())
        assert server.poll() is None, (home / "kube-apiserver.log").read_text()
        for crd in self._crds:
            api.request("POST", "/apis/apiextensions.k8s.io/v1/customresourcedefinitions", json.loads(crd.read_text()))
        self._spawn(
            home,
            "kube-controller-manager",
            f"--kubeconfig={kubeconfig}",
            f"--controllers={CONTROLLERS}",
            "--secure-port=0",
            "--leader-elect=false",
            "--kube-api-qps=500",
        )
        kubeconfig.chmod(0o600)  # or Helm warns of it
        self._kubeconfig.symlink_to(kubeconfig)

    def _spawn(self, home, program, *arguments):
        with (home / f"{program}.log").open("wb") as log:
            process = subprocess.Popen(
                [self._tool(program), *arguments], stdout=log, stderr=log, env=GO_ENVIRONMENT, cwd=home
            )
        self._processes.callback(process.wait)
        self._processes.callback(process.kill)
        return process


def _write_credentials(home, port):
    """Writes the server's certificate and an administrator's token, and returns a kubeconfig that uses them."""
    authority, token = trustme.CA(), secrets.token_hex()
    certificate = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(home / "ca.pem")
    certificate.cert_chain_pems[0].write_to_path(home / "certificate.pem")
    certificate.private_key_pem.write_to_path(home / "key.pem")
    (home / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
    cluster = {"server": f"https://127.0.0.1:{port}", "certificate-authority": str(home / "ca.pem")}
    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "tests", "cluster": cluster}],
        "users": [{"name": "admin", "user": {"token": token}}],
        "contexts": [{"name": "tests", "context": {"cluster": "tests", "user": "admin"}}],
        "current-context": "tests",
    }
    (home / "kubeconfig").write_text(json.dumps(config))
    return home / "kubeconfig"
