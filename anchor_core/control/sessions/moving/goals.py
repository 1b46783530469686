"""Where a session should be steered now. That is its target, unless something holds it or its anchor has failed.

Only the present state decides, never the event that led to it. So a plan, a fault and a restart take the same path.
"""

from __future__ import annotations

from collections.abc import Sequence

from anchor_core.control.owner import Context
from anchor_core.control.sessions.copies.copies import can_be_copied
from anchor_core.control.sessions.moving.steering import Steering
from anchor_core.control.sessions.moving.targets import Targets
from anchor_core.control.sessions.session import DRAINING, STEERING, Hold, Session
from anchor_core.network.wiring import CORE

# A plan waits for sessions with these holds, and others' rules and the audits wait with it. So they must end soon.
BRIEF_HOLDS = (Hold.TARGET_STARTING, Hold.STILL_DRAINING)


class Goals:
    def __init__(self, context: Context, steering: Steering, targets: Targets) -> None:
        self._context, self._wiring = context, context.wiring
        self._ues, self._anchors, self._switches = context.ues, context.anchors, context.switches
        self._steering, self._targets = steering, targets

    def goal(self, session: Session) -> tuple[int, bool, Hold | None]:
        """Returns the site, whether the session is forced to leave where it is, and why the site is not its target."""
        here, target, wanted = session.steered_to, self._targets.update(session), self._anchors.wanted
        if session.rule_refused and self.serves(session, session.anchor):
            return session.anchor, True, None
        if not self.serves(session, here):
            fallback = self._fallback(session)
            return fallback, fallback != here, None if fallback == target else Hold.ANCHOR_LOST
        may_stay = (here == CORE or here in wanted) and session.is_permitted(here)
        resting_place = CORE if session.is_permitted(CORE) else target
        if session.summary.buffering:
            # Buffered packets cannot move. But a copy that pages tells us when it has any, so until it does, the
            # session may leave an anchor that is waiting to stop, or on which it is not permitted.
            if may_stay or not session.summary.pages or session.copies[here].paged:
                return here, False, None if target == here else Hold.IDLE
            target = resting_place
        elif session.summary.gnb is None and not (can_be_copied(session) and target in wanted):
            # It is idle and buffers nothing. No plan will move it, so it must not keep its anchor from stopping.
            target = here if may_stay else resting_place if can_be_copied(session) else CORE
        hold = None if target == here else self._hold(session, target)
        return (here if hold else target), False, hold

    def waits_for_switches(self, session: Session) -> bool:
        """Whether a relocation that a restart found under way is held only by switches that are still reconnecting."""
        relocation = session.relocation
        if session.hold is not Hold.SWITCH_AWAY or relocation is None or not self._switches.expects_switches():
            return False
        return relocation.destination == session.target

    def serves(self, session: Session, site: int) -> bool:
        copy = session.copies.get(site)
        return copy is not None and copy.sound and self._reachable(session, site)

    def _hold(self, session: Session, target: int) -> Hold | None:
        """Why a session that is served where it is may not move to `target` yet.

        The first that applies wins. It is asked again at each turn, and each slot gives a held session a turn.
        A hold makes the present anchor the goal, so it abandons a relocation that has not been steered yet. To stop
        only new moves, let one pass that already leads to `target`. A new session that is held starts on the core.
        """
        anchors, relocation = self._anchors, session.relocation
        if target not in anchors.ready and target in anchors.wanted and not anchors.has_failed(target):
            return Hold.TARGET_STARTING
        if not self._reachable(session, target) or (target != CORE and target not in anchors.wanted):
            return Hold.TARGET_STARTING if anchors.is_starting(target) else Hold.TARGET_UNAVAILABLE
        if session.is_outdated and target not in session.copies:
            return Hold.DOUBTED
        if relocation and relocation.state in (STEERING, DRAINING):
            return Hold.STILL_DRAINING
        if self._switches.unreliable() and not self._paths_are_synced(session, target):
            return Hold.SWITCH_AWAY
        if self._switches.flapping and not self._are_joined(session, target, self._switches.steady_parts):
            return Hold.LINK_FLAPS
        return None

    def _paths_are_synced(self, session: Session, target: int) -> bool:
        site, awaited = self._wiring.sites[target], self._switches.awaited_gateways
        switches = self._steering.switches_for(session, session.steered_to if target == CORE else target)
        paths = [(switch, site.n3.switch) for switch in switches | session.unconfirmed]
        paths += [(switch, site.n6.switch) for switch in awaited]
        return all(self._switches.path_is_synced(*path) for path in paths)

    def _reachable(self, session: Session, site: int) -> bool:
        if site not in self._anchors.serving:
            return False
        return not self._switches.down or self._are_joined(session, site, self._switches.routes.parts)

    def _are_joined(self, session: Session, site: int, parts: Sequence[int]) -> bool:
        switch = self._wiring.cell_switch.get(self._ues.cell.item(session.row))
        return switch is None or parts[switch] == parts[self._wiring.sites[site].n3.switch]

    def _fallback(self, session: Session) -> int:
        """For a session whose anchor has failed: where it came from, else the core, else the nearest edge anchor.

        The core holds a reserve of every session, so it bridges the gap even for one that is not permitted there.
        """
        if session.anchor != session.steered_to and self.serves(session, session.anchor):
            return session.anchor
        if self._reachable(session, CORE):
            return CORE
        cell, topology = self._ues.cell.item(session.row), self._context.topology
        latency = topology.latency[cell if cell >= 0 else topology.core_index]
        permitted = filter(session.is_permitted, self._anchors.running())
        edges = [site for site in permitted if site != CORE and self._reachable(session, site)]
        return min(edges, key=lambda site: (site not in self._anchors.wanted, latency[site]), default=CORE)
