"""Make before break: copy the session to its goal, steer it there, let the old path drain, and delete the old copy.

`step` takes a session as far along `RELOCATION_LIFE` as it can go now, from whatever state it is in.
"""

from __future__ import annotations

from collections.abc import Container, Iterator

from anchor_core.control.owner import Context
from anchor_core.control.sessions.copies.copies import Copies, can_be_copied, is_prepared
from anchor_core.control.sessions.copies.readings import Readings
from anchor_core.control.sessions.members import Members
from anchor_core.control.sessions.moving.consent import Consent
from anchor_core.control.sessions.moving.goals import Goals
from anchor_core.control.sessions.moving.history import MoveHistory
from anchor_core.control.sessions.moving.preparation import Preparation
from anchor_core.control.sessions.moving.steering import Steering
from anchor_core.control.sessions.moving.targets import Targets
from anchor_core.control.sessions.session import (
    ABANDONED,
    ANNOUNCED,
    BROKEN,
    COPYING,
    DRAINING,
    FINISHED,
    OPEN,
    RELOCATION_LIFE,
    STEERING,
    Hold,
    Relocation,
    RelocationState,
    Session,
)
from anchor_core.control.sessions.usage.reports import Reports
from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.network.wiring import CORE
from anchor_core.pfcp.numbers import Msg

_SWITCH_POLL_SECONDS = 0.25


class Relocations:
    def __init__(
        self,
        context: Context,
        members: Members,
        queue: WorkQueue,
        reports: Reports,
        copies: Copies,
        readings: Readings,
        steering: Steering,
        targets: Targets,
        goals: Goals,
        consent: Consent,
        preparation: Preparation,
        history: MoveHistory,
    ) -> None:
        self._clock, self._anchors = context.clock, context.anchors
        self._members, self._queue, self._reports, self._copies = members, queue, reports, copies
        self._readings, self._steering, self._goals, self._consent = readings, steering, goals, consent
        self._targets, self._preparation, self._history = targets, preparation, history
        self._notice_seconds, self._subscribed = context.options.notice_seconds, consent.subscribed

    def step(self, session: Session) -> None:
        if session.summary.buffering:
            self._copies.give_up_paging(session)
        goal, forced, session.hold = self._goals.goal(session)
        waits = self._goals.waits_for_switches(session)
        if waits and session.relocation:
            goal = session.relocation.destination
        if self._subscribed and not forced and self._consent.is_refused(session, goal):
            goal, session.hold = session.steered_to, Hold.REFUSED
        self._announce(session, goal, forced)
        if self._subscribed and not forced and self._consent.is_awaited(session):
            waits, session.hold = True, Hold.AWAITS_APPLICATION
        self._copy(session, goal)
        self._step_readings(session)  # A new copy gets what is left of a quota before it gets traffic.
        self._steer(session, session.steered_to if waits else goal, forced)
        self._preparation.choose(session)
        self._release(session, goal)
        self._preparation.copy(session)
        self._step_readings(session)

    def due_times(self, session: Session) -> Iterator[float]:
        if session.usage:
            yield session.usage.due_at
        if session.relocation:
            yield session.relocation.not_before
            if self._goals.waits_for_switches(session):
                yield self._clock.now + _SWITCH_POLL_SECONDS

    def give_notice(self, session: Session) -> None:
        """An announced relocation waits this long, also when a restart finds it waiting."""
        if session.relocation and session.relocation.state is ANNOUNCED:
            session.relocation.not_before = self._clock.now + self._notice_seconds

    def end(self, session: Session) -> None:
        """End the session's relocation, if it has one, wherever that has got to."""
        if relocation := session.relocation:
            self._enter(session, relocation, FINISHED if relocation.state is DRAINING else ABANDONED)
            session.relocation = None

    def close(self, session: Session) -> None:
        """The session is closing, and goes nowhere any more."""
        self.end(session)
        self._targets.forget(session)
        self._preparation.end(session)

    def forget_sites_but(self, session: Session, sites: Container[int]) -> None:
        """It has no copy left at the others, but a switch that is away may have kept it from arriving elsewhere."""
        if (move := session.relocation) and not (move.origin in sites and move.destination in sites):
            self.end(session)
        if session.anchor not in sites or session.steered_to not in sites:
            session.anchor, session.steered_to = (
                at if at in sites else CORE for at in (session.anchor, session.steered_to)
            )
            if session.row >= 0:
                self._members.follow_lead(session.row)

    def note_rule_refused(self, session: Session) -> None:
        if session.row >= 0 and session.steered_to != session.anchor:
            self._targets.give_up(session)
            session.rule_refused = True
            self._queue.wake(session.seid)

    def note_copy_failed(self, session: Session, site: int) -> None:
        if session.relocation and session.relocation.destination == site and session.row >= 0:
            self._targets.give_up(session)

    def _announce(self, session: Session, goal: int, forced: bool) -> None:
        relocation, session.rule_refused = session.relocation, False
        if relocation and goal != relocation.destination and (forced or relocation.state in (ANNOUNCED, COPYING)):
            self.end(session)
        if session.relocation is None and goal != session.anchor:
            session.relocations += 1
            state = ANNOUNCED if self._notice_seconds and not forced else COPYING
            session.relocation = Relocation(session.anchor, goal, state)
            self.give_notice(session)
            self._history.begun(session, session.relocation)
            if self._subscribed:
                self._consent.ask(session, session.relocation, forced)
                self._announce_with_the_rest_of_the_ue(session)
        relocation = session.relocation
        if relocation and relocation.state is ANNOUNCED and (forced or self._clock.now >= relocation.not_before):
            self._enter(session, relocation, COPYING)

    def _announce_with_the_rest_of_the_ue(self, session: Session) -> None:
        """An application may hold another of the UE's sessions, and must be asked before this one is steered."""
        for other in self._members.of[session.row]:
            if other.relocation is None and other.state is OPEN:
                goal, forced, _ = self._goals.goal(other)
                if goal != other.anchor and not forced and not self._consent.is_refused(other, goal):
                    self._announce(other, goal, forced)
                    self._queue.wake(other.seid)

    def _copy(self, session: Session, goal: int) -> None:
        core, copies = session.copies.get(CORE), self._copies
        if core and core.state is BROKEN:
            copies.delete(session, CORE)
        if session.relocation and session.relocation.state is ANNOUNCED:
            goal = session.steered_to
        lacks_one = core is None or goal not in session.copies
        if lacks_one and self._clock.now >= session.retry_at and can_be_copied(session):
            for site in {CORE, goal} - session.copies.keys():
                # A UPF that deletes the older of two sessions with one TEID breaks the newer.
                if site in self._anchors.ready and not (site == CORE and session.predecessors):
                    copies.offer(session, site, serving=site == goal)
        if (copy := session.copies.get(goal)) and is_prepared(goal, copy) and copy.sound:
            copies.set_role(session, goal, serving=True)
        if session.procedures:
            return
        for site, copy in session.copies.items():
            if copy.disturbed and copy.sound and not session.is_doubted:
                copies.restate(session, site)
        if core and core.sound and core.serving != (core.carrying or goal == CORE):
            copies.set_role(session, CORE, not core.serving)

    def _step_readings(self, session: Session) -> None:
        if session.usage and not session.procedures:
            self._readings.step(session, session.usage)

    def _steer(self, session: Session, goal: int, forced: bool) -> None:
        if goal != session.steered_to and self._may_steer(session, goal, forced):
            session.steered_to = goal
            if copy := session.copies.get(goal):
                # A UPF reports only the first packet that it buffers, and that report was not passed on.
                if copy.paged and not copy.carrying and session.summary.buffering and session.summary.pages:
                    self._reports.page(session)
                self._copies.start_carrying(copy)
        self._steering.update(session)
        has_arrived = session.anchor != session.steered_to and not session.unconfirmed
        if has_arrived and not (session.relocation and session.relocation.destination == session.steered_to):
            self._announce(session, session.steered_to, forced=True)  # A move that was given up has come about anyway.
            self._queue.wake(session.seid)
        relocation = session.relocation
        if relocation and relocation.state is COPYING and session.steered_to == relocation.destination:
            self._enter(session, relocation, STEERING)
        if has_arrived:
            session.anchor = session.steered_to
            self._members.follow_lead(session.row)
        if relocation and relocation.state is STEERING and session.anchor == relocation.destination:
            self._enter(session, relocation, DRAINING)
            self._look_again_if_retargeted(session)

    def _may_steer(self, session: Session, goal: int, forced: bool) -> bool:
        copy = session.copies.get(goal)
        if copy is None or not copy.sound or copy.seid is None:
            return forced and goal == CORE
        if forced:
            return goal == CORE or copy.carrying or not copy.requests
        if copy.requests or (session.relocation and session.relocation.state is ANNOUNCED):
            return False
        # The core must hold a session before it leaves, because a failed anchor's sessions fall back there.
        return _rules_are_final(session) and session.copies[session.steered_to].seid is not None

    def _release(self, session: Session, goal: int) -> None:
        copies = self._copies
        for site, copy in list(session.copies.items()):
            if site == session.steered_to or copy.leaving:
                continue
            if copy.carrying and copy.release_at is None and not session.unconfirmed:
                copies.start_draining(session, copy)
            drained = copy.release_at is not None and self._clock.now >= copy.release_at
            if drained and not (copy.paged or session.procedures or copies.awaits_the_core(session)):
                copies.stop_carrying(copy)
                if site == CORE and copy.sound and copy.serving and goal != CORE:
                    copies.set_role(session, CORE, serving=False)
            is_needed = site == goal or (site == session.prepared_at and is_prepared(site, copy))
            if copy.carrying or site == CORE or (is_needed and copy.state is not BROKEN):
                continue
            if not (is_prepared(site, copy) and copies.withdraw(session, site)):
                copies.delete(session, site)
        here = session.copies.get(session.steered_to)
        if here and here.state is BROKEN and goal == session.steered_to:
            copies.delete(session, goal)  # There is nowhere else to go, so it is made again in place.
        relocation = session.relocation
        if relocation and relocation.state is DRAINING:
            old = session.copies.get(relocation.origin)
            if old is None or (relocation.origin == CORE and not old.carrying):
                self.end(session)
                self._look_again_if_retargeted(session)

    def _look_again_if_retargeted(self, session: Session) -> None:
        if session.target != session.steered_to:
            self._queue.wake(session.seid)

    def _enter(self, session: Session, relocation: Relocation, state: RelocationState) -> None:
        relocation.state = RELOCATION_LIFE.step(relocation.state, state)
        if self._subscribed and (state is DRAINING or state is ABANDONED):
            self._consent.tell(session, relocation)
        self._history.entered(session, relocation)


def _rules_are_final(session: Session) -> bool:
    """Whether no refusal can take the rules back: the core has taken the establishment or handover, if there is one."""
    if not session.procedures:
        return True
    procedure, core = session.procedures[0], session.copies.get(CORE)
    taken = core is not None and core.sound and not core.requests and core.version == session.version
    return taken and (procedure.is_handover or procedure.kind == Msg.ESTABLISHMENT) and not procedure.refusal
