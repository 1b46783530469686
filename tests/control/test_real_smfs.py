"""What real SMFs do that a forgiving one does not. `docs/pfcp.md` says which of it was seen, and which only read."""

import pytest

from anchor_core.network.wiring import CORE
from anchor_core.pfcp import templates, values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Message, decode, find, find_all, pack, parse, replaced
from tests.control.bench import OTHER_SMF, B, Bench, C, D
from tests.control.test_smf import GNB_B, N3, ONE, UE, cause, establish, request

NAME, OTHER_UE = "10.64.9.9", bytes([10, 64, 9, 10])
BUFFER = [(Ie.UPDATE_FAR, pack([(Ie.FAR_ID, values.octets(2, 4)), (Ie.APPLY_ACTION, b"\x0c\0")]))]
THRESHOLD_OF_100 = [(Ie.URR_ID, ONE), (62, b"\2"), (37, b"\2\0\0"), (Ie.VOLUME_THRESHOLD, values.volumes([100]))]


@pytest.fixture
def bench():
    bench = Bench(plan={"strategy": "centralized"})
    bench.associate()
    return bench


def metered(bench, urr=THRESHOLD_OF_100):
    ies = request(more=[(Ie.CREATE_URR, pack(urr))])
    ies = [(ie, value + pack([(Ie.URR_ID, ONE)]) * (ie == Ie.CREATE_PDR)) for ie, value in ies]
    return values.read_f_seid(bench.ask(Msg.ESTABLISHMENT, 0, ies).ies())


def usage_in(message):
    """The UR-SEQN and the octets of each usage report."""
    reports = [parse(value) for ie, value in message.ies() if ie in (78, 79, 80)]
    return [(values.number(find(r, Ie.UR_SEQN)), values.read_volumes(find(r, 66))[0]) for r in reports]


def send(bench, kind, seid, ies, sequence, source=OTHER_SMF):
    bench.world.to_controller(Message(kind, sequence, seid, pack(ies)).encode(), source)


def test_a_deletion_does_not_wait_for_a_report_and_brings_that_reports_usage(bench):
    seid = metered(bench)
    bench.downlink(CORE, UE, 150)
    bench.run(0.1)
    bench.downlink(CORE, UE, 30)
    answer = bench.ask(Msg.DELETION, seid, [], seconds=0.1)  # Open5GS ignores reports while it deletes.
    assert answer and usage_in(answer) == [(0, 150), (1, 30)]
    bench.run(20)
    assert len(bench.reports()) == 1


def test_a_deletion_is_answered_within_the_smfs_patience_though_the_upf_is_silent(bench):
    seid = metered(bench)
    release = bench.hold_back(CORE, Msg.DELETION)
    assert cause(bench.ask(Msg.DELETION, seid, [], seconds=3.5) or pytest.fail("OAI gives up at 4 s")) == 1
    release()
    bench.run(3)
    assert not bench.world.upfs[CORE][0].sessions


def test_an_establishment_that_cannot_be_confirmed_in_time_is_refused_and_leaves_nothing(bench):
    release = bench.hold_back(CORE, Msg.ESTABLISHMENT)
    answer = bench.ask(Msg.ESTABLISHMENT, 0, request(), seconds=3.5)
    assert answer and cause(answer) == 74
    release()
    bench.run(3)
    assert (bench.status()["sessions"], bench.world.upfs[CORE][0].sessions) == (0, {})


@pytest.mark.parametrize("gap", [0, 0.0005, 0.001, 0.002, 0.003])
def test_downlink_data_is_never_reported_once_the_smf_has_asked_for_the_buffering_to_end(bench, gap):
    seid = establish(bench)
    bench.ask(Msg.MODIFICATION, seid, BUFFER)
    bench.world.batching, bench.world.delay = True, 0.001
    release = bench.hold_back(CORE, Msg.MODIFICATION)
    send(bench, Msg.MODIFICATION, seid, templates.handover(10, GNB_B), 900)
    bench.run(0.001 + gap)
    bench.downlink(CORE, UE)
    bench.run(0.01)
    release()
    bench.run(8)
    assert bench.reports() == []


def test_a_report_that_a_modification_has_caused_follows_that_modifications_response():
    bench = Bench(drain_seconds=1)
    bench.associate()
    seid = establish(bench)
    bench.run(3)
    bench.pin(NAME, CORE)
    bench.run(0.1)
    release, before = bench.hold_back(CORE, Msg.MODIFICATION), len(bench.heard)
    bench.ask(Msg.MODIFICATION, seid, BUFFER, seconds=0.05)
    bench.world.delay = 0  # So that the network itself keeps the order.
    bench.downlink(C, UE)  # The old copy is draining, and buffers already. The response still waits for the core.
    bench.run(0.05)
    release()
    bench.run(0.5)
    assert [message.type for message in bench.heard[before:]] == [Msg.MODIFICATION + 1, Msg.REPORT]


def test_removing_a_rule_twice_is_accepted_and_not_passed_on():
    bench = Bench(habits="standard")
    bench.associate()
    seid = establish(bench)
    twice = [(Ie.REMOVE_PDR, pack([(Ie.PDR_ID, b"\0\x09")])), (Ie.REMOVE_FAR, pack([(Ie.FAR_ID, b"\0\0\0\x09")]))]
    assert cause(bench.ask(Msg.MODIFICATION, seid, twice)) == 1
    assert bench.anchor(CORE)["last_refusal"] is None


@pytest.mark.parametrize("moved_since", [False, True])
def test_indirectly_forwarded_packets_pass_open5gs(moved_since):
    bench = Bench(smf="open5gs")
    vehicle, checked = bench.vehicle(C), []

    def forward():
        bench.judge.check_forwarding(vehicle)
        checked.append(bench.shown(vehicle.name)["anchor"])

    bench.fleet.hand_over_by_n2(vehicle, D, 1.5, forward)
    bench.run(0.2)
    bench.pin(vehicle.name, B if moved_since else C)
    bench.run(3)
    assert (checked, bench.fleet.refusals) == (["b" if moved_since else "c"], [])


def test_a_report_is_repeated_slowly_and_a_few_times_and_its_usage_then_goes_with_the_next(bench):
    metered(bench)
    bench.downlink(CORE, UE, 150)
    bench.run(2.9)
    assert len(bench.reports()) == 1  # free5GC bills every copy.
    bench.run(60)
    assert len(bench.reports()) == 3
    bench.world.crash(0.2)
    bench.run(1)
    bench.report_cause = lambda _: 1
    bench.downlink(CORE, UE, 120)
    bench.run(20)
    assert [usage_in(report) for report in bench.reports()[3:]] == [[(0, 150), (1, 120)]]


def test_paging_does_not_wait_behind_reports_that_are_never_answered(bench):
    seid = metered(bench)
    for _ in range(100):
        bench.downlink(CORE, UE, 150)
        bench.run(0.005)
    bench.ask(Msg.MODIFICATION, seid, BUFFER)
    bench.downlink(CORE, UE, 20)
    bench.run(0.05)
    assert any(find(report.ies(), Ie.DOWNLINK_DATA_REPORT) for report in bench.reports())


@pytest.mark.parametrize(
    "again", [{"teid": 5, "seid": 2}, {"address": OTHER_UE, "seid": 2}, {"address": OTHER_UE, "teid": 5}]
)
def test_a_session_ends_when_its_smf_gives_its_address_teid_or_seid_to_a_newer_one(bench, again):
    establish(bench)
    establish(bench, **again)
    bench.run(0.5)
    (held,) = bench.world.upfs[CORE][0].sessions.values()
    assert (held.teids, held.addresses) == ((again.get("teid", 77),), (again.get("address", UE),))
    assert bench.status()["sessions"] == 1


@pytest.mark.parametrize(("late", "newer", "teid"), [(700, 701, 77), (2**24 - 1, 3, 77), (5, 900_000, 5)])
def test_an_establishment_that_was_overtaken_does_not_end_the_newer_session(bench, late, newer, teid):
    send(bench, Msg.ESTABLISHMENT, 0, request(), newer)
    bench.run(0.5)
    send(bench, Msg.ESTABLISHMENT, 0, request(teid=5, seid=2), late)
    bench.run(0.5)
    (held,) = bench.world.upfs[CORE][0].sessions.values()
    assert held.teids == (teid,)  # Numbers that are far apart say nothing about order.


def test_a_modification_may_take_the_teid_of_a_forgotten_session_too(bench):
    establish(bench)
    seid = establish(bench, address=OTHER_UE, teid=5, seid=2)
    pdr = find(request(address=OTHER_UE, teid=77), Ie.CREATE_PDR)
    assert cause(bench.ask(Msg.MODIFICATION, seid, [(Ie.UPDATE_PDR, pdr)])) == 1
    assert (bench.copy(CORE, 77).addresses, bench.status()["sessions"]) == ((OTHER_UE,), 1)


@pytest.mark.parametrize("by_rest", [False, True])
def test_no_smf_takes_what_a_session_of_someone_else_holds(bench, by_rest):
    vehicle = bench.vehicle(C, by_rest)
    assert cause(bench.ask(Msg.ESTABLISHMENT, 0, request(teid=vehicle.teid))) == 69
    bench.judge.check_tidy()


@pytest.mark.parametrize(("answer", "left"), [(65, 0), (1, 1), (77, 1), (None, 1)])
def test_after_a_second_association_with_the_same_stamp_sessions_stay_until_the_smf_disowns_them(bench, answer, left):
    """free5GC has dropped its sessions then, and SD-Core has not. Open5GS answers 77 of one that it has."""
    establish(bench)
    bench.report_cause = answer and (lambda _: answer)
    bench.associate()
    bench.run(20)
    assert bench.reports() and len(bench.world.upfs[CORE][0].sessions) == left


def test_two_octets_of_reporting_triggers_reach_open5gs_as_three(bench):
    metered(bench, replaced(THRESHOLD_OF_100, [(37, b"\2\0")]))
    assert bench.copy(CORE, 77)


def test_a_handover_without_an_end_marker_is_still_guarded():
    """OAI asks for none. Its response must still wait until what the core sent to the old gNB has arrived."""
    bench = Bench(smf="oai", handover_guard_seconds=0.5, guard_every_handover=True)
    vehicle = bench.vehicle(C)
    bench.fleet.hand_over(vehicle, D)
    bench.run(0.4)
    assert vehicle.busy
    bench.run(0.3)
    assert not vehicle.busy


@pytest.mark.parametrize("by", ["association", "establishment"])
def test_an_smf_keeps_its_sessions_when_its_address_changes(bench, by):
    seid, moved, heard = metered(bench), ("127.0.0.10", 8805), []
    bench.world.peers[moved] = lambda datagram: heard.extend(decode(datagram))
    if by == "association":
        send(
            bench, 5, None, [values.node_id(OTHER_SMF[0]), (Ie.RECOVERY_TIME_STAMP, values.octets(1000, 4))], 70, moved
        )
    else:
        send(bench, Msg.ESTABLISHMENT, 0, request(address=OTHER_UE, teid=5, seid=2), 70, moved)
    bench.run(0.2)
    bench.world.crash(0.2)
    bench.run(1)
    send(bench, Msg.MODIFICATION, seid, templates.handover(10, GNB_B), 71, moved)
    bench.run(0.2)
    bench.downlink(CORE, UE, 150)
    bench.run(0.2)
    assert [(message.type, message.seid) for message in heard[1:]] == [(53, 500), (56, 500)]
    assert cause(heard[1]) == 1


def test_an_smf_gets_a_heartbeat_every_ten_seconds_and_its_silence_deletes_nothing(bench):
    establish(bench)
    bench.run(60)
    assert sum(message.type == Msg.HEARTBEAT for message in bench.heard) == 6
    assert (bench.status()["smfs_silent"], bench.status()["sessions"]) == ([OTHER_SMF[0]], 1)
    bench.ask(Msg.HEARTBEAT, None, [(Ie.RECOVERY_TIME_STAMP, values.octets(1000, 4))])
    assert bench.status()["smfs_silent"] == []


def test_a_newer_stamp_in_a_heartbeats_response_ends_that_smfs_sessions(bench):
    establish(bench)
    bench.run(10)
    beat = next(message for message in bench.heard if message.type == Msg.HEARTBEAT)
    send(bench, Msg.HEARTBEAT + 1, None, [(Ie.RECOVERY_TIME_STAMP, values.octets(2000, 4))], beat.sequence)
    bench.run(0.5)
    assert not bench.world.upfs[CORE][0].sessions


def test_a_node_report_reaches_the_smf_once_as_ours(bench):
    failure = [(101, b"\1"), (102, pack([(103, b"\2" + GNB_B)]))]  # A user plane path failure, to that gNB.
    for _ in range(2):
        send(bench, 12, None, [values.node_id("127.8.0.2"), *failure], 5, bench.world.wiring.sites[CORE].pfcp)
        bench.run(0.1)
    assert [message.ies() for message in bench.heard if message.type == 12] == [[values.node_id("127.0.0.1"), *failure]]


def test_a_new_copy_gets_the_predefined_rules_that_are_active_and_no_order_to_deactivate(bench):
    seid = establish(bench)
    for ies in ([(106, b"video"), (106, b"voice")], [(106, b"maps")], [(107, b"video")]):
        bench.ask(Msg.MODIFICATION, seid, [(Ie.UPDATE_PDR, pack([(Ie.PDR_ID, b"\0\1"), *ies]))])
    bench.pin(NAME, B)
    bench.run(1)
    pdr = parse(find(bench.sent_to(B, Msg.ESTABLISHMENT)[0].ies(), Ie.CREATE_PDR))
    assert (find_all(pdr, 106), find_all(pdr, 107)) == ([b"voice", b"maps"], [])


def test_no_seid_is_given_out_again_after_a_power_cut(bench):
    before = {kind: dict(records) for kind, records in bench.world.stored.items()}
    lost = establish(bench)
    bench.world.crash(0.5)
    bench.world.stored = before
    bench.run(1)
    establish(bench, address=OTHER_UE, teid=5, seid=2)
    assert cause(bench.ask(Msg.MODIFICATION, lost, templates.handover(10, GNB_B))) == 65
    assert bench.copy(CORE, 5).downlink_tunnel() != (10, GNB_B)


def test_a_restart_during_a_moves_notice_does_not_abandon_it():
    bench = Bench(notice_seconds=2)
    vehicle = bench.vehicle(C, seconds=4)
    bench.pin(vehicle.name, B)
    bench.run(1)
    bench.world.events.clear()
    bench.world.crash(0.2)
    bench.run(4)
    assert [data["stage"] for name, data in bench.world.events if name == "relocations"] == ["steered", "finished"]


def test_in_a_storm_of_attaches_handovers_go_first_and_what_cannot_be_done_in_time_is_refused_at_once():
    bench = Bench(plan={"strategy": "centralized"}, pfcp_rate=50)
    bench.associate()
    vehicle = bench.vehicle(C, seconds=0.2)
    for n in range(1, 901):
        ies = [values.node_id(OTHER_SMF[0]), values.f_seid(n, bytes([127, 0, 0, 9]))]
        ies += templates.session_rules(bytes([10, 65, *divmod(n, 256)]), 5000 + n, N3, 10**6 + n, GNB_B)
        bench.world.clock.later(n / 450, send, bench, Msg.ESTABLISHMENT, 0, ies, 1000 + n)
    bench.run(1.5)
    bench.fleet.hand_over(vehicle, B)
    bench.run(0.1)
    assert not vehicle.busy
    bench.run(2)
    causes = [cause(message) for message in bench.heard if message.type == Msg.ESTABLISHMENT + 1]
    assert (len(causes), set(causes)) == (900, {1, 74})
    assert 130 <= causes.count(1) == len(bench.world.upfs[CORE][0].sessions) - 1


@pytest.mark.parametrize(("seconds", "asked"), [(1, False), (20, True)])
def test_after_an_outage_we_offer_the_smf_our_association_again_with_the_same_stamp(bench, seconds, asked):
    stamp = find(bench.heard[0].ies(), Ie.RECOVERY_TIME_STAMP)
    bench.world.crash(seconds)
    bench.run(seconds + 0.1)
    offers = [find(message.ies(), Ie.RECOVERY_TIME_STAMP) for message in bench.heard if message.type == 5]
    assert offers == [stamp] * asked


def test_the_path_switch_of_an_indirect_handover_is_answered_at_once_and_its_tunnel_outlasts_the_end_marker():
    bench = Bench(smf="open5gs", handover_guard_seconds=0.5, guard_every_handover=True)
    vehicle = bench.vehicle(C)
    bench.tell(lambda controller: controller.pause(True))
    bench.fleet.hand_over_by_n2(vehicle, D, 0.1, lambda: None)
    bench.run(0.15)
    answers = [data for data, peer in bench.world.sent if data[1] == Msg.MODIFICATION + 1]
    markers = bench.world.upfs[C][1].to_n3
    assert (len(answers), markers, bool(bench.copy(C, vehicle.forwarding[0]))) == (2, [], True)
    bench.run(1)
    assert (len(markers), bench.copy(C, vehicle.forwarding[0]), vehicle.busy) == (1, None, False)
    bench.judge.check_tidy()


def test_an_indirect_tunnel_that_was_left_standing_does_not_hasten_a_handover_to_another_gnb():
    bench = Bench(smf="open5gs", handover_guard_seconds=0.5, guard_every_handover=True)
    vehicle = bench.vehicle(C)
    bench.fleet.hand_over_by_n2(vehicle, D, 1000, lambda: None)
    bench.run(0.1)
    bench.fleet.hand_over(vehicle, B)
    bench.run(0.1)
    assert vehicle.busy
    bench.run(1)
    assert (vehicle.busy, bench.copy(CORE, vehicle.teid).downlink_tunnel()) == (False, vehicle.tunnels[-1])


@pytest.mark.parametrize("wakes", [False, True])
def test_an_idle_ue_is_paged_though_every_repeat_of_our_report_is_lost_unless_it_has_woken(bench, wakes):
    seid = establish(bench)
    bench.ask(Msg.MODIFICATION, seid, BUFFER)
    bench.downlink(CORE, UE)
    bench.run(13)
    if wakes:
        bench.ask(Msg.MODIFICATION, seid, templates.handover(10, GNB_B))
        bench.ask(Msg.MODIFICATION, seid, BUFFER)
    bench.report_cause = lambda _: 1
    bench.run(60)
    assert sum(find(report.ies(), Ie.DOWNLINK_DATA_REPORT) is not None for report in bench.reports()) == 4 - wakes
