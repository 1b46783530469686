"""A real Kubernetes control plane on loopback. Only the kubelet is played, since no container can run."""

import json
import ssl
import subprocess
import threading
import time
import urllib.error
import urllib.request

from tests.controller.running import free_port, until

PROGRAMS = ("etcd", "kube-apiserver", "kube-controller-manager", "kube-scheduler", "openssl")
TOKEN = "admin-token-of-the-tests"


class Cluster:
    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        self.url = f"https://127.0.0.1:{self.port}"
        self.stuck_nodes = set()  # Their pods never become ready.
        self._processes, self._over = [], threading.Event()

    def __enter__(self):
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._over.set()
        for process in self._processes:
            process.kill()
            process.wait()

    def call(self, method, path, body=None, kind="application/json"):
        headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": kind}
        request = urllib.request.Request(self.url + path, body and json.dumps(body).encode(), headers, method=method)
        try:
            with self._opener.open(request, timeout=60) as response:
                return response.status, json.load(response)
        except urllib.error.HTTPError as error:
            return error.code, json.load(error)

    def must(self, method, path, body=None, **options):
        status, answer = self.call(method, path, body, **options)
        assert status < 300, answer
        return answer

    def apply(self, manifest, namespace):
        """Create any object, refusing unknown fields."""
        version = manifest["apiVersion"]
        base = f"/apis/{version}" if "/" in version else f"/api/{version}"
        kind = next(item for item in self.must("GET", base)["resources"] if item["kind"] == manifest["kind"])
        scope = f"/namespaces/{namespace}" if kind["namespaced"] else ""
        return self.must("POST", f"{base}{scope}/{kind['name']}?fieldValidation=Strict", manifest)

    def add_node(self, name):
        room = {"pods": "100", "cpu": "64", "memory": "64Gi"}
        node = {"metadata": {"name": name}, "status": {"allocatable": room, "capacity": room}}
        assert self.call("POST", "/api/v1/nodes", node)[0] in (201, 409)

    def deployments(self, namespace):
        items = self.must("GET", f"/apis/apps/v1/namespaces/{namespace}/deployments")["items"]
        return {item["metadata"]["name"]: item for item in items}

    def pods(self, namespace):
        return self.must("GET", f"/api/v1/namespaces/{namespace}/pods")["items"]

    def kubeconfig(self, path, token=TOKEN, url=None):
        server = {"server": url or self.url, "certificate-authority": str(self.folder / "cert.pem")}
        document = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        path.write_text(json.dumps(document))
        return path

    def _start(self):
        key, cert, tokens = (self.folder / name for name in ("key.pem", "cert.pem", "tokens.csv"))
        self_signed(key, cert)
        tokens.write_text(f"{TOKEN},admin,1,system:masters\n")
        secure = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=cert))
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), secure)
        etcd, peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        self._spawn(
            "etcd",
            f"--data-dir={self.folder / 'etcd'}",
            "--unsafe-no-fsync",
            *(f"--{flag}={etcd}" for flag in ("listen-client-urls", "advertise-client-urls")),
            *(f"--{flag}={peer}" for flag in ("listen-peer-urls", "initial-advertise-peer-urls")),
            f"--initial-cluster=default={peer}",
        )
        self._spawn(
            "kube-apiserver",
            f"--etcd-servers={etcd}",
            "--bind-address=127.0.0.1",
            f"--secure-port={self.port}",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            f"--tls-cert-file={cert}",
            f"--tls-private-key-file={key}",
            f"--token-auth-file={tokens}",
            "--authorization-mode=RBAC",
            "--allow-privileged",
            "--watch-cache=false",  # It needs a newer etcd than conda-forge's.
            "--disable-admission-plugins=TaintNodesByCondition",
            "--service-cluster-ip-range=10.96.0.0/24",
            "--service-account-issuer=test",
            f"--service-account-key-file={cert}",
            f"--service-account-signing-key-file={key}",
        )
        until(self._serves, 180)
        common = [
            f"--kubeconfig={self.kubeconfig(self.folder / 'kubeconfig')}",
            "--leader-elect=false",
            "--secure-port=0",
        ]
        self._spawn(
            "kube-controller-manager", *common, "--controllers=deployment,replicaset,garbagecollector,serviceaccount"
        )
        self._spawn("kube-scheduler", *common)
        until(lambda: self.call("GET", "/api/v1/namespaces/default/serviceaccounts/default")[0] == 200, 120)
        threading.Thread(target=self._kubelet, daemon=True).start()

    def _spawn(self, *command):
        with (self.folder / f"{command[0]}.log").open("w") as log:
            self._processes.append(subprocess.Popen(command, stdout=log, stderr=log))

    def _serves(self):
        for process in self._processes:
            assert process.poll() is None, (self.folder / f"{process.args[0]}.log").read_text()[-2000:]
        try:
            request = urllib.request.Request(f"{self.url}/readyz", headers={"Authorization": f"Bearer {TOKEN}"})
            with self._opener.open(request, timeout=60):
                return True
        except OSError:
            time.sleep(0.2)
            return False

    def _kubelet(self):
        """Declares a pod ready once the real scheduler has bound it, and lets a deleted one go."""
        while not self._over.wait(0.1):
            try:
                for pod in self.must("GET", "/api/v1/pods")["items"]:
                    path = "/api/v1/namespaces/{namespace}/pods/{name}".format_map(pod["metadata"])
                    node = pod["spec"].get("nodeName")
                    if pod["metadata"].get("deletionTimestamp"):
                        self.call("DELETE", f"{path}?gracePeriodSeconds=0")
                    elif node and node not in self.stuck_nodes and pod["status"]["phase"] != "Running":
                        status = {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}
                        self.call("PATCH", f"{path}/status", {"status": status}, "application/merge-patch+json")
            except OSError:
                assert self._over.is_set()


def self_signed(key, cert):
    names = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    files = ["-keyout", key, "-out", cert]
    subprocess.run(
        ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *names, *files], check=True, capture_output=True
    )
