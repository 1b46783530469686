"""The PFCP endpoint, as an SMF sees it. Causes and IE layouts are those of TS 29.244."""

import pytest

from anchor_core.network import pipeline
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import templates, values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Message, find, find_all, pack, parse, replaced, without
from anchor_lab import gtpu
from anchor_lab.model.vehicles import THRESHOLD
from tests.control.bench import OTHER_SMF, B, Bench, C, D

N3, GNB_B, GNB_C = bytes([10, 200, 0, 1]), bytes([10, 200, 1, 1]), bytes([10, 200, 1, 2])
UE, UE6 = bytes([10, 64, 9, 9]), bytes.fromhex("fd000064000000090000000000000001")
SUPI = (Ie.USER_ID, bytes.fromhex("0108 00011100000000f7"))
ONE = bytes([0, 0, 0, 1])


@pytest.fixture
def bench():
    bench = Bench()
    bench.associate()
    return bench


def request(address=UE, teid=77, gnb=GNB_C, seid=500, more=(), pdi=(), dnn="internet"):
    rules = templates.session_rules(address, teid, N3, 9, gnb, dnn)
    uplink = parse(rules[0][1])
    rules[0] = Ie.CREATE_PDR, pack(replaced(uplink, [(Ie.PDI, pack(replaced(parse(find(uplink, Ie.PDI)), list(pdi))))]))
    return [values.node_id(OTHER_SMF[0]), values.f_seid(seid, bytes([127, 0, 0, 9])), *rules, *more]


def establish(bench, **how):
    answer = bench.ask(Msg.ESTABLISHMENT, 0, request(**how))
    assert cause(answer) == 1
    return values.read_f_seid(answer.ies())


def cause(answer):
    return values.read_cause(answer.ies())


def uplink_pdr(number, f_teid, more=()):
    pdi = pack([(Ie.SOURCE_INTERFACE, b"\0"), (Ie.F_TEID, f_teid), *more])
    return Ie.CREATE_PDR, pack([(Ie.PDR_ID, bytes([0, number])), (Ie.PDI, pdi), (Ie.FAR_ID, ONE)])


def test_we_advertise_ftup_and_keep_our_stamp_across_a_restart(bench):
    first = bench.associate().ies()
    assert find(first, Ie.UP_FUNCTION_FEATURES)[0] & 0x10
    bench.world.crash(5)
    bench.run(6)
    beat = bench.ask(Msg.HEARTBEAT, None, [(Ie.RECOVERY_TIME_STAMP, values.octets(1000, 4))])
    assert beat.ies() == [(Ie.RECOVERY_TIME_STAMP, find(first, Ie.RECOVERY_TIME_STAMP))]


def test_pdrs_with_one_choose_id_share_a_teid_and_all_are_steered(bench):
    flows = [uplink_pdr(3, b"\x0d\5", [(Ie.QFI, b"\2")]), uplink_pdr(4, b"\x05")]
    answer = bench.ask(Msg.ESTABLISHMENT, 0, request(pdi=[(Ie.F_TEID, b"\x0d\5")], more=flows))
    created = [dict(parse(value)) for value in find_all(answer.ies(), Ie.CREATED_PDR)]
    assert answer.seid == 500
    assert {pdr[Ie.PDR_ID][1]: pdr[Ie.F_TEID] for pdr in created} == {
        1: b"\1\0\0\0\1" + N3,
        3: b"\1\0\0\0\1" + N3,
        4: b"\1\0\0\0\2" + N3,
    }
    bench.run(2)
    assert bench.copy(C, 1) is bench.copy(C, 2) is not None
    assert sorted(match[1][-1] for match in bench.world.plane.flows[C] if match[0] == pipeline.UPLINK) == [1, 2]


def test_a_later_qos_flow_with_the_same_choose_id_gets_the_same_teid_also_after_a_restart(bench):
    seid = establish(bench, pdi=[(Ie.F_TEID, b"\x0d\5")])
    bench.world.crash(0.5)
    bench.run(1)
    answer = bench.ask(Msg.MODIFICATION, seid, [uplink_pdr(3, b"\x0d\5", [(Ie.QFI, b"\2")])])
    assert dict(parse(find(answer.ies(), Ie.CREATED_PDR)))[Ie.F_TEID] == b"\1\0\0\0\1" + N3


def test_an_idle_ue_with_no_rules_keeps_its_address_lets_its_anchor_stop_and_outlives_a_core_restart(bench):
    seid = establish(bench)
    bench.run(2)
    removals = [(Ie.REMOVE_PDR, pack([(Ie.PDR_ID, bytes([0, number]))])) for number in (1, 2)]
    removals += [(Ie.REMOVE_FAR, pack([(Ie.FAR_ID, values.octets(number, 4))])) for number in (1, 2)]
    assert cause(bench.ask(Msg.MODIFICATION, seid, removals)) == 1
    assert bench.shown("10.64.9.9")["sessions"][0]["addresses"] == ["10.64.9.9"]
    bench.tell(lambda controller: controller.drain(C, True))
    bench.run(3)
    assert C not in bench.world.upfs
    bench.world.kill_upf(CORE)
    bench.world.start_upf(CORE)
    bench.run(4)
    assert bench.anchor(CORE)["last_refusal"] is None
    assert cause(bench.ask(Msg.MODIFICATION, seid, templates.session_rules(UE, 78, N3, 9, GNB_B))) == 1
    assert bench.copy(CORE, 78).downlink_tunnel() == (9, GNB_B)
    bench.run(2)
    assert bench.shown("10.64.9.9")["anchor"] != "core"


def test_a_freed_teid_rests_for_a_minute(bench):
    def chosen(seid):
        ours = establish(bench, seid=seid, pdi=[(Ie.F_TEID, b"\5")])
        teid = bench.shown("10.64.9.9")["sessions"][0]["teids"]
        bench.ask(Msg.DELETION, ours, [])
        return teid

    assert (chosen(1), chosen(2)) == ([1], [2])
    bench.run(61)
    assert chosen(3) == [1]


def test_the_sessions_of_one_supi_move_together_and_ipv6_is_steered_by_its_prefix(bench):
    establish(bench, more=[SUPI])
    establish(bench, address=UE6, teid=78, seid=501, more=[SUPI])
    bench.run(2)
    shown = bench.shown("imsi-001011000000007")
    assert [(s["addresses"], s["anchor"]) for s in shown["sessions"]] == [
        (["10.64.9.9"], "c"),
        (["fd00:64:0:9::"], "c"),
    ]
    packet = {"eth_dst": bytes(6), "eth_type": b"\x86\xdd", "ipv6_dst": UE6[:8] + b"\xab" * 8}
    assert bench.world.plane.walk(0, 4, packet)[:3] == ("delivered", C, 2)


@pytest.mark.parametrize(
    ("ies", "expected"),
    [
        (without(request(teid=5, address=b"\n@\0\5"), Ie.F_SEID), 66),
        (without(request(teid=5, address=b"\n@\0\5"), Ie.CREATE_FAR), 66),
        (request(address=b"\n@\0\5", dnn="ims"), 69),  # The TEID is in use, in another network instance.
        (request(teid=5, dnn="ims"), 69),  # The address is.
        (request(teid=5, address=b"\n@\0\5", gnb=bytes([192, 0, 2, 1])), 73),
        (request(address=b"\n@\0\5", pdi=[values.f_teid(5, bytes([192, 0, 2, 1]))]), 73),
        (request(address=b"\n@\0\5", pdi=[(Ie.F_TEID, b"\1\0\0")]), 69),
        (request(teid=5, address=b"\n@\0\5", pdi=[(Ie.UE_IP_ADDRESS, b"\x10")]), 76),
        (request(teid=5, address=b"\n@\0\5", pdi=[(Ie.SOURCE_INTERFACE, b"\1")]), 76),  # N9.
        (request(teid=5, address=b"\n@\0\5", more=[(Ie.PDN_TYPE, b"\5")]), 76),
        (request(teid=5, address=b"\n@\0\5", more=[(Ie.CREATE_MAR, b"")]), 76),
        (request(teid=5, address=b"\n@\0\5", more=[(Ie.CREATE_PDR, b"\0\x38\0\x09\1")]), 68),
    ],
)
def test_a_wrong_or_unsupported_establishment_gets_its_cause_and_leaves_nothing(bench, ies, expected):
    establish(bench, seid=1)
    assert cause(bench.ask(Msg.ESTABLISHMENT, 0, ies)) == expected
    assert len(bench.sessions) == len(bench.world.upfs[CORE][0].sessions) == 1


def test_errors_of_the_procedure_get_their_causes():
    bench = Bench()
    assert cause(bench.ask(Msg.ESTABLISHMENT, 0, request())) == 72
    bench.associate()
    others = bench.vehicle(C).seid
    for seid in (999, others):
        answer = bench.ask(Msg.DELETION, seid, [])
        assert (cause(answer), answer.seid) == (65, 0)
    assert cause(bench.ask(Msg.PFD_MANAGEMENT, None, [])) == 76
    assert cause(bench.ask_raw(Message(Msg.ESTABLISHMENT, 9, 0, pack(request())).encode()[:-3])) == 68
    assert bench.ask_raw(b"\x40\1\0\4\0\0\7\0")[:2] == (11, 7)
    unknown_far = [(Ie.UPDATE_FAR, pack([(Ie.FAR_ID, b"\0\0\0\x63")]))]
    answer = bench.ask(Msg.MODIFICATION, establish(bench), unknown_far)
    assert (cause(answer), find(answer.ies(), Ie.FAILED_RULE_ID)) == (73, b"\1\0\0\0\x63")


def test_only_configured_peers_are_heard():
    bench = Bench(smf_peers=("127.0.0.7/32",))
    assert bench.associate() is None
    assert bench.status()["smfs"] == ["127.0.0.7"]


def test_a_repeated_request_runs_once_even_across_a_restart(bench):
    datagram = Message(Msg.ESTABLISHMENT, 40, 0, pack(request(pdi=[(Ie.F_TEID, b"\5")]))).encode()
    first = bench.ask_raw(datagram)
    bench.world.crash(0.5)
    bench.run(1)
    assert bench.ask_raw(datagram) == first
    assert len(bench.sessions) == 1


@pytest.mark.parametrize("how", ["association", "heartbeat", "release"])
def test_the_sessions_of_an_smf_end_when_it_restarts_or_leaves(bench, how):
    establish(bench)
    bench.run(2)
    if how == "association":
        bench.associate(stamp=2000)
    elif how == "heartbeat":
        bench.ask(Msg.HEARTBEAT, None, [(Ie.RECOVERY_TIME_STAMP, values.octets(2000, 4))])
    else:
        assert cause(bench.ask(Msg.ASSOCIATION_RELEASE, None, [values.node_id(OTHER_SMF[0])])) == 1
    bench.judge.check_tidy()
    assert not bench.sessions


def test_unknown_ies_and_later_changes_are_replayed_but_one_shot_flags_are_not(bench):
    vendors = (0x8001, b"\x12\x34abc")
    seid = establish(bench, more=[vendors], pdi=[(0x8002, b"\x12\x34in")])
    bench.ask(Msg.MODIFICATION, seid, templates.handover(10, GNB_B))
    bench.pin("10.64.9.9", D)
    bench.run(1)
    replay = bench.sent_to(D, Msg.ESTABLISHMENT)[0]
    assert vendors in replay.ies() and b"\x12\x34in" in replay.body
    assert bench.copy(D, 77).downlink_tunnel() == (10, GNB_B)
    assert pack([(Ie.SMREQ_FLAGS, b"\2")]) not in replay.body


def test_only_the_serving_anchor_sends_the_end_marker():
    bench = Bench(plan={"weights": 0.2})
    vehicle = bench.vehicle(C)
    old = vehicle.tunnels[0]
    bench.fleet.hand_over(vehicle, B)
    bench.run(0.5)
    assert [(gtpu.decode(data)[:2], to) for data, to in bench.world.upfs[C][1].to_n3] == [((254, old[0]), old[1])]
    assert bench.world.upfs[CORE][1].to_n3 == []
    assert bench.copy(CORE, vehicle.teid).downlink_tunnel() == vehicle.tunnels[0] != old


def test_a_buffering_session_stays_is_paged_once_and_gets_its_packets():
    bench = Bench()
    vehicle = bench.vehicle(C)
    bench.fleet.go_idle(vehicle)
    bench.run(0.1)
    bench.world.upfs[CORE][1].from_n6(b"\x45" + bytes(15) + vehicle.address, 0)
    bench.world.from_upf(CORE)
    bench.run(0.1)
    assert vehicle.paged == 0  # Open5GS reports it, but the standby must not page.
    bench.judge.send(vehicle, 100)
    bench.run(0.1)
    bench.pin(vehicle.name, B)
    bench.run(3)
    assert (vehicle.paged, bench.shown(vehicle.name)["anchor"], bench.shown(vehicle.name)["state"]) == (1, "c", "idle")
    delivered = bench.world.upfs[C][1].to_n3
    bench.fleet.hand_over(vehicle, B)
    bench.run(2)
    assert [len(gtpu.decode(data).payload) for data, to in delivered if to == GNB_B] == [100]
    assert bench.shown(vehicle.name)["anchor"] == "b"


@pytest.mark.parametrize("habits", ["oai", "free5gc"])
def test_a_core_that_has_buffered_unreported_as_a_standby_pages_once_it_serves(habits):
    bench = Bench(habits=habits)
    vehicle = bench.vehicle(C)
    bench.fleet.go_idle(vehicle)
    bench.run(0.1)
    bench.downlink(CORE, vehicle.address)
    bench.judge.excused.add(("anchor", C))
    bench.world.kill_upf(C)
    bench.run(5)
    assert (vehicle.paged, bench.shown(vehicle.name)["anchor"]) == (0, "core")
    bench.downlink(CORE, vehicle.address)
    bench.run(0.1)
    assert vehicle.paged == 1


def test_the_inactivity_timer_runs_only_where_the_ue_is_served():
    bench = Bench()
    bench.vehicle(C)
    timers = [find(message.ies(), Ie.INACTIVITY_TIMER) for message in bench.sent_to(CORE, Msg.MODIFICATION)]
    assert [timer for timer in timers if timer] == [bytes(4)]
    assert find(bench.sent_to(C, Msg.ESTABLISHMENT)[0].ies(), Ie.INACTIVITY_TIMER) == values.octets(3600, 4)


def test_a_change_that_the_core_refuses_is_refused_and_undone(bench):
    seid = establish(bench)
    bench.run(2)
    bench.copy(CORE, 77).clear()  # It will not find the FAR.
    assert cause(bench.ask(Msg.MODIFICATION, seid, templates.handover(10, GNB_B))) == 69
    bench.run(0.5)
    assert bench.copy(CORE, 77).downlink_tunnel() == bench.copy(C, 77).downlink_tunnel() == (9, GNB_C)
    assert bench.shown("10.64.9.9")["cell"] == "c"


def test_a_change_that_only_an_edge_refuses_succeeds_on_the_core(bench):
    seid = establish(bench)
    bench.run(2)
    bench.tell(lambda controller: controller.pause(True))
    bench.copy(C, 77).clear()
    assert cause(bench.ask(Msg.MODIFICATION, seid, templates.handover(10, GNB_B))) == 1
    bench.run(1)
    site = {"core": CORE, "c": C}[bench.shown("10.64.9.9")["anchor"]]
    assert bench.copy(site, 77).downlink_tunnel() == (10, GNB_B)


def test_a_upf_that_takes_our_teids_only_in_restoration_is_told_so(bench, monkeypatch):
    table = bench.world.upfs[CORE][0]

    def strict(ies, *rest, accept=table._establish):
        return accept(ies, *rest) if find(ies, Ie.SEREQ_FLAGS) == b"\1" else (0, [values.cause(71)])

    monkeypatch.setattr(table, "_establish", strict)
    establish(bench)
    assert bench.copy(CORE, 77)


def test_a_ue_that_moves_before_each_threshold_is_still_billed_on_time():
    bench = Bench()
    vehicle = bench.vehicle(C)
    billed = []
    for site in (B, D, B, D):
        bench.judge.send(vehicle, THRESHOLD * 3 // 10)
        bench.run(0.1)
        billed.append(vehicle.billed)
        bench.pin(vehicle.name, site)
        bench.run(1.5)
    assert billed == [0, 0, 0, 600]
    bench.judge.send(vehicle, THRESHOLD - 1)  # The threshold is whole again.
    bench.run(0.1)
    assert vehicle.billed == 600
    bench.fleet.leave(vehicle)
    bench.run(0.5)
    assert (vehicle.billed, vehicle.reports) == (600 + THRESHOLD - 1, (0, 1))


@pytest.mark.parametrize("query", [(Ie.QUERY_URR, pack([(Ie.URR_ID, ONE)])), (Ie.SMREQ_FLAGS, b"\4")])  # 4 is QAURR.
def test_a_query_returns_what_earlier_anchors_counted(query):
    bench = Bench()
    vehicle = bench.vehicle(C)
    bench.judge.send(vehicle, 123)
    bench.pin(vehicle.name, B)
    bench.run(1.5)
    answers = []
    bench.fleet.request(Msg.MODIFICATION, vehicle.seid, [query], answers.append)
    bench.run(0.2)
    report = parse(find(answers[0], Ie.USAGE_IN_MODIFICATION))
    assert values.read_volumes(find(report, Ie.VOLUME_MEASUREMENT))[:3] == [123, 123, 0]


def test_a_quota_is_shared_by_successive_anchors():
    bench = Bench()
    vehicle = bench.vehicle(C)
    grant = [(Ie.UPDATE_URR, pack([(Ie.URR_ID, ONE), (Ie.VOLUME_QUOTA, values.volumes([1000]))]))]
    bench.fleet.request(Msg.MODIFICATION, vehicle.seid, grant, lambda _: None)
    bench.run(0.2)
    bench.judge.send(vehicle, 700)  # Reported, being above the threshold, yet still spent.
    bench.pin(vehicle.name, B)
    bench.run(1.5)
    quota = find(bench.copy(B, vehicle.teid).of_kind(Ie.CREATE_URR)[ONE], Ie.VOLUME_QUOTA)
    assert values.read_volumes(quota)[0] == 300


def nested(kind, depth):
    value = b"\xc5"
    for _ in range(depth):
        value = pack([(kind, value)])
    return value


@pytest.mark.parametrize("depth", [1, 5000])
@pytest.mark.parametrize("kind", [Ie.CREATE_FAR, Ie.UPDATE_FAR])
def test_a_far_inside_a_far_is_passed_on_unopened(bench, kind, depth):
    seid = establish(bench)
    bench.run(2)
    (_, far), *_ = templates.handover(5, GNB_B)
    assert cause(bench.ask(Msg.MODIFICATION, seid, [(Ie.UPDATE_FAR, far + nested(kind, depth))], seconds=1)) == 1
    bench.run(2)
    assert [bench.copy(site, 77).downlink_tunnel() for site in bench.world.upfs] == [(5, GNB_B)] * 2


def test_forwarding_parameters_outside_a_far_are_passed_on_unopened(bench):
    stray = [(Ie.UPDATE_FORWARDING_PARAMETERS, b"\xc5")]
    assert cause(bench.ask(Msg.MODIFICATION, establish(bench), templates.handover(5, GNB_B) + stray)) == 1
    assert bench.copy(CORE, 77).downlink_tunnel() == (5, GNB_B)
