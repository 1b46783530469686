"""The habits of Open5GS that take too long to show on a real clock, and the lab's packet codecs."""

import subprocess
from socket import inet_aton

import pytest
from hypothesis import given
from hypothesis import strategies as st

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Msg
from anchor_core.pfcp.wire import Message, decode, pack
from anchor_lab import gtpu
from anchor_lab.hosts.ues import udp_packet
from anchor_lab.upf.forwarding import Forwarder
from anchor_lab.upf.sessions import Limits, Overrun, SessionTable
from tests.lab.test_upf_habits import GNB, N3, N4, SERVER, SMF, recovery, session

PEER = (SMF, 8805)


def ask(table, kind, sequence, ies, now=0.0):
    answers = table.handle(Message(kind, sequence, 0 if kind >= 50 else None, pack(ies)).encode(), PEER, now)
    return decode(answers[0][0])[0].ies() if answers else None


def associated():
    table = SessionTable(N4, N3, 0, Limits.of_open5gs())
    ask(table, Msg.ASSOCIATION_SETUP, 1, [values.node_id(SMF), recovery(1000)])
    return table


def test_on_defaults_it_holds_4096_sessions():
    table = associated()
    causes = [values.read_cause(ask(table, Msg.ESTABLISHMENT, n + 1, session(n, teid=n))) for n in range(1, 4098)]
    assert causes == [1] * 4096 + [75]


@pytest.mark.parametrize(("rate", "survives"), [(600, True), (1000, False)])
def test_on_defaults_it_aborts_near_900_requests_a_second(rate, survives):
    table, aborted = associated(), False
    try:
        for n in range(2, 25 * rate):
            ask(table, Msg.HEARTBEAT, n, [recovery(1000)], n / rate)
    except Overrun:
        aborted = True
    assert aborted != survives


def test_on_defaults_it_is_silent_towards_the_65th_gnb():
    table = associated()
    forwarder = Forwarder(table)
    for n in range(1, 66):
        ies = [(kind, value.replace(inet_aton(GNB), bytes([10, 9, 9, n]))) for kind, value in session(n)]
        assert values.read_cause(ask(table, Msg.ESTABLISHMENT, n + 1, ies)) == 1
        forwarder.from_n6(udp_packet(inet_aton(SERVER), inet_aton("10.45.0.2"), b""), 0.0)
    assert [address[3] for _, address in forwarder.to_n3] == list(range(1, 65))


def test_an_establishment_repeated_after_its_response_is_forgotten_makes_a_second_session():
    table = associated()
    for now, sessions in ((0, 1), (7, 1), (8, 2)):
        ask(table, Msg.ESTABLISHMENT, 2, session(1), now)
        assert len(table.sessions) == sessions


@pytest.mark.parametrize("answering", [True, False])
def test_after_a_silence_it_still_answers_heartbeats_and_forwards_but_ignores_session_requests(answering):
    table = associated()
    ask(table, Msg.ESTABLISHMENT, 2, session(1))
    for tick in range(41):
        for datagram, _ in table.tick(tick / 2) * answering:
            table.handle(decode(datagram)[0]._replace(type=2).encode(), PEER, tick / 2)
    assert ask(table, Msg.HEARTBEAT, 3, [recovery(1000)], 20.0)
    assert list(table.by_teid) == [7]
    assert (ask(table, Msg.ESTABLISHMENT, 4, session(2, teid=8), 20.0) is not None) == answering


@given(st.integers(0, 400), st.integers(0, 255))
def test_no_damaged_establishment_stops_it(place, octet):
    datagram = bytearray(Message(Msg.ESTABLISHMENT, 2, 0, pack(session(1))).encode())
    datagram[place % len(datagram)] = octet
    table = associated()
    table.handle(bytes(datagram), PEER, 0.0)
    Forwarder(table).from_n3(gtpu.Packet(gtpu.G_PDU, 7, 0, b"\x45"), 0.0)
    assert values.read_cause(ask(table, Msg.ESTABLISHMENT, 99999, session(77))) == 1


@pytest.mark.parametrize("capture", ["n3_example", "free5gc", "oai_ueransim"])
def test_captured_gtpu_decodes_as_in_tshark(shared, lab, capture):
    fields = ["-eudp.payload", "-egtp.teid", "-egtp.ext_hdr.pdu_ses_con.qos_flow_id"]
    command = ["tshark", "-r", shared / f"data/captures/{capture}.pcap", "-Ygtp", "-Tfields", "-Eoccurrence=f", *fields]
    rows = [line.split("\t") for line in subprocess.check_output(command, text=True).splitlines()]
    assert rows
    for payload, teid, qfi in rows:
        packet = gtpu.decode(bytes.fromhex(payload))
        assert (packet.teid, packet.qfi) == (int(teid, 16), int(qfi or 0))
        assert len(packet.payload) == int.from_bytes(packet.payload[2:4], "big")  # One whole IPv4 packet.
