"""Gives each waiting session its turn. A turn takes a session as far as it can go, and says when to run again."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from anchor_core.control.messages import RulesConfirmed
from anchor_core.control.owner import Context
from anchor_core.control.sessions.copies.copies import Copies, can_be_copied, is_prepared
from anchor_core.control.sessions.moving.goals import BRIEF_HOLDS
from anchor_core.control.sessions.moving.relocation import Relocations
from anchor_core.control.sessions.moving.stale_rules import StaleRules
from anchor_core.control.sessions.moving.steering import Steering
from anchor_core.control.sessions.recovery.doubts import Doubts
from anchor_core.control.sessions.recovery.set_aside import SetAside
from anchor_core.control.sessions.session import CLOSED, CLOSING, DRAINING, Hold, Session
from anchor_core.control.sessions.signalling.procedures import Procedures
from anchor_core.control.sessions.table import SessionTable
from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.network.wiring import CORE


class Reconciler:
    def __init__(
        self,
        context: Context,
        table: SessionTable,
        queue: WorkQueue,
        copies: Copies,
        steering: Steering,
        stale_rules: StaleRules,
        relocations: Relocations,
        procedures: Procedures,
        set_aside: SetAside,
        doubts: Doubts,
    ) -> None:
        self._clock, self._anchors, self._bypasses = context.clock, context.anchors, context.bypasses
        self._table, self._queue, self._copies, self._steering = table, queue, copies, steering
        self._stale_rules, self._relocations = stale_rules, relocations
        self._procedures, self._set_aside, self._doubts = procedures, set_aside, doubts
        # These three hold SEIDs.
        self.unsettled: set[int] = set()
        self.relocating: set[int] = set()
        self.plan_work: set[int] = set()  # The sessions that the last plan still waits for.

    def run(self, most: int) -> None:
        """Give up to `most` sessions their turn."""
        for session in filter(None, map(self._table.by_seid.get, self._queue.take_due(self._clock.now, most))):
            again_at = self._set_aside.waits_until(session)
            if again_at <= self._clock.now:
                try:
                    again_at = self._turn(session)
                    self._take_stock(session)
                    self._set_aside.note_success(session)
                except Exception as error:
                    again_at = self._set_aside.note(session, error)
                    self.plan_work.discard(session.seid)
            self._queue.run_again(session.seid, again_at, is_awaited=bool(session.procedures))

    def carry_out(self, replanned: Sequence[int]) -> None:
        self._queue.review(replanned)
        self.plan_work = set(replanned)

    def rules_confirmed(self, message: RulesConfirmed) -> None:
        switch, outcome = message.switch, message.outcome
        for session in filter(None, map(self._table.by_seid.get, outcome.done)):
            self._steering.confirmed(session, switch)
            if not session.unconfirmed or session.state is CLOSING:
                self._queue.wake(session.seid)
        for session in filter(None, map(self._table.by_seid.get, outcome.refused)):
            self._relocations.note_rule_refused(session)

    def switch_lost(self) -> None:
        """Closing sessions stop waiting for a switch that has gone."""
        self._queue.review(seid for seid in self.unsettled if self._table.by_seid[seid].state is CLOSING)

    def _turn(self, session: Session) -> float:
        """Returns when the session needs its next turn, unless an event comes first."""
        if session.predecessors and not self._may_pass_predecessors(session):
            self._procedures.refuse_if_late(session)
            return self._first_ahead(self._procedures.due_times(session))
        self._copies.forget_deleted(session)
        self._doubts.end_if_lost(session)
        while session.state is not CLOSING:
            self._procedures.begin(session)
            if session.state is not CLOSING:
                self._relocations.step(session)
                if not (session.procedures and self._procedures.proceed(session)):
                    break
        else:
            self._wind_up(session)
        parts = self._procedures, self._relocations, self._copies
        return self._first_ahead(time for part in parts for time in part.due_times(session))

    def _first_ahead(self, times: Iterable[float]) -> float:
        return min(filter(self._clock.now.__lt__, times), default=math.inf)

    def _may_pass_predecessors(self, session: Session) -> bool:
        """A predecessor of which only a copy at a dead core is left cannot close. An edge anchor serves meanwhile."""
        self._stale_rules.pass_predecessors(session)
        left = [self._table.by_seid[seid] for seid in session.predecessors]
        is_stuck = CORE not in self._anchors.ready and all(map(_is_left_only_at_the_core, left))
        return not left or bool(session.copies) or is_stuck

    def _wind_up(self, session: Session) -> None:
        self._relocations.close(session)
        self._steering.update(session)
        for site, copy in list(session.copies.items()):
            if not (copy.leaving or (is_prepared(site, copy) and self._copies.withdraw(session, site))):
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
            self._steering.stop_waiting(session)
            self._procedures.remove(session)
        elif not session.copies or CORE not in self._anchors.ready:
            self._queue.review(session.successors)

    def _take_stock(self, session: Session) -> None:
        seid, relocation, exists = session.seid, session.relocation, session.state is not CLOSED
        self._bypasses.note(seid, (session.anchor, session.steered_to) if exists else ())
        (self.unsettled.add if exists and not _is_settled(session) else self.unsettled.discard)(seid)
        (self.relocating.add if exists and relocation else self.relocating.discard)(seid)
        if seid not in self.plan_work:
            return
        # A plan that waited for an application would make everyone else's rules and the audits wait too.
        moving = relocation and relocation.state is not DRAINING and session.hold is not Hold.AWAITS_APPLICATION
        if session.row < 0 or not (session.unconfirmed or moving or session.hold in BRIEF_HOLDS):
            self.plan_work.discard(seid)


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
