"""Expected moves on the model network: learned from handovers alone, prepared early, and steered at the handover."""

import pytest

from anchor_core.control.influence import DROPPED, EXPECTED
from anchor_core.network.wiring import CORE
from anchor_core.pfcp.numbers import Msg
from anchor_lab.model.application import Application
from anchor_lab.model.schedule import ring
from tests.control.bench import A, B, Bench, D


def learned(**plan):
    """Anchors run at b and d. Vehicles that come from a to b have always gone on to d."""
    topology, inventory = ring()
    plan = {"anchors": 2, "strategy": "greedy-average", "react": True, "weights": "1,0,0", **plan}
    bench = Bench((topology.restricted(sites=["b", "d"]), inventory), plan)
    for cell in (B, B, D, D):
        bench.vehicle(cell, seconds=0.5)
    for _ in range(3):
        vehicle = at_b(bench)
        bench.fleet.hand_over(vehicle, D)
        bench.run(2)
        bench.fleet.leave(vehicle)
    return bench


def at_b(bench):
    vehicle = bench.vehicle(A, seconds=1.5)
    bench.fleet.hand_over(vehicle, B)
    bench.run(3)
    return vehicle


def test_the_copy_is_ready_before_the_handover_also_after_a_restart():
    bench = learned()
    bench.world.crash(0.2)
    bench.run(1)
    vehicle = at_b(bench)
    shown, copy = bench.shown(vehicle.name), bench.copy(D, vehicle.teid)
    assert (shown["anchor"], shown["expected"], shown["state"]) == ("b", "d", "active")
    assert copy and bench.judge.serving(vehicle)[0] == B
    bench.fleet.hand_over(vehicle, D)
    bench.run(0.1)
    assert bench.judge.serving(vehicle) == (D, copy)


def test_a_prepared_copy_whose_upf_is_silent_does_not_hold_a_handover_up():
    bench = learned()
    vehicle = at_b(bench)
    bench.hold_back(D, Msg.MODIFICATION)
    bench.fleet.hand_over(vehicle, A)
    bench.run(0.03)
    assert not vehicle.busy


def test_a_ue_that_goes_idle_loses_its_prepared_copy_and_is_paged_once():
    bench = learned()
    vehicle = at_b(bench)
    bench.fleet.go_idle(vehicle)
    bench.run(0.3)
    assert bench.copy(D, vehicle.teid) is None
    for site in (CORE, B):
        bench.downlink(site, vehicle.address)
    bench.run(0.3)
    assert vehicle.paged == 1


def test_prepared_copies_count_against_the_capacity():
    bench = learned(site_capacity=4)
    for _ in range(2):
        at_b(bench)
        bench.vehicle(D)
    assert bench.anchor(D)["sessions"] == bench.anchor(D)["ues"] == 4


@pytest.mark.parametrize("expects", [True, False])
def test_only_an_application_that_asks_hears_early_and_its_yes_in_advance_spares_the_wait(expects):
    bench = learned()
    application = Application(bench.world, expects=expects)
    vehicle = at_b(bench)
    application.habits = ("answer lost",)
    bench.fleet.hand_over(vehicle, D)
    bench.run(0.2)
    assert bench.judge.serving(vehicle)[0] == (D if expects else B)
    early = [one for one in application.heard if one.early and one.move.ue == vehicle.name][-1]
    assert (early.move.destination, early.asks) == ("d", not expects)
    assert [one.news for one in application.foretold if one.move.ue == vehicle.name][-1:] == [EXPECTED] * expects


@pytest.mark.parametrize("ending", ["pause", "restart", "leave"])
def test_it_hears_when_an_expectation_is_dropped(ending):
    bench = learned()
    application = Application(bench.world, expects=True)
    vehicle = at_b(bench)
    expected = [one for one in application.foretold if one.move.ue == vehicle.name][-1]
    if ending == "pause":
        bench.tell(lambda controller: controller.pause(True))
    else:
        bench.world.crash(0.2) if ending == "restart" else bench.fleet.leave(vehicle)
    bench.run(0.6)
    assert [one.news for one in application.foretold if one.move.id == expected.move.id] == [EXPECTED, DROPPED]
    assert bench.copy(D, vehicle.teid) is None


def test_a_refused_move_loses_its_prepared_copy():
    bench = learned()
    application = Application(bench.world)
    vehicle = at_b(bench)
    application.habits = ("refuses",)
    assert bench.copy(D, vehicle.teid)
    bench.fleet.hand_over(vehicle, D)
    bench.run(0.05)
    bench.tell(lambda controller: controller.pause(True))
    bench.run(3)
    assert (bench.shown(vehicle.name)["anchor"], bench.copy(D, vehicle.teid)) == ("b", None)
