"""Addresses outside the pools, and a restart on an inventory or topology that was edited meanwhile."""

import dataclasses

import pytest

from anchor_core.control.messages import RestSession
from anchor_core.errors import Conflict
from anchor_core.network.changes import Stage
from anchor_core.network.numbering import lab_inventory
from anchor_core.topology import Topology
from anchor_lab.model.schedule import ring
from tests.control.bench import Bench, C

OUTSIDE, OTHER_FAMILY = bytes([192, 0, 2, 7]), bytes.fromhex("20010db8" + "00" * 11 + "01")


def bench_with(**changes):
    topology, inventory = ring()
    return Bench((topology, dataclasses.replace(inventory, **changes)))


def put(bench, address):
    bench.tell(lambda controller: controller.provision([RestSession("car", address, 77, 1, C)]))
    bench.run(1)


def restart(bench, **changes):
    bench.world.clock.after_step = lambda: None  # The model's own equipment stays as it was.
    bench.world.inventory = dataclasses.replace(bench.world.inventory, **changes)
    bench.world.listed = Stage(bench.world.topology, bench.world.inventory, bench.world.inventory)
    bench.world.wiring.names[:] = bench.world.inventory.switches
    bench.world.crash(0.1)
    bench.run(2.5)


def test_an_address_outside_the_listed_pools_is_refused_and_one_of_another_family_is_warned_of(caplog):
    bench = bench_with(ue_pools=("10.64.0.0/12",), refuses_outside_pools=True)
    with pytest.raises(Conflict, match="outside the inventory's ue_pools"):
        put(bench, OUTSIDE)
    put(bench, OTHER_FAMILY)
    assert bench.status()["ues"] == 1 and "outside ue_pools" in caplog.text


def test_an_smfs_session_outside_the_pools_is_refused():
    bench = bench_with(ue_pools=("10.1.0.0/16",), refuses_outside_pools=True)
    assert not bench.vehicle(C).live and bench.status()["sessions"] == 0


def test_a_stored_session_opens_and_hands_over_whatever_the_pools_have_become(caplog):
    bench = bench_with()
    put(bench, OUTSIDE)
    restart(bench, refuses_outside_pools=True)
    put(bench, OUTSIDE)
    assert bench.shown("car")["state"] == "active"


def test_an_smfs_session_whose_gnb_has_another_address_is_named(caplog):
    bench = Bench()
    vehicle, gnbs = bench.vehicle(C), list(bench.world.inventory.gnbs)
    gnbs[C] = dataclasses.replace(gnbs[C], address="10.200.9.9")
    restart(bench, gnbs=tuple(gnbs))
    assert [one["ue"] for one in bench.status()["cut_off"]] == [vehicle.name]
    assert "has left the inventory" in caplog.text


@pytest.mark.parametrize("by_rest", [False, True])
def test_the_ues_of_a_renamed_station_are_planned_under_its_new_name(by_rest):
    bench = Bench()
    vehicle, old = bench.vehicle(C, by_rest), bench.world.topology
    bench.world.topology = new = Topology(["a", "b", "renamed", "d"], old.links, xy=old.xy, core="a")
    restart(bench, **vars(lab_inventory(new.ids, new.links, new.core_index)))
    shown = bench.shown(vehicle.name)
    assert (shown["cell"], shown["anchor"], shown["state"]) == ("renamed", "renamed", "active")
