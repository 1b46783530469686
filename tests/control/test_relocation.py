"""The bench's judge walks every packet after every message, so each test here also shows that none is lost."""

import numpy as np
import pytest

from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.network import pipeline
from anchor_core.network.wiring import CORE
from anchor_core.pfcp.numbers import Cause, Msg
from anchor_core.step import Planner
from anchor_lab.upf.sessions import Limits
from tests.control.bench import A, B, Bench, C, D


def stages(bench):
    events = (data for name, data in bench.world.events if name == "relocations")
    return [(data["stage"], move["from"], move["to"]) for data in events for move in data["moves"]]


def switches_with_a_rule(bench):
    return {i for i, flows in enumerate(bench.world.plane.flows) if any(m[0] == pipeline.UPLINK for m in flows)}


@pytest.mark.parametrize("by_rest", [False, True])
def test_a_vehicle_starts_on_the_core_and_its_anchor_follows_it(by_rest):
    bench = Bench(plan={"weights": (1, 0, 0)})
    vehicle = bench.vehicle(C, by_rest, seconds=0.5)
    assert bench.shown(vehicle.name)["anchor"] == "core"
    bench.run(1.5)
    bench.fleet.hand_over(vehicle, B)
    bench.run(0.5)
    assert (bench.shown(vehicle.name)["cell"], bench.shown(vehicle.name)["anchor"]) == ("b", "c")
    bench.run(3)
    steps = ("planned", "steered", "finished")
    assert stages(bench) == [(step, *move) for move in (("core", "c"), ("c", "b")) for step in steps]
    assert set(bench.world.upfs) == {CORE, B}
    bench.judge.check_tidy()


def test_rules_wait_at_the_predicted_cell_and_leave_the_previous_one():
    bench = Bench(plan={"weights": (0.2, 0.4, 0.4)})
    vehicle = bench.vehicle(C)
    at_d = bench.world.topology.xy[[D]]
    bench.tell(lambda controller: controller.report_positions([vehicle.name], np.zeros(1), at_d))
    bench.run(1)
    assert switches_with_a_rule(bench) == {A, C, D}  # The core's switch has every UE's rule.
    bench.fleet.hand_over(vehicle, D)
    assert bench.judge.uplink(vehicle).switch == C  # Before the controller has heard.
    bench.run(2)
    assert switches_with_a_rule(bench) == {A, D}


def test_a_refused_copy_leaves_the_ue_where_it_was():
    bench = Bench()
    vehicle = bench.vehicle(C)
    bench.world.start_upf(B)
    bench.world.upfs[B][0].limits = Limits(sessions=0)
    bench.pin(vehicle.name, B)
    bench.run(0.8)
    assert bench.shown(vehicle.name)["anchor"] == "c"
    assert stages(bench)[-1] == ("abandoned", "c", "b")
    assert str(Cause.NO_RESOURCES) in bench.anchor(B)["last_refusal"]


def test_a_refused_rule_leaves_the_ue_where_it_was_until_the_switch_relents():
    bench = Bench()
    vehicle = bench.vehicle(C)
    bench.world.refusing.add(C)
    bench.pin(vehicle.name, B)
    bench.run(3)
    assert (bench.shown(vehicle.name)["anchor"], bench.judge.uplink(vehicle).switch) == ("c", C)
    assert bench.status()["rules_refused"] > 0
    bench.world.refusing.clear()
    bench.run(4)
    assert (bench.shown(vehicle.name)["anchor"], bench.judge.uplink(vehicle).switch) == ("b", B)


def test_the_old_copy_stays_until_the_last_switch_has_confirmed():
    bench = Bench()
    vehicle = bench.vehicle(C)
    bench.pin(vehicle.name, B)
    while bench.sessions[0].steered_to != B:
        bench.run(1e-4)
    bench.world.unplugged.add(C)
    bench.world.disconnect(C)
    bench.run(5)
    assert bench.copy(C, vehicle.teid) and bench.copy(B, vehicle.teid)
    bench.world.unplugged.clear()
    bench.world.connect(C)
    bench.run(1)
    assert not bench.copy(C, vehicle.teid)


@pytest.mark.parametrize("idle", [False, True])
def test_the_ues_of_a_dead_upf_go_to_the_core_and_are_placed_elsewhere(idle):
    bench = Bench()
    vehicle = bench.vehicle(C)
    if idle:
        bench.fleet.go_idle(vehicle)
        bench.run(0.1)
    bench.judge.excused.add(("anchor", C))
    bench.world.kill_upf(C)
    bench.run(3.55)  # Six missed heartbeats.
    bench.judge.excused.clear()
    assert ("steered", "c", "core") in stages(bench)
    if idle:
        bench.judge.send(vehicle, 100)
        bench.run(0.1)
        assert vehicle.paged == 1
    else:
        bench.run(2)
        assert bench.shown(vehicle.name)["anchor"] in ("b", "d")


def test_when_the_core_fails_edge_anchors_take_over_and_it_is_filled_again():
    bench = Bench()
    placed = bench.vehicle(C)
    bench.tell(lambda controller: controller.pause(True))
    newcomer = bench.vehicle(B)
    bench.judge.excused.add(("anchor", CORE))
    bench.world.kill_upf(CORE)
    bench.run(4)
    during = bench.vehicle(D, seconds=0.5)
    assert [bench.shown(vehicle.name)["anchor"] for vehicle in (placed, newcomer, during)] == ["c"] * 3
    bench.world.start_upf(CORE)
    bench.run(3)
    bench.judge.excused.clear()
    bench.judge.check_tidy()


def test_a_upf_that_drops_its_sessions_on_a_new_association_is_found_out():
    bench = Bench()
    vehicle = bench.vehicle(C)
    table = bench.world.upfs[C][0]
    bench.judge.excused.add(("anchor", C))
    table._remove(bench.copy(C, vehicle.teid))
    bench.world.loss = 1
    bench.run(1.6)  # Enough missed heartbeats for a new association.
    bench.world.loss = 0
    bench.run(6)
    bench.judge.excused.clear()
    assert ("steered", "c", "core") in stages(bench)
    bench.judge.check_tidy()


def test_a_failed_link_is_routed_around_and_planned_with():
    bench = Bench()
    vehicle = bench.vehicle(C)
    bench.pin(vehicle.name, B)
    bench.run(2)
    assert bench.shown(vehicle.name)["latency"] == 1
    bench.judge.excused.add("links")
    bench.world.set_link(
        next(end for end, far in bench.world.plane.far_end.items() if (end[0], far[0]) == (B, C)), False
    )
    bench.run(0.1)
    bench.judge.excused.clear()
    assert bench.judge.uplink(vehicle).path == (C, D, A, B)
    bench.run(1)
    assert bench.shown(vehicle.name)["latency"] == 3
    assert (bench.world.controller._planning._slots.topology.hops[B, C], bench.status()["links_down"]) == (
        3,
        [["b", "c"]],
    )


def test_in_a_partition_each_side_uses_an_anchor_that_it_can_reach():
    bench = Bench(plan={"strategy": "overhead-aware"})
    far, near = bench.vehicle(C), bench.vehicle(A)
    assert bench.shown(near.name)["anchor"] == "c"
    bench.judge.excused.add("links")
    for end in [end for end in bench.world.plane.far_end if end[0] == C]:
        bench.world.set_link(end, False)
    bench.run(0.2)
    assert [bench.judge.uplink(vehicle)[:2] for vehicle in (far, near)] == [("delivered", C), ("delivered", A)]
    bench.run(4)
    assert [bench.shown(vehicle.name)["anchor"] for vehicle in (far, near)] == ["c", "a"]


@pytest.mark.parametrize("stage", ["predictor", "planner"])
def test_a_failing_stage_is_reported_and_moves_nobody_wrongly(stage, monkeypatch):
    bench = Bench()
    placed = bench.vehicle(C)
    monkeypatch.setattr(Planner, {"predictor": "forecast", "planner": "step"}[stage], lambda *_: 1 / 0)
    newcomer = bench.vehicle(C)
    assert "ZeroDivisionError" in bench.status()["errors"][stage]
    assert bench.shown(placed.name)["anchor"] == "c"
    assert bench.shown(newcomer.name)["anchor"] == {"predictor": "c", "planner": "core"}[stage]
    monkeypatch.undo()
    bench.run(1)
    assert bench.status()["errors"] == {}


def test_a_slot_that_overruns_skips_boundaries_and_keeps_the_grid():
    controller = Bench().world.controller
    job = controller.at(1.0).begin_slot()
    assert controller.at(2.0).begin_slot() is controller.at(3.0).begin_slot() is None
    job.run(lambda: 0.0)
    controller.at(3.4).finish_slot(job)
    assert (controller._planning._slots.next_at, controller._planning._slots.troubles["overrun"]) == (4.0, 2)
    assert controller.at(3600.2).begin_slot() is not None  # As after a suspended machine.
    assert controller._planning._slots.next_at == 3601.0


def test_only_a_rest_ue_whose_positions_have_stopped_expires():
    bench = Bench(expire_seconds=5)
    silent, never_tracked, of_the_smf = bench.vehicle(C, True), bench.vehicle(C, True), bench.vehicle(C)
    names = [silent.name, of_the_smf.name]
    bench.tell(lambda controller: controller.report_positions(names, np.zeros(2), np.zeros((2, 2))))
    silent.live = False
    bench.run(7)
    assert sorted(bench.world.controller.queries.ue_names()) == [never_tracked.name, of_the_smf.name]
    assert bench.shown(of_the_smf.name)["position"] is None
    bench.judge.check_tidy()


def test_an_audit_repairs_what_someone_else_changed():
    bench = Bench(audit_seconds=2)
    bench.vehicle(C)
    bench.world.plane.apply(D, (pipeline.UNSTEERED,), None)
    bench.world.plane.apply(D, (pipeline.TO_HOST, b"\2\2\2\2\2\2"), (bytes(4),))
    bench.run(3)
    assert bench.status()["rules_repaired"] == 2
    bench.judge.check_tidy()


def test_a_restart_sends_no_flow_mod_and_copies_nothing(monkeypatch):
    bench = Bench()
    bench.vehicle(C), bench.vehicle(B, True)
    flow_mods = []
    monkeypatch.setattr(bench.world, "_flow_mod", lambda *rule: flow_mods.append(rule))
    bench.world.sent.clear()
    bench.world.crash(1.0)
    bench.run(4)
    assert flow_mods == bench.sent_to(C, Msg.ESTABLISHMENT) == bench.sent_to(CORE, Msg.ESTABLISHMENT) == []
    assert bench.status()["ready"]
    bench.judge.check_tidy()


def test_requests_to_a_upf_are_paced():
    bench = Bench(pfcp_rate=50)
    for identity in range(1, 101):
        bench.fleet.arrive(C, True, identity)
    bench.run(0.8)
    assert 38 <= len(bench.sent_to(CORE, Msg.ESTABLISHMENT)) <= 42


def test_predicting_in_pieces_gives_the_same_cells():
    bench, turns = Bench(plan={"predictor": "lstm"}), []
    names = [bench.vehicle(C, seconds=0.1).name for _ in range(5)]
    controller = bench.world.controller
    controller.report_positions(names[:4], np.zeros(4), bench.world.topology.xy[[A, B, C, D]])
    job = controller.at(1.0).begin_slot()
    job.predict(lambda: 0.0, lambda part: turns.append(len(part.cell)) or job.planner.forecast(job.topology, part), 2)
    assert (job.fleet.predicted.tolist(), turns, job.errors) == ([A, B, C, D, C], [2, 2, 1], {})


def test_rules_wait_for_the_rest_of_a_large_plan_but_not_for_ever():
    bench = Bench()
    vehicle = bench.vehicle(C)
    controller, fabric, now = (
        bench.world.controller,
        bench.world.controller._fabric._switches,
        bench.world.clock.now + 1,
    )
    job = controller.at(now).begin_slot()
    job.run(lambda: 0.0)
    controller.finish_slot(job)
    controller._sessions._parts.reconciler.plan_work.add(-1)
    controller._sessions._queue.review(range(10_000, 20_000))
    fabric.put([(D, bench.world.wiring.uplink_match(vehicle.teid), bench.world.wiring.to_n3[C])])
    sent = [bool(controller.stored(controller.at(now + delay).flush().number).batches) for delay in (0, 0.1, 0.2, 0.26)]
    assert sent == [False, False, False, True]
    for switch, rules in ((A, 48), (B, 60)):  # A full batch has nothing to gain by waiting.
        for teid in range(2001, 2001 + rules):
            fabric.put([(switch, bench.world.wiring.uplink_match(teid), bench.world.wiring.to_n3[C])], waiter=teid)

    def sizes(delay):
        return {
            switch: len(rules) for switch, rules in controller.stored(controller.at(now + delay).flush().number).batches
        }

    assert sizes(0.27) == {B: 49}
    assert sizes(0.53) == {A: 48}
    controller.batch_confirmed(B, [])
    assert sizes(0.54) == {B: 11}  # These were due while it was busy, and do not wait again.


def test_old_copies_wait_their_turn_behind_a_large_plan_and_a_handover_does_not():
    queue = WorkQueue()
    queue.review(range(10, 20))
    queue.run_again(1, 1.0, is_awaited=False)
    queue.run_again(2, 1.0, is_awaited=True)
    assert [seid for _ in range(3) for seid in queue.take_due(1.0, most=4)] == [2, *range(10, 20), 1]


def test_no_move_begins_through_a_switch_that_refuses_the_route_to_its_target():
    bench = Bench(plan={"strategy": "overhead-aware"}, audit_seconds=0.4)
    vehicle = bench.vehicle(A)
    bench.world.refusing.add(B)
    for match in bench.world.wiring.destinations()[C]:
        bench.world.plane.apply(B, match, None)
    bench.run(2)
    bench.pin(vehicle.name, C)
    bench.run(5)
    assert bench.shown(vehicle.name)["anchor"] == "a"
    assert "refuses a route" in bench.shown(vehicle.name)["reason"]
    bench.world.refusing.clear()
    bench.run(4)
    assert bench.shown(vehicle.name)["anchor"] == "c"


def test_a_restart_drains_again_in_full():
    bench = Bench(drain_seconds=2)
    vehicle = bench.vehicle(C, by_rest=True, seconds=5)
    bench.pin(vehicle.name, B)
    while bench.shown(vehicle.name)["last_move"]["state"] != "steering":
        bench.run(0.0001)
    bench.run(0.3)
    assert bench.shown(vehicle.name)["anchor"] == "b"
    bench.world.crash(0.2)
    bench.run(2)
    assert bench.shown(vehicle.name)["anchor"] == "b" and bench.copy(C, vehicle.teid)
    bench.run(2)
    assert not bench.copy(C, vehicle.teid)
    bench.judge.check_tidy()
