"""When a handover's end marker may go. After it the old gNB delivers nothing more, so no packet may be on its way.

Besides the serving copy, two things send packets to the old gNB: a copy that a switch still points at, and any copy
through which a UPF turns one UE's packet round to another. So the marker waits until those have the new tunnel.
A prepared copy gets it together with the core, and is waited for only during the handover's first moment.
"""

from __future__ import annotations

from anchor_core.control.owner import Context
from anchor_core.control.sessions.copies.copies import Copies
from anchor_core.control.sessions.session import Copy, Procedure, Session
from anchor_core.network.wiring import CORE
from anchor_core.pfcp.numbers import Msg

_SWITCH_SECONDS = 0.5  # How long a handover waits for a switch.
_COPY_SECONDS = 1.5  # It waits this much longer for a copy that no switch points at.
_PREPARED_SECONDS = 0.01


def _first_moment_ends(handover: Procedure) -> float:
    return handover.patient_until - _SWITCH_SECONDS + _PREPARED_SECONDS


class HandoverGuard:
    def __init__(self, context: Context, copies: Copies) -> None:
        self._clock, self._options, self._anchors = context.clock, context.options, context.anchors
        self._switches = context.switches
        self._copies = copies

    def begin(self, session: Session, handover: Procedure) -> None:
        handover.patient_until = self._clock.now + _SWITCH_SECONDS
        always = self._options.guard_every_handover and session.steered_to != CORE
        has_third_copy = any(
            copy.serving for site, copy in session.copies.items() if site not in (CORE, handover.serving_site)
        )
        core = session.copies.get(CORE)
        core_carries = core is not None and core.carrying and handover.serving_site != CORE
        handover.needs_guard = always or has_third_copy or core_carries

    def holds(self, session: Session, handover: Procedure, others: dict[int, Copy]) -> bool:
        """Whether the end marker must still wait. `others` are the copies that do not serve the session."""
        now = self._clock.now
        if not handover.is_handover:
            return False
        if handover.guard_until is None:
            if not handover.needs_guard:
                outdated = [site for site, copy in others.items() if self._is_outdated(session, site, copy)]
                for site in outdated:
                    self._copies.hasten(session, site)
                return bool(outdated) and now < _first_moment_ends(handover)
            if session.unconfirmed and now < handover.patient_until:
                if session.smf:
                    self._switches.hasten(session.unconfirmed)
                return True
            outdated = [site for site, copy in others.items() if self._is_outdated(session, site, copy)]
            if outdated and now < handover.patient_until + _COPY_SECONDS:
                for site in outdated:
                    self._copies.hasten(session, site)
                return True
            handover.guard_until = now + self._options.handover_guard_seconds
        return now < handover.guard_until

    def due_times(self, handover: Procedure) -> tuple[float, ...]:
        if handover.guard_until is not None:
            return (handover.guard_until,)
        return (
            (handover.patient_until, handover.patient_until + _COPY_SECONDS)
            if handover.needs_guard
            else (_first_moment_ends(handover),)
        )

    def _is_outdated(self, session: Session, site: int, copy: Copy) -> bool:
        """Whether a live UPF may hold the session as it was before the handover, or may be about to."""
        return site in self._anchors.ready and any(
            pending.kind == Msg.DELETION or pending.version == session.version for pending in copy.requests
        )
