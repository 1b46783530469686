"""Prepares a session's expected move: a copy at that site, and a word to the applications that ask for one.

No switch points at a prepared copy. Like the core's reserve, it neither pages the UE nor times it out.
"""

from __future__ import annotations

from anchor_core.control.owner import Context
from anchor_core.control.sessions.copies.copies import Copies
from anchor_core.control.sessions.moving.consent import Consent
from anchor_core.control.sessions.session import OPEN, Hold, Session
from anchor_core.foresight import NOWHERE


class Preparation:
    def __init__(self, context: Context, copies: Copies, consent: Consent) -> None:
        self._clock, self._ues, self._anchors = context.clock, context.ues, context.anchors
        self._copies, self._consent = copies, consent

    def choose(self, session: Session) -> None:
        """`relocation.py` deletes the copy that is no longer expected to be needed."""
        if (site := self._expected(session)) != session.prepared_at:
            self.end(session)
            session.prepared_at = site
            if site != NOWHERE:
                self._consent.expect(session, site)

    def copy(self, session: Session) -> None:
        site = session.prepared_at
        is_due = self._clock.now >= session.prepare_after and not (session.procedures or session.relocation)
        if site != NOWHERE and site not in session.copies and is_due:
            self._copies.offer(session, site, serving=False)

    def end(self, session: Session) -> None:
        if session.prepared_at != NOWHERE:
            self._consent.end_expectation(session, came_true=session.anchor == session.prepared_at)
            session.prepared_at = NOWHERE

    def _expected(self, session: Session) -> int:
        """The site stays expected while the session is on its way there, unless an application refuses the move."""
        site = self._ues.expected.item(session.row)
        is_stopped = session.summary.buffering or session.hold is Hold.REFUSED
        if session.prepared_at == session.target != session.anchor and not is_stopped:
            site = session.prepared_at
        elif site == NOWHERE or site == session.target or session.target != session.anchor:
            return NOWHERE
        is_connected = session.state is OPEN and session.summary.gnb and not session.summary.buffering
        is_open = site in self._anchors.serving and site in self._anchors.wanted
        return site if is_connected and is_open and session.is_permitted(site) and not session.is_doubted else NOWHERE
