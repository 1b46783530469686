"""Our PFCP against other people's: captured SMFs, pycrate and tshark, and noise."""

import dataclasses
import shutil
import struct
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from anchor_core.network.inventory import Host
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.rules import FAR, PDR, QER, merge
from anchor_core.pfcp.wire import Message, Refusal, decode, pack
from anchor_lab import gtpu
from anchor_lab.model.schedule import ring
from tests.conftest import ROOT
from tests.control.bench import OTHER_SMF, B, Bench, C
from tests.control.test_smf import request

IES = st.lists(st.tuples(st.integers(0, 65535), st.binary(max_size=40)), max_size=8)


@pytest.fixture
def tshark(need):
    need(shutil.which("tshark"), "needs tshark")

    def read(path, where, *fields):
        words = ["tshark", "-r", path, "-Y", where, "-T", "fields", *(f"-e{field}" for field in fields)]
        return subprocess.run(words, capture_output=True, text=True, check=True).stdout.splitlines()

    return read


def assert_decodes_cleanly(datagrams, tshark, folder):
    from pycrate_mobile.TS29244_PFCP import parse_PFCP

    with open(folder / "ours.pcap", "wb") as capture:
        capture.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 228))  # Raw IPv4.
        for datagram in datagrams:
            ip = struct.pack("!BxH4xBB2x4B4B", 0x45, len(datagram) + 28, 64, 17, 127, 0, 0, 1, 127, 0, 0, 2)
            packet = ip + struct.pack("!HHHH", 8805, 8805, len(datagram) + 8, 0) + datagram
            capture.write(struct.pack("<IIII", 0, 0, len(packet), len(packet)) + packet)
    clean = tshark(folder / "ours.pcap", "pfcp && !_ws.malformed && !(_ws.expert.severity >= warning)", "frame.number")
    assert len(clean) == len(datagrams)
    for datagram in {(data[1], len(data)): data for data in datagrams}.values():
        message, error = parse_PFCP(datagram)
        assert (error, message.to_bytes()) == (0, datagram), datagram.hex()


@pytest.mark.parametrize("capture", ["free5gc.pcap", "oai_ueransim.pcap"])
def test_a_captured_smf_gets_a_session_that_forwards_at_the_core_and_after_a_move(capture, shared, tshark, tmp_path):
    path = shared / "data" / "captures" / capture
    requests = dict.fromkeys(tshark(path, "pfcp.msg_type in {5, 50, 52}", "udp.payload"))
    (n3, *_), (gnb, *_), (gnb_teid, *_), (ue, *_) = (
        [value.split(",")[0] for value in tshark(path, f"pfcp.{field}", f"pfcp.{field}")]
        for field in ("f_teid.ipv4_addr", "outer_hdr_creation.ipv4", "outer_hdr_creation.teid", "ue_ip_addr_ipv4")
    )
    topology, inventory = ring()
    gnbs = (*inventory.gnbs[:C], Host("c", inventory.gnbs[C].plug, gnb))
    bench = Bench((topology, dataclasses.replace(inventory, n3_address=n3, gnbs=gnbs)))
    seid = None
    for (message,) in map(decode, map(bytes.fromhex, requests)):
        answer = bench.ask_raw((message._replace(seid=seid) if message.type == Msg.MODIFICATION else message).encode())
        assert (answer.sequence, values.read_cause(answer.ies())) == (message.sequence, 1)
        seid = values.read_f_seid(answer.ies()) if message.type == Msg.ESTABLISHMENT else seid
    bench.run(2)
    shown = bench.shown(ue)
    assert (shown["cell"], shown["anchor"]) == ("c", "c")
    own, far, teid = bytes(map(int, ue.split("."))), bytes([192, 0, 2, 1]), shown["sessions"][0]["teids"][0]
    up, down = (b"\x45" + bytes(11) + ends for ends in (own + far, far + own))
    qfi = int(next(iter(tshark(path, "pfcp.qfi_value", "pfcp.qfi_value")), "0"), 0)
    for site in (CORE, C):
        forwarder = bench.world.upfs[site][1]
        forwarder.from_n3(gtpu.Packet(gtpu.G_PDU, teid, qfi, up), 0)
        forwarder.from_n6(down, 0)
        assert forwarder.to_n6 == [up]
        ((datagram, to),) = forwarder.to_n3
        assert (gtpu.decode(datagram).teid, ".".join(map(str, to))) == (int(gnb_teid, 0), gnb)
    assert_decodes_cleanly([datagram for datagram, _ in bench.world.sent], tshark, tmp_path)


def test_every_kind_of_message_that_we_send_decodes_cleanly(tshark, tmp_path):
    bench = Bench()
    vehicle, _ = bench.vehicle(C), bench.vehicle(C, by_rest=True)
    for step in (
        lambda: bench.judge.send(vehicle, 300),
        lambda: bench.pin(vehicle.name, B),
        lambda: bench.judge.send(vehicle, 300),
        lambda: bench.fleet.hand_over(vehicle, B),
        lambda: bench.fleet.go_idle(vehicle),
        lambda: bench.judge.send(vehicle, 100),
        lambda: bench.world.crash(25),  # Long enough for a new association.
        lambda: bench.world.upfs[B][0]._heartbeat_due.clear() or bench.run(27),
        lambda: bench.fleet.leave(vehicle),
        lambda: bench.ask(Msg.ESTABLISHMENT, 0, request()),
        bench.associate,
        lambda: bench.ask(Msg.ESTABLISHMENT, 0, request(pdi=[(Ie.F_TEID, b"\5")])),
        lambda: bench.ask(Msg.ESTABLISHMENT, 0, request()),
        lambda: bench.ask(Msg.HEARTBEAT, None, [(Ie.RECOVERY_TIME_STAMP, values.octets(1000, 4))]),
        lambda: bench.ask(Msg.ASSOCIATION_RELEASE, None, [values.node_id(OTHER_SMF[0])]),
    ):
        step()
        bench.run(1)
    datagrams = [datagram for datagram, _ in bench.world.sent]
    assert {datagram[1] for datagram in datagrams} == {1, 2, 5, 6, 10, *range(50, 58)}
    assert_decodes_cleanly(datagrams, tshark, tmp_path)


@given(st.integers(0, 255), st.integers(0, 2**24 - 1), st.none() | st.integers(0, 2**64 - 1), IES)
def test_the_codec_reads_what_it_writes(kind, sequence, seid, ies):
    message = Message(kind, sequence, seid, pack(ies))
    assert decode(message.encode()) == [message]
    assert message.ies() == ies


@given(st.binary(max_size=80))
def test_any_bytes_decode_or_are_refused_with_invalid_length(datagram):
    for message in decode(datagram):
        try:
            assert pack(message.ies()) == message.body
        except Refusal as refusal:
            assert refusal.cause == 68


def test_nothing_that_reaches_the_port_crashes_hangs_or_swells_the_controller_or_hurts_another_session():
    command = [sys.executable, "-m", "tests.control.pfcp_fuzz", "0", "3", "30"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=600)
    assert result.returncode == 0, result.stderr[-3000:]
    causes = {int(cause) for line in result.stdout.splitlines() for cause in line.split()[1:]}
    assert causes >= {1, 66, 68, 69, 73}


CREATIONS = st.builds(
    lambda kind, number, more: (kind.create, pack([(kind.id, number.to_bytes(kind.id_octets, "big")), (999, more)])),
    st.sampled_from([PDR, FAR, QER]),
    st.integers(1, 3),
    st.binary(max_size=1),
)
OTHER_IES = st.tuples(st.sampled_from([Ie.PDN_TYPE, Ie.SMREQ_FLAGS, 999]), st.binary(max_size=1))


@given(st.lists(CREATIONS | OTHER_IES, max_size=10))
def test_merging_into_nothing_gives_what_merging_into_something_does(changes):
    unknown = (40_000, b"")
    assert [*merge([], changes), unknown] == merge([unknown], changes)
