"""A request as one kind of UPF can take it. Sessions keep their rules in one form, which `intake.py` makes."""

from __future__ import annotations

from anchor_core.pfcp.numbers import Ie
from anchor_core.pfcp.profiles import STANDARD, Profile
from anchor_core.pfcp.rules import FAR, PDR, QER, URR, rule_id
from anchor_core.pfcp.wire import Ies, find_all, pack, parse

# The groups inside each group, or inside a message (0). Elsewhere nothing has checked them, so they are not opened.
_GROUPS = {
    0: tuple(ie for kind in (PDR, FAR, QER, URR) for ie in (kind.create, kind.update)),
    Ie.CREATE_PDR: (Ie.PDI,),
    Ie.UPDATE_PDR: (Ie.PDI,),
    Ie.CREATE_FAR: (Ie.FORWARDING_PARAMETERS,),
    Ie.UPDATE_FAR: (Ie.UPDATE_FORWARDING_PARAMETERS,),
}
_STANDARD_OCTETS = STANDARD.action_octets, STANDARD.trigger_octets
_REFERRED_TO = (FAR, QER, URR)
_RULES = frozenset(ie for kind in (PDR, *_REFERRED_TO) for ie in kind[:3])


def translate(body: bytes, profile: Profile) -> list[bytes]:
    """The bodies to send, in order. There are several only if one would be too large, and the later ones modify."""
    if profile.known_ies or (profile.action_octets, profile.trigger_octets) != _STANDARD_OCTETS:
        lengths = {Ie.APPLY_ACTION: profile.action_octets, Ie.REPORTING_TRIGGERS: profile.trigger_octets}
        body = _rewritten(body, 0, lengths, profile.known_ies)
    return [body] if len(body) <= profile.largest_body else _split(parse(body), profile.largest_body)


def _rewritten(group: bytes, kind: int, lengths: dict[int, int], known: frozenset[int] | None) -> bytes:
    inner = _GROUPS.get(kind, ())
    return pack(
        (ie, _rewritten(value, ie, lengths, known) if ie in inner else value[: lengths.get(ie)])
        for ie, value in parse(group)
        if known is None or (ie in known and value)
    )


def _split(ies: Ies, largest: int) -> list[bytes]:
    """Each new PDR goes with the new rules that it refers to, so that every part is valid when it arrives."""
    created = {
        (kind.id, rule_id(kind, parse(v))): (ie, v) for kind in _REFERRED_TO for ie, v in ies if ie == kind.create
    }
    pieces = [pack(ie for ie in ies if ie[0] not in _RULES)]
    for pdr in find_all(ies, Ie.CREATE_PDR):
        needed = [created.pop(field) for field in parse(pdr) if field in created]
        pieces.append(pack([(Ie.CREATE_PDR, pdr), *needed]))
    pieces += [pack([ie]) for ie in created.values()]
    creating = {kind.create for kind in (PDR, *_REFERRED_TO)}
    pieces += [pack([ie]) for ie in ies if ie[0] in _RULES - creating]
    parts = [b"".join(pieces[:2])]
    for piece in pieces[2:]:
        if len(parts[-1]) + len(piece) > largest:
            parts.append(b"")
        parts[-1] += piece
    return parts
