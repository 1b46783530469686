"""A Deployment for each anchor, through the official client. Its sockets are green, so a wait holds up nothing else."""

from __future__ import annotations

import contextlib
import json
import logging
import os
import time
from collections.abc import Callable
from typing import Any

from anchor_core.errors import InputError
from anchor_core.network.inventory import Inventory, Upf
from ryu_apps.configuration.config import Config
from ryu_apps.orchestrators import Orchestrator, OrchestratorError
from ryu_apps.orchestrators.deployments import DIGEST, OWNER, SITE, Deployments, Json

try:
    import urllib3
    from kubernetes import client
    from kubernetes import config as kubeconfig
except ImportError:
    raise InputError(
        'the kubernetes orchestrator needs its extra: `pip install ".[kubernetes]"` in the checkout'
    ) from None

LOG = logging.getLogger(__name__)
_POLL_SECONDS = 0.25
_REQUEST_SECONDS = 10.0
_RELIST_SECONDS = 5.0
_CONNECTIONS = 64


class _NotYet(OrchestratorError):
    """Trying again may help."""


class _Missing(OrchestratorError):
    pass


class Kubernetes(Orchestrator):
    def __init__(self, config: Config, inventory: Inventory) -> None:
        options = config.app
        self._deployments = Deployments(options.kubernetes_template, inventory.upfs, options.kubernetes_nodes)
        self._upfs = {upf.site: upf for upf in inventory.upfs}
        self._namespace, self._timeout = options.kubernetes_namespace, config.control.start_timeout_seconds
        connection = _connect(options.kubeconfig)
        self._apps, self._core = client.AppsV1Api(connection), client.CoreV1Api(connection)

    def start(self, upf: Upf) -> None:
        wanted = self._deployments.by_site[upf.site]
        try:
            self._keep_trying(lambda: self._converge(wanted))
        except _NotYet as error:
            # By now the controller has given up on its own clock, and would drop our reason.
            LOG.error("the anchor at %s is not ready: %s%s", upf.site, error, self._pod_trouble(wanted))
            raise

    def stop(self, upf: Upf) -> None:
        self._keep_trying(lambda: self._remove(self._deployments.by_site[upf.site]["metadata"]["name"]))

    def running(self) -> list[Upf]:
        """Lists the UPFs that run. It also deletes those of removed sites, which the controller cannot name."""
        said = ""
        while True:
            try:
                return self._survey()
            except OrchestratorError as error:
                if str(error) != said:
                    LOG.error("cannot list the anchors of an earlier run, and will keep trying: %s", error)
                said = str(error)
                time.sleep(_RELIST_SECONDS)

    def rehearse(self) -> None:
        for wanted in self._deployments.by_site.values():
            found = self._read(wanted["metadata"]["name"])
            if found is None:
                self._ask(self._apps.create_namespaced_deployment, body=wanted, dry_run="All")
            else:
                self._require_ours(found)
                self._ask(
                    self._apps.replace_namespaced_deployment, name=found.metadata.name, body=wanted, dry_run="All"
                )

    def _converge(self, wanted: Json) -> None:
        name = wanted["metadata"]["name"]
        found = self._read(name)
        if found is None:
            found = self._ask(self._apps.create_namespaced_deployment, body=wanted)
        self._require_ours(found)
        if found.metadata.deletion_timestamp:
            raise _NotYet(f"the last Deployment {name} is still being deleted")
        digest = (found.metadata.annotations or {}).get(DIGEST)
        if digest != wanted["metadata"]["annotations"][DIGEST] or found.spec.replicas != 1:
            found = self._ask(self._apps.replace_namespaced_deployment, name=name, body=wanted)
        status = found.status
        current = status.observed_generation == found.metadata.generation and status.replicas == status.updated_replicas
        if not (current and status.ready_replicas):
            failures = [f": {item.message}" for item in status.conditions or () if item.type == "ReplicaFailure"]
            raise _NotYet(f"the Deployment {name} has no ready pod{''.join(failures)}")

    def _remove(self, name: str) -> None:
        """In the foreground: the Deployment stays until its pod has let go of the site's addresses."""
        found = self._read(name)
        if found is None or not self._is_ours(found):
            return
        if not found.metadata.deletion_timestamp:
            self._delete(name)
        raise _NotYet(f"the pod of the Deployment {name} has not ended")

    def _survey(self) -> list[Upf]:
        listed = self._ask(self._apps.list_namespaced_deployment, label_selector=f"{OWNER}={self._deployments.name}")
        upfs = []
        for found in listed.items:
            site = (found.metadata.annotations or {}).get(SITE, "")
            if site in self._upfs:
                upfs.append(self._upfs[site])
            else:
                LOG.warning("deleting the Deployment %s: its site is not in the inventory", found.metadata.name)
                self._delete(found.metadata.name)
        return upfs

    def _read(self, name: str) -> Any:
        try:
            return self._ask(self._apps.read_namespaced_deployment, name=name)
        except _Missing:
            return None

    def _delete(self, name: str) -> None:
        with contextlib.suppress(_Missing):
            self._ask(self._apps.delete_namespaced_deployment, name=name, propagation_policy="Foreground")

    def _is_ours(self, found: Any) -> bool:
        return (found.metadata.labels or {}).get(OWNER) == self._deployments.name

    def _require_ours(self, found: Any) -> None:
        if not self._is_ours(found):
            raise OrchestratorError(f"the Deployment {found.metadata.name} is someone else's: rename the template")

    def _pod_trouble(self, wanted: Json) -> str:
        """Why the scheduler or the kubelet is stuck, if we may read pods."""
        selector = ",".join(map("=".join, wanted["spec"]["selector"]["matchLabels"].items()))
        try:
            pods = self._ask(self._core.list_namespaced_pod, label_selector=selector).items
        except OrchestratorError:
            return ""
        states = [item for pod in pods for item in pod.status.conditions or () if item.status == "False"]
        states += [item.state.waiting for pod in pods for item in pod.status.container_statuses or () if item.state]
        return "".join(f"; {state.reason}: {state.message}" for state in states if state and state.message)

    def _keep_trying(self, step: Callable[[], None]) -> None:
        deadline = time.monotonic() + self._timeout
        while True:
            try:
                return step()
            except _NotYet:
                if time.monotonic() + _POLL_SECONDS >= deadline:
                    raise
            time.sleep(_POLL_SECONDS)

    def _ask(self, request: Callable[..., Any], **arguments: Any) -> Any:
        patience = min(_REQUEST_SECONDS, self._timeout)
        try:
            return request(namespace=self._namespace, _request_timeout=(patience, patience), **arguments)
        except client.ApiException as error:
            status = error.status or 0  # 0 is the client's word for a failed TLS handshake.
            passing = status in (0, 408, 409, 429) or status >= 500
            kind = _NotYet if passing else _Missing if status == 404 else OrchestratorError
            raise kind(f"Kubernetes answered {status}: {_message(error)}") from None
        except (urllib3.exceptions.HTTPError, OSError) as error:
            raise _NotYet(f"Kubernetes does not answer: {getattr(error, 'reason', None) or error}") from None
        except ValueError as error:
            raise OrchestratorError(f"the template is not a valid Deployment: {' '.join(str(error).split())}") from None


def _message(error: Any) -> str:
    try:
        return str(json.loads(error.body)["message"])
    except (ValueError, TypeError, KeyError):
        return " ".join(str(error.reason).split())


def _connect(path: str) -> Any:
    settings = client.Configuration()
    try:
        if not path and "KUBERNETES_SERVICE_HOST" in os.environ:
            kubeconfig.load_incluster_config(settings)
        else:
            kubeconfig.load_kube_config(path or None, client_configuration=settings, persist_config=False)
    except Exception as error:  # The client lets YAML's, the file system's and its own errors through.
        said = " ".join(str(error).split())
        raise InputError(f"{path or 'Kubernetes'}: {said} Set kubeconfig to a file that kubectl accepts") from None
    settings.retries, settings.connection_pool_maxsize = 0, _CONNECTIONS
    return client.ApiClient(settings)


def create(config: Config, inventory: Inventory) -> Kubernetes:
    return Kubernetes(config, inventory)
