"""The state as stored records, and back. Stations and switches go by name, so the topology may be edited in between.

Changing what a record means needs a new format version and a migration in `ryu_apps/store.py`. Timers are not stored:
each starts again in full after a restart, which errs on the safe side.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import numpy as np

from anchor_core.control import copies, reports, steering
from anchor_core.control.anchors import READY, STOPPED
from anchor_core.control.n4 import SMF_RATE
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
Stored = Mapping[str, Mapping[str, Any]]  # By kind, then by key.
_COPY_FIELDS = ("version", "serving", "seid", "carrying", "broken", "deleting", "paged")
_copy_fields = attrgetter(*_COPY_FIELDS)
_CHANGE_BYTES = ("body", "before", "reply", "refusal")
_CELLS = ("cell", "predicted", "previous")


def session_record(state: State, session: Session) -> dict[str, Any]:
    name, ues, row, facts = state.anchor_name, state.ues, session.row, session.facts
    ruled = session.unconfirmed | session.steering[1] if session.steering else session.unconfirmed
    record: dict[str, Any] = {
        "ue": session.ue,
        "rules": session.rules.hex(),
        "facts": [
            *facts[:2],
            [address.hex() for address in facts.addresses],
            facts.gnb and facts.gnb.hex(),
            *facts[4:],
        ],
        "gnb_teid": session.gnb_teid,
        "version": session.version,
        "anchor": name(session.anchor),
        "steered": name(session.steered),
        "switches": [state.wiring.names[switch] for switch in ruled],
        "copies": {name(site): _copy_record(copy) for site, copy in session.copies.items()},
    }
    if row >= 0:  # Its absence marks a closing session.
        cells, pin = (getattr(ues, column).item(row) for column in _CELLS), ues.pin.item(row)
        record["at"] = {
            "cells": [None if cell == NOWHERE else name(cell) for cell in cells],
            "target": name(ues.target.item(row)),
            "pin": None if pin == UNPINNED else name(pin),
            "tracked": ues.heard_at.item(row) <= state.now,
        }
    if session.smf:
        record["smf"] = [*session.smf, session.smf_seid]
        record["choose_ids"] = session.choose_ids
        record["reports"] = [[sequence, body.hex()] for sequence, body in session.reports]
    if session.changes:
        record["changes"] = [_change_record(state, change) for change in session.changes]
    if session.move:
        record["move"] = [name(session.move.origin), name(session.move.destination), session.move.stage]
    if session.usage:
        record["usage"] = {str(urr): vars(meter) for urr, meter in session.usage.meters.items()}
    return record


def _copy_record(copy: Copy) -> list[Any]:
    orders = [[order.kind, order.sequence, order.body.hex(), order.version] for order in copy.orders]
    return [*_copy_fields(copy), copy.limits.hex(), orders]


def _change_record(state: State, change: Change) -> dict[str, Any]:
    return {
        "kind": change.kind,
        "asker": change.asker,
        "stage": change.stage,
        "owner": state.anchor_name(change.owner),
        "reported": list(change.reported),
        "handover": change.patient_until is not None,
        **{field: getattr(change, field).hex() for field in _CHANGE_BYTES},
    }


def restore(state: State, stored: Stored) -> None:
    meta = stored.get("meta", {})
    if meta.get("n3", state.wiring.n3.hex()) != state.wiring.n3.hex() and stored.get("session"):
        raise InputError(
            "the stored sessions use another n3_address than the inventory: restore it, or use a new state_dir"
        )
    state.outbox.store("meta", "n3", state.wiring.n3.hex())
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
        state.answers.keep(key, bytes.fromhex(datagram), stored=True)
    sessions = sorted((int(seid), record) for seid, record in stored.get("session", {}).items())
    for seid, record in sessions:
        _restore_session(state, seid, record, sites)
    state.unsettled.update(state.sessions.by_seid)
    state.agenda.wake_many(state.sessions.by_seid)


def _restore_session(state: State, seid: int, record: Mapping[str, Any], sites: Mapping[str, int]) -> None:
    teids, uplink, addresses, gnb, *flags = record["facts"]
    facts = Facts(tuple(teids), tuple(uplink), tuple(map(bytes.fromhex, addresses)), gnb and bytes.fromhex(gnb), *flags)
    session = Session(seid, record["ue"], bytes.fromhex(record["rules"]), facts, gnb_teid=record["gnb_teid"])
    session.version, session.closing = record["version"], "at" not in record
    session.anchor, session.steered = sites.get(record["anchor"], CORE), sites.get(record["steered"], CORE)
    state.sessions.add(session)
    if not session.closing:
        _restore_ue(state, session, record["at"], sites)
    if "smf" in record:
        address, port, session.smf_seid = record["smf"]
        session.smf = address, port
        session.choose_ids = tuple((name, teid) for name, teid in record["choose_ids"])
        session.reports = tuple((sequence, bytes.fromhex(body)) for sequence, body in record["reports"])
        for report in session.reports:
            reports.submit(state, session, *report)
    session.changes = tuple(_restore_change(state, session, change, sites) for change in record.get("changes", ()))
    if "move" in record and all(name in sites for name in record["move"][:2]):
        session.move = Move(sites[record["move"][0]], sites[record["move"][1]], record["move"][2])
    if "usage" in record:
        session.usage = Usage({int(urr): Meter(**meter) for urr, meter in record["usage"].items()})
    for name, (*fields, limits, orders) in record["copies"].items():
        anchor = state.anchors.at[sites[name]] if name in sites else None
        if anchor and (anchor.state == READY or (anchor.site == CORE and anchor.its_stamp is not None)):
            copy = session.copies[anchor.site] = Copy(**dict(zip(_COPY_FIELDS, fields)), limits=bytes.fromhex(limits))
            copy.orders = tuple(Order(kind, number, bytes.fromhex(body), made) for kind, number, body, made in orders)
            anchor.sessions[seid] = copy.seid if copy.sound else None
            if copy.orders:
                copies.submit(state, session, anchor.site)
    # Whatever was on its way to a switch may or may not have arrived, so each must confirm again.
    steering.update(state, session)
    ruled = {state.wiring.index[name] for name in record["switches"] if name in state.wiring.index}
    wanted = steering.rules_of(state, session.steering)
    if ruled and not (session.steering and ruled <= session.unconfirmed):
        former = steering.rules_of(state, (facts, frozenset(ruled), session.steered))
        for switch, match in former.keys() - wanted.keys():
            state.fabric.tables[switch].watch(seid, (match,))
            session.unconfirmed |= {switch}


def _restore_ue(state: State, session: Session, at: Mapping[str, Any], sites: Mapping[str, int]) -> None:
    ues = state.ues
    ues.attach(session)
    for column, name in zip(_CELLS, at["cells"]):
        getattr(ues, column)[session.row] = state.topology.index.get(name, NOWHERE)
    ues.target[session.row] = sites.get(at["target"], CORE)
    ues.pin[session.row] = sites.get(at["pin"], UNPINNED)
    ues.heard_at[session.row] = state.now if at["tracked"] else np.nan
    ues.handed_over_at[session.row] = state.now
    ues.summarise(session.row)


def _restore_change(state: State, session: Session, record: Mapping[str, Any], sites: Mapping[str, int]) -> Change:
    change = Change(record["kind"], stage=record["stage"], owner=sites.get(record["owner"], CORE))
    for field in _CHANGE_BYTES:
        setattr(change, field, bytes.fromhex(record[field]))
    change.reported = [(urr, trigger) for urr, trigger in record["reported"]]
    if record["handover"]:
        change.patient_until, change.strays = state.now, True
    if record["asker"]:
        (address, port), sequence, key = record["asker"]
        change.asker = (address, port), sequence, key
        state.answers.pending.add(key)
    if change.before:
        state.sessions.holders.update(dict.fromkeys(keys_of(facts_of(parse(change.before))), session))
    return change
