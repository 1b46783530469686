"""A real controller whose files are edited while it runs. The embedded network has a station more than they list."""

import dataclasses
import json

import pytest

from anchor_core.network.inventory import Plug
from anchor_core.network.inventory_file import inventory_document
from anchor_core.network.numbering import lab_inventory
from anchor_core.topology import Topology
from anchor_lab.model.reloads import without
from tests.controller.running import Running, line, session, until
from tests.controller.test_standby import errors, nodes, pair, role  # noqa: F401
from tests.rest.talking import QUICK, add, settle

LESS_S0 = Topology(["s4", "s3", "s2", "s1"], [(0, 1, 1.0), (1, 2, 1.0), (2, 3, 1.0)], core="s2")


def write(controller, topology, inventory):
    (controller.folder / "topology.json").write_text(json.dumps(topology.to_node_link()))
    (controller.folder / "inventory.json").write_text(json.dumps(inventory_document(inventory)))


@pytest.fixture
def small(tmp_path):
    """It has started without s0."""
    controller = Running(tmp_path, **QUICK, strategy="overhead-aware")
    write(controller, LESS_S0, without(controller.network.inventory, switches=["s0"]))
    with controller:
        add(controller, {"stays": "s4", "goes": "s1"})
        settle(controller, {"stays": "s4", "goes": "s1"})
        yield controller


def test_a_station_with_its_switch_gnb_and_site_comes_and_goes(small, anchorctl):
    whole, started = small.network.inventory, small.get("/v1/status")["started_at"]
    assert small.call("PUT", "/v1/ues/goes", session(1, "s0"))[0] == 409
    write(small, line(), whole)
    preview = anchorctl("reload", "--preview", "--url", small.url, "--json")
    added = {(one["kind"], one["name"]) for one in preview["changes"] if one["change"] == "added"}
    assert added >= {("station", "s0"), ("switch", "s0"), ("gnb", "s0"), ("site", "s0"), ("link", "s0:10 to s1:10")}
    assert small.get("/v1/status")["switches"]["total"] == 4
    assert anchorctl("reload", "--url", small.url, "--json")["changes"] == preview["changes"]
    until(lambda: small.get("/v1/status")["switches"] == {"total": 5, "connected": 5, "synced": 5})
    assert small.call("PUT", "/v1/ues/goes?wait=30", session(1, "s0"))[0] == 200
    settle(small, {"stays": "s4", "goes": "s0"})
    assert small.get("/v1/assignments/goes")["latency"] == 0

    assert small.call("PUT", "/v1/pause")[0] == 204
    assert small.call("PUT", "/v1/ues/goes?wait=30", session(1, "s1"))[0] == 200
    write(small, LESS_S0, without(whole, switches=["s0"]))
    assert "relocations are paused" in anchorctl("reload", "--url", small.url, status=2).stderr
    assert small.call("DELETE", "/v1/pause")[0] == 204
    assert anchorctl("reload", "--url", small.url, "--json")["waiting_for"] == []
    settle(small, {"stays": "s4", "goes": "s1"})
    status = small.get("/v1/status")
    assert (status["started_at"], status["ready"], status["anchor_failures"]) == (started, True, 0)
    assert status["switches"]["total"] == len(small.get("/v1/topology")["nodes"]) == 4
    assert "Traceback" not in small.log.read_text()


def test_a_bad_change_is_refused_whole_and_what_needs_a_restart_says_so(small):
    whole, before = small.network.inventory, small.get("/v1/settings")
    small.options.update(anchors=1, drain_seconds=3)
    small.write_config()
    moved_core = dataclasses.replace(whole.core, n3=Plug("s2", 9, "02:00:00:00:99:99"))
    assert small.call("PUT", "/v1/ues/stays/pin", {"site": "s4"})[0] == 204
    for inventory, words in (
        (dataclasses.replace(whole, core=moved_core), "the core's UPF has changed, which needs a restart"),
        (dataclasses.replace(whole, gnbs=(*whole.gnbs, whole.gnbs[0])), "inventory.json"),
        (without(whole, sites=["s4"]), "stays is pinned to s4"),
    ):
        write(small, line(), inventory)
        status, problem = small.call("POST", "/v1/reload")
        assert status == 409 and words in problem["detail"]
        assert (small.get("/v1/settings"), small.get("/v1/status")["switches"]["total"]) == (before, 4)
    write(small, line(), whole)
    assert small.call("POST", "/v1/reload")[1]["needs_restart"] == ["drain_seconds"]
    assert small.get("/v1/settings")["anchors"] == 1


def test_a_standby_with_other_files_does_not_take_over_until_it_has_the_leaders(tmp_path, nodes):  # noqa: F811
    with pair(tmp_path, nodes) as (first, second):
        topology = line(6).restricted(core="s2")
        grown = lab_inventory(topology.ids, topology.links, topology.core_index)
        old = first.network.inventory
        grown = dataclasses.replace(grown, core=old.core, upfs=old.upfs)
        write(first, topology, grown)
        assert first.call("POST", "/v1/reload")[0] == 200
        until(lambda: "differ from the leader's" in errors(second).get("controller", ""))
        assert first.call("POST", "/v1/step-down")[0] == 409
        write(second, topology, grown)  # It finds that by itself.
        until(lambda: first.call("POST", "/v1/step-down")[0] == 200)
        until(lambda: role(second) == "leader")
        assert second.call("PUT", "/v1/ues/new?wait=20", session(1, "s5"))[0] == 200

        write(second, line(), old)
        assert second.call("POST", "/v1/reload")[0] == 200
        until(lambda: "controller" in errors(first))
        second.process.terminate()
        until(lambda: len(first.get("/v1/status")["controllers"]) == 1)
        assert role(first) == "standby"
        assert first.call("POST", "/v1/reload")[0] == 200
        until(lambda: role(first) == "leader")
