"""Turns a session into its stored record, and back.

To change what a record means, raise `FORMAT_VERSION`, and add a module like `version_2.py` for the old records.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

import msgspec

from anchor_core.control.owner import Context, Stored
from anchor_core.control.packing import FORMAT_VERSION, pack_record
from anchor_core.control.sessions.parts import Parts
from anchor_core.control.sessions.records import version_1
from anchor_core.control.sessions.records.format import (
    CopyRecord,
    ProcedureRecord,
    RelocationRecord,
    SessionRecord,
    SmfRecord,
    UeRecord,
)
from anchor_core.control.sessions.records.version_2 import Version2
from anchor_core.control.sessions.session import (
    Copy,
    CopyState,
    Procedure,
    ProcedureState,
    Relocation,
    RelocationState,
    Session,
    SessionState,
    Usage,
)
from anchor_core.control.sessions.usage.charging import urrs_of
from anchor_core.control.ues import NO_CELL, UNPINNED
from anchor_core.errors import InputError
from anchor_core.network.wiring import CORE
from anchor_core.pfcp.data_network import data_network_of, shared

_SESSIONS_AT_ONCE = 500
_NO_SMF = SmfRecord("", 0, (), (), ())


class SessionRecords:
    def __init__(self, context: Context, parts: Parts) -> None:
        self._context, self._clock, self._outbox = context, context.clock, context.outbox
        self._wiring, self._ues, self._parts = context.wiring, context.ues, parts

    # Storing.

    def store(self, seids: Iterable[int]) -> None:
        """Store those of the sessions whose record has changed."""
        for seid in seids:
            if (session := self._parts.table.by_seid.get(seid)) is None:
                self._outbox.store("session", str(seid), None)
                continue
            try:
                packed = pack_record(self._record(session))
            except Exception as error:
                self._parts.set_aside.note(session, error)
                continue
            if hash(packed) != session.stored_hash:
                session.stored_hash = hash(packed)
                self._outbox.store_packed("session", str(seid), packed)

    def _record(self, session: Session) -> SessionRecord:
        name, move, smf = self._wiring.anchor_name, session.relocation, session.smf
        switches = session.unconfirmed.union(session.wanted_rules.switches if session.wanted_rules else ())
        return SessionRecord(
            FORMAT_VERSION,
            session.ue,
            session.state._value_,
            session.rules,
            session.summary,
            session.version,
            session.far_ends,
            name(session.anchor),
            name(session.steered_to),
            sorted(map(self._wiring.names.__getitem__, switches)),
            {name(site): _copy_record(copy) for site, copy in session.copies.items()},
            None if session.row < 0 else self._ue_record(session.row),
            SmfRecord(smf, session.smf_seid, session.choose_ids, session.reports, session.unbilled) if smf else None,
            [*map(self._procedure_record, session.procedures)],
            session.relocations,
            RelocationRecord(name(move.origin), name(move.destination), move.state._value_) if move else None,
            session.usage.meters if session.usage else None,
            session.network,
        )

    def _procedure_record(self, one: Procedure) -> ProcedureRecord:
        request = self._wiring.anchor_name(one.serving_site), one.state._value_, one.kind, one.body, one.requester
        return ProcedureRecord(
            *request, one.before, one.reply, one.refusal, one.reported, one.freed_keys, one.is_handover
        )

    def _ue_record(self, row: int) -> UeRecord:
        ues, name = self._ues, self._wiring.anchor_name
        cell, predicted, previous = ues.cell.item(row), ues.predicted.item(row), ues.previous.item(row)
        return UeRecord(
            None if cell == NO_CELL else name(cell),
            None if predicted == NO_CELL else name(predicted),
            None if previous == NO_CELL else name(previous),
            name(ues.target.item(row)),
            pin=None,
            has_feed=ues.heard_at.item(row) <= self._clock.now,
        )

    # Restoring.

    def restore(self, stored: Stored, skew: float, meanwhile: Callable[[], None]) -> None:
        wiring = self._wiring
        if stored.get("meta", {}).get("n3", wiring.n3) != wiring.n3 and stored.get("session"):
            raise InputError(
                "the stored sessions use another n3_address than the inventory: restore it, or use a new state_dir"
            )
        self._outbox.store("meta", "n3", wiring.n3)
        live = {name: site for name, site in wiring.site_named.items() if self._context.anchors.may_hold_copies(site)}
        version_2 = Version2(stored, wiring, self._outbox)
        for done, seid in enumerate(sorted(map(int, stored.get("session", ())))):
            if not done % _SESSIONS_AT_ONCE:
                meanwhile()
            try:
                fields = stored["session"][str(seid)]
                if isinstance(fields[0], str):  # Format 1 began with the UE's name, and later ones with their number.
                    fields = version_1.upgrade_session(fields, self._clock.unix_time)
                record = msgspec.convert(fields, SessionRecord)
                self._restore_session(seid, version_2.upgrade(seid, record) if record.format == 2 else record, live)
            except Exception as error:
                self._parts.set_aside.note_unreadable(seid, error)
        for session in self._parts.table.by_seid.values() if skew else ():
            for meter in session.usage.meters.values() if session.usage else ():
                meter.shift(skew)
                self._parts.queue.wake(session.seid)

    def _restore_session(self, seid: int, record: SessionRecord, live: Mapping[str, int]) -> None:
        """Take the session in, and repeat whatever was unanswered."""
        parts, session, index = self._parts, self._session(seid, record), self._wiring.index
        copies = {live[name]: _copy(copy) for name, copy in record.copies.items() if name in live}
        parts.table.add(session)
        if record.at:
            parts.members.attach(session)
            self._restore_ue(session.row, record.at)
        parts.doubts.restored(session)
        parts.reports.resume(session)
        parts.relocations.give_notice(session)
        for procedure in session.procedures:
            parts.procedures.start_clock(session, procedure)
            parts.table.claim(session, procedure.freed_keys)
        for site, copy in copies.items():
            parts.copies.restore(session, site, copy)
        parts.steering.restore(session, {index[name] for name in record.switches if name in index})
        if session.procedures:
            parts.queue.wake(seid)
        else:
            parts.queue.review((seid,))

    def _restore_ue(self, row: int, at: UeRecord) -> None:
        sites, stations = self._wiring.site_named, self._wiring.station
        cell, predicted, previous = (stations.get(name or "", NO_CELL) for name in (at.cell, at.predicted, at.previous))
        self._ues.restore(row, cell, previous, at.has_feed, self._clock.now)
        self._parts.members.follow_lead(row)
        self._context.plan.restore_row(row, predicted, sites.get(at.target, CORE), sites.get(at.pin or "", UNPINNED))

    def _session(self, seid: int, record: SessionRecord) -> Session:
        sites, smf, move, relocation = self._wiring.site_named, record.smf or _NO_SMF, record.relocation, None
        if move and move.origin in sites and move.destination in sites:
            relocation = Relocation(sites[move.origin], sites[move.destination], RelocationState(move.state))
        return Session(
            seid,
            record.ue,
            shared(*record.network) if record.network else data_network_of(record.rules, record.summary.addresses[0]),
            record.rules,
            record.summary,
            SessionState(record.state),
            smf.name or None,
            smf.seid,
            smf.choose_ids,
            record.version,
            tuple(map(self._procedure, record.procedures)),
            record.far_ends,
            anchor=sites.get(record.anchor, CORE),
            steered_to=sites.get(record.steered_to, CORE),
            relocations=record.relocations,
            relocation=relocation,
            usage=_usage(record),
            reports=smf.reports,
            unbilled=smf.unbilled,
        )

    def _procedure(self, one: ProcedureRecord) -> Procedure:
        return Procedure(
            one.kind,
            one.body,
            one.requester,
            ProcedureState(one.state),
            self._wiring.site_named.get(one.serving_site, CORE),
            one.before,
            one.reply,
            one.refusal,
            one.reported,
            one.freed_keys,
            one.is_handover,
            patient_until=self._clock.now,
            needs_guard=one.is_handover,
        )


def _copy_record(copy: Copy) -> CopyRecord:
    held = copy.state._value_, copy.version, copy.serving, copy.seid, copy.carrying, copy.paged, copy.requests
    return CopyRecord(*held, copy.limits, copy.wants_reading, copy.unread, copy.timer_armed)


def _copy(record: CopyRecord) -> Copy:
    held = record.version, CopyState(record.state), record.serving, record.seid, record.carrying, record.paged
    return Copy(*held, record.requests, None, record.limits, record.wants_reading, record.unread, record.timer_armed)


def _usage(record: SessionRecord) -> Usage | None:
    """A URR that the procedure under way removes is still in the rules from before that."""
    if record.meters is None:
        return None
    urrs = {**urrs_of(record.procedures[0].before if record.procedures else b""), **urrs_of(record.rules)}
    known = {urr: meter for urr, meter in record.meters.items() if urr in urrs}
    return Usage({urr: urrs[urr] for urr in known}, known)
