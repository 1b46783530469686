"""A session whose handling raises is set aside, reported and tried again with back-off. The rest go on."""

from __future__ import annotations

import logging
import math
from typing import NamedTuple

from anchor_core.control.clock import Clock
from anchor_core.control.sessions.session import Session
from anchor_core.control.sessions.signalling.procedures import Procedures

LOG = logging.getLogger(__name__)
_FIRST_SECONDS, _LONGEST_SECONDS = 1.0, 300.0


class Failure(NamedTuple):
    ue: str
    error: str
    retry_at: float
    wait: float


class SetAside:
    """Its copies and rules stay as they are meanwhile, so its traffic goes on."""

    def __init__(self, clock: Clock, procedures: Procedures) -> None:
        self._clock, self._procedures = clock, procedures
        self.failures: dict[int, Failure] = {}  # By SEID.

    def note(self, session: Session, error: Exception) -> float:
        """Returns when to try the session again."""
        last = self.failures.get(session.seid)
        wait = min(2 * last.wait, _LONGEST_SECONDS) if last else _FIRST_SECONDS
        LOG.error("a session of %s has hit a bug, and is set aside for %g s", session.ue, wait, exc_info=error)
        text = f"{type(error).__name__}: {error}"
        self.failures[session.seid] = Failure(session.ue, text, self._clock.now + wait, wait)
        try:
            self._procedures.abort(session)
        except Exception:
            LOG.exception("the SMF's requests for that session could not be answered")
        return self._clock.now + wait

    def note_unreadable(self, seid: int, error: Exception) -> None:
        """Its record is left as it is, for a release that can read it."""
        LOG.error("the stored session %d cannot be restored, and is set aside", seid, exc_info=error)
        self.failures[seid] = Failure(f"session {seid}", f"{type(error).__name__}: {error}", math.inf, 0.0)

    def waits_until(self, session: Session) -> float:
        """A request of the SMF's is always tried, because it may be the deletion."""
        failure = self.failures.get(session.seid)
        return failure.retry_at if failure and not session.procedures else -math.inf

    def note_success(self, session: Session) -> None:
        if self.failures.pop(session.seid, None):
            LOG.info("the session of %s that was set aside works again", session.ue)
