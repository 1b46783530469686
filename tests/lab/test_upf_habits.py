"""The lab UPF against the real one: every test here runs on both, over sockets and a TUN in a namespace of its own."""

import itertools
import os
import socket
import subprocess
import sys
from socket import inet_aton

import pytest

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import Message, decode, find, pack, parse
from anchor_lab import gtpu
from anchor_lab.hosts.ues import udp_packet
from anchor_lab.upf.usage import (
    MEASUREMENT_INFORMATION,
    MEASUREMENT_PERIOD,
    QUOTA_HOLDING_TIME,
    Trigger,
    read_triggers,
)
from mininet_topos.layout import PROBE_PORT
from mininet_topos.namespaces import inside, ip
from tests.controller.running import until

SMF, N4, N3, GNB, SERVER = "127.0.0.4", "127.0.0.7", "127.0.0.8", "127.0.0.9", "198.18.1.1"
OPEN5GS_CONFIG = f"""
upf:
  pfcp: {{server: [{{address: {N4}}}]}}
  gtpu: {{server: [{{address: {N3}}}]}}
  session: [{{subnet: 10.45.0.0/16, gateway: 10.45.0.1}}]
"""
ONE, TWO = (1).to_bytes(4, "big"), (2).to_bytes(4, "big")
FORWARD, BUFFER_AND_PAGE = b"\2\0", b"\x0c\0"


class Bench:
    """An SMF, a gNB and a server around one UPF."""

    def __init__(self):
        self.n4, self.gnb, self.server = (socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(3))
        for sock, address in ((self.n4, (SMF, 8805)), (self.gnb, (GNB, 2152)), (self.server, (SERVER, PROBE_PORT))):
            sock.bind(address)
            sock.settimeout(0.3)
        self.sequences = itertools.count(1)

    def wait_until_up(self):
        for _ in range(100):
            self.gnb.sendto(bytes.fromhex("320100040000000000010000"), (N3, 2152))
            if heard(self.gnb):
                return
        pytest.fail("the UPF answers no GTP-U echo")

    def ask(self, kind, ies, seid=None, sequence=None):
        self.n4.sendto(Message(kind, sequence or next(self.sequences), seid, pack(ies)).encode(), (N4, 8805))
        return self.listen(kind + 1)

    def listen(self, kind):
        while datagram := heard(self.n4):
            [message] = decode(datagram)
            if message.type == kind:
                return message.ies()
        return None

    def associate(self, stamp=1000):
        assert self.ask(Msg.ASSOCIATION_SETUP, [values.node_id(SMF), recovery(stamp)])

    def establish(self, cp_seid=1, **changes):
        answer = self.ask(Msg.ESTABLISHMENT, session(cp_seid, **changes), 0)
        assert values.read_cause(answer) == 1
        return values.read_f_seid(answer)

    def forwards(self, teid=7, qfi=0, source="10.45.0.2"):
        packet = udp_packet(inet_aton(source), inet_aton(SERVER), b"hello")
        self.gnb.sendto(gtpu.encode(teid, packet, qfi, uplink=True), (N3, 2152))
        return heard(self.server) == b"hello"

    def downlink(self):
        self.server.sendto(b"back", ("10.45.0.2", PROBE_PORT))
        return gtpu.decode(heard(self.gnb) or b"")


def heard(sock):
    try:
        return sock.recv(65535)
    except socket.timeout:
        return None


def recovery(stamp):
    return Ie.RECOVERY_TIME_STAMP, values.time_stamp(stamp)


def to_gnb(teid):
    return [(Ie.DESTINATION_INTERFACE, b"\0"), values.outer_header(teid, inet_aton(GNB))]


def session(cp_seid, teid=7, n3_type=True, n6_type=True, pdn=True, action=FORWARD, down=FORWARD, qfi=0, more=()):
    ue = inet_aton("10.45.0.2")
    uplink = [(Ie.SOURCE_INTERFACE, b"\0"), values.f_teid(teid, inet_aton(N3)), values.ue_address(ue, False)]
    uplink += [(Ie.QFI, bytes([qfi]))] * bool(qfi) + [(Ie.INTERFACE_TYPE, b"\x0b")] * n3_type
    downlink = [(Ie.SOURCE_INTERFACE, b"\1"), values.ue_address(ue, True)]
    to_n6 = [(Ie.DESTINATION_INTERFACE, b"\1")] + [(Ie.INTERFACE_TYPE, b"\x11")] * n6_type
    return [
        values.node_id(SMF),
        values.f_seid(cp_seid, inet_aton(SMF)),
        *(
            (Ie.CREATE_PDR, pack([(Ie.PDR_ID, far[2:]), (Ie.PDI, pack(pdi)), (Ie.FAR_ID, far), (Ie.URR_ID, ONE)]))
            for far, pdi in ((ONE, uplink), (TWO, downlink))
        ),
        *(
            (Ie.CREATE_FAR, pack([(Ie.FAR_ID, far), (Ie.APPLY_ACTION, does), (Ie.FORWARDING_PARAMETERS, pack(to))]))
            for far, does, to in ((ONE, action, to_n6), (TWO, down, to_gnb(100)))
        ),
        *[create_urr(Trigger.VOLUME_THRESHOLD, volume(Ie.VOLUME_THRESHOLD, 100))] * (not find(more, Ie.CREATE_URR)),
        *[(Ie.PDN_TYPE, b"\1")] * pdn,
        *more,
    ]


def switch_path(teid, flags=b"\0", far=TWO):
    forwarding = (Ie.UPDATE_FORWARDING_PARAMETERS, pack([*to_gnb(teid), (Ie.SMREQ_FLAGS, flags)]))
    return [(Ie.UPDATE_FAR, pack([(Ie.FAR_ID, far), (Ie.APPLY_ACTION, FORWARD), forwarding]))]


def create_urr(triggers, *limits, method=b"\3"):
    fields = [(Ie.URR_ID, ONE), (Ie.MEASUREMENT_METHOD, method), (Ie.REPORTING_TRIGGERS, values.octets(triggers, 3))]
    return Ie.CREATE_URR, pack([*fields, *limits])


def update_urr(*fields):
    return [(Ie.UPDATE_URR, pack([(Ie.URR_ID, ONE), *fields]))]


def volume(kind, total):
    return kind, values.volumes([total])


def seconds(kind, count):
    return kind, values.octets(count, 4)


def triggers(report):
    return read_triggers(find(parse(report), Ie.USAGE_REPORT_TRIGGER))


def volumes(report):
    return values.read_volumes(find(parse(report), Ie.VOLUME_MEASUREMENT))


@pytest.fixture(params=["lab", "open5gs"])
def fresh(request, lab, tmp_path):
    command = [sys.executable, "-m", "anchor_lab.upf", N4, N3]
    if request.param == "open5gs":
        (tmp_path / "upf.yaml").write_text(OPEN5GS_CONFIG)
        command = [request.getfixturevalue("open5gs"), "-c", tmp_path / "upf.yaml"]
    with subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE) as holder:
        until(lambda: os.readlink(f"/proc/{holder.pid}/ns/net") != os.readlink("/proc/self/ns/net"))
        with inside(holder.pid):
            ip(["link set lo up", f"address add {SERVER} dev lo", "tuntap add ogstun mode tun", "link set ogstun up"])
            ip(["route add 10.45.0.0/16 dev ogstun"])
            bench, process = Bench(), subprocess.Popen(command)
        try:
            bench.wait_until_up()
            yield bench
        finally:
            process.kill()
            process.wait()
            for sock in (bench.n4, bench.gnb, bench.server):
                sock.close()


@pytest.fixture
def upf(fresh):
    fresh.associate()
    return fresh


@pytest.fixture
def decodes_strictly(request):
    if request.node.callspec.params["fresh"] == "open5gs":
        version = subprocess.run([request.getfixturevalue("open5gs"), "-v"], capture_output=True, text=True).stdout
        if "v2.7." in version:
            pytest.skip("Open5GS 2.7 takes an IE that is too short, and reads on into the next")


def test_it_ignores_even_heartbeats_until_associated(fresh):
    assert fresh.ask(Msg.HEARTBEAT, [recovery(1000)]) is None
    fresh.associate()
    assert fresh.ask(Msg.HEARTBEAT, [recovery(1000)])


def test_it_tells_even_a_stranger_that_it_speaks_only_version_1(fresh):
    fresh.n4.sendto(bytes.fromhex("4001000400000700"), (N4, 8805))
    assert heard(fresh.n4) is None  # Too short even for that.
    fresh.n4.sendto(bytes.fromhex("4001000c000007000060000400000000"), (N4, 8805))
    assert heard(fresh.n4) == bytes.fromhex("200b000400000700")


def test_it_forwards_a_session_only_while_it_holds_it_and_reports_usage_at_the_end(upf):
    seid = upf.establish()
    assert upf.forwards()
    assert upf.downlink().teid == 100
    assert not upf.forwards(source="10.45.0.3")
    assert upf.ask(Msg.MODIFICATION, [(Ie.QUERY_URR, pack([(Ie.URR_ID, ONE)]))], seid) == [values.cause(1)]
    # 28 bytes of IP and UDP headers, with "hello" up and "back" down.
    assert volumes(find(upf.ask(Msg.DELETION, [], seid), Ie.USAGE_IN_DELETION)) == [65, 33, 32, 2, 1, 1]
    assert not upf.forwards()


def test_it_reports_usage_at_the_threshold_and_counts_afresh(upf):
    seid = upf.establish()
    assert all(upf.forwards() for _ in range(5))
    assert volumes(find(upf.listen(Msg.REPORT), Ie.USAGE_IN_REPORT))[0] == 4 * 33
    assert volumes(find(upf.ask(Msg.DELETION, [], seid), Ie.USAGE_IN_DELETION))[0] == 33


@pytest.mark.parametrize("lacking", ["n3_type", "n6_type", "pdn"])
def test_it_accepts_but_drops_a_session_without_interface_types_or_a_pdn_type(upf, lacking):
    upf.establish(**{lacking: False})
    assert not upf.forwards()


def test_it_gives_no_answer_to_a_one_octet_apply_action(upf, decodes_strictly):
    assert upf.ask(Msg.ESTABLISHMENT, session(1, action=b"\2"), 0) is None


def test_deleting_the_older_of_two_duplicates_breaks_the_newer(upf):
    older, _ = upf.establish(1), upf.establish(2)
    assert upf.forwards()
    upf.ask(Msg.DELETION, [], older)
    assert not upf.forwards()


def test_a_repeated_request_gets_the_first_answer(upf):
    seid = upf.establish()
    assert values.read_cause(upf.ask(Msg.DELETION, [], seid, sequence=50)) == 1
    assert values.read_cause(upf.ask(Msg.DELETION, [], seid, sequence=50)) == 1
    assert values.read_cause(upf.ask(Msg.DELETION, [], seid, sequence=51)) == 65


def test_a_refused_modification_stops_the_session(upf):
    seid = upf.establish()
    assert values.read_cause(upf.ask(Msg.MODIFICATION, switch_path(200, far=(9).to_bytes(4, "big")), seid)) != 1
    assert not upf.forwards()


def test_a_pdr_with_a_qfi_drops_packets_without_the_container(upf):
    upf.establish(qfi=9)
    assert upf.forwards(qfi=9)
    assert not upf.forwards(qfi=0)


def test_a_newer_recovery_stamp_deletes_every_session(upf):
    upf.establish()
    upf.ask(Msg.HEARTBEAT, [recovery(1000)])
    assert upf.forwards()
    upf.ask(Msg.HEARTBEAT, [recovery(1001)])
    assert not upf.forwards()


def test_a_restored_teid_must_be_small_but_any_other_may_be_large(upf):
    restoring = [(Ie.SEREQ_FLAGS, b"\1")]
    assert values.read_cause(upf.ask(Msg.ESTABLISHMENT, session(1, teid=65537, more=restoring), 0)) == 69
    upf.establish(2, teid=65536, more=restoring)
    upf.establish(3, teid=0xABCD0001)
    assert upf.forwards(0xABCD0001)


def test_a_handover_ends_the_old_tunnel_with_a_marker(upf):
    seid = upf.establish()
    upf.ask(Msg.MODIFICATION, switch_path(200, b"\2"), seid)
    assert gtpu.decode(heard(upf.gnb))[:2] == (254, 100)
    assert upf.downlink().teid == 200


def test_an_idle_ue_is_paged_and_then_gets_what_was_buffered(upf):
    seid = upf.establish(down=BUFFER_AND_PAGE)
    assert upf.downlink() is None
    assert find(upf.listen(Msg.REPORT), Ie.DOWNLINK_DATA_REPORT)
    upf.ask(Msg.MODIFICATION, switch_path(200), seid)
    packet = gtpu.decode(heard(upf.gnb))
    assert (packet.teid, packet.payload[-4:]) == (200, b"back")


def test_it_pages_even_where_it_was_not_asked_to(upf):
    upf.establish(down=b"\4\0")
    assert upf.downlink() is None
    assert find(upf.listen(Msg.REPORT), Ie.DOWNLINK_DATA_REPORT)


def test_it_gives_no_answer_to_two_octets_of_reporting_triggers(upf, decodes_strictly):
    urr = [(Ie.URR_ID, ONE), (Ie.MEASUREMENT_METHOD, b"\2"), (Ie.REPORTING_TRIGGERS, b"\2\0")]
    assert upf.ask(Msg.ESTABLISHMENT, session(1, more=[(Ie.CREATE_URR, pack(urr))]), 0) is None


def test_it_accepts_the_removal_of_a_pdr_that_it_does_not_have(upf):
    seid = upf.establish()
    assert values.read_cause(upf.ask(Msg.MODIFICATION, [(Ie.REMOVE_PDR, pack([(Ie.PDR_ID, b"\0\x09")]))], seid)) == 1
    assert upf.forwards()


@pytest.mark.parametrize(("interface_type", "arrives"), [(None, True), (14, True), (11, False)])
def test_it_drops_indirectly_forwarded_packets_under_interface_type_11(upf, interface_type, arrives):
    pdi = [(Ie.SOURCE_INTERFACE, b"\0"), values.f_teid(8, inet_aton(N3))]
    pdi += [(Ie.INTERFACE_TYPE, bytes([interface_type]))] if interface_type else []
    far = (Ie.FAR_ID, values.octets(3, 4))
    tunnel = [
        (Ie.CREATE_PDR, pack([(Ie.PDR_ID, b"\0\3"), (Ie.PDI, pack(pdi)), far])),
        (Ie.CREATE_FAR, pack([far, (Ie.APPLY_ACTION, FORWARD), (Ie.FORWARDING_PARAMETERS, pack(to_gnb(300)))])),
    ]
    assert values.read_cause(upf.ask(Msg.MODIFICATION, tunnel, upf.establish())) == 1
    upf.gnb.sendto(gtpu.encode(8, udp_packet(inet_aton(SERVER), inet_aton("10.45.0.2"), b"late")), (N3, 2152))
    packet = gtpu.decode(heard(upf.gnb) or b"")
    assert (packet and packet.teid) == (300 if arrives else None)


def test_a_volume_quota_is_full_again_after_any_report_and_stops_nothing(upf):
    limits = volume(Ie.VOLUME_THRESHOLD, 60), volume(Ie.VOLUME_QUOTA, 90)
    seid = upf.establish(more=[create_urr(Trigger.VOLUME_THRESHOLD | Trigger.VOLUME_QUOTA, *limits)])
    for _ in range(2):
        assert upf.forwards() and upf.forwards()
        assert triggers(find(upf.listen(Msg.REPORT), Ie.USAGE_IN_REPORT)) == Trigger.VOLUME_THRESHOLD
    assert upf.forwards()
    upf.ask(Msg.MODIFICATION, update_urr(volume(Ie.VOLUME_QUOTA, 10)), seid)
    assert upf.forwards()
    report = find(upf.listen(Msg.REPORT), Ie.USAGE_IN_REPORT)
    assert (triggers(report), volumes(report)[0]) == (Trigger.VOLUME_THRESHOLD | Trigger.VOLUME_QUOTA, 66)
    assert upf.forwards()


def test_it_reads_the_reporting_triggers_of_an_update_backwards(upf):
    seid = upf.establish()
    upf.ask(Msg.MODIFICATION, update_urr((Ie.REPORTING_TRIGGERS, b"\2\0\0")), seid)
    assert all(upf.forwards() for _ in range(4))
    assert upf.listen(Msg.REPORT) is None
    upf.ask(Msg.MODIFICATION, update_urr((Ie.REPORTING_TRIGGERS, b"\0\0\2")), seid)
    assert upf.forwards()
    assert upf.listen(Msg.REPORT)


def test_only_time_limits_that_start_at_once_are_reported_and_never_periods_or_holding_times(upf):
    at_once = (MEASUREMENT_INFORMATION, b"\x08")
    unknown = seconds(MEASUREMENT_PERIOD, 1), seconds(QUOTA_HOLDING_TIME, 1), at_once
    upf.establish(1, more=[create_urr(Trigger.PERIODIC | Trigger.HOLDING_TIME, *unknown)])
    late = upf.establish(2, teid=8, more=[create_urr(Trigger.TIME_QUOTA, seconds(Ie.TIME_QUOTA, 1))])
    upf.establish(3, teid=9, more=[create_urr(Trigger.TIME_THRESHOLD, seconds(Ie.TIME_THRESHOLD, 2), at_once)])
    upf.n4.settimeout(10)
    report = find(upf.listen(Msg.REPORT), Ie.USAGE_IN_REPORT)
    assert triggers(report) == Trigger.TIME_THRESHOLD
    last = parse(find(upf.ask(Msg.DELETION, [], late), Ie.USAGE_IN_DELETION))
    assert values.number(find(last, Ie.DURATION_MEASUREMENT)) > 50 * 365 * 86400  # It counts from 1970.


def test_a_urr_that_is_created_again_keeps_its_counts_and_starts_its_timer(upf):
    seid = upf.establish()
    assert upf.forwards()
    soon = seconds(Ie.TIME_THRESHOLD, 1), (MEASUREMENT_INFORMATION, b"\x08")
    upf.ask(Msg.MODIFICATION, [create_urr(Trigger.TIME_THRESHOLD, *soon)], seid)
    upf.n4.settimeout(10)
    assert volumes(find(upf.listen(Msg.REPORT), Ie.USAGE_IN_REPORT))[0] == 33
