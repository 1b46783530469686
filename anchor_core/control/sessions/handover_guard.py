"""When a handover's end marker may go. After it the old gNB delivers nothing more, so no packet may be on its way.

Besides the serving copy, two things send packets to the old gNB: a copy that uplink reaches by default, and any copy
through which a UPF turns one UE's packet round to another. So the marker waits until those have the new tunnel.
"""

from __future__ import annotations

from anchor_core.control.clock import Clock
from anchor_core.control.options import ControlOptions
from anchor_core.control.ports import AnchorsPort, FabricPort
from anchor_core.control.sessions.copies import Copies
from anchor_core.control.sessions.session import Copy, Procedure, Session
from anchor_core.control.sessions.ues import Ues
from anchor_core.control.sessions.work_queue import WorkQueue
from anchor_core.network.wiring import CORE, Wiring
from anchor_core.pfcp.numbers import Msg

_SWITCH_SECONDS = 0.5  # How long a handover waits for a switch.
_COPY_SECONDS = 1.5  # And how much longer for a copy that no switch points at.


class HandoverGuard:
    def __init__(
        self,
        clock: Clock,
        options: ControlOptions,
        wiring: Wiring,
        queue: WorkQueue,
        ues: Ues,
        copies: Copies,
        anchors: AnchorsPort,
        fabric: FabricPort,
    ) -> None:
        self._clock, self._options, self._wiring = clock, options, wiring
        self._queue, self._ues, self._copies, self._anchors, self._fabric = queue, ues, copies, anchors, fabric

    def begin(self, session: Session, handover: Procedure) -> None:
        handover.patient_until = self._clock.now + _SWITCH_SECONDS
        always = self._options.guard_every_handover and session.steered_to != CORE
        has_third_copy = bool(session.copies.keys() - (CORE, handover.serving_site))
        handover.needs_guard = always or has_third_copy or self._may_find_no_rule(session)

    def holds(self, session: Session, handover: Procedure, others: dict[int, Copy]) -> bool:
        """Whether the end marker must still wait. `others` are the copies that do not serve the session."""
        now, queue = self._clock.now, self._queue
        if not handover.is_handover:
            return False
        if handover.guard_until is None:
            if not handover.needs_guard and not any(copy.carrying for copy in others.values()):
                return False
            if session.unconfirmed and now < handover.patient_until:
                if session.smf:
                    self._fabric.hurry(session.unconfirmed)
                queue.add_at(handover.patient_until, session.seid)
                return True
            outdated = [site for site, copy in others.items() if self._is_outdated(session, site, copy)]
            if outdated and now < handover.patient_until + _COPY_SECONDS:
                for site in outdated:
                    self._copies.hasten(session, site)
                queue.add_at(handover.patient_until + _COPY_SECONDS, session.seid)
                return True
            queue.cancel(handover.patient_until, session.seid)
            handover.guard_until = now + self._options.handover_guard_seconds
            queue.add_at(handover.guard_until, session.seid)
        return now < handover.guard_until

    def _may_find_no_rule(self, session: Session) -> bool:
        """Uplink at a cell with no rule reaches the core, which answers through the old gNB until it is told."""
        switch = self._wiring.cell_switch.get(self._ues.cell.item(session.row))
        has_rule = session.wanted_rules and switch in session.wanted_rules[0] and switch not in session.unconfirmed
        # A switch may forward by its cached flows for a while after it has confirmed a rule.
        in_effect = has_rule and self._clock.now - session.confirmed_at > self._options.drain_seconds
        return session.steered_to != CORE and not in_effect

    def _is_outdated(self, session: Session, site: int, copy: Copy) -> bool:
        """Whether a live UPF may hold the session as it was before the handover, or may be about to."""
        return site in self._anchors.ready and any(
            pending.kind == Msg.DELETION or pending.version == session.version for pending in copy.requests
        )
