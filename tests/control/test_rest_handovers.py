"""A REST session's handover, and rules that follow cells with nobody waiting for them."""

import random

import numpy as np
import pytest

from anchor_core.control.messages import RestSession
from anchor_core.network import pipeline
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Cause, Msg
from anchor_core.pfcp.wire import Message, pack
from tests.control.bench import B, Bench, C, D


def resting(**options):
    """A vehicle at c, pinned there, so that no handover moves its anchor."""
    bench = Bench(**options)
    vehicle = bench.vehicle(C, by_rest=True)
    bench.pin(vehicle.name, C)
    bench.run(2)
    return bench, vehicle


def handovers(bench, site):
    return [request for request in bench.sent_to(site, Msg.MODIFICATION) if request.body]


def tunnel_at(bench, site, vehicle):
    return bench.copy(site, vehicle.teid).downlink_tunnel()


def test_a_restart_afterwards_repeats_nothing():
    bench, vehicle = resting()
    bench.fleet.hand_over(vehicle, D)
    bench.run(1.3)
    bench.world.crash(0.2)
    bench.run(3)
    assert (bench.shown(vehicle.name)["cell"], len(handovers(bench, CORE)), len(handovers(bench, C))) == ("d", 1, 1)
    bench.pin(vehicle.name, B)  # The new copy is made from the restored rules.
    bench.run(3)
    assert tunnel_at(bench, B, vehicle) == vehicle.tunnels[0]
    bench.fleet.leave(vehicle)
    bench.run(2)
    assert bench.world.stored["session"] == {}


@pytest.mark.parametrize("silent", [CORE, C])
def test_it_is_confirmed_only_by_both_copies_and_a_restart_repeats_it_under_the_same_number(silent):
    bench, vehicle = resting()
    release = bench.hold_back(silent, Msg.MODIFICATION)
    bench.fleet.hand_over(vehicle, D)
    bench.run(0.2)
    assert vehicle.busy and not bench.status()["settled"]
    bench.world.crash(0.2)
    release()
    bench.run(3)
    assert not vehicle.busy and len({request.sequence for request in handovers(bench, silent)}) == 1
    assert tunnel_at(bench, CORE, vehicle) == tunnel_at(bench, C, vehicle) == vehicle.tunnels[0]
    bench.judge.check_tidy()


def test_a_move_that_overtakes_it_gets_the_new_tunnel_and_leaves_nothing_to_repeat():
    bench, vehicle = resting()
    release = bench.hold_back(CORE, Msg.MODIFICATION)
    bench.fleet.hand_over(vehicle, D)
    bench.run(0.05)
    bench.pin(vehicle.name, D)
    bench.run(0.6)
    release()
    bench.run(3)
    assert tunnel_at(bench, CORE, vehicle) == tunnel_at(bench, D, vehicle) == vehicle.tunnels[0]
    sent = len(handovers(bench, CORE))
    bench.world.crash(0.2)
    bench.run(3)
    assert len(handovers(bench, CORE)) == sent
    bench.judge.check_tidy()


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("refuser", [CORE, C])
def test_a_copy_that_refuses_it_is_made_afresh_and_the_other_still_gets_it(refuser, restarts):
    bench, vehicle = resting()
    release = bench.hold_back(refuser, Msg.MODIFICATION)
    bench.fleet.hand_over(vehicle, D)
    bench.run(0.05)
    (request,), (session,) = handovers(bench, refuser), bench.sessions
    refusal = Message(request.type + 1, request.sequence, session.seid, pack([values.cause(Cause.RULE_FAILURE)]))
    bench.world.to_controller(refusal.encode(), bench.world.wiring.sites[refuser].pfcp)
    bench.run(0.05)
    if restarts:
        bench.world.crash(0.2)
    release()
    bench.run(8)
    assert tunnel_at(bench, CORE, vehicle) == tunnel_at(bench, C, vehicle) == vehicle.tunnels[0]
    assert len(bench.sent_to(refuser, Msg.DELETION)) >= 1 and bench.status()["settled"]


def test_a_second_handover_waits_its_turn_at_a_copy_that_has_not_answered_the_first():
    bench, vehicle = resting()
    release = bench.hold_back(CORE, Msg.MODIFICATION)
    for cell in (D, B):  # The fleet's own client would wait for the first.
        tunnel = bench.fleet._new_tunnel(vehicle, cell)
        given = RestSession(vehicle.name, vehicle.address, vehicle.teid, tunnel[0], cell)
        bench.tell(lambda controller, given=given: controller.provision([given]))
        bench.run(0.1)
    assert len({request.sequence for request in handovers(bench, CORE)}) == 1
    release()
    bench.run(3)
    assert tunnel_at(bench, CORE, vehicle) == tunnel_at(bench, C, vehicle) == tunnel


@pytest.mark.parametrize("seed", range(10))
def test_handovers_lose_nothing_wherever_the_controller_dies(seed):
    rng, (bench, vehicle) = random.Random(seed), resting()
    bench.world.rng.seed(seed)
    bench.world.crashes, bench.world.loss, bench.world.store_delay = 0.02, 0.05, 0.01
    for _ in range(40):
        if not vehicle.busy:
            bench.fleet.hand_over(vehicle, rng.choice([B, C, D]))
        bench.run(rng.uniform(0.01, 0.5))
    bench.world.crashes = bench.world.loss = 0
    bench.run(10)
    assert bench.world.crashed and not vehicle.busy
    assert tunnel_at(bench, CORE, vehicle) == tunnel_at(bench, C, vehicle) == vehicle.tunnels[0]
    bench.judge.check_tidy()


@pytest.mark.parametrize("restarts", [False, True])
def test_no_move_leaves_a_rule_behind_at_a_cell_that_is_no_longer_predicted(restarts):
    bench, vehicle = resting()

    def predict(cell, when):
        xy = bench.world.topology.xy[[cell]]
        bench.tell(lambda controller: controller.report_positions([vehicle.name], np.array([when]), xy))
        bench.run(1.2)

    def has_rule():
        return any(match[0] == pipeline.UPLINK for match in bench.world.plane.flows[D])

    predict(D, 0.0)
    bench.world.unplugged.add(D)
    bench.world.disconnect(D)
    predict(C, 1.0)
    if restarts:
        bench.world.crash(0.2)
        bench.run(0.5)
    bench.pin(vehicle.name, B)
    bench.run(2)
    assert has_rule() and bench.shown(vehicle.name)["anchor"] == "c"
    assert "a switch that it needs" in bench.shown(vehicle.name)["reason"]
    bench.world.unplugged.clear()
    bench.world.connect(D)
    bench.run(3)
    assert not has_rule() and bench.shown(vehicle.name)["anchor"] == "b"


def test_a_plan_is_not_complete_until_its_predicted_cells_have_their_rules():
    bench, vehicle = resting()
    bench.world.unplugged.add(D)
    bench.world.disconnect(D)
    xy = bench.world.topology.xy[[D]]
    bench.tell(lambda controller: controller.report_positions([vehicle.name], np.zeros(1), xy))
    bench.run(2.2)
    assert [slot["complete"] for slot in bench.world.controller.queries.slots()].count(False) == 1
