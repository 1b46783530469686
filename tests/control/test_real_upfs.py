"""What real UPFs do, and what an outage of the controller's leaves behind. The stand-ins have each kind's habits."""

import dataclasses

import pytest

from anchor_core.control.options import ControlOptions
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Message, pack, parse
from anchor_lab.model.schedule import ring
from anchor_lab.model.vehicles import THRESHOLD
from anchor_lab.model.world import CONTROLLER
from anchor_lab.upf.habits import UPF_HABITS
from anchor_lab.upf.sessions import Limits
from tests.control.bench import B, Bench, C, D
from tests.control.test_smf import ONE, cause, establish, request, uplink_pdr


def refuse_sessions(bench, site):
    bench.world.start_upf(site)
    bench.world.upfs[site][0].limits = Limits(sessions=0)


@pytest.mark.parametrize("smf", ["open5gs", "free5gc", "oai"])
@pytest.mark.parametrize("upf", UPF_HABITS)
def test_each_kind_of_upf_is_recognised_and_serves_each_kind_of_smf(upf, smf):
    bench = Bench(habits=upf, smf=smf)
    vehicle = bench.vehicle(C)
    assert vehicle.live
    bench.judge.send(vehicle, 300)
    bench.fleet.hand_over(vehicle, D)
    bench.pin(vehicle.name, B)
    bench.run(2)
    bench.judge.send(vehicle, 300)
    bench.judge.check_tidy()
    bench.fleet.leave(vehicle)
    bench.run(0.5)  # eUPF counts its reports from 1, which is no sign that one is missing.
    assert (vehicle.deleted, vehicle.billed) == (True, 600)
    assert bench.anchor(CORE).get("profile", upf) == upf


def test_a_profile_that_the_inventory_names_is_kept_and_a_learned_one_outlasts_a_restart():
    topology, inventory = ring()
    named = dataclasses.replace(inventory, core=dataclasses.replace(inventory.core, profile="standard"))
    bench = Bench((topology, named), habits="eupf")
    bench.vehicle(C)
    bench.world.crash(0.2)
    bench.run(1)
    assert (bench.anchor(CORE)["profile"], bench.anchor(C)["profile"]) == ("standard", "eupf")


def test_a_session_larger_than_eupfs_datagram_is_sent_in_parts():
    bench = Bench(habits="eupf")
    bench.associate()
    flows = []
    for n in range(3, 33):
        pdi = pack(
            [(Ie.SOURCE_INTERFACE, b"\1"), (Ie.SDF_FILTER, b"\1\0\0\x28" + b"permit out ip from any to any".ljust(40))]
        )
        far = (Ie.FAR_ID, values.octets(n, 4))
        flows.append((Ie.CREATE_PDR, pack([(Ie.PDR_ID, values.octets(n, 2)), (Ie.PDI, pdi), far])))
        flows.append((Ie.CREATE_FAR, pack([far, (Ie.APPLY_ACTION, b"\1\0")])))
    establish(bench, more=flows)
    bench.run(2)
    assert [len(bench.copy(site, 77).of_kind(Ie.CREATE_PDR)) for site in (CORE, C)] == [32, 32]


@pytest.mark.parametrize("seconds", [1, 8, 20, 120])
@pytest.mark.parametrize("upf", UPF_HABITS)
def test_after_an_outage_ready_means_associated_and_the_first_attach_succeeds(upf, seconds):
    bench = Bench(habits=upf)
    bench.vehicle(C)
    bench.judge.excused |= {("anchor", CORE), ("anchor", C)}  # Two kinds drop their sessions meanwhile.
    bench.run(8)
    bench.world.crash(seconds)
    bench.run(seconds)
    bench.world.sent.clear()
    while not bench.status()["ready"]:
        bench.run(0.01)
    assert all(bench.world.upfs[site][0].is_associated(CONTROLLER) for site in (CORE, C))
    assert bench.vehicle(B, seconds=0.5).live
    bench.run(6)
    assert max(len(bench.sent_to(site, Msg.ASSOCIATION_SETUP)) for site in (CORE, C)) <= 2
    bench.judge.excused.clear()
    bench.judge.check_tidy()


def test_an_association_that_is_dropped_in_silence_is_noticed_logged_and_renewed_once(caplog):
    bench = Bench(plan={"strategy": "centralized"})
    bench.vehicle(C)
    bench.world.sent.clear()
    bench.world.upfs[CORE][0].drop_association(CONTROLLER)
    bench.run(12)
    assert bench.world.upfs[CORE][0].is_associated(CONTROLLER)
    assert len(bench.sent_to(CORE, Msg.ASSOCIATION_SETUP)) == 1
    assert "dropped our association" in caplog.text


def test_lost_heartbeats_alone_do_not_make_us_wipe_free5gcs_sessions():
    bench = Bench(habits="free5gc")
    vehicle = bench.vehicle(C)
    held = bench.copy(C, vehicle.teid)
    release = bench.hold_back(C, Msg.HEARTBEAT)
    bench.run(2.2)
    release()
    bench.run(3)
    assert bench.copy(C, vehicle.teid) is held


def test_a_refusal_for_want_of_resources_names_its_likely_cause(caplog):
    bench = Bench()
    bench.associate()
    refuse_sessions(bench, CORE)
    assert cause(bench.ask(Msg.ESTABLISHMENT, 0, request())) == 75
    assert "no subnet" in caplog.text


def test_a_refused_copy_is_tried_again_less_and_less_often():
    bench = Bench(plan={"strategy": "centralized"})
    vehicle = bench.vehicle(C)
    refuse_sessions(bench, B)
    bench.pin(vehicle.name, B)
    bench.run(70)
    assert 4 <= len(bench.sent_to(B, Msg.ESTABLISHMENT)) <= 7


def test_the_old_copy_outlasts_open_vswitchs_cached_flows_on_the_default_drain():
    bench = Bench(drain_seconds=ControlOptions().drain_seconds)
    vehicle = bench.vehicle(C, seconds=4)
    bench.pin(vehicle.name, B)
    while bench.shown(vehicle.name)["anchor"] != "b":
        bench.run(0.01)
    bench.run(1.3)
    assert bench.copy(C, vehicle.teid)


@pytest.mark.parametrize("away", ["crash", "freeze"])
def test_sessions_that_the_smf_gave_up_on_in_an_outage_go(away):
    bench = Bench(smf="open5gs")
    leaving, staying = bench.vehicle(C), bench.vehicle(C)
    getattr(bench.world, away)(9)
    bench.fleet.leave(leaving)
    bench.fleet.arrive(B, False, 50)
    bench.run(20)
    assert [bench.status()["ues"], bench.shown(staying.name)["state"]] == [1, "active"]


@pytest.mark.parametrize(("idle", "cell"), [(True, C), (True, D), (False, D)])
@pytest.mark.parametrize("strategy", ["overhead-aware", "centralized"])
def test_a_ue_whose_wake_or_handover_fell_into_an_outage_is_named_until_it_recovers(idle, cell, strategy):
    bench = Bench(smf="open5gs", plan={"strategy": strategy})
    vehicle, bystander = bench.vehicle(C), bench.vehicle(C)
    if idle:
        bench.fleet.go_idle(vehicle)
        bench.run(0.2)
    bench.world.crash(9)
    bench.fleet.hand_over(vehicle, cell)
    bench.run(9.5)
    for _ in range(40):
        for sender in (vehicle, bystander):
            bench.judge.send(sender, 100, downlink=False)
        bench.run(0.25)
    (named,) = bench.status().get("cut_off", [])
    assert named["ue"] == vehicle.name and named["advice"] in bench.shown(vehicle.name)["reason"]
    bench.fleet.hand_over(vehicle, cell)
    bench.run(125)
    assert bench.status()["cut_off"] == []
    bench.judge.check_tidy()


def test_an_idle_ue_whose_paging_fell_into_an_outage_is_paged_by_its_next_packets():
    bench = Bench(smf="open5gs")
    vehicle = bench.vehicle(C)
    bench.fleet.go_idle(vehicle)
    bench.run(0.2)
    bench.world.crash(9)
    for _ in range(20):
        bench.judge.send(vehicle, THRESHOLD // 25)
        bench.run(1)
    assert vehicle.paged == 1


def test_an_idle_ue_whose_paging_fell_into_a_cut_of_the_cores_n4_is_paged_by_its_next_packets():
    bench = Bench(smf="open5gs", plan={"strategy": "centralized"})
    vehicle, world = bench.vehicle(C), bench.world
    bench.fleet.go_idle(vehicle)
    bench.run(0.2)
    deliver, core = world.to_controller, world.wiring.sites[CORE].pfcp
    world.to_controller = lambda datagram, source: source == core or deliver(datagram, source)
    bench.judge.send(vehicle, THRESHOLD // 25)
    bench.run(6)
    world.to_controller = deliver
    for _ in range(15):
        bench.judge.send(vehicle, THRESHOLD // 25)
        bench.run(1)
    assert vehicle.paged == 1


def test_a_session_with_more_pdrs_than_any_smf_needs_is_refused():
    bench = Bench()
    bench.associate()
    rest = parse(uplink_pdr(0, b"\5")[1])[1:]
    pdrs = [(Ie.CREATE_PDR, pack([(Ie.PDR_ID, values.octets(number, 2)), *rest])) for number in range(3, 258)]
    assert cause(bench.ask(Msg.ESTABLISHMENT, 0, request(more=pdrs))) == 75


def test_a_query_of_all_of_1600_urrs_is_answered_in_several_messages():
    bench = Bench(habits="standard", plan={"strategy": "centralized"})
    bench.associate()
    urrs = [pack([(Ie.URR_ID, values.octets(n, 4)), (Ie.MEASUREMENT_METHOD, b"\2")]) for n in range(1, 1601)]
    seid = establish(bench, more=[(Ie.CREATE_URR, urr) for urr in urrs])
    bench.world.upfs[CORE][0].habits = UPF_HABITS["standard"]._replace(unread=(Ie.QUERY_URR, Ie.SMREQ_FLAGS))
    bench.report_cause = lambda _: 1
    assert cause(bench.ask(Msg.MODIFICATION, seid, [(Ie.SMREQ_FLAGS, b"\4")])) == 1
    reported = [value[4:8] for message in bench.heard for ie, value in message.ies() if ie in (78, 80)]
    assert len(set(reported)) == len(reported) == 1600 and ONE in reported


def test_a_restarted_upf_s_report_is_no_repeat_of_one_that_had_its_number_before():
    bench = Bench(smf="open5gs")
    vehicle = bench.vehicle(C)
    bench.pin(vehicle.name, C)
    downlink_data = [(Ie.REPORT_TYPE, b"\1"), (Ie.DOWNLINK_DATA_REPORT, pack([(Ie.PDR_ID, b"\0\2")]))]
    report = Message(Msg.REPORT, 0xABCD, bench.sessions[0].seid, pack(downlink_data)).encode()
    for life in (1, 2):
        bench.fleet.go_idle(vehicle)
        bench.run(0.2)
        bench.world.to_controller(report, bench.world.wiring.sites[C].pfcp)
        bench.run(0.2)
        assert vehicle.paged == life
        bench.fleet.hand_over(vehicle, C)
        bench.judge.excused.add(("anchor", C))
        bench.world.kill_upf(C)
        bench.world.start_upf(C)
        bench.run(10)
        assert bench.shown(vehicle.name)["anchor"] == "c"


def test_an_idle_ue_is_paged_when_it_falls_back_to_a_standby_that_has_reported_already():
    bench = Bench()
    vehicle = bench.vehicle(C)
    bench.fleet.go_idle(vehicle)
    bench.run(0.1)
    bench.downlink(CORE, vehicle.address)
    bench.run(0.1)
    assert vehicle.paged == 0
    bench.judge.excused.add(("anchor", C))
    bench.world.kill_upf(C)
    bench.run(5)
    assert vehicle.paged == 1


def freeze_for_two_minutes(bench):
    bench.world.freeze(120)
    bench.run(125)


def lose_the_oldest_session(bench):
    """It looks like a restart."""
    bench.judge.excused.add(("anchor", C))
    upf = bench.world.upfs[C][0]
    upf.handle(Message(Msg.DELETION, 0xBEEF, next(iter(upf.sessions)), b"").encode(), CONTROLLER, bench.world.clock.now)
    bench.run(15)


@pytest.mark.parametrize("mishap", [freeze_for_two_minutes, lose_the_oldest_session])
def test_a_usage_report_that_is_repeated_after_a_mishap_is_billed_once(mishap):
    bench = Bench(habits="standard")
    vehicle = bench.vehicle(C)
    usage = [(Ie.URR_ID, ONE), (Ie.UR_SEQN, bytes(4)), (Ie.VOLUME_MEASUREMENT, values.volumes([300, 300, 0]))]
    ies = [(Ie.REPORT_TYPE, b"\2"), (Ie.USAGE_IN_REPORT, pack([*usage, (Ie.USAGE_REPORT_TRIGGER, b"\2\0\0")]))]
    report = Message(Msg.REPORT, 0xABCD, bench.sessions[0].seid, pack(ies)).encode()
    for then in (mishap, lambda _: bench.fleet.leave(vehicle)):
        bench.world.to_controller(report, bench.world.wiring.sites[C].pfcp)
        bench.run(0.2)
        then(bench)
    bench.run(10)
    assert (vehicle.deleted, vehicle.billed) == (True, 300)


def test_the_time_of_an_outage_does_not_count_against_an_anchor_that_is_starting():
    bench = Bench(plan={"strategy": "centralized"}, start_timeout_seconds=3)
    vehicle = bench.vehicle(C)
    bench.pin(vehicle.name, B)
    bench.world.freeze(8)
    bench.run(10)
    assert bench.shown(vehicle.name)["anchor"] == "b"
