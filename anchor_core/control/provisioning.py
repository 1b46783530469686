"""Sessions and positions that arrive over REST. A request is checked whole before any of it is applied."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import repeat

import numpy as np
from msgspec import Struct

from anchor_core.control import changes
from anchor_core.control.session import QUEUED, Change, Session
from anchor_core.control.state import State
from anchor_core.errors import InputError
from anchor_core.pfcp import templates
from anchor_core.pfcp.numbers import Msg
from anchor_core.pfcp.rules import Facts


class Conflict(InputError):
    """The request is well formed, but clashes with what is there."""


class Given(Struct, frozen=True, gc=False):
    ue: str
    address: bytes
    teid: int
    gnb_teid: int
    cell: int

    @property
    def key(self) -> bytes:
        return self.address[:8]  # An IPv6 UE owns its /64.


def check(state: State, given: Sequence[Given], leaving: Sequence[str]) -> None:
    names = {item.ue for item in given}
    if len(names) < len(given) or not names.isdisjoint(leaving):
        raise Conflict("ue: a UE is named twice in this request")
    names.update(leaving)
    for name in names & state.ues.row.keys():
        if state.ues.lead(state.ues.row[name]).smf:
            raise Conflict(f"ue: the session of {name} belongs to the SMF, and only the SMF can change it")
    taken: dict[int | bytes, str] = {}
    for item in given:
        for field, key in (("teid", item.teid), ("ip", item.key)):
            holder = state.sessions.holders.get(key)
            rival = holder.ue if holder and not holder.closing and holder.ue not in names else taken.get(key)
            if rival is not None:
                raise Conflict(f"{field}: {item.ue} cannot have the {field} that {rival} has")
            taken[key] = item.ue
    arriving = sum(item.ue not in state.ues.row for item in given)
    if arriving and len(state.sessions.by_seid) + arriving > state.options.max_sessions:
        raise Conflict(f"ues: there would be more than max_sessions = {state.options.max_sessions:,} sessions")


def apply(state: State, given: Sequence[Given], leaving: Sequence[str]) -> list[int]:
    """Returns the SEIDs of the sessions that now have work to do."""
    touched = []
    new = []
    for item in given:
        session = _session_of(state, item.ue)
        if session and (session.facts.teids, session.facts.addresses) == ((item.teid,), (item.key,)):
            _hand_over(state, session, item)
            touched.append(session.seid)
        else:
            new.append(item)
    for name in [*leaving, *(item.ue for item in new)]:
        if session := _session_of(state, name):
            changes.close(state, session)
            touched.append(session.seid)
    touched += [_establish(state, item) for item in new]
    state.unsettled.update(touched)
    return touched


def report_positions(state: State, names: Sequence[str], times: np.ndarray, xy: np.ndarray) -> int:
    """`times` (m,) is in the feed's seconds and `xy` (m, 2) in metres. Returns how many were of known UEs."""
    rows = np.fromiter(map(state.ues.row.get, names, repeat(-1)), np.intp, len(names))
    known = rows >= 0
    state.ues.tracks.add(rows[known], times[known], xy[known])
    state.ues.heard_at[rows[known]] = state.now
    return int(known.sum())


def _session_of(state: State, name: str) -> Session | None:
    return state.ues.lead(state.ues.row[name]) if name in state.ues.row else None


def _tunnel(state: State, item: Given) -> bytes:
    return item.gnb_teid.to_bytes(4, "big") + state.wiring.gnb_address[item.cell]


def _establish(state: State, item: Given) -> int:
    tunnel = _tunnel(state, item)
    rules = templates.plain_session(item.address, item.teid, state.wiring.n3, tunnel, state.options.dnn)
    teids = (item.teid,)
    facts = Facts(teids, teids, (item.key,), state.wiring.gnb_address[item.cell], buffering=False, pages=False)
    session = Session(state.sessions.new_seid(), item.ue, rules, facts, gnb_teid=item.gnb_teid)
    state.sessions.add(session)
    state.ues.attach(session)
    state.ues.hand_over(session.row, item.cell, state.now)
    state.agenda.wake(session.seid)
    return session.seid


def _hand_over(state: State, session: Session, item: Given) -> None:
    if not math.isnan(state.ues.heard_at.item(session.row)):
        state.ues.heard_at[session.row] = state.now
    if (item.cell, item.gnb_teid) != (state.ues.cell.item(session.row), session.gnb_teid):
        session.gnb_teid = item.gnb_teid
        state.ues.hand_over(session.row, item.cell, state.now)
        # The newest replaces those that have not begun.
        begun = session.changes and tuple(change for change in session.changes if change.stage != QUEUED)
        session.changes = (*begun, Change(Msg.MODIFICATION, _tunnel(state, item)))
    state.agenda.wake(session.seid)
