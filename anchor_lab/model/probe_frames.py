"""What comes of the frames that the controller has a switch send: those that test the anchors' data paths."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Mapping

from anchor_core.network.inventory import GTPU_PORT, PROBE_MAC_OCTETS
from anchor_core.network.path_probes import Frame
from anchor_core.network.pipeline import CONTROLLER
from anchor_core.network.wiring import Wiring
from anchor_lab import gtpu
from anchor_lab.model.data_plane import DataPlane
from anchor_lab.upf.forwarding import Forwarder

_IPV4 = b"\x08\x00"


def returned(wiring: Wiring, plane: DataPlane, upfs: Mapping[int, Forwarder], sent: Frame, now: float) -> list[bytes]:
    """The frames that reach the controller. `upfs` are those whose data paths work."""
    switch, port, frame = sent.switch, int.from_bytes(sent.port, "big"), sent.data
    for site, forwarder in upfs.items():
        if wiring.sites[site].n3 == (switch, sent.port, frame[:6]):
            answers = _answers(wiring, forwarder, frame, now)
            return [answer for answer in answers if _is_caught(plane, switch, port, answer)]
    return [frame] if port == CONTROLLER else []


def _answers(wiring: Wiring, forwarder: Forwarder, frame: bytes, now: float) -> Iterator[bytes]:
    packet, own = frame[14 : 14 + int.from_bytes(frame[16:18], "big")], frame[:6] + _IPV4
    tunnelled = gtpu.decode(packet[28:]) if packet[16:20] == wiring.n3 else None
    if tunnelled and tunnelled.type == gtpu.ECHO_REQUEST:
        asker_port = int.from_bytes(packet[20:22], "big")
        yield frame[6:12] + own + _udp(wiring.n3, packet[12:16], asker_port, gtpu.echo_response(packet[28:]))
        return
    forwarder.to_n3, forwarder.to_n6 = [], []
    if tunnelled:
        forwarder.from_n3(tunnelled, now)
    else:
        forwarder.from_n6(packet, now)
    for inner in forwarder.to_n6:
        yield wiring.hosts[inner[16:20]].mac + own + inner
    for datagram, address in forwarder.to_n3:
        yield PROBE_MAC_OCTETS + own + _udp(wiring.n3, address, GTPU_PORT, datagram)


def _is_caught(plane: DataPlane, switch: int, port: int, frame: bytes) -> bool:
    macs = {"eth_dst": frame[:6], "eth_src": frame[6:12], "eth_type": frame[12:14]}
    rest = {"ip_proto": frame[23:24], "ipv4_src": frame[26:30], "ipv4_dst": frame[30:34], "udp_dst": frame[36:38]}
    return plane.walk(switch, port, {**macs, **rest}).port == CONTROLLER


def _udp(source: bytes, destination: bytes, port: int, payload: bytes) -> bytes:
    head = struct.pack("!BxH5xB2x", 0x45, 28 + len(payload), 17) + source + destination
    return head + struct.pack("!HHH2x", GTPU_PORT, port, 8 + len(payload)) + payload
