"""Gives each waiting session its turn, and keeps track of which sessions still have work outstanding."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from collections.abc import Set as AbstractSet

import numpy as np

from anchor_core.control.clock import Clock
from anchor_core.control.ports import AnchorsPort, BypassesPort, FabricPort, SequencePort
from anchor_core.control.sessions.copies import Copies, can_be_copied
from anchor_core.control.sessions.doubts import Doubts
from anchor_core.control.sessions.goals import BRIEF_HOLDS
from anchor_core.control.sessions.procedures import Procedures
from anchor_core.control.sessions.relocation import Relocations
from anchor_core.control.sessions.session import (
    AT_STANDBYS,
    CLOSED,
    CLOSING,
    DRAINING,
    STEERING,
    Hold,
    RelocationState,
    Session,
)
from anchor_core.control.sessions.set_aside import SetAside
from anchor_core.control.sessions.stale_rules import StaleRules
from anchor_core.control.sessions.steering import Steering
from anchor_core.control.sessions.table import SessionTable
from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.network.flow_table import Confirmation
from anchor_core.network.wiring import CORE

_PLAN = -1  # In place of a SEID, as the owner of rules.


class Reconciler:
    def __init__(
        self,
        clock: Clock,
        *,
        table: SessionTable,
        queue: WorkQueue,
        copies: Copies,
        steering: Steering,
        procedures: Procedures,
        relocations: Relocations,
        set_aside: SetAside,
        doubts: Doubts,
        stale_rules: StaleRules,
        anchors: AnchorsPort,
        fabric: FabricPort,
        bypasses: BypassesPort,
        sequence: SequencePort,
    ) -> None:
        self._clock, self._by_seid, self._queue = clock, table.by_seid, queue
        self._copies, self._steering, self._procedures, self._relocations = copies, steering, procedures, relocations
        self._anchors, self._fabric, self._bypasses, self._sequence = anchors, fabric, bypasses, sequence
        self._set_aside, self._doubts, self._stale_rules = set_aside, doubts, stale_rules
        self.unsettled: set[int] = set()  # SEIDs, as are the next two.
        self.relocating: set[int] = set()
        self.plan_work: set[int] = set()  # Those that the last plan still waits for.
        self._plan_switches: set[int] = set()  # Those that have yet to confirm its changes of cells.

    def run(self, most: int) -> None:
        """Give up to `most` sessions their turn."""
        self.give_turns(self._queue.take_due(self._clock.now, most))
        # A plan's relocations go first, because their rules must wait for a UPF's response.
        if self._queue.has_new_cells:
            rows = self._queue.take_new_cells(most if self._queue.has_bulk else 4 * most)
            self._plan_switches |= self._move_rules(rows)

    def _move_rules(self, rows: np.ndarray) -> set[int]:
        """Move the rules of UEs whose predicted cells have changed, with no turn. Returns the switches to wait for.

        That needs no write: the records name the new cells, and it does no harm that they name an old switch.
        """
        awaited: set[int] = set()
        for session, switches in self._steering.misplaced(rows):
            try:
                awaited.update(self._steering.move_rules(session, switches, _PLAN))
            except Exception as error:
                self.set_aside(session, error)
        return awaited

    def give_turns(self, seids: Iterable[int]) -> None:
        for session in filter(None, map(self._by_seid.get, seids)):
            if self._set_aside.failures and self._set_aside.must_wait(session):
                continue
            try:
                before = self._progress_if_waiting(session, STEERING)
                self._turn(session)
                # Skip the write: nothing was sent, so a crash loses nothing, and the wait will end in a write.
                if before is None or before != self._progress_if_waiting(session, DRAINING):
                    self._queue.mark_changed(session.seid)
                self._take_stock(session)
            except Exception as error:
                self.set_aside(session, error)
            else:
                if self._set_aside.failures:
                    self._set_aside.note_success(session)

    def set_aside(self, session: Session, error: Exception) -> None:
        self._set_aside.note(session, error)
        self._queue.mark_changed(session.seid)
        self.plan_work.discard(session.seid)

    def expect_work(self, seids: Iterable[int]) -> None:
        self.unsettled.update(seids)

    def has_plan_work(self) -> bool:
        return bool(self.plan_work or self._plan_switches or self._queue.has_new_cells)

    def carry_out(self, replanned: Sequence[int], new_cells: np.ndarray, under_way: AbstractSet[int]) -> None:
        self._queue.add_bulk(seid for seid in replanned if seid not in under_way)
        self._queue.add_new_cells(new_cells)
        self.plan_work.clear()
        self.plan_work.update(replanned)
        self._plan_switches.clear()

    def rules_confirmed(self, switch: int, outcome: Confirmation) -> None:
        if _PLAN in outcome.done:
            self._plan_switches.discard(switch)
        for session in filter(None, map(self._by_seid.get, outcome.done)):
            self._steering.confirmed(session, switch)
            if session.unconfirmed:
                if session.state is CLOSING:
                    self._queue.add_unchanged(session.seid)
            elif _only_rules_can_be_due(session):
                self._take_stock(session)
            else:
                self._queue.add_unchanged(session.seid)
        for session in filter(None, map(self._by_seid.get, outcome.refused)):
            self._relocations.note_rule_refused(session)

    def switch_lost(self) -> None:
        """Closing sessions stop waiting for a switch that has gone."""
        self._queue.add_bulk(seid for seid in self.unsettled if self._by_seid[seid].state is CLOSING)

    def _turn(self, session: Session) -> None:
        self._stale_rules.pass_predecessors(session)
        if session.predecessors and not self._may_overtake(session):
            self._procedures.refuse_if_late(session)
            return
        if session.dropped:
            self._steering.await_dropped(session)
        self._copies.forget_deleted(session)
        self._doubts.end_if_lost(session)
        while session.state is not CLOSING:
            if session.procedures:
                self._procedures.begin(session)
                if session.state is CLOSING:
                    break
            self._relocations.step(session)
            if not session.procedures or not self._procedures.proceed(session):
                return
        self._wind_up(session)

    def _may_overtake(self, session: Session) -> bool:
        """A predecessor of which only a copy at a dead core is left cannot close. An edge anchor serves meanwhile."""
        left = [self._by_seid[seid] for seid in session.predecessors]
        return bool(session.copies) or (CORE not in self._anchors.ready and all(map(_is_left_only_at_the_core, left)))

    def _wind_up(self, session: Session) -> None:
        self._relocations.end(session)
        self._steering.update(session)
        for site, copy in session.copies.items():
            if not copy.leaving:
                self._copies.delete(session, site)
        rules_stand = self._steering.awaits_a_connected_switch(session)
        if session.procedures:
            has_all_usage = self._anchors.ready.isdisjoint(session.copies)
            if (rules_stand or not has_all_usage) and self._procedures.deletion_may_wait(session):
                return
            self._procedures.answer_deletion(session, complete=has_all_usage)
            self._copies.forget_deleted(session)
        if rules_stand:
            return
        if not (session.copies or self._stale_rules.of(session)):
            self._steering.stop_waiting(session, session.unconfirmed)
            self._procedures.remove(session)
        elif not session.copies or CORE not in self._anchors.ready:
            self._queue.add_bulk(session.successors)

    def _progress_if_waiting(self, session: Session, moving: RelocationState) -> tuple[object, ...] | None:
        """None, unless it has nothing to do but finish a handover, or a relocation that is in the state `moving`.

        It changes whenever anything is sent.
        """
        relocation, procedures = session.relocation, session.procedures
        if relocation:
            waits = relocation.state is moving and not procedures
        else:
            waits = bool(procedures) and procedures[0].state is AT_STANDBYS
        if session.usage or not waits:
            return None
        return (
            session.version,
            session.relocations,
            len(procedures),
            session.wanted_rules,
            len(session.copies),
            self._sequence.issued,
        )

    def _take_stock(self, session: Session) -> None:
        seid, relocation, exists = session.seid, session.relocation, session.state is not CLOSED
        if self._bypasses.any_open:
            self._bypasses.note(seid, (session.anchor, session.steered_to) if exists else ())
        (self.unsettled.add if exists and not _is_settled(session) else self.unsettled.discard)(seid)
        (self.relocating.add if exists and relocation else self.relocating.discard)(seid)
        if seid not in self.plan_work:
            return
        # A plan that waited for an application would make everyone else's rules and the audits wait too.
        moving = relocation and relocation.state is not DRAINING and session.hold is not Hold.AWAITS_APPLICATION
        steering = session.unconfirmed or moving
        if session.row < 0 or not (steering or session.hold in BRIEF_HOLDS):
            self.plan_work.discard(seid)


def _only_rules_can_be_due(session: Session) -> bool:
    """Whether a turn would do nothing but update the session's rules, so that it needs none."""
    if session.relocation or session.procedures or session.state is CLOSING or session.hold or session.predecessors:
        return False
    return session.anchor == session.steered_to and not any(
        copy.carrying and site != session.steered_to for site, copy in session.copies.items()
    )


def _is_left_only_at_the_core(session: Session) -> bool:
    return session.copies.keys() <= {CORE} and not (session.wanted_rules or session.unconfirmed)


def _is_settled(session: Session) -> bool:
    """Whether nothing is outstanding at any UPF or switch."""
    if session.state is CLOSING or session.procedures or session.unconfirmed or session.relocation:
        return False
    for site, copy in session.copies.items():
        if copy.requests or copy.leaving or (copy.carrying and site != session.steered_to):
            return False
        if copy.timer_armed or (copy.wants_reading and copy.sound):
            return False
    return session.steered_to in session.copies or not can_be_copied(session)
