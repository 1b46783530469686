"""The insides of the few IEs that the project must understand. Addresses are packed bytes."""

from __future__ import annotations

from ipaddress import ip_address
from typing import NamedTuple

from anchor_core.pfcp.numbers import Cause, Ie, Msg
from anchor_core.pfcp.wire import Ies, Message, Refusal, find, find_all, pack, replaced, require

_NTP_EPOCH = 2_208_988_800


def number(value: bytes) -> int:
    return int.from_bytes(value, "big")


def octets(value: int, size: int) -> bytes:
    return value.to_bytes(size, "big")


def _cut(value: bytes, start: int, size: int, kind: int) -> bytes:
    if len(value) < start + size:
        raise Refusal(Cause.MANDATORY_IE_INCORRECT, f"IE {kind} is shorter than its flags say", kind)
    return value[start : start + size]


def cause(value: int) -> tuple[int, bytes]:
    return Ie.CAUSE, bytes([value])


def read_cause(ies: Ies) -> int:
    return require(ies, Ie.CAUSE)[0]


def response_ies(response: Message, our_seid: int) -> Ies:
    """The IEs of a response about a session, with cause 65 if the peer lacks that session.

    SD-Core's SMF and UPF say only 64. But a peer that has the session puts our SEID in the header (7.2.2.4.2).
    """
    ies = response.ies()
    names_a_session = response.type in (Msg.MODIFICATION + 1, Msg.REPORT + 1)
    if names_a_session and response.seid != our_seid and flags(ies, Ie.CAUSE) == Cause.REJECTED:
        return replaced(ies, [cause(Cause.SESSION_NOT_FOUND)])
    return ies


def cause_text(value: int) -> str:
    name = next((name for name, known in vars(Cause).items() if known == value), None)
    return f"cause {value}" + (f" ({name.lower().replace('_', ' ')})" if name else "")


def flags(ies: Ies, kind: int) -> int:
    """The first octet of a flags IE, or 0 without one."""
    value = find(ies, kind)
    return value[0] if value else 0


def triggers(ies: Ies, kind: int) -> int:
    """The first three octets of a Reporting Triggers or Usage Report Trigger IE. Older releases have fewer."""
    return number((find(ies, kind) or b"").ljust(3, b"\0")[:3])


def time_stamp(unix_time: float) -> bytes:
    return octets((int(unix_time) + _NTP_EPOCH) % 2**32, 4)


def read_time(value: bytes | None, near: float) -> float | None:
    """The Unix time of a time stamp. Stamps wrap in 2036, so it is the one that is nearest to `near`."""
    if value is None or len(value) < 4:
        return None
    return int(near) + (number(value[:4]) - number(time_stamp(near)) + 2**31) % 2**32 - 2**31


def recovery_stamp(stamp: int) -> tuple[int, bytes]:
    return Ie.RECOVERY_TIME_STAMP, octets(stamp, 4)


def read_recovery_stamp(ies: Ies) -> int:
    return number(require(ies, Ie.RECOVERY_TIME_STAMP, 4)[:4])


def is_later(stamp: int, than: int) -> bool:
    """Time stamps wrap in 2036."""
    return 0 < (stamp - than) % 2**32 < 2**31


def node_id(address: str) -> tuple[int, bytes]:
    packed = ip_address(address).packed
    return Ie.NODE_ID, (b"\0" if len(packed) == 4 else b"\1") + packed


def retain_sessions(address: str) -> tuple[int, bytes]:
    """Asks a UPF to keep the sessions of the association that this one replaces."""
    packed = ip_address(address).packed
    return Ie.SESSION_RETENTION, pack([(Ie.CP_ENTITY_ADDRESS, (b"\2" if len(packed) == 4 else b"\1") + packed)])


def f_seid(seid: int, address: bytes) -> tuple[int, bytes]:
    return Ie.F_SEID, (b"\2" if len(address) == 4 else b"\1") + octets(seid, 8) + address


def read_f_seid(ies: Ies) -> int:
    return number(require(ies, Ie.F_SEID, 9)[1:9])


def read_own_addresses(ies: Ies) -> list[str]:
    """The addresses that an SMF's request gives as the SMF's own: in its F-SEID, and as alternatives."""
    found = []
    for kind, start in ((Ie.F_SEID, 9), (Ie.ALTERNATIVE_SMF_ADDRESS, 1)):
        for value in filter(None, find_all(ies, kind)):
            ipv4, ipv6 = 4 * bool(value[0] & 2), 16 * (value[0] & 1)
            found += [value[start : start + ipv4], value[start + ipv4 : start + ipv4 + ipv6]]
    return [address_text(one) if len(one) == 4 else str(ip_address(one)) for one in found if len(one) in (4, 16)]


def seid_for_refusal(request: Message) -> int | None:
    """The header's SEID in a response that no session stands behind (TS 29.244, 7.2.2.4.2)."""
    if request.type < Msg.ESTABLISHMENT:
        return None
    try:
        return read_f_seid(request.ies()) if request.type == Msg.ESTABLISHMENT else 0
    except Refusal:
        return 0


class FTeid(NamedTuple):
    """`teid` is None where the UPF is asked to choose; PDRs with the same `choose_id` then share one."""

    teid: int | None
    address: bytes | None
    choose_id: int | None
    ipv4: bool


def f_teid(teid: int, address: bytes) -> tuple[int, bytes]:
    return Ie.F_TEID, b"\1" + octets(teid, 4) + address


def read_f_teid(value: bytes) -> FTeid:
    bits = _cut(value, 0, 1, Ie.F_TEID)[0]
    if bits & 4:
        return FTeid(None, None, _cut(value, 1, 1, Ie.F_TEID)[0] if bits & 8 else None, bits & 3 != 2)
    address = _cut(value, 5, 4, Ie.F_TEID) if bits & 1 else None
    return FTeid(number(_cut(value, 1, 4, Ie.F_TEID)), address, None, bool(bits & 1))


def outer_header(teid: int, address: bytes) -> tuple[int, bytes]:
    return Ie.OUTER_HEADER_CREATION, b"\1\0" + octets(teid, 4) + address


def read_outer_header(value: bytes) -> tuple[int, bytes] | None:
    """The TEID and address of a GTP-U/UDP/IPv4 tunnel, or None for any other kind of header."""
    if not _cut(value, 0, 2, Ie.OUTER_HEADER_CREATION)[0] & 1:
        return None
    tunnel = _cut(value, 2, 8, Ie.OUTER_HEADER_CREATION)
    return number(tunnel[:4]), tunnel[4:]


def ue_address(address: bytes, destination: bool) -> tuple[int, bytes]:
    return Ie.UE_IP_ADDRESS, bytes([(2 if len(address) == 4 else 1) | (4 if destination else 0)]) + address


def read_ue_addresses(value: bytes) -> list[bytes]:
    """An IPv4 address as 4 octets; an IPv6 one as the 8 octets of its /64, all of which is the UE's."""
    bits = _cut(value, 0, 1, Ie.UE_IP_ADDRESS)[0]
    if bits & 0x30:
        raise Refusal(Cause.NOT_SUPPORTED, "the SMF must choose the UE's address", Ie.UE_IP_ADDRESS)
    if bits & 1 and bits & 0x48 and value[-1] != (0 if bits & 0x08 else 64):
        raise Refusal(Cause.NOT_SUPPORTED, "only /64 IPv6 prefixes are steered", Ie.UE_IP_ADDRESS)
    found = [_cut(value, 1, 4, Ie.UE_IP_ADDRESS)] if bits & 2 else []
    if bits & 1:
        found.append(_cut(value, 1 + 4 * len(found), 16, Ie.UE_IP_ADDRESS)[:8])
    return found


def address_text(address: bytes) -> str:
    """Formats an IPv4 address, or the eight octets of an IPv6 /64."""
    return ".".join(map(str, address)) if len(address) == 4 else str(ip_address(address + bytes(8)))


def read_supi(value: bytes) -> str | None:
    """The SUPI in a User ID IE, as `imsi-<digits>` or `nai-<text>`."""
    if not value:
        return None
    fields = {}
    at = 1
    for bit, name in enumerate(("imsi", "imei", "msisdn", "nai", "supi")):
        if value[0] >> bit & 1 and at < len(value):
            fields[name] = value[at + 1 : at + 1 + value[at]]
            at += 1 + value[at]
    if fields.get("imsi"):
        return "imsi-" + "".join(f"{octet & 15:x}{octet >> 4:x}" for octet in fields["imsi"]).rstrip("f")
    text = (fields.get("supi") or fields.get("nai") or b"").decode("utf-8", "replace")
    if not text or not text.isprintable():
        return None
    return text if text.startswith(("imsi-", "nai-", "gci-", "gli-")) else f"nai-{text}"


def read_volumes(value: bytes, kind: int = Ie.VOLUME_MEASUREMENT) -> list[int | None]:
    """Total, uplink and downlink octets, then packets likewise. Thresholds and quotas have the same layout."""
    bits = _cut(value, 0, 1, kind)[0]
    volumes: list[int | None] = []
    at = 1
    for bit in range(6):
        volumes.append(number(_cut(value, at, 8, kind)) if bits >> bit & 1 else None)
        at += 8 * (bits >> bit & 1)
    return volumes


def volumes(counts: list[int | None]) -> bytes:
    bits = sum(1 << bit for bit, count in enumerate(counts) if count is not None)
    return bytes([bits]) + b"".join(octets(min(count, 2**64 - 1), 8) for count in counts if count is not None)
