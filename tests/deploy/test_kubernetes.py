import itertools
import shutil
import time
from types import SimpleNamespace

import pytest
import yaml

from anchor_core.errors import InputError
from anchor_core.network.numbering import lab_inventory
from ryu_apps.configuration.config import read_config
from ryu_apps.orchestrators import OrchestratorError, create_orchestrator
from ryu_apps.orchestrators.deployments import Deployments
from tests.controller.running import Running, free_port, session, until
from tests.deploy.conftest import ROOT

TEMPLATE = ROOT / "docker" / "kubernetes" / "upf-template.yaml"
SITES = ["s0", "Harbour Gate", "harbour gate", "007"]
INVENTORY = lab_inventory(SITES, [(0, 1, 1), (1, 2, 1), (2, 3, 1)], 0)
NODES = "Harbour Gate=s1, harbour gate=s2, 007=nowhere"
FIRST, GATE, OTHER_GATE, HOMELESS = INVENTORY.upfs
_numbers = itertools.count()


@pytest.fixture
def options(cluster, tmp_path):
    """A namespace of its own, in which the controller has only the rights that the shipped manifests give it."""
    namespace = f"test-{next(_numbers)}"
    cluster.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": namespace}}, namespace)
    for manifest in yaml.safe_load_all((TEMPLATE.parent / "rbac.yaml").read_text()):
        cluster.apply(manifest, namespace)
    accounts = f"/api/v1/namespaces/{namespace}/serviceaccounts"
    until(lambda: cluster.call("GET", f"{accounts}/default")[0] == 200)
    token = cluster.must("POST", f"{accounts}/ryu-anchor/token", {"spec": {}})["status"]["token"]
    for number in range(5):
        cluster.add_node(f"s{number}")
    cluster.stuck_nodes.clear()
    return {
        "orchestrator": "kubernetes",
        "kubernetes_template": shutil.copy(TEMPLATE, tmp_path),
        "kubernetes_namespace": namespace,
        "kubeconfig": cluster.kubeconfig(tmp_path / "kubeconfig", token),
    }


def orchestrator(options, inventory=INVENTORY, **changes):
    return create_orchestrator(read_config([], {"kubernetes_nodes": NODES, **options, **changes}), inventory)


def edit_template(options, old, new):
    with open(options["kubernetes_template"], "w") as file:
        assert old in TEMPLATE.read_text()
        file.write(TEMPLATE.read_text().replace(old, new))


def test_each_anchor_is_a_ready_pod_on_its_sites_node_until_it_is_stopped(cluster, options):
    kubernetes, namespace = orchestrator(options), options["kubernetes_namespace"]
    kubernetes.rehearse()
    assert not cluster.deployments(namespace)
    for upf in (GATE, OTHER_GATE, GATE):
        kubernetes.start(upf)
    found = {}
    for pod in cluster.pods(namespace):
        assert pod["status"]["phase"] == "Running"
        (container,) = pod["spec"]["containers"]
        assert container["ports"][0]["containerPort"] == 8805
        found[pod["spec"]["nodeName"]] = yaml.safe_load(container["env"][0]["value"])["upf"]["pfcp"]["server"]
    assert found == {"s1": [{"address": "127.8.1.1", "port": 8805}], "s2": [{"address": "127.8.1.2", "port": 8805}]}
    kubernetes.stop(GATE)
    kubernetes.stop(GATE)
    assert [pod["spec"]["nodeName"] for pod in cluster.pods(namespace)] == ["s2"]


def test_a_restart_adopts_the_pod_unless_the_template_has_changed(cluster, options):
    def pod():
        (only,) = cluster.pods(options["kubernetes_namespace"])
        return only["metadata"]["uid"], only["spec"]["containers"][0]["image"]

    orchestrator(options).start(FIRST)
    before = pod()
    assert orchestrator(options).running() == [FIRST]
    orchestrator(options).rehearse()
    orchestrator(options).start(FIRST)
    assert pod() == before
    edit_template(options, "open5gs:2.8", "open5gs:next")
    orchestrator(options).start(FIRST)
    assert pod()[1] == "open5gs:next"


def test_a_pod_that_is_never_ready_times_out_with_the_schedulers_reason(options, caplog, monkeypatch):
    pauses = []  # The orchestrator's clock runs only while it pauses.
    clock = SimpleNamespace(
        monotonic=lambda: sum(pauses), sleep=lambda pause: pauses.append(pause) or time.sleep(pause)
    )
    monkeypatch.setattr("ryu_apps.orchestrators.kubernetes.time", clock)
    with pytest.raises(OrchestratorError, match="upf-007 has no ready pod"):
        orchestrator(options, start_timeout_seconds=3).start(HOMELESS)
    assert sum(pauses) == pytest.approx(3, abs=0.5)
    assert "Unschedulable" in caplog.text


def test_the_deployments_of_others_are_left_alone_and_those_of_lost_sites_deleted(cluster, options):
    namespace = options["kubernetes_namespace"]
    pod = {"metadata": {"labels": {"app": "theirs"}}, "spec": {"containers": [{"name": "a", "image": "a"}]}}
    spec = {"selector": {"matchLabels": {"app": "theirs"}}, "template": pod}
    cluster.apply(
        {"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": "upf-s0"}, "spec": spec}, namespace
    )
    kubernetes = orchestrator(options)
    with pytest.raises(OrchestratorError, match="someone else's"):
        kubernetes.start(FIRST)
    kubernetes.stop(FIRST)
    kubernetes.start(GATE)
    assert orchestrator(options, lab_inventory(["s0"], [], 0), kubernetes_nodes="").running() == []
    until(lambda: list(cluster.deployments(namespace)) == ["upf-s0"])


def test_a_refusal_or_a_silent_server_is_explained(cluster, options, tmp_path):
    with pytest.raises(OrchestratorError, match=r"403: .*cannot get resource"):
        orchestrator(options, kubernetes_namespace="default").start(FIRST)
    nowhere = cluster.kubeconfig(tmp_path / "nowhere", url=f"https://127.0.0.1:{free_port()}")
    with pytest.raises(OrchestratorError, match="does not answer"):
        orchestrator(options, kubeconfig=nowhere, start_timeout_seconds=0.5).start(FIRST)
    for content in ("", "clusters: [", "just text"):
        nowhere.write_text(content)
        with pytest.raises(InputError, match="a file that kubectl accepts"):
            orchestrator(options, kubeconfig=nowhere)
    edit_template(options, "protocol: UDP", "protocol: PFCP")
    with pytest.raises(OrchestratorError, match=r"422: .*protocol"):
        orchestrator(options).rehearse()


def test_the_controller_works_round_a_stuck_node_adopts_after_a_crash_and_removes_leftovers(cluster, options, tmp_path):
    def deployments():
        return {name: item["metadata"]["uid"] for name, item in cluster.deployments(namespace).items()}

    namespace = options["kubernetes_namespace"]
    cluster.stuck_nodes.add("s4")
    with Running(tmp_path, weights="1,0,0", start_timeout_seconds=8, **options) as controller:
        controller.call(
            "POST", "/v1/ues", {"ues": [{"ue": cell, **session(int(cell[1]), cell)} for cell in ("s0", "s4")]}
        )
        until(lambda: controller.anchors_of_ues()["s0"] == "s0")
        assert controller.anchors_of_ues()["s4"] != "s4"
        until(lambda: controller.anchors_of_ues() == {"s0": "s0", "s4": "s3"})
        until(lambda: deployments().keys() == {"upf-s0", "upf-s3"})
        before = deployments()

        controller.kill()
        controller.start()
        slot = controller.get("/v1/status")["slot"]
        until(lambda: controller.get("/v1/status")["slot"] > slot + 3)
        assert controller.anchors_of_ues()["s0"] == "s0"
        assert deployments()["upf-s0"] == before["upf-s0"]

        controller.kill()
        shutil.rmtree(tmp_path / "state")
        controller.options.update(anchors=1, sites="s1,s0,s3,s4", strategy="centralized")
        controller.write_config()
        controller.start()
        until(lambda: not deployments() and not cluster.pods(namespace))


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("kind: Deployment", "kind: Pod", "one Deployment"),
        ("apiVersion: apps/v1", "kind: ConfigMap\n---\napiVersion: apps/v1", "one Deployment"),
        ("  name: upf\nspec", "  name: upf-{site}\nspec", "the site is added"),
        ("containers:", "boxes:", "containers"),
        ("hostNetwork: true", "nodeName: a", "remove nodeName"),
        ("hostNetwork: true", "affinity: near", "affinity"),
        ("hostNetwork: true", "hostname: 2026-01-01", "in quotes"),
        ('"{port}"', "{port}", "in quotes"),
        ("{address}", "{adress}", "no placeholder {adress}"),
        ("spec:\n  template", "spec: [\n  template", "line"),
    ],
)
def test_a_bad_template_is_refused_at_the_start(tmp_path, old, new, said):
    path = str(tmp_path / "upf.yaml")
    edit_template({"kubernetes_template": path}, old, new)
    with pytest.raises(InputError) as refusal:
        Deployments(path, [FIRST], [])
    assert said in str(refusal.value) and path in str(refusal.value)


@pytest.mark.parametrize("nodes", [["s0"], ["s9=a"], ["s0=a", "s0=b"], ["s0=Big Node"], []])
def test_every_site_needs_one_valid_node(nodes):
    with pytest.raises(InputError, match="kubernetes_nodes"):
        Deployments(str(TEMPLATE), INVENTORY.upfs, [*nodes, *(["Harbour Gate=a", "harbour gate=b"] if nodes else [])])
