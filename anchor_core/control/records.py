"""The state as stored records, and back. Stations and switches go by name, so the topology may be edited in between.

Changing what a record means needs a new format version and a migration in `ryu_apps/store.py`. Timers are not stored:
each starts again in full after a restart, which errs on the safe side.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import starmap
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from anchor_core.control import copies, reports, steering
from anchor_core.control.anchors import READY, STOPPED
from anchor_core.control.n4 import SMF_RATE
from anchor_core.control.packing import pack_record
from anchor_core.control.registry import keys_of
from anchor_core.control.session import Change, Copy, Move, Order, Session
from anchor_core.control.state import Smf, State
from anchor_core.control.ues import NOWHERE, UNPINNED
from anchor_core.errors import InputError
from anchor_core.network.wiring import CORE
from anchor_core.pfcp.channel import Channel
from anchor_core.pfcp.rules import Facts, facts_of
from anchor_core.pfcp.usage import Meter, Usage
from anchor_core.pfcp.wire import parse

LOG = logging.getLogger(__name__)
_SESSIONS_AT_ONCE = 500
Stored = Mapping[str, Mapping[str, Any]]  # By kind, then by key.
# A session's record is a list, as are most of its parts: these are written several times for each move.
_COPY_FIELDS = ("version", "serving", "seid", "carrying", "broken", "deleting", "paged", "limits", "orders")
_CHANGE_FIELDS = ("kind", "body", "stage", "before", "reply", "refusal", "reported", "asker")
_copy_fields, _change_fields = attrgetter(*_COPY_FIELDS), attrgetter(*_CHANGE_FIELDS)


def store_sessions(state: State, seids: Iterable[int]) -> None:
    records, find = state.outbox.commands.records, state.sessions.by_seid.get
    for seid in seids:
        session = find(seid)
        records["session", str(seid)] = pack_record(session_record(state, session)) if session else None


def session_record(state: State, session: Session) -> tuple[Any, ...]:
    name, move, usage, ruled = state.anchor_name, session.move, session.usage, session.unconfirmed
    if session.steering:
        ruled = ruled | session.steering[0] if ruled else session.steering[0]
    held, changes = {}, []
    for site, copy in session.copies.items():
        held[name(site)] = _copy_fields(copy)
    for change in session.changes:
        changes.append((name(change.owner), change.patient_until is not None, *_change_fields(change)))
    return (
        session.ue,
        session.rules,
        session.facts,
        session.gnb_teid,
        session.version,
        name(session.anchor),
        name(session.steered),
        [*map(state.wiring.names.__getitem__, ruled)],
        held,
        None if session.row < 0 else _ue_record(state, session.row),
        session.smf and (*session.smf, session.smf_seid, session.choose_ids, session.reports),
        changes,
        move and (name(move.origin), name(move.destination), move.stage),
        usage and {urr: vars(meter) for urr, meter in usage.meters.items()},
    )


def _ue_record(state: State, row: int) -> tuple[Any, ...]:
    ues, name = state.ues, state.anchor_name
    cell, predicted, previous, pin = (
        ues.cell.item(row),
        ues.predicted.item(row),
        ues.previous.item(row),
        ues.pin.item(row),
    )
    return (
        None if cell == NOWHERE else name(cell),
        None if predicted == NOWHERE else name(predicted),
        None if previous == NOWHERE else name(previous),
        name(ues.target.item(row)),
        None if pin == UNPINNED else name(pin),
        ues.heard_at.item(row) <= state.outbox.now,  # Whether it has a position feed.
    )


def restore(state: State, stored: Stored, meanwhile: Callable[[], None]) -> None:
    meta = stored.get("meta", {})
    if meta.get("n3", state.wiring.n3) != state.wiring.n3 and stored.get("session"):
        raise InputError(
            "the stored sessions use another n3_address than the inventory: restore it, or use a new state_dir"
        )
    state.outbox.store("meta", "n3", state.wiring.n3)
    state.outbox.store("meta", "stamp", state.stamp)
    sites = {anchor.name: site for site, anchor in state.anchors.at.items()}
    state.slot, state.paused = meta.get("slot", 0), meta.get("paused", False)
    state.deployed = frozenset(sites[name] for name in meta.get("deployed", ()) if name in sites)
    state.drained = {sites[name] for name in meta.get("drained", ()) if name in sites}
    state.anchors.resume(state.anchors.core, state.anchors.core.state)
    for name, record in stored.get("anchor", {}).items():
        if name in sites:
            anchor = state.anchors.at[sites[name]]
            anchor.our_stamp, anchor.its_stamp = record["our_stamp"], record["its_stamp"]
            if record["state"] != STOPPED:
                state.anchors.resume(anchor, record["state"])
        elif record["state"] != STOPPED:
            LOG.warning("the site %s has left the inventory: stop its anchor by hand", name)
            state.outbox.store("anchor", name, None)
    for address, record in stored.get("smf", {}).items():
        state.smfs[address] = Smf(record["stamp"], record["port"], Channel(SMF_RATE))
    for key, datagram in stored.get("answer", {}).items():
        state.answers.keep(key, datagram, stored=True)
    sessions = sorted((int(seid), record) for seid, record in stored.get("session", {}).items())
    for done, (seid, record) in enumerate(sessions):
        if not done % _SESSIONS_AT_ONCE:
            meanwhile()
        _restore_session(state, seid, record, sites)
    state.unsettled.update(state.sessions.by_seid)
    state.agenda.wake_many(state.sessions.by_seid)


def _restore_session(state: State, seid: int, record: Sequence[Any], sites: Mapping[str, int]) -> None:
    ue, rules, facts, gnb_teid, version, anchor, steered, switches, held, at, smf, changes, move, usage = record
    facts = msgspec.convert(facts, Facts)
    session = Session(seid, ue, rules, facts, gnb_teid=gnb_teid, version=version, closing=at is None)
    session.anchor, session.steered = sites.get(anchor, CORE), sites.get(steered, CORE)
    state.sessions.add(session)
    if at is not None:
        _restore_ue(state, session, at, sites)
    if smf:
        address, port, session.smf_seid, choose_ids, unanswered = smf
        session.smf = address, port
        session.choose_ids = tuple((name, teid) for name, teid in choose_ids)
        session.reports = tuple((sequence, body) for sequence, body in unanswered)
        for report in session.reports:
            reports.submit(state, session, *report)
    session.changes = tuple(_restore_change(state, session, change, sites) for change in changes)
    if move and move[0] in sites and move[1] in sites:
        session.move = Move(sites[move[0]], sites[move[1]], move[2])
    if usage is not None:
        session.usage = Usage({urr: Meter(**meter) for urr, meter in usage.items()})
    for name in filter(sites.__contains__, held):
        _restore_copy(state, session, sites[name], held[name])
    steering.resume(state, session, {state.wiring.index[name] for name in switches if name in state.wiring.index})


def _restore_copy(state: State, session: Session, site: int, record: Sequence[Any]) -> None:
    anchor = state.anchors.at[site]
    if anchor.state == READY or (site == CORE and anchor.its_stamp is not None):
        version, serving, seid, carrying, broken, deleting, paged, limits, orders = record
        copy = session.copies[site] = Copy(version, serving, seid, carrying, broken, deleting, paged, limits)
        anchor.sessions[session.seid] = copy.seid if copy.sound else None
        if orders:
            copy.orders = tuple(starmap(Order, orders))
            copies.submit(state, session, site)


def _restore_ue(state: State, session: Session, record: Sequence[Any], sites: Mapping[str, int]) -> None:
    ues = state.ues
    *cells, target, pin, tracked = record
    ues.attach(session)
    row = session.row
    ues.cell[row], ues.predicted[row], ues.previous[row] = (state.topology.index.get(name, NOWHERE) for name in cells)
    ues.target[row], ues.pin[row] = sites.get(target, CORE), sites.get(pin, UNPINNED)
    ues.heard_at[row], ues.handed_over_at[row] = state.now if tracked else np.nan, state.now
    ues.summarise(row)


def _restore_change(state: State, session: Session, record: Sequence[Any], sites: Mapping[str, int]) -> Change:
    owner, is_handover, *fields = record
    change = Change(**dict(zip(_CHANGE_FIELDS, fields)), owner=sites.get(owner, CORE))
    change.reported = [(urr, trigger) for urr, trigger in change.reported]
    if is_handover:
        change.patient_until, change.strays = state.now, True
    if change.asker:
        (address, port), sequence, key = change.asker
        change.asker = (address, port), sequence, key
        state.answers.pending.add(key)
    if change.before:
        state.sessions.holders.update(dict.fromkeys(keys_of(facts_of(parse(change.before))), session))
    return change
