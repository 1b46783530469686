"""Puts the parts of this folder together. Each part is built from those above it."""

from __future__ import annotations

from anchor_core.control.owner import Context, Stored
from anchor_core.control.sessions.copies.copies import Copies
from anchor_core.control.sessions.copies.reading_timers import ReadingTimers
from anchor_core.control.sessions.copies.readings import Readings
from anchor_core.control.sessions.copies.refused_copies import RefusedCopies
from anchor_core.control.sessions.members import Members
from anchor_core.control.sessions.moving.consent import Consent
from anchor_core.control.sessions.moving.goals import Goals
from anchor_core.control.sessions.moving.history import MoveHistory
from anchor_core.control.sessions.moving.preparation import Preparation
from anchor_core.control.sessions.moving.relocation import Relocations
from anchor_core.control.sessions.moving.stale_rules import StaleRules
from anchor_core.control.sessions.moving.steering import Steering
from anchor_core.control.sessions.moving.targets import Targets
from anchor_core.control.sessions.reconciler import Reconciler
from anchor_core.control.sessions.recovery.cut_off import CutOffWatch
from anchor_core.control.sessions.recovery.doubts import Doubts
from anchor_core.control.sessions.recovery.lost_reports import LostReports
from anchor_core.control.sessions.recovery.set_aside import SetAside
from anchor_core.control.sessions.signalling.from_smf import FromSmf
from anchor_core.control.sessions.signalling.from_upf import FromUpf
from anchor_core.control.sessions.signalling.handover_guard import HandoverGuard
from anchor_core.control.sessions.signalling.orphans import OrphanChecks
from anchor_core.control.sessions.signalling.overload import Overload
from anchor_core.control.sessions.signalling.procedures import Procedures
from anchor_core.control.sessions.signalling.rest_smf import RestSmf
from anchor_core.control.sessions.table import SessionTable
from anchor_core.control.sessions.usage.charging import Charging
from anchor_core.control.sessions.usage.reports import Reports
from anchor_core.control.sessions.work_queue import WorkQueue


class Parts:
    def __init__(self, context: Context, stored: Stored) -> None:
        meta = stored.get("meta", {})
        table = self.table = SessionTable(context, meta)
        members = self.members = Members(context)
        queue = self.queue = WorkQueue()
        # usage/
        reports = self.reports = Reports(context.smfs, context.sequence)
        charging = self.charging = Charging(context, reports)
        # copies/
        timers = self.reading_timers = ReadingTimers(context, queue)
        refused = self.refused = RefusedCopies(context)
        copies = self.copies = Copies(context, queue, charging, timers, refused)
        readings = Readings(context, copies, charging)
        # moving/
        steering = self.steering = Steering(context)
        stale_rules = StaleRules(context, table)
        history = self.history = MoveHistory(context, members)
        targets = self.targets = Targets(context, members, refused)
        goals, consent = Goals(context, steering, targets), Consent(context)
        moving = steering, targets, goals, consent, Preparation(context, copies, consent), history
        relocations = self.relocations = Relocations(context, members, queue, reports, copies, readings, *moving)
        # signalling/
        guard = HandoverGuard(context, copies)
        procedures = self.procedures = Procedures(context, table, members, queue, reports, charging, copies, guard)
        overload = self.overload = Overload(context, table, procedures)
        orphans = self.orphans = OrphanChecks(context, table)
        self.from_smf = FromSmf(
            context, table, members, queue, reports, charging, stale_rules, procedures, overload, orphans
        )
        self.from_upf = FromUpf(context, table, queue, reports, charging, copies, refused, relocations)
        self.rest_smf = RestSmf(context, table, members, queue, procedures)
        # recovery/
        set_aside = self.set_aside = SetAside(context.clock, procedures)
        doubts = self.doubts = Doubts(context, meta, table, queue, procedures)
        self.cut_off = CutOffWatch(context, stored.get("cut_off", {}), table, queue, reports, copies, steering)
        self.lost_reports = LostReports(context, table, queue, reports, copies)

        self.reconciler = Reconciler(
            context, table, queue, copies, steering, stale_rules, relocations, procedures, set_aside, doubts
        )
