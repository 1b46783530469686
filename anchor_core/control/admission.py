"""Whether a request of the SMF's can be taken, and what the session would be after it."""

from __future__ import annotations

from typing import NamedTuple

from anchor_core.control.registry import keys_of
from anchor_core.control.session import Session
from anchor_core.control.state import State
from anchor_core.pfcp import values
from anchor_core.pfcp.intake import Intake, pdn_type
from anchor_core.pfcp.numbers import Cause, Ie
from anchor_core.pfcp.rules import Facts, facts_of, merge
from anchor_core.pfcp.wire import MAX_BODY, Ies, Refusal, find, find_all, pack, parse


class Admitted(NamedTuple):
    changes: Ies  # The request, as the UPFs will get it.
    rules: bytes
    facts: Facts
    reply: bytes  # Tells the SMF which TEIDs we chose.
    choose_ids: tuple[tuple[int, int], ...]


def admit(state: State, session: Session | None, request: Ies) -> Admitted:
    """Check a request against `session`, or against none. Raises Refusal, and then has changed nothing."""
    old = parse(session.rules) if session else []
    shared = {name: teid for name, teid in session.choose_ids if teid in session.facts.teids} if session else {}
    chosen: list[int] = []
    try:
        intake = Intake(old, state.wiring.n3, state.wiring.hosts, lambda: _choose(state, chosen, request), shared)
        changes = intake.adapt(request)
        rules = merge(old, changes)
        facts = facts_of(rules, session.facts.addresses if session else ())
        if not facts.addresses:
            raise Refusal(Cause.CONDITIONAL_IE_MISSING, "no PDR names the UE's address", Ie.UE_IP_ADDRESS)
        if find(rules, Ie.PDN_TYPE) is None:
            rules.append(pdn_type(facts.addresses))
        for key in keys_of(facts):
            holder = state.sessions.holders.get(key)
            if holder and holder is not session and (session or not holder.closing):
                ie, what = (Ie.F_TEID, f"TEID {key}") if isinstance(key, int) else (Ie.UE_IP_ADDRESS, "its address")
                raise Refusal(Cause.MANDATORY_IE_INCORRECT, f"{what} is in use by {holder.ue}", ie)
        packed = pack(rules)
        if max(len(packed), len(pack(changes))) > MAX_BODY:
            raise Refusal(Cause.NO_RESOURCES, "the session's rules would not fit one datagram")
    except Refusal:
        for teid in chosen:
            state.sessions.rest(teid)
        raise
    return Admitted(changes, packed, facts, pack(intake.chosen), tuple(shared.items()))


def _choose(state: State, chosen: list[int], request: Ies) -> int:
    """A request may choose some TEIDs itself and leave others to us."""
    pdis = [find(parse(pdr), Ie.PDI) or b"" for ie, pdr in request if ie in (Ie.CREATE_PDR, Ie.UPDATE_PDR)]
    named = {values.read_f_teid(value).teid for pdi in pdis for value in find_all(parse(pdi), Ie.F_TEID)}
    while (teid := state.sessions.new_teid()) in named:
        chosen.append(teid)
    chosen.append(teid)
    return teid
