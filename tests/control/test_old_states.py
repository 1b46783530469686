"""A state that has gone back, a deposed leader's late request, and rules on a switch that is out of reach."""

import copy

import pytest

from anchor_core.network.wiring import CORE
from anchor_core.pfcp.numbers import Cause, Msg
from anchor_lab.model.world import CONTROLLER
from tests.control.bench import A, B, Bench, C, D


def restore(bench, backup, seconds=0.5):
    bench.world.crash(seconds)
    bench.world.stored = copy.deepcopy(backup)
    bench.world.clock.after_step = lambda: None  # The judge would blame the controller for what the state lacks.
    bench.run(seconds + 0.1)


def attach(bench, count, cell=C):
    vehicles = [bench.fleet.arrive(cell, False, len(bench.fleet.vehicles) + 1) for _ in range(count)]
    bench.run(3)
    assert all(vehicle.live for vehicle in vehicles)
    return vehicles


@pytest.mark.parametrize("restarts", [0, 1])
@pytest.mark.parametrize("emptied", [None, A, B])
def test_after_a_restore_no_teid_that_may_be_in_use_is_given_out(emptied, restarts):
    bench = Bench(smf="open5gs")
    gone, kept = attach(bench, 2)
    backup = copy.deepcopy(bench.world.stored)
    bench.fleet.leave(gone)
    bench.run(70)  # Its TEID has rested, and is used again.
    unknown = attach(bench, 100)
    assert gone.teid in [vehicle.teid for vehicle in unknown]
    if emptied is not None:
        bench.world.clock.later(0.1, bench.world.empty, emptied)
    restore(bench, backup)
    bench.run(3)
    for _ in range(restarts):
        bench.world.crash(0.2)
    bench.run(70)
    assert "gone back" in bench.status()["errors"]["state"]
    assert {vehicle.teid for vehicle in attach(bench, 100)}.isdisjoint(vehicle.teid for vehicle in (kept, *unknown))
    assert all(bench.judge.serving(vehicle) for vehicle in (kept, *unknown))
    assert gone.name not in bench.world.controller.queries.ue_names()


def test_an_attach_waits_for_the_switches_that_can_tell():
    bench = Bench(smf="open5gs")
    backup = copy.deepcopy(bench.world.stored)
    (unknown,) = attach(bench, 1)
    bench.world.unplugged.update((A, B))
    restore(bench, backup)
    waiting = bench.fleet.arrive(C, False, 2)
    bench.run(1)
    assert waiting.busy
    bench.world.unplugged.clear()
    bench.world.connect(A)
    bench.run(1)
    assert waiting.live and waiting.teid != unknown.teid


def test_after_a_restore_no_copy_gets_a_tunnel_that_its_ue_has_left():
    bench = Bench(smf="open5gs")
    (vehicle,) = attach(bench, 1)
    backup = copy.deepcopy(bench.world.stored)
    bench.fleet.hand_over(vehicle, D)
    bench.pin(vehicle.name, D)
    bench.run(4)
    restore(bench, backup)
    bench.pin(vehicle.name, B)
    bench.run(10)
    site, serving = bench.judge.serving(vehicle)
    assert (site, serving.downlink_tunnel()) == (CORE, vehicle.tunnels[-1])
    assert "gone back" in bench.shown(vehicle.name)["reason"]
    bench.fleet.hand_over(vehicle, B)
    bench.run(3)
    site, serving = bench.judge.serving(vehicle)
    assert (site, serving.downlink_tunnel()) == (B, vehicle.tunnels[-1])
    bench.run(600)
    assert bench.status()["errors"] == {}


def test_a_backup_that_lacks_nothing_raises_no_doubt():
    bench = Bench(smf="open5gs")
    (vehicle,) = attach(bench, 1)
    backup = copy.deepcopy(bench.world.stored)
    bench.run(20)
    restore(bench, backup)
    bench.pin(vehicle.name, B)
    bench.run(3)
    assert (bench.status()["errors"], bench.judge.serving(vehicle)[0]) == ({}, B)


def test_a_new_state_rests_the_teids_of_the_last_one():
    bench = Bench(smf="open5gs")
    old = attach(bench, 5)
    restore(bench, {})
    bench.fleet.restart_smf(0.1)
    bench.run(5)
    assert {vehicle.teid for vehicle in attach(bench, 5)}.isdisjoint(vehicle.teid for vehicle in old)
    assert bench.status()["errors"] == {}


@pytest.mark.parametrize("kind", [Msg.MODIFICATION, Msg.DELETION])
def test_a_deposed_leaders_late_request_that_hits_another_ue_is_undone(kind):
    bench = Bench(plan={"strategy": "centralized"}, habits="standard")
    world, first, second = bench.world, bench.vehicle(C), bench.vehicle(C)
    seid = bench.copy(CORE, first.teid).seid
    bench.fleet.hand_over(first, D)
    bench.run(0.5)
    bench.fleet.leave(first)
    bench.run(0.5)
    late = [request for request in bench.sent_to(CORE, kind) if request.body or kind == Msg.DELETION][-1]
    bench.judge.excused.add(("anchor", CORE))
    world.crash(0.5)
    world.kill_upf(CORE)
    world.start_upf(CORE)
    bench.run(8)
    assert late.seid == seid == bench.copy(CORE, second.teid).seid
    world.from_upf(CORE, world.upfs[CORE][0].handle(late.encode(), CONTROLLER, world.clock.now))
    assert bench.judge.serving(second) is None
    bench.run(0.05)
    assert bench.judge.serving(second)[1].downlink_tunnel() == second.tunnels[-1]


def ended_behind(switch, **options):
    """A session that ends while a switch with one of its rules is out of reach."""
    bench = Bench(**options)
    vehicle = bench.vehicle(C, seconds=10)
    bench.world.unplugged.add(switch)
    bench.world.disconnect(switch)
    bench.fleet.leave(vehicle)
    bench.run(5)
    return bench, vehicle


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize(("switch", "smf"), [(C, None), (A, "open5gs")], ids=["its TEID", "its address"])
def test_no_session_gets_what_a_switch_out_of_reach_has_an_old_rule_for(switch, smf, restarts, caplog):
    bench, _ = ended_behind(switch, smf=smf)
    if restarts:
        bench.world.crash(0.2)
        bench.run(12)
    refused = bench.fleet.arrive(C, False, 1)
    bench.run(4)
    assert (refused.live, bench.fleet.refused_attaches) == (False, [Cause.NO_RESOURCES])
    assert "is not connected, and has an old rule" in caplog.text
    bench.world.unplugged.clear()
    bench.world.connect(switch)
    bench.run(1)
    admitted = bench.fleet.arrive(C, False, 1)
    bench.run(4)
    assert admitted.live
    bench.judge.check_tidy()


def test_an_old_rule_keeps_only_its_own_teid_and_not_the_address():
    bench, old = ended_behind(C, smf="open5gs")
    bench.run(70)
    new = bench.fleet.arrive(C, False, 1)
    bench.run(2)
    assert (new.live, new.address, new.teid == old.teid) == (True, old.address, False)
