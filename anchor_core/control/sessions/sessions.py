"""The entrance to this folder. It puts the parts together, and has what the other owners may ask of them."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from anchor_core.control import ports
from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.messages import RestSession
from anchor_core.control.options import ControlOptions
from anchor_core.control.sessions.charging import Charging
from anchor_core.control.sessions.consent import Consent
from anchor_core.control.sessions.copies import Copies
from anchor_core.control.sessions.cut_off import CutOffWatch
from anchor_core.control.sessions.doubts import Doubts
from anchor_core.control.sessions.from_smf import FromSmf
from anchor_core.control.sessions.from_upf import FromUpf
from anchor_core.control.sessions.goals import Goals
from anchor_core.control.sessions.handover_guard import HandoverGuard
from anchor_core.control.sessions.inventory_changes import InventoryChanges
from anchor_core.control.sessions.lost_reports import LostReports
from anchor_core.control.sessions.orphans import OrphanChecks
from anchor_core.control.sessions.overload import Overload
from anchor_core.control.sessions.procedures import Procedures
from anchor_core.control.sessions.reading_timers import ReadingTimers
from anchor_core.control.sessions.readings import Readings
from anchor_core.control.sessions.reconciler import Reconciler
from anchor_core.control.sessions.refused_copies import RefusedCopies
from anchor_core.control.sessions.relocation import Relocations
from anchor_core.control.sessions.reports import Reports
from anchor_core.control.sessions.rest_smf import RestSmf
from anchor_core.control.sessions.session import CLOSING, Copy, Session
from anchor_core.control.sessions.set_aside import SetAside
from anchor_core.control.sessions.stale_rules import StaleRules
from anchor_core.control.sessions.steering import Steering
from anchor_core.control.sessions.table import SessionTable
from anchor_core.control.sessions.ues import Ues
from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.network.pipeline import Match
from anchor_core.network.wiring import Wiring, session_key
from anchor_core.topology import Topology

LOG = logging.getLogger(__name__)


class Sessions:
    def __init__(
        self,
        clock: Clock,
        outbox: Outbox,
        options: ControlOptions,
        topology: Topology,
        wiring: Wiring,
        stored: Mapping[str, Mapping[str, Any]],
        *,
        plan: ports.PlanPort,
        applications: ports.ApplicationsPort,
        anchors: ports.AnchorsPort,
        fabric: ports.FabricPort,
        bypasses: ports.BypassesPort,
        links: ports.UpfLinksPort,
        smfs: ports.SmfsPort,
        responses: ports.ResponsesPort,
        sequence: ports.SequencePort,
    ) -> None:
        self._clock, self._options, meta = clock, options, stored.get("meta", {})
        table = self.table = SessionTable(clock, outbox, meta, wiring.pools.reserved, fabric)
        queue = self.queue = WorkQueue()
        ues = self.ues = Ues(plan)
        reports = self.reports = Reports(smfs, sequence)
        charging = self.charging = Charging(clock, wiring.anchor_name, reports, anchors)
        timers = self.reading_timers = ReadingTimers(clock, queue, links, options.pfcp_rate)
        refused = RefusedCopies(clock, anchors)
        copies = self._copies = Copies(clock, options, queue, charging, timers, refused, anchors, links, sequence)
        steering = self._steering = Steering(wiring, ues, plan, fabric)
        procedures = self.procedures = Procedures(
            clock,
            options,
            wiring,
            table=table,
            queue=queue,
            ues=ues,
            copies=copies,
            guard=HandoverGuard(clock, options, copies, anchors, fabric),
            charging=charging,
            reports=reports,
            plan=plan,
            anchors=anchors,
            responses=responses,
        )
        goals = Goals(topology, wiring, ues, steering, refused, clock, plan, anchors, fabric)
        relocations = self.relocations = Relocations(
            clock,
            outbox,
            wiring.anchor_name,
            options.notice_seconds,
            queue=queue,
            ues=ues,
            goals=goals,
            copies=copies,
            steering=steering,
            consent=Consent(wiring.anchor_name, plan, applications),
            readings=Readings(clock, copies, charging, anchors),
            reports=reports,
            plan=plan,
            anchors=anchors,
        )
        self.set_aside = SetAside(clock, procedures)
        self.doubts = Doubts(clock, outbox, meta, table, queue, procedures)
        stale_rules = StaleRules(wiring, table, fabric)
        self.reconciler = Reconciler(
            clock,
            table=table,
            queue=queue,
            copies=copies,
            steering=steering,
            procedures=procedures,
            relocations=relocations,
            set_aside=self.set_aside,
            doubts=self.doubts,
            stale_rules=stale_rules,
            anchors=anchors,
            bypasses=bypasses,
        )
        self.orphans = OrphanChecks(clock, options, table, smfs, sequence)
        self.watch = CutOffWatch(
            clock,
            outbox,
            wiring,
            options.smf_patience_seconds,
            stored.get("cut_off", {}),
            table=table,
            queue=queue,
            steering=steering,
            copies=copies,
            reports=reports,
        )
        self.overload = Overload(clock, options, table, procedures, anchors, links)
        self._lost_reports = LostReports(clock, options.pfcp_rate, table, queue, copies, reports)
        self.from_smf = FromSmf(
            clock,
            wiring,
            table=table,
            queue=queue,
            ues=ues,
            procedures=procedures,
            charging=charging,
            reports=reports,
            orphans=self.orphans,
            overload=self.overload,
            stale_rules=stale_rules,
            patience=options.smf_patience_seconds,
            responses=responses,
        )
        self.from_upf = FromUpf(
            table=table,
            queue=queue,
            copies=copies,
            refused=refused,
            procedures=procedures,
            relocations=relocations,
            charging=charging,
            reports=reports,
            anchors=anchors,
            responses=responses,
        )
        self._rest_smf = RestSmf(
            clock, options, wiring, table=table, queue=queue, ues=ues, procedures=procedures, plan=plan
        )
        self._inventory_changes = InventoryChanges(clock, wiring, ues, self._rest_smf, self.watch)
        self.relocating = self.reconciler.relocating

    def tick(self, most: int) -> None:
        """Do what is due, with turns for up to `most` sessions."""
        self.from_smf.tick()
        self.reading_timers.tick()
        self._lost_reports.tick()
        self.reconciler.run(most)
        self.overload.tick()
        self.orphans.tick()
        self.watch.forget_recovered()

    def next_due(self) -> float:
        parts = self.queue, self.from_smf, self.orphans, self.reading_timers, self._lost_reports
        return min(part.next_due() for part in parts)

    def note_failure(self, seid: int | None, error: Exception) -> None:
        """Handling a message about this session has raised."""
        if session := self.table.by_seid.get(seid or 0):
            self.set_aside.note(session, error)
            self.queue.wake(session.seid)
        else:
            LOG.error("a PFCP message has hit a bug, and is dropped", exc_info=error)

    # After a restart.

    def adopt(self, session: Session) -> None:
        """Take in a stored session. Then fill in its UE's row, and call `resume`."""
        self.table.add(session)
        if session.state is not CLOSING:
            self.ues.attach(session)

    def resume(self, session: Session, copies: Mapping[int, Copy], switches: set[int]) -> None:
        """Repeat whatever was unanswered. `switches` are those that may hold one of its rules."""
        self.doubts.restored(session)
        self.reports.resume(session)
        self.relocations.give_notice(session)
        for procedure in session.procedures:
            self.procedures.start_clock(session, procedure)
            self.table.claim(session, procedure.freed_keys)
        for site, copy in copies.items():
            self._copies.restore(session, site, copy)
        self._steering.restore(session, switches)
        if session.procedures:
            self.queue.wake(session.seid)
        else:
            self.queue.review((session.seid,))

    def follow_inventory(self) -> None:
        """Call it once all are resumed."""
        for session in self.table.by_seid.values():
            if session.row >= 0:
                self._inventory_changes.follow(session)
        self._inventory_changes.log()

    def state_checked(self, unknown_teids: int | None) -> None:
        self.doubts.checked(unknown_teids)

    def renew_quotas(self) -> None:
        """After an outage."""
        for session in self.table.by_seid.values():
            if session.usage and session.usage.has_quotas:
                self._copies.doubt_quota(session)

    # REST.

    def provision(self, given: Sequence[RestSession], leaving: Sequence[str]) -> list[int]:
        return self._rest_smf.provision(given, leaving)

    def is_confirmed(self, session: Session) -> bool:
        """Whether its anchor has confirmed its last change."""
        copy = session.copies.get(session.anchor)
        held = copy is not None and copy.seid is not None and not self._copies.awaits_the_core(session)
        done = held and session.state is not CLOSING and not session.procedures
        return done and not (
            self.procedures.awaits_first_anchor(session) or self.procedures.any_awaited(session.copies)
        )

    def review_ue(self, row: int) -> None:
        for session in self.ues.sessions[row]:
            self.queue.wake(session.seid)

    # Anchors.

    def steered_at(self, site: int, seids: Iterable[int]) -> list[int]:
        """Those of the sessions that a switch may still send to `site`."""
        sessions = map(self.table.by_seid.__getitem__, seids)
        return [session.seid for session in sessions if site in (session.anchor, session.steered_to)]

    def forget_copies(self, site: int, seids: Iterable[int]) -> None:
        """The UPF at `site` has lost these sessions."""
        for seid in seids:
            self._copies.forget(self.table.by_seid[seid], site)

    def replace_copy(self, site: int, seid: int) -> None:
        """The UPF at `site` has lost this one session."""
        LOG.warning("a UPF has lost its copy of %s's session, which is made again", self.table.by_seid[seid].ue)
        self.forget_copies(site, (seid,))
        self.queue.wake(seid)

    def restate_copy(self, site: int, seid: int) -> None:
        if (session := self.table.by_seid.get(seid)) and (copy := session.copies.get(site)):
            self._copies.note_disturbed(copy)
            self.queue.wake(seid)

    def review(self, seids: Iterable[int]) -> None:
        self.queue.review(seids)

    # Planning.

    def review_all(self) -> None:
        self.queue.review(self.table.by_seid)

    def carry_out(self, replanned: Sequence[int]) -> None:
        self.reconciler.carry_out(replanned)

    def end_watch(self) -> None:
        self.watch.end()

    def forget_previous_cells(self) -> np.ndarray:
        """Returns each row's, or NO_CELL. The caller hands those that had one to `carry_out`."""
        return self.ues.forget_previous_cells(self._clock.now - self._options.drain_seconds)

    def expire(self, row: int) -> bool:
        """End the UE's session, unless it is an SMF's to end. Returns whether it did."""
        session = self.ues.lead(row)
        if not session.smf:
            self.procedures.close(session)
        return not session.smf

    def rows_matched(self, counters: Mapping[Match, int]) -> Iterator[tuple[int, int]]:
        """Each counter that is of a UE's rule, with that UE's row."""
        for match, octets in counters.items():
            session = self.table.holders.get(session_key(match))
            if session and session.row >= 0:
                yield session.row, octets

    def has_plan_work(self) -> bool:
        return bool(self.reconciler.plan_work)

    def has_bulk_work(self) -> bool:
        return self.queue.has_reviews

    def is_busy(self) -> bool:
        return bool(self.queue)

    def are_settled(self) -> bool:
        return not (self.reconciler.unsettled or self.queue)
