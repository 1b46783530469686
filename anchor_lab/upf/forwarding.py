"""A UPF's packet path, without a socket. It forwards only the sessions that it holds."""

from __future__ import annotations

from collections.abc import Callable

from anchor_core.pfcp.numbers import Action, Ie, ReportType
from anchor_core.pfcp.wire import pack
from anchor_lab import gtpu
from anchor_lab.upf.rules import Detection, Session, Tunnel
from anchor_lab.upf.sessions import Outgoing, SessionTable

BUFFERED_PACKETS = 64


class Forwarder:
    """What is to be sent collects in `to_n3` (with the packed address), `to_n6` and `to_n4`.

    `on_counted` hears of the size of each packet that a session's URRs count.
    """

    def __init__(self, table: SessionTable) -> None:
        self.to_n3: list[tuple[bytes, bytes]] = []
        self.to_n6: list[bytes] = []
        self.to_n4: Outgoing = []
        self.on_counted: Callable[[Session, int], object] | None = None
        self._table = table
        self._gnbs: set[bytes] = set()
        table.on_modified = self._after_modification

    def from_n3(self, packet: gtpu.Packet, now: float) -> None:
        session = self._table.by_teid.get(packet.teid)
        if session is None or packet.type != gtpu.G_PDU:
            return
        for rule in session.detections():
            if rule.teid == packet.teid and rule.match_qfi in (0, packet.qfi):
                break
        else:
            return
        inner = packet.payload
        own = _address(inner, source=True) in session.addresses
        if rule.checks_source and not own:
            return
        if rule.tunnel:
            self._deliver(session, rule, inner, now)
        elif rule.to_n6 and rule.action & Action.FORWARD and own and self._admit(session, rule, len(inner), True, now):
            # Like Open5GS, turn a packet round at once if its destination has a copy here.
            if self._table.by_address.get(_address(inner, source=False), session) is session:
                self.to_n6.append(inner)
            else:
                self.from_n6(inner, now)

    def from_n6(self, packet: bytes, now: float) -> None:
        session = self._table.by_address.get(_address(packet, source=False))
        rule = _downlink_rule(session) if session else None
        if session and rule and self._admit(session, rule, len(packet), False, now):
            self._deliver(session, rule, packet, now)

    def _deliver(self, session: Session, rule: Detection, packet: bytes, now: float) -> None:
        if rule.action & Action.FORWARD and rule.tunnel:
            self._send(rule.tunnel, packet, rule.mark_qfi)
        elif rule.action & (Action.BUFFER | Action.FORWARD):
            habits = self._table.habits
            if habits.pages and (rule.action & Action.NOTIFY or habits.pages_unasked) and not session.paged:
                session.paged = True  # As in OAI and free5GC, a packet that was buffered unreported does not count.
                paging = [
                    (Ie.REPORT_TYPE, bytes([ReportType.DOWNLINK_DATA])),
                    (Ie.DOWNLINK_DATA_REPORT, pack([(Ie.PDR_ID, rule.pdr_id)])),
                ]
                self.to_n4.append(self._table.report(session, paging, now))
            session.buffered = (*session.buffered, packet)[:BUFFERED_PACKETS]

    def _send(self, tunnel: Tunnel, payload: bytes, qfi: int, kind: int = gtpu.G_PDU) -> None:
        teid, address = tunnel
        if address in self._gnbs or len(self._gnbs) < self._table.limits.gnbs:
            self._gnbs.add(address)
            self.to_n3.append((gtpu.encode(teid, payload, qfi, kind=kind), address))

    def _admit(self, session: Session, rule: Detection, size: int, uplink: bool, now: float) -> bool:
        """Count the packet, unless a quota that is used up stops it."""
        meters = [session.meters[urr] for urr in rule.urrs if urr in session.meters]
        if any(meter.stopped for meter in meters):
            return False
        if meters and self.on_counted:
            self.on_counted(session, size)
        for meter in meters:
            self.to_n4 += self._table.count(session, meter, size, uplink, now)
        return True

    def _after_modification(self, session: Session, ended: list[Tunnel]) -> None:
        for tunnel in ended:
            self._send(tunnel, b"", 0, gtpu.END_MARKER)
        rule = _downlink_rule(session) if session.buffered else None
        if rule and rule.tunnel and rule.action & Action.FORWARD:
            for packet in session.buffered:
                self._send(rule.tunnel, packet, rule.mark_qfi)
            session.buffered, session.paged = (), False


def _downlink_rule(session: Session) -> Detection | None:
    """SDF filters are not evaluated, so the last rule in precedence, which is the default bearer, takes all."""
    return next((rule for rule in reversed(session.detections()) if rule.teid is None), None)


def _address(packet: bytes, source: bool) -> bytes:
    """As sessions are indexed: an IPv4 address, or an IPv6 /64."""
    if packet and packet[0] >> 4 == 6:
        return packet[8:16] if source else packet[24:32]
    return packet[12:16] if source else packet[16:20]
