"""A session as a stored record, and back. Stations and switches go by name, so the topology may be edited in between.

Changing what a record means needs a new format version and a migration. Timers are not stored: each starts again in
full after a restart, which errs on the safe side.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import starmap
from typing import Any

import msgspec

from anchor_core.control.clock import Clock
from anchor_core.control.columns import NO_CELL, UNPINNED
from anchor_core.control.commit import Outbox
from anchor_core.control.messages import Requester
from anchor_core.control.planning.plan import Plan
from anchor_core.control.sessions import session as lives
from anchor_core.control.sessions.session import Copy, PendingRequest, Procedure, Relocation, Session
from anchor_core.control.sessions.sessions import Sessions
from anchor_core.errors import InputError
from anchor_core.network.wiring import CORE, Wiring
from anchor_core.pfcp.numbers import Msg
from anchor_core.pfcp.rules import SessionSummary
from anchor_core.pfcp.usage import Meter, Usage

_SESSIONS_AT_ONCE = 500
_STAGES = (lives.QUEUED, lives.AT_STANDBYS, lives.AT_SERVING)


class SessionRecords:
    """A record is a list, as are most of its parts, because each relocation writes it several times."""

    def __init__(
        self, clock: Clock, outbox: Outbox, wiring: Wiring, cells: Mapping[str, int], sessions: Sessions, plan: Plan
    ) -> None:
        self._clock, self._outbox, self._wiring, self._cells = clock, outbox, wiring, cells
        self._sessions, self._plan = sessions, plan

    def store(self, seids: set[int]) -> None:
        for seid in seids:
            session = self._sessions.table.by_seid.get(seid)
            self._outbox.store("session", str(seid), self.record(session) if session else None)

    def record(self, session: Session) -> tuple[Any, ...]:
        name, move, usage, switches = self._wiring.anchor_name, session.relocation, session.usage, session.unconfirmed
        if session.wanted_rules:
            switches = switches | session.wanted_rules[0] if switches else session.wanted_rules[0]
        copies, procedures = {}, []
        for site, c in session.copies.items():
            broken = c.state is lives.BROKEN
            copies[name(site)] = (
                c.version,
                c.serving,
                c.seid,
                c.carrying,
                broken,
                c.leaving,
                c.paged,
                c.limits,
                c.requests,
            )
        for p in session.procedures:
            fields = p.kind, p.body, _STAGES.index(p.state), p.before, p.reply, p.refusal, p.reported, p.requester
            procedures.append((name(p.serving_site), p.patient_until is not None, *fields))
        stage = move and ("planned" if move.state in (lives.ANNOUNCED, lives.COPYING) else move.state.value)
        return (
            session.ue,
            session.rules,
            session.summary,
            session.gnb_teid,
            session.version,
            name(session.anchor),
            name(session.steered_to),
            [*map(self._wiring.names.__getitem__, switches)],
            copies,
            None if session.row < 0 else self._ue_record(session.row),
            session.smf and (session.smf, 0, session.smf_seid, session.choose_ids, session.reports),
            procedures,
            move and (name(move.origin), name(move.destination), stage),
            usage and {urr: vars(meter) for urr, meter in usage.meters.items()},
        )

    def _ue_record(self, row: int) -> tuple[Any, ...]:
        ues, plan, name = self._sessions.ues, self._plan, self._wiring.anchor_name
        cell, predicted, previous = ues.cell.item(row), plan.predicted.item(row), ues.previous.item(row)
        pin = plan.pin.item(row)
        return (
            None if cell == NO_CELL else name(cell),
            None if predicted == NO_CELL else name(predicted),
            None if previous == NO_CELL else name(previous),
            name(plan.target.item(row)),
            None if pin == UNPINNED else name(pin),
            plan.heard_at.item(row) <= self._clock.now,  # Whether it has a position feed.
        )

    def restore(
        self,
        stored: Mapping[str, Mapping[str, Any]],
        may_hold_copies: Callable[[int], bool],
        meanwhile: Callable[[], None],
    ) -> None:
        if stored.get("meta", {}).get("n3", self._wiring.n3) != self._wiring.n3 and stored.get("session"):
            raise InputError(
                "the stored sessions use another n3_address than the inventory: restore it, or use a new state_dir"
            )
        self._outbox.store("meta", "n3", self._wiring.n3)
        live = {name: site for name, site in self._wiring.site_named.items() if may_hold_copies(site)}
        for done, seid in enumerate(sorted(map(int, stored.get("session", ())))):
            if not done % _SESSIONS_AT_ONCE:
                meanwhile()
            self._restore_session(seid, stored["session"][str(seid)], live)

    def _restore_session(self, seid: int, record: Sequence[Any], live: Mapping[str, int]) -> None:
        ue, rules, summary, gnb_teid, version, anchor, steered, switches, copies, at, smf, changes, move, usage = record
        sites, index = self._wiring.site_named, self._wiring.index
        address, _, smf_seid, choose_ids, reports = smf or (None, 0, 0, (), ())
        procedures = tuple(map(self._procedure, changes))
        opening = procedures and procedures[0].kind == Msg.ESTABLISHMENT
        relocation = None
        if move and move[0] in sites and move[1] in sites:
            state = lives.COPYING if move[2] == "planned" else lives.RelocationState(move[2])
            relocation = Relocation(sites[move[0]], sites[move[1]], state)
        session = Session(
            seid,
            ue,
            rules,
            msgspec.convert(summary, SessionSummary),
            lives.CLOSING if at is None else lives.OPENING if opening else lives.OPEN,
            address,
            smf_seid,
            tuple((name, teid) for name, teid in choose_ids),
            version,
            procedures,
            gnb_teid,
            anchor=sites.get(anchor, CORE),
            steered_to=sites.get(steered, CORE),
            relocation=relocation,
            usage=None if usage is None else Usage({urr: Meter(**meter) for urr, meter in usage.items()}),
            reports=tuple((sequence, body) for sequence, body in reports),
        )
        self._sessions.adopt(session)
        if at is not None:
            *names, target, pin, has_feed = at
            cell, predicted, previous = (self._cells.get(name, NO_CELL) for name in names)
            self._sessions.ues.restore_row(session.row, cell, previous, self._clock.now)
            self._plan.restore_row(session.row, predicted, sites.get(target, CORE), sites.get(pin, UNPINNED), has_feed)
        held = {live[name]: _copy(copy) for name, copy in copies.items() if name in live}
        self._sessions.resume(session, held, {index[name] for name in switches if name in index})

    def _procedure(self, record: Sequence[Any]) -> Procedure:
        site, is_handover, kind, body, stage, before, reply, refusal, reported, asker = record
        return Procedure(
            kind,
            body,
            Requester((asker[0][0], asker[0][1]), asker[1], asker[2]) if asker else None,
            _STAGES[stage],
            self._wiring.site_named.get(site, CORE),
            before,
            reply,
            refusal,
            tuple((urr, trigger) for urr, trigger in reported),
            patient_until=self._clock.now if is_handover else None,
            needs_guard=is_handover,
        )


def _copy(record: Sequence[Any]) -> Copy:
    version, serving, seid, carrying, broken, deleting, paged, limits, requests = record
    if deleting:
        state = lives.DELETING if requests else lives.DELETED
    else:
        state = lives.BROKEN if broken else lives.CREATING if seid is None else lives.HELD
    return Copy(version, state, serving, seid, carrying, paged, limits, tuple(starmap(PendingRequest, requests)))
