"""The connection to each switch: batches and reads go out, and their outcomes come back as events."""

from __future__ import annotations

import contextlib
import logging
import socket
import struct
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import eventlet

from anchor_core.control.commit import Effects
from anchor_core.control.controller import Controller
from anchor_core.network.cable_probes import End, with_arrival
from anchor_core.network.flow_table import Changes
from anchor_core.network.path_probes import Frame, is_control
from anchor_core.network.pipeline import CABLE_RETURN, COOKIE, COOKIE_MASK, PROBE_RETURNS, STEER, UPLINK_WATCH, Match
from anchor_core.network.teid_tag import teid_of
from anchor_core.network.wiring import Rule, Wiring
from ryu_apps.openflow import decode, encode
from ryu_apps.process.framework import ofproto, parser

LOG = logging.getLogger(__name__)
SILENCE_SECONDS = 30.0  # A switch that owes us an answer for this long is disconnected, and comes back afresh.
PACKET_INS_PER_SECOND = 200  # For each switch. The rest are dropped.
_PROBES_FACTOR = 10  # One switch may have many sites, and each round of probes many frames.
_MOST_QUEUED = 8  # The library blocks the sender at 16.
_PARTS_PER_TURN = 16  # So many parts of a listing hold about 10,000 rules.
_LARGE_BATCH = 200  # The library keeps what it last sent to each switch, so such a batch's barrier goes by itself.


@dataclass(eq=False)
class _Connection:
    switch: int
    datapath: Any
    batch: range | None = None  # The xids of the batch on its way. Its barrier has the one after.
    refused: list[int] = field(default_factory=list)
    read_xid: int | None = None
    counter_xid: int | None = None
    counters: dict[Match, int] = field(default_factory=dict)
    parts_read: int = 0  # The parts of listings that have come since one was last asked for.
    asked_at: float = 0.0
    counted_at: float = 0.0  # When its counters were last asked for.
    second: int = 0  # The one in which `packet_ins` were counted.
    packet_ins: Counter[bool] = field(default_factory=Counter)  # Probes apart, so that no flood can crowd them out.
    sent_unstored: set[Match] = field(default_factory=set)

    def xids(self, count: int) -> int:
        """Reserve `count` xids in a row from the datapath's own counter, which other apps share. Returns the first."""
        first = self.datapath.xid + 1 if self.datapath.xid + count < ofproto.MAX_XID else 1
        self.datapath.xid = first + count - 1
        return first


class Switches:
    """`for_event()` gives the controller, with its clock set, and has it flushed soon."""

    def __init__(self, wiring: Wiring, for_event: Callable[[], Controller]) -> None:
        self._wiring, self._for_event = wiring, for_event
        self._connections: dict[int, _Connection] = {}
        self._with_unstored: set[_Connection] = set()
        self.packet_ins_dropped = 0

    def connected(self, datapath: Any) -> None:
        """We are its master now. `roles.py` calls this, and `disconnected`."""
        switch = self._wiring.switch_with_dpid[datapath.id]
        self._connections[switch] = _Connection(switch, datapath)
        datapath.socket.settimeout(None)  # It would cost a timer for each message. `drop_silent` keeps the time.
        self._for_event().switch_connected(switch, {n: self._is_up(switch, port) for n, port in datapath.ports.items()})

    def disconnected(self, datapath: Any) -> None:
        if connection := self._of(datapath):
            del self._connections[connection.switch]
            self._for_event().switch_disconnected(connection.switch)

    def report_ports(self, ends: Iterable[tuple[int, int]]) -> None:
        """Each is a switch and a port that has become a tunnel's end, or stopped being one."""
        for switch, number in ends:
            if (connection := self._connections.get(switch)) and (port := connection.datapath.ports.get(number)):
                self._for_event().port_changed(switch, number, self._is_up(switch, port))

    def port_status(self, message: Any) -> None:
        if connection := self._of(message.datapath):
            up = message.reason != ofproto.OFPPR_DELETE and self._is_up(connection.switch, message.desc)
            self._for_event().port_changed(connection.switch, message.desc.port_no, up)

    def packet_in(self, message: Any) -> None:
        connection = self._of(message.datapath)
        is_probe = (message.cookie ^ COOKIE) in PROBE_RETURNS or is_control(bytes(message.data))
        if connection is None or not (is_probe or message.cookie & COOKIE_MASK == COOKIE):
            return
        if connection.second != (second := int(time.monotonic())):
            connection.second, connection.packet_ins = second, Counter()
        connection.packet_ins[is_probe] += 1
        datapath = connection.datapath
        if connection.packet_ins[is_probe] > PACKET_INS_PER_SECOND * (_PROBES_FACTOR if is_probe else 1):
            self.packet_ins_dropped += 1
        elif message.cookie == COOKIE | CABLE_RETURN and "in_port" in message.match:
            self._for_event().probe_returned(
                with_arrival(bytes(message.data), End(datapath.id, message.match["in_port"]))
            )
        elif is_probe:
            self._for_event().probe_returned(bytes(message.data))
        elif _is_congested(datapath):
            self.packet_ins_dropped += 1
        elif message.cookie == COOKIE | UPLINK_WATCH:
            if (teid := teid_of(bytes(message.data[6:12]))) is not None:
                self._for_event().uplink_unmatched(connection.switch, teid)
        elif "in_port" in message.match and (reply := self._wiring.arp_reply(bytes(message.data))):
            back = [parser.OFPActionOutput(message.match["in_port"])]
            datapath.send_msg(
                parser.OFPPacketOut(datapath, ofproto.OFP_NO_BUFFER, ofproto.OFPP_CONTROLLER, back, reply)
            )
            if datapath.send_q is not None and datapath.send_q.qsize() >= _MOST_QUEUED // 2:
                eventlet.sleep()  # Let the sender run, or a burst of requests would look like congestion.

    def carry_out(self, effects: Effects) -> None:
        """Never waits: a switch has at most one batch and two reads outstanding."""
        now = time.monotonic()
        for switch, changes in effects.batches:
            connection = self._connections[switch]
            first = connection.xids(len(changes) + 1)
            connection.batch, connection.asked_at = range(first, first + len(changes)), now
            parts = encode.flow_mods(changes, first), encode.barrier(connection.batch.stop)
            for data in parts if len(changes) > _LARGE_BATCH else (b"".join(parts),):
                self._send(connection, data)
        for connection in map(self._connections.__getitem__, effects.flow_reads):
            connection.read_xid, connection.asked_at, connection.parts_read = connection.xids(1), now, 0
            self._send(connection, encode.flow_request(None, connection.read_xid))
        for connection in map(self._connections.__getitem__, effects.counter_reads):
            if connection.counter_xid is None or now - connection.counted_at > SILENCE_SECONDS:
                connection.counter_xid, connection.counters, connection.counted_at = connection.xids(1), {}, now
                connection.parts_read = 0
                self._send(connection, encode.flow_request(STEER, connection.counter_xid))
        if effects.frames:
            self._send_frames(effects.frames)

    def send_unstored(self, rules: Iterable[Rule]) -> None:
        """Add rules outside any batch, once to each connection."""
        fresh: dict[_Connection, Changes] = defaultdict(list)
        for switch, match, action in rules:
            if (connection := self._connections.get(switch)) and match not in connection.sent_unstored:
                connection.sent_unstored.add(match)
                fresh[connection].append((match, action))
        for connection, changes in fresh.items():
            self._with_unstored.add(connection)
            self._send(connection, encode.flow_mods(changes, connection.xids(len(changes))))

    def read_back_unstored(self) -> None:
        """The core does not know what came of those rules, so it meets their switches as if they had reconnected."""
        while self._with_unstored:
            if self._of(datapath := self._with_unstored.pop().datapath):
                self.disconnected(datapath)
                self.connected(datapath)

    def _send_frames(self, frames: Iterable[Frame]) -> None:
        """A switch gets all of its frames or none, so that a control frame vouches for the rest of its round."""
        messages: dict[_Connection, bytes] = defaultdict(bytes)
        for switch, port, data in frames:
            if (connection := self._connections.get(switch)) and not _is_congested(connection.datapath):
                messages[connection] += encode.packet_out(port, data, connection.xids(1))
        for connection, data in messages.items():
            self._send(connection, data)

    def drop_silent(self) -> None:
        for connection in list(self._connections.values()):
            owes = connection.batch is not None or connection.read_xid is not None
            if owes and time.monotonic() - connection.asked_at > SILENCE_SECONDS:
                LOG.error("switch %s has stopped answering", self._wiring.names[connection.switch])
                self.hang_up(connection.datapath)

    def hang_up(self, datapath: Any) -> None:
        self.disconnected(datapath)
        with contextlib.suppress(OSError, ValueError):
            datapath.socket.shutdown(socket.SHUT_RDWR)

    def _send(self, connection: _Connection, data: bytes) -> None:
        queue = connection.datapath.send_q
        if queue is not None and not queue.full():
            connection.datapath.send(data)
        else:  # Another app has filled the queue of a switch that does not read.
            eventlet.spawn_n(self.hang_up, connection.datapath)

    def _is_up(self, switch: int, port: Any) -> bool:
        """BFD clears only LIVE. Not every switch ever sets that, so it counts only on a tunnel."""
        if (switch, port.port_no) in self._wiring.tunnel_ports and not port.state & ofproto.OFPPS_LIVE:
            return False
        return not port.config & ofproto.OFPPC_PORT_DOWN and not port.state & ofproto.OFPPS_LINK_DOWN

    def _of(self, datapath: Any) -> _Connection | None:
        connection = self._connections.get(self._wiring.switch_with_dpid.get(datapath.id, -1))
        return connection if connection and connection.datapath is datapath else None

    def receive(self, library: Any, datapath: Any, version: int, kind: int, length: int, xid: int, data: bytes) -> Any:
        """Replies to our own requests are taken here, in order, and at a fraction of the cost of the library's events.

        Everything else, other apps' replies too, goes to the `library`'s parser.
        """
        connection = self._of(datapath)
        batch = connection.batch if connection else None
        if connection and batch is not None and (kind, xid) == (ofproto.OFPT_BARRIER_REPLY, batch.stop):
            refused, connection.batch, connection.refused = connection.refused, None, []
            self._for_event().batch_confirmed(connection.switch, refused)
            return None
        if connection and kind == ofproto.OFPT_MULTIPART_REPLY and xid in (connection.read_xid, connection.counter_xid):
            self._flow_reply(connection, xid, bytes(data))
            connection.parts_read += 1
            if _gives_way_after(connection.parts_read):
                eventlet.sleep()
            return None
        message = library(datapath, version, kind, length, xid, data)
        if connection and kind == ofproto.OFPT_ERROR:
            self._error(connection, xid, message)
        return message

    def _error(self, connection: _Connection, xid: int, message: Any) -> None:
        name = self._wiring.names[connection.switch]
        if connection.batch and xid in connection.batch:
            if not connection.refused:
                reason = ofproto.ofp_error_code_to_str(message.type, getattr(message, "code", 0))
                LOG.error("switch %s refused a rule: %s", name, reason)
            connection.refused.append(xid - connection.batch.start)
        elif xid == connection.read_xid:
            LOG.error("switch %s will not list its rules", name)
        elif xid == connection.counter_xid:
            LOG.warning("switch %s did not give its counters, and will be asked again", name)
            connection.counter_xid = None

    def _flow_reply(self, connection: _Connection, xid: int, reply: bytes) -> None:
        try:
            last = not reply[11] & ofproto.OFPMPF_REPLY_MORE
            rules, counts = decode.flow_entries(reply)
        except (ValueError, IndexError, struct.error, RuntimeError) as error:
            LOG.error("switch %s sent a malformed list of rules: %s", self._wiring.names[connection.switch], error)
            self.hang_up(connection.datapath)
            return
        if xid == connection.read_xid:
            connection.read_xid = None if last else xid
            self._for_event().flows_read(connection.switch, rules, last)
        else:
            connection.counters.update((match, octets) for (match, _), octets in zip(rules, counts.tolist()) if octets)
            if last:
                counters, connection.counters, connection.counter_xid = connection.counters, {}, None
                self._for_event().counters_read(connection.switch, counters)


def _gives_way_after(parts: int) -> bool:
    """A long listing gets several parts a turn. It is the gateway's, which takes no batch meanwhile, so no UE moves."""
    return parts < _PARTS_PER_TURN or not parts % _PARTS_PER_TURN


def _is_congested(datapath: Any) -> bool:
    return datapath.send_q is None or datapath.send_q.qsize() >= _MOST_QUEUED
