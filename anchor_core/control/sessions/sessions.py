"""The entrance to the sessions: each one's rules, copies, relocation and usage. `reconciler.py` gives them turns."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from anchor_core.control import messages
from anchor_core.control.owner import Context, Json, Owner, Stored
from anchor_core.control.ports import Workload
from anchor_core.control.sessions.parts import Parts
from anchor_core.control.sessions.records.sessions import SessionRecords
from anchor_core.control.sessions.recovery.inventory_changes import InventoryChanges
from anchor_core.control.sessions.signalling.overload import LIMITS as OVERLOAD_LIMITS
from anchor_core.control.sessions.view import SessionsView
from anchor_core.network.wiring import CORE

__all__ = ["OVERLOAD_LIMITS", "Sessions"]

LOG = logging.getLogger(__name__)


class Sessions(Owner):
    def __init__(self, context: Context, stored: Stored, skew: float, meanwhile: Callable[[], None]) -> None:
        parts = self._parts = Parts(context, stored)
        self._context, self._table, self._queue, self._members = context, parts.table, parts.queue, parts.members
        self._turns = self._requests = 0
        self.view = SessionsView(context, parts)
        context.sessions = self
        self.handlers = {
            messages.SessionRequested: self._isolated(self._requested),
            messages.ReportAnswered: self._isolated(parts.from_smf.report_answered),
            messages.CopyAnswered: self._isolated(parts.from_upf.answered),
            messages.CopyReported: self._isolated(parts.from_upf.reported),
            messages.SmfGone: parts.from_smf.gone,
            messages.SmfMayHaveForgotten: lambda message: parts.orphans.check_all([message.smf]),
            messages.CopyMissing: self._copy_missing,
            messages.CopyDisturbed: self._copy_disturbed,
            messages.AnchorChanged: self._anchor_changed,
            messages.SlotPlanned: lambda _: parts.queue.review(parts.targets.after_a_plan()),
            messages.SiteFreed: self._site_freed,
            messages.RulesConfirmed: parts.reconciler.rules_confirmed,
            messages.SwitchLost: lambda _: parts.reconciler.switch_lost(),
            messages.PartsChanged: lambda _: self.review(),
            messages.RulesCounted: self._rules_counted,
            messages.ApplicationsAnswered: self._applications_answered,
            messages.OutageEnded: self._outage_ended,
            messages.StateChecked: lambda message: parts.doubts.checked(message.unknown_teids),
        }
        self._records = SessionRecords(context, parts)
        self._records.restore(stored, skew, meanwhile)
        self._follow_gnbs()

    def rewire(self) -> None:
        wiring = self._context.wiring
        for session in self._table.by_seid.values():
            self._parts.relocations.forget_sites_but(session, wiring.sites)
        self._follow_gnbs()
        self._context.ues.forget_cells_but(list(wiring.cell_switch))
        self.renew_permits()
        self.review()

    def _follow_gnbs(self) -> None:
        parts = self._parts
        InventoryChanges(self._context, parts.members, parts.rest_smf, parts.cut_off).follow(
            parts.table.by_seid.values()
        )

    def allow_turns(self, most: int) -> None:
        """Limits the number of turns in each flush from now on."""
        self._turns = most

    def decide(self) -> None:
        parts = self._parts
        parts.from_smf.tick()
        parts.reading_timers.tick()
        parts.lost_reports.tick()
        parts.reconciler.run(self._turns)
        parts.overload.tick()
        parts.orphans.tick()
        parts.cut_off.forget_recovered()

    def send(self) -> None:
        self._records.store(self._queue.take_touched())

    def next_due(self) -> float:
        parts = self._parts
        timed = parts.queue, parts.from_smf, parts.orphans, parts.reading_timers, parts.lost_reports
        return min(part.next_due() for part in timed)

    def status(self) -> Json:
        return self.view.status()

    # Events.

    def provision(self, given: Sequence[messages.RestSession], leaving: Sequence[str]) -> list[int]:
        self._requests += 1
        return self._parts.rest_smf.provision(given, leaving)

    def uplink_unmatched(self, switch: int, teid: int) -> None:
        if self._context.plan.is_watching():
            self._parts.cut_off.uplink_unmatched(switch, teid)

    # Messages.

    def _isolated(self, handle: Callable[[Any], None]) -> Callable[[Any], None]:
        """A bug in handling a message about one session must stop no other."""

        def isolated(message: Any) -> None:
            try:
                handle(message)
            except Exception as error:
                if session := self._table.by_seid.get(message.seid or 0):
                    self._parts.set_aside.note(session, error)
                    self._queue.wake(session.seid)
                else:
                    LOG.exception("a PFCP message has hit a bug, and is dropped")

        return isolated

    def _requested(self, message: messages.SessionRequested) -> None:
        self._requests += 1
        self._parts.from_smf.requested(message)

    def _copy_missing(self, message: messages.CopyMissing) -> None:
        session = self._table.by_seid[message.seid]
        LOG.warning("a UPF has lost its copy of %s's session, which is made again", session.ue)
        self._parts.copies.forget(session, message.site)
        self._queue.wake(session.seid)

    def _copy_disturbed(self, message: messages.CopyDisturbed) -> None:
        if (session := self._table.by_seid.get(message.seid)) and (copy := session.copies.get(message.site)):
            self._parts.copies.note_disturbed(copy)
            self._queue.wake(session.seid)

    def _anchor_changed(self, message: messages.AnchorChanged) -> None:
        """Each session that the anchor could serve gets a turn, which finds it a fallback or lets it move there."""
        site, context, ues = message.site, self._context, self._context.ues
        holders = [self._table.by_seid[seid] for seid in context.anchors.seids_at(site)]
        for session in holders if message.lost_copies else ():
            self._parts.copies.forget(session, site)
        if site != CORE:
            if message.lost_copies or message.lost_path:
                context.bypasses.open(site, [one.seid for one in holders if site in (one.anchor, one.steered_to)])
            self._queue.review(session.seid for session in holders)
            self.review(ues.rows(ues.target == site))
            self._queue.review(sorted(self._parts.targets.diverted))
        may_be_a_fallback = site == CORE or CORE not in context.anchors.serving or context.switches.down
        if may_be_a_fallback:
            self.review(ues.rows(ues.anchor == CORE))
        if site == CORE:
            self.review()

    def _site_freed(self, message: messages.SiteFreed) -> None:
        self._parts.refused.forgive(message.site)
        self._queue.review(sorted(self._parts.targets.diverted))

    def _rules_counted(self, message: messages.RulesCounted) -> None:
        if self._context.plan.is_watching():
            self._parts.cut_off.counted(message.switch, message.octets)

    def _applications_answered(self, message: messages.ApplicationsAnswered) -> None:
        if (row := self._context.ues.row.get(message.ue)) is not None:
            self.wake_ue(row)

    def _outage_ended(self, _: messages.OutageEnded) -> None:
        self._parts.orphans.check_all(self._context.smfs.names())
        for session in self._table.by_seid.values():
            if session.usage and session.usage.has_quotas:
                self._parts.copies.doubt_quota(session)

    # Its port.

    def carry_out(self, rows: np.ndarray) -> None:
        """A plan has new targets or cells for these UEs."""
        self._parts.reconciler.carry_out(self._members.seids(rows))

    def wake_ue(self, row: int) -> None:
        for session in self._members.of[row]:
            self._queue.wake(session.seid)

    def review(self, rows: np.ndarray | None = None) -> None:
        """Give a turn to the sessions of these UEs, or to all."""
        self._queue.review(self._table.by_seid if rows is None else self._members.seids(rows))

    def end_watch(self) -> None:
        self._parts.cut_off.end()

    def expire(self, row: int) -> bool:
        """End the UE's session, unless it is an SMF's to end. Returns whether it did."""
        session = self._members.lead(row)
        if not session.smf:
            self._parts.procedures.close(session)
        return not session.smf

    def renew_permits(self) -> None:
        self._queue.review(self._members.renew_permits())

    def may_serve(self, row: int, site: int) -> bool:
        return any(session.is_permitted(site) for session in self._members.of[row])

    def useless_sites(self) -> set[int]:
        """The sites that could serve none of the sessions that may move, unless that is true of all."""
        sites, lacks = self._context.wiring.sites.keys() - {CORE}, self._parts.refused.lacks()
        kinds = self._members.kinds_that_move()
        useful = {site for dnn, permitted in kinds for site in permitted or sites if (site, dnn) not in lacks}
        return sites - useful if useful - {CORE} else set()

    def demand_of(self, key: int | bytes) -> int | None:
        """The row of the UE whose load includes the traffic of this TEID or address."""
        session = self._table.holders.get(key)
        if session is None or session.row < 0 or (session.is_fixed and self._members.lead(session.row) is not session):
            return None
        return session.row

    def ue_with(self, key: int | bytes) -> str | None:
        """The UE that has this TEID or address."""
        session = self._table.holders.get(key)
        return session.ue if session and session.row >= 0 else None

    def workload(self) -> Workload:
        return Workload(bool(self._parts.reconciler.plan_work), self._queue.has_reviews, bool(self._queue))

    def relocated(self) -> int:
        """How many moves off an edge anchor have been confirmed."""
        return self._parts.history.outcomes["moved"] + self._parts.history.outcomes["to_core"]

    def progress(self) -> tuple[int, int]:
        """How many requests may have changed a session, and the highest TEID given out."""
        return self._requests, self._table.last_teid

    def expects_losses(self) -> bool:
        return self._parts.doubts.expects_losses()
