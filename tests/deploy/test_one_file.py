"""An inventory with no topology."""

import pytest
import yaml

from anchor_core.errors import InputError
from ryu_apps.configuration.config import read_config, read_network
from tests.controller.running import Running, session, until


def test_stations_and_latencies_come_from_the_inventory(example):
    topology, _ = read_network(read_config([], {"inventory": str(example / "inventory.yaml")}))
    at = topology.index
    assert topology.core == "datacentre"
    assert [topology.latency[at["harbour"], at[to]] for to in ("market", "ring-road", "datacentre")] == [0, 2, 5]
    assert {name for name in at if topology.is_site[at[name]]} == {"market", "ring-road"}
    assert {name for name in at if topology.is_cell[at[name]]} == {"harbour", "market", "ring-road"}


def test_one_name_for_two_places_is_refused(example):
    path = example / "inventory.yaml"
    path.write_text(path.read_text().replace("site: market", "site: east"))
    with pytest.raises(InputError, match="'east' names one thing at the switch east and another at west"):
        read_network(read_config([], {"inventory": str(path)}))


def test_a_controller_keeps_its_state_and_reloads_with_an_inventory_alone(tmp_path, state_home):
    running = Running(tmp_path)
    del running.options["topology"], running.options["state_dir"]
    running.write_config()
    with running as controller:
        assert controller.call("POST", "/v1/ues", {"ues": [{"ue": "car", **session(0, "s0")}]})[0] < 300
        until(lambda: controller.anchors_of_ues() == {"car": "s0"})
        assert list(state_home.glob("ryu-anchor/anchor-*/*"))
        path = tmp_path / "inventory.json"
        document = yaml.safe_load(path.read_text())
        gnb = {"cell": "new", "switch": "s0", "port": 9, "mac": "52:54:00:00:00:09", "address": "10.200.9.9"}
        path.write_text(yaml.safe_dump({**document, "gnbs": [*document["gnbs"], gnb]}))
        assert controller.call("POST", "/v1/reload", {})[0] == 200
        assert controller.call("POST", "/v1/ues", {"ues": [{"ue": "van", **session(1, "new")}]})[0] < 300
        until(lambda: controller.anchors_of_ues() == {"car": "s0", "van": "s0"})
