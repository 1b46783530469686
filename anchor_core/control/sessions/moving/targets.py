"""Each session's target. That is its UE's, unless the session is not permitted there, or the UPF there refuses it.

Such a session is diverted to the nearest anchor that is open to it. If the plan runs none, and the session is not
permitted on the core, it claims a site, which then runs as one does for a pin.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable

from anchor_core.control.owner import Context
from anchor_core.control.sessions.copies.refused_copies import RefusedCopies
from anchor_core.control.sessions.members import Members
from anchor_core.control.sessions.session import Session
from anchor_core.control.ues import LEFT_OUT
from anchor_core.network.wiring import CORE


class Targets:
    def __init__(self, context: Context, members: Members, refused: RefusedCopies) -> None:
        self._context, self._clock, self._wiring, self._ues = context, context.clock, context.wiring, context.ues
        self._plan, self._anchors, self._switches = context.plan, context.anchors, context.switches
        self._members, self._refused = members, refused
        # These go by SEID.
        self.diverted: set[int] = set()  # Sessions that are permitted only on the core are left out.
        self._turned_away: set[int] = set()  # By a UPF, which may take them when its bar ends.
        self._given_up: dict[int, int] = {}  # A site that a diverted session could not be brought to in this slot.
        self._claims: dict[int, int] = {}
        self._claimants: Counter[int] = Counter()  # By site.
        self._outlook: object = None

    def update(self, session: Session) -> int:
        wish = target = self._ues.target.item(session.row)
        if self.diverted:
            self.diverted.discard(session.seid)
            self._turned_away.discard(session.seid)
        claim = None
        if session.is_fixed and session.is_permitted(CORE):
            target = CORE
        elif not self._suits(session, wish):
            self.diverted.add(session.seid)
            target, claim = self._divert(session)
        if claim != self._claims.get(session.seid):
            self._claim(session.seid, claim)
        session.target = target
        if self._members.lead(session.row) is session:
            self._ues.diverted_to[session.row] = LEFT_OUT if target == wish else target
        return target

    def give_up(self, session: Session) -> None:
        """The session's target cannot be had, and is not tried again before the next plan."""
        if session.seid in self.diverted:
            self._given_up[session.seid] = session.target
        else:
            self._plan.give_up_target(session.row, session.anchor)

    def forget(self, session: Session) -> None:
        self.diverted.discard(session.seid)
        self._turned_away.discard(session.seid)
        self._claim(session.seid, None)

    def after_a_plan(self) -> list[int]:
        """Returns the diverted sessions whose target may have changed."""
        before, self._outlook = self._outlook, (self._plan.deployed, self._out_of_service())
        given_up, self._given_up = self._given_up, {}
        return sorted(self.diverted if self._outlook != before else {*given_up, *self._turned_away})

    def _suits(self, session: Session, wish: int) -> bool:
        if session.permitted is not None:
            is_run = wish == CORE or wish in self._plan.deployed or wish == self._ues.pin.item(session.row)
            if session.is_fixed or wish not in session.permitted or not is_run:
                return False
        return not self._is_barred(session, wish)

    def _is_barred(self, session: Session, site: int) -> bool:
        if site == CORE or site in session.copies or self._clock.now >= self._refused.barred_until(session, site):
            return False
        self._turned_away.add(session.seid)
        return True

    def _divert(self, session: Session) -> tuple[int, int | None]:
        """Returns the target, and the site that must run for it. With no site left, the core is the last resort."""
        here, planned = session.steered_to, {CORE, *self._plan.deployed}
        usable = self._within_reach(session, session.permitted or planned) - self._out_of_service()
        if self._plan.paused and here in usable and (here != CORE or session.relocations):
            return here, None if here in planned else here
        running = self._anchors.wanted.union(self._anchors.ready)
        choices = usable & planned or usable & running or usable
        willing = [
            site for site in choices if site != self._given_up.get(session.seid) and not self._is_barred(session, site)
        ]
        # A site that refuses stays claimed. Were it stopped, its next life would be offered the session at once.
        best = self._nearest(session, willing or choices)
        return best if willing else CORE, None if best in planned else best

    def _out_of_service(self) -> set[int]:
        return {*self._plan.drained, *self._anchors.avoided()}

    def _within_reach(self, session: Session, sites: Iterable[int]) -> set[int]:
        wiring, parts = self._wiring, self._switches.routes.parts
        switch = wiring.cell_switch.get(self._ues.cell.item(session.row))
        return {site for site in sites if switch is None or parts[wiring.sites[site].n3.switch] == parts[switch]}

    def _nearest(self, session: Session, sites: Collection[int]) -> int:
        core, cell = self._context.topology.core_index, self._ues.cell.item(session.row)
        latency = self._context.topology.latency[cell if cell >= 0 else core]
        return min(
            sites,
            key=lambda site: (latency[core if site == CORE else site], site != session.steered_to, site),
            default=CORE,
        )

    def _claim(self, seid: int, site: int | None) -> None:
        before = set(self._claimants)
        if (old := self._claims.pop(seid, None)) is not None:
            self._claimants -= Counter([old])
        if site is not None:
            self._claims[seid] = site
            self._claimants[site] += 1
        if self._claimants.keys() != before:
            self._plan.claim(self._claimants)
