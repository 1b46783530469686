"""What a live Open5GS core sent, played again at its own pace. Its SMF answers no report, as while it deletes."""

import dataclasses
import shutil
import subprocess

import pytest

from anchor_core.network.inventory import Host
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_core.pfcp.wire import decode, find
from anchor_lab.model.schedule import ring
from tests.control.bench import OTHER_SMF, Bench, C, D

SMF, CONTROLLER = "127.22.0.7", "127.22.0.1"
CAPTURES = [
    "deletion-deadlock",
    "stale-downlink-report",
    "n2-handover-cause-73",
    "xn-handover-on-edge-ok",
    "qos-flow-on-edge-ok",
]


def fields(path, *names):
    words = ["tshark", "-r", path, "-Y", "pfcp", "-T", "fields", *(f"-e{name}" for name in names)]
    return [
        line.split("\t")
        for line in subprocess.run(words, capture_output=True, text=True, check=True).stdout.splitlines()
    ]


def network_of(rows):
    """The ring, with the capture's addresses for N3 and for two gNBs."""
    topology, inventory = ring()
    (n3,) = {address for row in rows for address in row[4].split(",") if address}
    far_ends = dict.fromkeys(address for row in rows for address in row[5].split(",") if address)
    gnbs = [
        Host(topology.ids[cell], inventory.gnbs[cell].plug, address) for cell, address in zip((C, D, 1, 0), far_ends)
    ]
    return topology, dataclasses.replace(inventory, n3_address=n3, gnbs=tuple(gnbs))


@pytest.mark.parametrize("capture", CAPTURES)
def test_every_request_of_the_live_smf_is_accepted_at_once_and_no_report_comes_late(capture, shared, need):
    need(shutil.which("tshark"), "needs tshark")
    names = (
        "frame.time_relative",
        "ip.src",
        "ip.dst",
        "udp.payload",
        "pfcp.f_teid.ipv4_addr",
        "pfcp.outer_hdr_creation.ipv4",
    )
    rows = fields(shared / "data" / "captures" / "open5gs-live" / f"{capture}.pcap", *names)
    bench = Bench(network_of(rows))
    bench.associate()
    bench.world.delay = 0  # The capture has the network's delays in it.
    seids, requests, began = {}, {}, bench.world.clock.now
    for when, source, destination, payload, *_ in rows:
        (message,) = decode(bytes.fromhex(payload))
        bench.run(max(began + float(when) - bench.world.clock.now, 0))
        if (source, destination, message.type) == (CONTROLLER, SMF, Msg.ESTABLISHMENT + 1):
            # Later messages name the session by the SEID that it had then.
            ours = next(m for m in bench.heard if (m.type, m.sequence) == (message.type, message.sequence))
            seids[values.read_f_seid(message.ies())] = values.read_f_seid(ours.ies())
        elif source == SMF and message.type in (50, 52, 54) and message.sequence not in requests:
            if message.type == Msg.ESTABLISHMENT or message.seid in seids:
                requests[message.sequence] = message.type
                bench.world.to_controller(message._replace(seid=seids.get(message.seid, 0)).encode(), OTHER_SMF)
        elif destination == CONTROLLER and message.type == Msg.REPORT and message.seid in seids:
            bench.world.to_controller(
                message._replace(seid=seids[message.seid]).encode(), bench.world.wiring.sites[CORE].pfcp
            )
    bench.run(1)
    causes = {m.sequence: values.read_cause(m.ies()) for m in bench.heard if m.type in (51, 53, 55)}
    assert len(requests) >= 3 and causes == dict.fromkeys(requests, 1)
    if capture in CAPTURES[:2]:  # There the UPF's report came just after the SMF had ended the buffering.
        assert not any(find(report.ies(), Ie.DOWNLINK_DATA_REPORT) for report in bench.reports())
