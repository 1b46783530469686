"""Whether an SMF's request is valid, and what the session would be after it."""

from __future__ import annotations

from typing import NamedTuple

from anchor_core.control.sessions.session import CLOSING, Session
from anchor_core.control.sessions.table import SessionTable, keys_of
from anchor_core.network.wiring import Wiring
from anchor_core.pfcp import values
from anchor_core.pfcp.intake import Intake, pdn_type
from anchor_core.pfcp.numbers import Cause, Ie
from anchor_core.pfcp.rules import SessionSummary, merge, summarise
from anchor_core.pfcp.wire import MAX_BODY, Ies, Refusal, find, find_all, pack, parse


class Admitted(NamedTuple):
    changes: Ies  # The request, as the UPFs will get it.
    rules: bytes
    summary: SessionSummary
    reply: bytes  # Tells the SMF which TEIDs we chose.
    choose_ids: tuple[tuple[int, int], ...]


def admit(table: SessionTable, wiring: Wiring, session: Session | None, request: Ies) -> Admitted:
    """Check a modification of `session`, or without one an establishment. A Refusal leaves everything as it was."""
    old = parse(session.rules) if session else []
    shared = {name: teid for name, teid in session.choose_ids if teid in session.summary.teids} if session else {}
    chosen: list[int] = []
    try:
        intake = Intake(old, wiring.n3, wiring.hosts, lambda: _choose(table, chosen, request), shared)
        changes = intake.adapt(request)
        rules = merge(old, changes)
        summary = summarise(rules, session.summary.addresses if session else ())
        if not summary.addresses:
            raise Refusal(Cause.CONDITIONAL_IE_MISSING, "no PDR names the UE's address", Ie.UE_IP_ADDRESS)
        if find(rules, Ie.PDN_TYPE) is None:
            rules.append(pdn_type(summary.addresses))
        for key in keys_of(summary):
            holder = table.holders.get(key)
            if holder and holder is not session and (session or holder.state is not CLOSING):
                ie, what = (Ie.F_TEID, f"TEID {key}") if isinstance(key, int) else (Ie.UE_IP_ADDRESS, "its address")
                raise Refusal(Cause.MANDATORY_IE_INCORRECT, f"{what} is in use by {holder.ue}", ie)
        packed = pack(rules)
        if max(len(packed), len(pack(changes))) > MAX_BODY:
            raise Refusal(Cause.NO_RESOURCES, "the session's rules would not fit one datagram")
    except Refusal:
        for teid in chosen:
            table.free_teid(teid)
        raise
    return Admitted(changes, packed, summary, pack(intake.chosen), tuple(shared.items()))


def _choose(table: SessionTable, chosen: list[int], request: Ies) -> int:
    """A request may name some TEIDs itself and leave others to us, so those that it names are skipped."""
    pdis = [find(parse(pdr), Ie.PDI) or b"" for ie, pdr in request if ie in (Ie.CREATE_PDR, Ie.UPDATE_PDR)]
    named = {values.read_f_teid(value).teid for pdi in pdis for value in find_all(parse(pdi), Ie.F_TEID)}
    while (teid := table.new_teid()) in named:
        chosen.append(teid)
    chosen.append(teid)
    return teid
