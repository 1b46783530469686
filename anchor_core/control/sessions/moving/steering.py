"""A session's rules on the switches."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache

from anchor_core.control.owner import Context
from anchor_core.control.sessions.session import CLOSING, Session, WantedRules
from anchor_core.control.ues import Why
from anchor_core.network.pipeline import Action, Match
from anchor_core.network.wiring import CORE, Rule


@lru_cache(maxsize=16_384)
def _shared_set(*switches: int | None) -> frozenset[int]:
    """Many sessions have the same few switches, and one set serves them all."""
    return frozenset(switch for switch in switches if switch is not None)


_NONE = _shared_set()


def _has_same_keys(one: WantedRules, other: WantedRules) -> bool:
    return one.teids == other.teids and one.addresses == other.addresses and one.gateways == other.gateways


class Steering:
    def __init__(self, context: Context) -> None:
        self._wiring, self._ues, self._plan = context.wiring, context.ues, context.plan
        self._switches = context.switches
        # By SEID: a switch at which its uplink has found no rule, and the session's count of far ends then.
        self._sightings: dict[int, tuple[int, int]] = {}

    def switches_for(self, session: Session, anchor: int) -> frozenset[int]:
        """A session has rules at its current, predicted and previous cells, so that a handover finds one waiting.
        The core's switch has one for the handovers that do not. A session on the core has a rule only to be counted.
        """
        ues, row, at = self._ues, session.row, self._wiring.cell_switch.get
        switches: tuple[int | None, ...]
        if anchor == CORE:
            switches = (at(ues.cell.item(row)),)
        else:
            cell, predicted, previous = ues.cell.item(row), self._ues.predicted.item(row), ues.previous.item(row)
            switches = at(cell), at(predicted), at(previous), self._wiring.core_switch
        if self._sightings and (seen := self._sightings.get(session.seid)) and seen[1] == session.far_ends:
            switches += (seen[0],)
        return _shared_set(*switches)

    def note_sighting(self, session: Session, switch: int) -> bool:
        """Returns whether that is news."""
        news = switch not in self.switches_for(session, session.steered_to)
        if news:
            self._sightings[session.seid] = switch, session.far_ends
        return news

    def forget_sightings(self) -> list[int]:
        seids, self._sightings = list(self._sightings), {}
        return seids

    def update(self, session: Session) -> None:
        """Want the rules that send the session to `session.steered_to`, and no others.

        The core is every switch's default and needs no rule, unless the rule's counter is wanted.
        """
        summary, anchor, before, wanted = session.summary, session.steered_to, session.wanted_rules, None
        if session.state is not CLOSING and (anchor != CORE or self._plan.metering):
            teids = summary.uplink_teids
            uplinks = before.uplinks if before and before.teids == teids else self._uplinks(teids)
            switches, gateways = self.switches_for(session, anchor), self._wiring.gateways
            wanted = WantedRules(switches, gateways, anchor, teids, summary.addresses, uplinks)
        if wanted == before:
            return
        session.wanted_rules = wanted
        changed: list[tuple[int, Match, Action | None]] = [*self._rules_of(wanted)]
        if before and wanted and before.anchor != anchor and _has_same_keys(before, wanted):
            changed += [(at, match, None) for at in before.switches - wanted.switches for match in before.uplinks]
        elif before:
            old = {(switch, match): action for switch, match, action in self._rules_of(before)}
            changed = [rule for rule in changed if old.pop(rule[:2], None) != rule[2]]
            changed += [(*rule, None) for rule in old]
        if changed:
            session.unconfirmed |= self._switches.put(changed, session.seid)
            if session.relocation and session.row >= 0 and self._ues.why.item(session.row) == Why.REACTION:
                self._switches.skip_gathering(session.unconfirmed)

    def restore(self, session: Session, switches: set[int]) -> None:
        """Resumes after a restart. Rules on their way to these switches may have been lost, so each must confirm."""
        self.update(session)
        if switches and not (session.wanted_rules and switches <= session.unconfirmed):
            uplinks, addresses = self._uplinks(session.summary.uplink_teids), session.summary.addresses
            former = self._wiring.session_rules(switches, self._wiring.gateways, session.steered_to, uplinks, addresses)
            wanted = {rule[:2] for rule in self._rules_of(session.wanted_rules)}
            for switch, match, _ in [rule for rule in former if rule[:2] not in wanted]:
                self._switches.watch(switch, session.seid, match)
                session.unconfirmed |= {switch}

    def confirmed(self, session: Session, switch: int) -> None:
        session.unconfirmed = session.unconfirmed - {switch} or _NONE

    def awaits_a_connected_switch(self, session: Session) -> bool:
        return any(map(self._switches.is_connected, session.unconfirmed))

    def stop_waiting(self, session: Session) -> None:
        for switch in session.unconfirmed:
            self._switches.unwatch(switch, session.seid)

    def _uplinks(self, teids: Iterable[int]) -> tuple[Match, ...]:
        return tuple(map(self._wiring.uplink_match, teids))

    def _rules_of(self, wanted: WantedRules | None) -> list[Rule]:
        if wanted is None:
            return []
        return self._wiring.session_rules(
            wanted.switches, wanted.gateways, wanted.anchor, wanted.uplinks, wanted.addresses
        )
