"""A session as a stored record, and back. Stations and switches go by name, so the topology may be edited in between.

Changing what a record means needs a new format version, and a module like `version_1.py` that brings the old records
up to date. Timers are not stored: each starts again in full after a restart, which errs on the safe side.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import starmap
from typing import Any

import msgspec

from anchor_core.control.clock import Clock
from anchor_core.control.columns import NO_CELL, UNPINNED
from anchor_core.control.commit import Outbox
from anchor_core.control.messages import Requester
from anchor_core.control.packing import pack_record
from anchor_core.control.planning.plan import Plan
from anchor_core.control.records import version_1, version_2
from anchor_core.control.sessions.charging import urrs_of
from anchor_core.control.sessions.session import (
    Copy,
    CopyState,
    PendingRequest,
    Procedure,
    ProcedureState,
    Relocation,
    RelocationState,
    Report,
    Session,
    SessionState,
    Usage,
)
from anchor_core.control.sessions.sessions import Sessions
from anchor_core.errors import InputError
from anchor_core.network.wiring import CORE, Wiring
from anchor_core.pfcp.rules import SessionSummary
from anchor_core.pfcp.usage import Meter

FORMAT_VERSION = 3
_SESSIONS_AT_ONCE = 500
_COPY_STATES = {state.value: state for state in CopyState}  # Several times faster than calling the enum.
_SESSION_STATES = {state.value: state for state in SessionState}


class SessionRecords:
    """A record is a list, as are most of its parts, because each relocation writes it several times.

    States go as their `_value_`, since packing an enum costs as much as all the rest.
    """

    def __init__(self, clock: Clock, outbox: Outbox, wiring: Wiring, sessions: Sessions, plan: Plan) -> None:
        self._clock, self._outbox, self._wiring, self._sessions, self._plan = clock, outbox, wiring, sessions, plan

    def store(self, seids: Iterable[int]) -> None:
        """Store those of the sessions whose record has changed."""
        for seid in seids:
            if (session := self._sessions.table.by_seid.get(seid)) is None:
                self._outbox.store("session", str(seid), None)
                continue
            try:
                packed = pack_record(self.record(session))
            except Exception as error:
                self._sessions.set_aside.note(session, error)
                continue
            if hash(packed) != session.stored_hash:
                session.stored_hash = hash(packed)
                self._outbox.store_packed("session", str(seid), packed)

    def record(self, session: Session) -> tuple[Any, ...]:
        name, move, usage = self._wiring.anchor_name, session.relocation, session.usage
        copies = {}
        for site, copy in session.copies.items():
            copies[name(site)] = _copy_record(copy, usage is not None)
        return (
            FORMAT_VERSION,
            session.ue,
            session.state._value_,
            session.rules,
            session.summary,
            session.version,
            session.far_ends,
            name(session.anchor),
            name(session.steered_to),
            self._switches(session),
            copies,
            None if session.row < 0 else self._ue_record(session.row),
            session.smf and (session.smf, session.smf_seid, session.choose_ids, session.reports, session.unbilled),
            [*map(self._procedure_record, session.procedures)],
            session.relocations,
            move and (name(move.origin), name(move.destination), move.state._value_),
            usage and usage.meters,
        )

    def _switches(self, session: Session) -> list[str]:
        """Those that may hold one of its rules."""
        switches = session.unconfirmed.union(session.wanted_rules.switches if session.wanted_rules else ())
        return sorted(map(self._wiring.names.__getitem__, switches))

    def _procedure_record(self, one: Procedure) -> tuple[Any, ...]:
        request = self._wiring.anchor_name(one.serving_site), one.state._value_, one.kind, one.body, one.requester
        return (*request, one.before, one.reply, one.refusal, one.reported, one.freed_keys, one.is_handover)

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
        skew: float,
    ) -> None:
        if stored.get("meta", {}).get("n3", self._wiring.n3) != self._wiring.n3 and stored.get("session"):
            raise InputError(
                "the stored sessions use another n3_address than the inventory: restore it, or use a new state_dir"
            )
        self._outbox.store("meta", "n3", self._wiring.n3)
        live = {name: site for name, site in self._wiring.site_named.items() if may_hold_copies(site)}
        foreseen = version_2.take_predictions(stored, self._outbox)
        for done, seid in enumerate(sorted(map(int, stored.get("session", ())))):
            if not done % _SESSIONS_AT_ONCE:
                meanwhile()
            try:
                record = stored["session"][str(seid)]
                if isinstance(record[0], str):  # Format 1 began with the UE's name, and later ones with their number.
                    record = version_1.upgrade_session(record, self._clock.unix_time)
                record = version_2.with_handover(seid, record, stored, self._outbox)
                record = version_2.with_prediction(seid, record, foreseen.get(seid), self._wiring, self._outbox)
                self._restore_session(seid, record, live)
            except Exception as error:
                self._sessions.set_aside.note_unreadable(seid, error)
        for session in self._sessions.table.by_seid.values() if skew else ():
            for meter in session.usage.meters.values() if session.usage else ():
                meter.shift(skew)
                self._sessions.queue.wake(session.seid)

    def _restore_session(self, seid: int, record: Sequence[Any], live: Mapping[str, int]) -> None:
        ue, state, rules, summary, version, far_ends, anchor, steered_to, switches = record[1:10]
        copies, at, smf, procedures, relocations, move, meters = record[10:]
        sites, index = self._wiring.site_named, self._wiring.index
        smf_name, smf_seid, choose_ids, reports, unbilled = smf or (None, 0, (), (), ())
        in_inventory = move and move[0] in sites and move[1] in sites
        session = Session(
            seid,
            ue,
            rules,
            msgspec.convert(summary, SessionSummary),
            _SESSION_STATES[state],
            smf_name,
            smf_seid,
            tuple((name, teid) for name, teid in choose_ids),
            version,
            tuple(map(self._procedure, procedures)),
            far_ends,
            anchor=sites.get(anchor, CORE),
            steered_to=sites.get(steered_to, CORE),
            relocations=relocations,
            relocation=Relocation(sites[move[0]], sites[move[1]], RelocationState(move[2])) if in_inventory else None,
            usage=None if meters is None else _usage(meters, rules, procedures),
            reports=tuple(starmap(Report, reports)),
            unbilled=tuple(unbilled),
        )
        held = {live[name]: _copy(*copy) for name, copy in copies.items() if name in live}
        self._sessions.adopt(session)
        with_rules = {index[name] for name in switches if name in index}
        if at is not None:
            *cells, target, pin, has_feed = at
            cell, predicted, previous = (self._wiring.station.get(name, NO_CELL) for name in cells)
            self._sessions.ues.restore_row(session.row, cell, previous, self._clock.now)
            self._plan.restore_row(session.row, predicted, sites.get(target, CORE), sites.get(pin, UNPINNED), has_feed)
        self._sessions.resume(session, held, with_rules)

    def _procedure(self, record: Sequence[Any]) -> Procedure:
        site, state, kind, body, requester, before, reply, refusal, reported, freed_keys, is_handover = record
        return Procedure(
            kind,
            body,
            Requester((requester[0][0], requester[0][1]), *requester[1:]) if requester else None,
            ProcedureState(state),
            self._wiring.site_named.get(site, CORE),
            before,
            reply,
            refusal,
            tuple((urr, trigger) for urr, trigger in reported),
            tuple(freed_keys),
            is_handover,
            patient_until=self._clock.now,
            needs_guard=is_handover,
        )


def _copy_record(copy: Copy, has_usage: bool) -> tuple[Any, ...]:
    record = copy.state._value_, copy.version, copy.serving, copy.seid, copy.carrying, copy.paged, copy.requests
    return (*record, copy.limits, copy.wants_reading, copy.unread, copy.timer_armed) if has_usage else record


def _copy(state: str, version: int, serving: bool, seid: int | None, carrying: bool, paged: bool, *rest: Any) -> Copy:
    """The fields about usage are there only if the session has any."""
    pending = tuple(starmap(PendingRequest, rest[0]))
    usage: tuple[Any, ...] = (rest[1], rest[2], tuple(rest[3]), rest[4]) if rest[1:] else ()
    return Copy(version, _COPY_STATES[state], serving, seid, carrying, paged, pending, None, *usage)


def _usage(meters: Mapping[int, Any], rules: bytes, procedures: Sequence[Any]) -> Usage:
    """A URR that the procedure under way removes is still in the rules from before that."""
    urrs = {**urrs_of(procedures[0][5] if procedures else b""), **urrs_of(rules)}
    known = {urr: msgspec.convert(meter, Meter) for urr, meter in meters.items() if urr in urrs}
    return Usage({urr: urrs[urr] for urr in known}, known)
