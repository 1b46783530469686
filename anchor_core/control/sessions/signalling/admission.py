"""Whether an SMF's request is valid, and what the session would be after it. A Refusal leaves everything as it was."""

from __future__ import annotations

from msgspec import Struct
from msgspec.structs import replace

from anchor_core.control.sessions.session import CLOSING, Session
from anchor_core.control.sessions.table import SessionTable, keys_of
from anchor_core.network.wiring import Wiring
from anchor_core.pfcp import values
from anchor_core.pfcp.handover import as_handover
from anchor_core.pfcp.intake import Intake, pdn_type
from anchor_core.pfcp.numbers import Cause, Ie
from anchor_core.pfcp.rules import FAR, PDR, SessionSummary, merge, network_instances, summarise, without_end_marker
from anchor_core.pfcp.wire import MAX_BODY, Ies, Refusal, find, find_all, pack, parse

_MOST_RULES = 256  # PDRs, and FARs. A session has at most 64 QoS flows.


class Admitted(Struct, frozen=True):
    rules: bytes
    summary: SessionSummary
    choose_ids: tuple[tuple[int, int], ...]
    body: bytes  # The request, as the serving copy will get it.
    quiet_body: bytes  # The other copies get this, which lacks the end marker.
    is_handover: bool
    changes: Ies | None = None  # `body`, parsed. None if nothing but the downlink's far end changes.
    reply: bytes = b""  # Tells the SMF which TEIDs we chose.
    rivals: tuple[Session, ...] = ()  # These hold a TEID or an address that it asks for, and must close first.


def admit_establishment(table: SessionTable, wiring: Wiring, smf: str, request: Ies) -> Admitted:
    return _admit(table, wiring, smf, None, request)


def admit_modification(table: SessionTable, wiring: Wiring, session: Session, body: bytes) -> Admitted:
    old = session.summary
    handover = as_handover(session.rules, old.gnb_teid, old.gnb, body) if old.gnb else None
    if handover is None or handover.gnb not in wiring.hosts:
        return _admit(table, wiring, session.smf, session, parse(body))
    summary = replace(old, gnb=handover.gnb, gnb_teid=handover.teid)
    moves = summary != old or handover.changes != handover.quiet_changes
    return Admitted(handover.rules, summary, session.choose_ids, handover.changes, handover.quiet_changes, moves)


def _admit(table: SessionTable, wiring: Wiring, smf: str | None, session: Session | None, request: Ies) -> Admitted:
    _refuse_too_many(request)
    old = parse(session.rules) if session else []
    shared = {name: teid for name, teid in session.choose_ids if teid in session.summary.teids} if session else {}
    chosen: list[int] = []
    try:
        intake = Intake(old, wiring.n3, wiring.hosts, lambda: _choose(table, chosen, request), shared)
        changes = intake.adapt(request)
        rules = merge(old, changes)
        _refuse_too_many(rules)
        summary = summarise(rules, session.summary.addresses if session else ())
        if not summary.addresses:
            raise Refusal(Cause.CONDITIONAL_IE_MISSING, "no PDR names the UE's address", Ie.UE_IP_ADDRESS)
        if find(rules, Ie.PDN_TYPE) is None:
            rules.append(pdn_type(summary.addresses))
        _check_new_keys(table, wiring, session, summary)
        rivals = _rivals(table, smf, session, rules, summary)
        packed, body = pack(rules), pack(changes)
        if max(len(packed), len(body)) > MAX_BODY:
            raise Refusal(Cause.NO_RESOURCES, "the session's rules would not fit one datagram")
        quiet = pack(without_end_marker(changes)) if session else body
    except Refusal:
        _give_back(table, chosen)
        raise
    if session and rivals:  # The modification will be admitted again.
        _give_back(table, chosen)
    # A handover is a change of the downlink's far end. OAI's SMF asks for no end marker.
    before = session.summary if session else summary
    moves = bool(before.gnb and summary.gnb) and (before.gnb, before.gnb_teid) != (summary.gnb, summary.gnb_teid)
    reply, choose_ids = pack(intake.chosen), tuple(shared.items())
    return Admitted(packed, summary, choose_ids, body, quiet, moves or quiet != body, changes, reply, rivals)


def _refuse_too_many(ies: Ies) -> None:
    """The work grows with the square of the rules, and every other session would wait for it."""
    for name, kind in (("PDRs", PDR), ("FARs", FAR)) if len(ies) > _MOST_RULES else ():
        if sum(ie in (kind.create, kind.update) for ie, _ in ies) > _MOST_RULES:
            raise Refusal(Cause.NO_RESOURCES, f"a session may have {_MOST_RULES} {name} at most", kind.create)


def _check_new_keys(table: SessionTable, wiring: Wiring, session: Session | None, summary: SessionSummary) -> None:
    """A session keeps what it has, whatever the inventory has come to say."""
    for key in keys_of(summary):
        if (session is None or table.holders.get(key) is not session) and (objection := wiring.pools.objection(key)):
            raise Refusal(
                Cause.MANDATORY_IE_INCORRECT, objection, Ie.F_TEID if isinstance(key, int) else Ie.UE_IP_ADDRESS
            )


def _rivals(
    table: SessionTable, smf: str | None, session: Session | None, rules: Ies, summary: SessionSummary
) -> tuple[Session, ...]:
    """An SMF that gives out again what one of its own sessions has, in the same network instance, has forgotten it."""
    rivals: dict[Session, None] = {}
    for key in keys_of(summary):
        holder = table.holders.get(key)
        if holder is None or holder is session:
            continue
        if holder.state is not CLOSING:
            ours, theirs = network_instances(rules, key), network_instances(parse(holder.rules), key)
            if smf is None or holder.smf != smf or (ours and theirs and ours.isdisjoint(theirs)):
                ie, what = (Ie.F_TEID, f"TEID {key}") if isinstance(key, int) else (Ie.UE_IP_ADDRESS, "its address")
                raise Refusal(Cause.MANDATORY_IE_INCORRECT, f"{what} is in use by {holder.ue}", ie)
        rivals[holder] = None
    return tuple(rivals)


def _give_back(table: SessionTable, chosen: list[int]) -> None:
    for teid in chosen:
        table.free_teid(teid)


def _choose(table: SessionTable, chosen: list[int], request: Ies) -> int:
    """A request may name some TEIDs itself and leave others to us, so those that it names are skipped."""
    pdis = [find(parse(pdr), Ie.PDI) or b"" for ie, pdr in request if ie in (Ie.CREATE_PDR, Ie.UPDATE_PDR)]
    named = {values.read_f_teid(value).teid for pdi in pdis for value in find_all(parse(pdi), Ie.F_TEID)}
    while (teid := table.new_teid()) in named:
        chosen.append(teid)
    chosen.append(teid)
    return teid
