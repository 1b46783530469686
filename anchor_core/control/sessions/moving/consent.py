"""What edge applications have to do with a relocation: they hear of it, and may hold or refuse it.

They answer for one session, but hold its whole UE, whose sessions move together.
"""

from __future__ import annotations

import itertools

from anchor_core.control.influence import Move
from anchor_core.control.owner import Context
from anchor_core.control.sessions.session import ABANDONED, ANNOUNCED, COPYING, OPENING, Relocation, Session


def move_id(session: Session) -> str:
    """Names the session's present relocation. The name outlasts a restart, and is never used again."""
    return f"{session.seid}-{session.relocations}"


class Consent:
    def __init__(self, context: Context) -> None:
        self._ues, self._plan, self._applications = context.ues, context.plan, context.applications
        self._name = context.wiring.anchor_name
        self.subscribed = context.applications.subscribed  # While it is empty, nothing here need be called.
        self._expectations = itertools.count(int(context.clock.unix_time * 1e6))  # A restart uses no number again.

    def expect(self, session: Session, site: int) -> None:
        if self.subscribed:
            name = f"{session.seid}-e{next(self._expectations)}"
            move = Move(name, session.ue, session.summary.addresses, self._name(session.anchor), self._name(site))
            self._applications.move_expected(move)

    def end_expectation(self, session: Session, came_true: bool) -> None:
        self._applications.expectation_ended(session.seid, came_true)

    def ask(self, session: Session, relocation: Relocation, forced: bool) -> None:
        """The relocation has just begun. One that leaves a failed anchor waits for nobody, nor does a new session's."""
        may_wait = not forced and session.state is not OPENING
        self._applications.move_planned(self._move(session, relocation), may_wait)

    def tell(self, session: Session, relocation: Relocation) -> None:
        """The relocation has been steered, or abandoned."""
        applications = self._applications
        tell = applications.move_abandoned if relocation.state is ABANDONED else applications.move_made
        tell(self._move(session, relocation))

    def is_awaited(self, session: Session) -> bool:
        relocation = session.relocation
        if relocation is None or session.ue not in self._applications.waiting or session.state is OPENING:
            return False
        return relocation.state is COPYING or relocation.state is ANNOUNCED

    def is_refused(self, session: Session, goal: int) -> bool:
        """A refusal cannot keep a UE from its pin, or on a site that is drained or not permitted."""
        if goal == session.steered_to or self._name(goal) not in self._applications.refused.get(session.ue, ()):
            return False
        insisted = goal == self._ues.pin.item(session.row) or session.steered_to in self._plan.drained
        return not insisted and session.is_permitted(session.steered_to) and session.state is not OPENING

    def _move(self, session: Session, relocation: Relocation) -> Move:
        origin, destination = self._name(relocation.origin), self._name(relocation.destination)
        return Move(move_id(session), session.ue, session.summary.addresses, origin, destination)
