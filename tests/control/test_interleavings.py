"""Rare orders of events, each forced. The bench's judge walks every packet after every message."""

import pytest

from anchor_core.network.wiring import CORE
from anchor_core.pfcp.numbers import Cause, Msg
from anchor_core.pfcp.wire import Refusal
from anchor_lab import gtpu
from anchor_lab.upf.rules import Session
from tests.control.bench import B, Bench, C, D


def with_anchors_at_b_and_c(**options):
    bench = Bench(**options)
    vehicle, other = bench.vehicle(C), bench.vehicle(C)
    bench.pin(other.name, B)
    bench.run(1.1)
    bench.tell(lambda controller: controller.pause(True))
    return bench, vehicle


def test_a_move_need_not_wait_for_a_handovers_end_marker():
    bench, vehicle = with_anchors_at_b_and_c(guard_every_handover=True, handover_guard_seconds=1)
    (old_teid, old_gnb), sent = vehicle.tunnels[0], {site: bench.world.upfs[site][1].to_n3 for site in (B, C, CORE)}
    bench.fleet.hand_over(vehicle, D)
    bench.run(0.01)
    bench.pin(vehicle.name, B)
    bench.run(0.5)
    assert (bench.shown(vehicle.name)["anchor"], vehicle.busy, sent[C]) == ("b", True, [])
    assert bench.copy(B, vehicle.teid).downlink_tunnel() == vehicle.tunnels[-1]
    bench.run(1)
    assert [(gtpu.decode(data)[:2], to) for data, to in sent[C]] == [((254, old_teid), old_gnb)]
    assert sent[B] == sent[CORE] == []
    bench.judge.check_tidy()


def test_a_move_waits_for_the_cores_verdict_on_a_handover(monkeypatch):
    bench, vehicle = with_anchors_at_b_and_c()
    release, at_core = bench.hold_back(CORE, Msg.MODIFICATION), bench.copy(CORE, vehicle.teid)
    bench.fleet.hand_over(vehicle, D)
    bench.run(0.01)
    bench.pin(vehicle.name, B)
    bench.run(0.2)
    assert bench.copy(B, vehicle.teid) and bench.judge.uplink(vehicle).switch == C

    def apply(self, ies, original=Session.apply):
        if self is at_core:
            raise Refusal(Cause.RULE_FAILURE, "")
        return original(self, ies)

    monkeypatch.setattr(Session, "apply", apply)
    bench.judge.excused |= {("anchor", CORE), ("anchor", C), ("anchor", B)}  # The model's gNB ignores the refusal.
    release()
    bench.run(2)
    assert bench.fleet.refusals == [Cause.RULE_FAILURE]
    assert bench.copy(B, vehicle.teid).downlink_tunnel()[1] == bench.world.wiring.gnb_address[C]


def stale_at_b(kind, by_rest=False):
    """A UE at c, with a copy at b that no switch points at, and whose `kind` of request b does not hear."""
    bench, vehicle = with_anchors_at_b_and_c()
    vehicle = bench.vehicle(C, by_rest=True, seconds=0.1) if by_rest else vehicle
    bench.pin(vehicle.name, B if kind == Msg.DELETION else C)
    bench.run(1)
    release = bench.hold_back(B, kind)
    bench.pin(vehicle.name, C if kind == Msg.DELETION else B)
    bench.run(0.2)
    return bench, vehicle, release


@pytest.mark.parametrize("by_rest", [False, True])
@pytest.mark.parametrize("kind", [Msg.ESTABLISHMENT, Msg.DELETION])
def test_the_end_marker_waits_for_a_copy_that_could_turn_a_neighbours_packet_round_to_the_old_gnb(kind, by_rest):
    bench, vehicle, release = stale_at_b(kind, by_rest)
    old, markers, stale_until = vehicle.tunnels[-1], bench.world.upfs[C][1].to_n3, 0
    markers.clear()
    bench.fleet.hand_over(vehicle, D)
    bench.run(0.7)
    release()
    for _ in range(200):
        bench.run(0.01)
        if (copy := bench.copy(B, vehicle.teid)) and copy.downlink_tunnel() == old:
            stale_until = bench.world.clock.now
        if markers:
            break
    assert len(markers) == 1
    assert bench.world.clock.now > stale_until + 0.08
    assert (copy and copy.downlink_tunnel()) == (None if kind == Msg.DELETION else vehicle.tunnels[-1])


def test_a_silent_destination_holds_a_handover_up_for_two_seconds_at_most():
    bench, vehicle, _ = stale_at_b(Msg.ESTABLISHMENT)
    bench.fleet.hand_over(vehicle, D)
    bench.run(1.9)
    assert vehicle.busy
    bench.run(0.3)
    assert not vehicle.busy


def test_the_copy_that_a_handover_waits_for_overtakes_a_large_plan():
    bench, _ = with_anchors_at_b_and_c(pfcp_rate=20)
    vehicles = [bench.vehicle(C, seconds=0.2) for _ in range(30)]
    for vehicle in vehicles:
        bench.pin(vehicle.name, B)
    bench.fleet.hand_over(vehicles[-1], D)
    bench.run(0.5)
    assert not vehicles[-1].busy and bench.copy(B, vehicles[-1].teid) and not bench.copy(B, vehicles[-2].teid)


def test_a_ue_does_not_leave_the_core_before_the_core_holds_it():
    bench, _ = with_anchors_at_b_and_c()
    release = bench.hold_back(CORE, Msg.ESTABLISHMENT)
    vehicle = bench.vehicle(D, by_rest=True, seconds=0.01)
    bench.pin(vehicle.name, B)
    bench.run(0.6)
    assert (bench.shown(vehicle.name)["anchor"], vehicle.live) == ("core", False)
    release()
    bench.run(1)
    assert bench.shown(vehicle.name)["anchor"] == "b"


def test_after_a_restart_a_teid_is_not_used_again_while_its_old_rule_may_stand():
    bench = Bench()
    first = bench.vehicle(C, by_rest=True)
    bench.world.unplugged.add(C)
    bench.world.crash(0.1)
    bench.run(0.2)
    bench.fleet.leave(first)
    second = bench.fleet.arrive(C, True, identity=1)
    bench.run(2)
    assert not second.live
    bench.world.unplugged.clear()
    bench.world.connect(C)
    bench.run(3)
    assert second.live
    bench.judge.check_tidy()


def test_it_is_not_settled_while_the_copy_of_an_abandoned_move_drains():
    bench, vehicle = with_anchors_at_b_and_c(drain_seconds=5)
    bench.run(5)
    bench.world.refusing.add(C)
    bench.pin(vehicle.name, B)
    bench.run(0.1)
    bench.world.refusing.clear()
    bench.pin(vehicle.name, C)
    bench.run(3)
    status = bench.status()
    assert (status["relocations"]["abandoned"], status["moving"], status["settled"]) == (1, 0, False)
    assert bench.copy(B, vehicle.teid)
    bench.run(5)
    assert bench.status()["settled"] and not bench.copy(B, vehicle.teid)


@pytest.mark.parametrize("stuck", [False, True])
def test_audits_keep_out_of_a_plans_way_and_still_keep_their_period(stuck, monkeypatch):
    bench, read_at = Bench(audit_seconds=0.4), []
    vehicle = bench.vehicle(C)
    if stuck:  # No plan is ever carried out.
        bench.world.never_starts.add(B)
        bench.pin(vehicle.name, B)
    bench.run(1.4)
    read = bench.world._read
    monkeypatch.setattr(bench.world, "_read", lambda *what: read_at.append(bench.world.clock.now % 1) or read(*what))
    bench.run(10)
    assert (0.5 if stuck else 0) <= min(read_at) and max(read_at) < 0.81
    assert 70 <= len(read_at) <= 102  # Of 100. Two that are due at one switch at once count as one.


def test_a_turn_that_changes_nothing_stores_nothing():
    bench, _ = with_anchors_at_b_and_c()
    controller = bench.world.controller
    controller._sessions.review()
    assert "session" not in {kind for kind, _ in controller.flush().records}
    controller.pin(bench.sessions[0].ue, D)
    assert [key for kind, key in controller.flush().records if kind == "session"] == [str(bench.sessions[0].seid)]


@pytest.mark.parametrize("by_rest", [False, True])
@pytest.mark.parametrize("core_dies", [False, True])
def test_a_session_set_up_in_a_partition_waits_for_the_core_while_that_lives(by_rest, core_dies):
    """Its packets go to the core until the switches have its rules, and wherever it hands over unforeseen."""
    bench, _ = with_anchors_at_b_and_c()
    bench.judge.excused.add("links")
    for end in [end for end in bench.world.plane.far_end if end[0] == C]:
        bench.world.set_link(end, False)
    bench.run(0.2)
    release = bench.hold_back(CORE, Msg.ESTABLISHMENT)
    vehicle = bench.fleet.arrive(C, by_rest, 99)
    bench.run(0.3)
    assert bench.copy(C, vehicle.teid)
    assert not vehicle.live
    if core_dies:
        bench.judge.excused.add(("anchor", CORE))
        bench.world.kill_upf(CORE)
    release()
    bench.run(6)
    if core_dies and not by_rest:  # The SMF's patience ends before the core is found dead, so it tries again.
        assert bench.fleet.refused_attaches == [Cause.CONGESTION]
        vehicle = bench.fleet.arrive(C, by_rest, 99)
        bench.run(1)
    assert vehicle.live
    assert bench.judge.uplink(vehicle)[:2] == ("delivered", C)
