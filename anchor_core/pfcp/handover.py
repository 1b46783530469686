"""A short cut for the commonest modification: one that only gives the downlink a new far end.

Taking a modification in means parsing and rebuilding all of a session's rules. But an SMF's handovers differ only in
the tunnel's eight octets, so the work is done once for each shape of request and FAR, and the octets are filled in.
A test holds the result to that of the long way.
"""

from __future__ import annotations

from functools import lru_cache

from msgspec import Struct

from anchor_core.pfcp import values
from anchor_core.pfcp.intake import Intake
from anchor_core.pfcp.numbers import Ie, Interface
from anchor_core.pfcp.rules import merge, without_end_marker
from anchor_core.pfcp.tunnels import tunnel_of
from anchor_core.pfcp.wire import Refusal, find, pack, parse

OUTER_HEADER = pack([values.outer_header(0, bytes(4))])[:-8]  # Outer Header Creation, up to its TEID and address.
_OLD, _NEW = OUTER_HEADER + b"old-end!", OUTER_HEADER + b"new-end!"


class Handover(Struct, frozen=True, gc=False):
    rules: bytes  # The session's, afterwards.
    changes: bytes  # For the serving copy.
    quiet_changes: bytes  # For the others, without the end marker.
    teid: int
    gnb: bytes


def as_handover(rules: bytes, teid: int, gnb: bytes, request: bytes) -> Handover | None:
    """`teid` and `gnb` are the downlink's far end in `rules`. None means that the request must go the long way."""
    at, old = request.find(OUTER_HEADER), OUTER_HEADER + values.octets(teid, 4) + gnb
    if at < 0 or rules.count(old) != 1:
        return None
    new = request[at : at + len(_NEW)]
    for ie, far in parse(rules):
        if ie == Ie.CREATE_FAR and old in far:
            break
    else:
        return None
    shapes = _shapes(far.replace(old, _OLD), request.replace(new, _NEW, 1)) if len(new) == len(_NEW) else None
    if shapes is None:
        return None
    far_before, far_after, changes, quiet = shapes
    return Handover(
        rules.replace(far_before.replace(_OLD, old), far_after.replace(_NEW, new)),
        changes.replace(_NEW, new),
        quiet.replace(_NEW, new),
        values.number(new[-8:-4]),
        new[-4:],
    )


@lru_cache(maxsize=256)
def _shapes(far: bytes, request: bytes) -> tuple[bytes, bytes, bytes, bytes] | None:
    """The FAR before and after, and the two forms of the change, if the request does nothing but move the far end."""
    rules = [(Ie.CREATE_FAR, far)]
    try:
        asked = parse(request)
        if [ie for ie, _ in asked if ie != Ie.SMREQ_FLAGS] != [Ie.UPDATE_FAR]:
            return None
        changes = Intake(rules, b"", (_NEW[-4:],), int, {}).adapt(asked)
        ((_, updated),) = after = merge(rules, changes)
        ends = [tunnel_of(Interface.CORE, [], parse(value)) for value in (far, updated)]
        same_action = find(parse(far), Ie.APPLY_ACTION) == find(parse(updated), Ie.APPLY_ACTION)
        quiet = without_end_marker(changes)
    except Refusal:
        return None
    old, new = ends
    moved = old and new and new == old._replace(far_end=(values.number(_NEW[-8:-4]), _NEW[-4:]))
    if not (moved and same_action and request.count(_NEW) == 1):
        return None
    return pack(rules), pack(after), pack(changes), pack(quiet)
