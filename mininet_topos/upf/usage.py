"""Volume counters per URR, and the usage reports that empty them."""

from __future__ import annotations

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie
from anchor_core.pfcp.wire import find, pack
from mininet_topos.upf.rules import Session

THRESHOLD_REACHED, TERMINATED = b"\x02\0\0", b"\0\x08\0"  # Usage report triggers.
_UPLINK, _DOWNLINK, _UPLINK_PACKETS, _DOWNLINK_PACKETS, _REPORTS, _THRESHOLD = range(6)


def count(session: Session, urr: bytes, size: int, uplink: bool) -> bool:
    """Count one packet, and say whether the URR has reached its total volume threshold."""
    counters = _counters(session, urr)
    counters[_UPLINK if uplink else _DOWNLINK] += size
    counters[_UPLINK_PACKETS if uplink else _DOWNLINK_PACKETS] += 1
    if counters[_THRESHOLD] < 0:
        threshold = find(session.of_kind(Ie.CREATE_URR).get(urr, []), Ie.VOLUME_THRESHOLD)
        counters[_THRESHOLD] = values.number(threshold[1:9]) if threshold and threshold[0] & 1 else 0
    return 0 < counters[_THRESHOLD] <= counters[_UPLINK] + counters[_DOWNLINK]


def reread_thresholds(session: Session) -> None:
    for counters in (session.usage or {}).values():
        counters[_THRESHOLD] = -1


def report(session: Session, urr: bytes, trigger: bytes) -> bytes:
    """The inside of a Usage Report IE, for what was counted since the last one."""
    counters = _counters(session, urr)
    up, down, up_packets, down_packets, reports = counters[:_THRESHOLD]
    counters[:_THRESHOLD] = 0, 0, 0, 0, reports + 1
    volumes = values.volumes([up + down, up, down, up_packets + down_packets, up_packets, down_packets])
    return pack(
        [
            (Ie.URR_ID, urr),
            (Ie.UR_SEQN, values.octets(reports, 4)),
            (Ie.USAGE_REPORT_TRIGGER, trigger),
            (Ie.VOLUME_MEASUREMENT, volumes),
        ]
    )


def _counters(session: Session, urr: bytes) -> list[int]:
    if session.usage is None:
        session.usage = {}
    return session.usage.setdefault(urr, [0, 0, 0, 0, 0, -1])
