"""A session's rules on the switches."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

from anchor_core.control.session import Session, Steering
from anchor_core.control.state import State
from anchor_core.network.pipeline import Action, Match
from anchor_core.network.wiring import CORE


def switches_for(state: State, session: Session) -> frozenset[int]:
    """Those of its current, predicted and previous cells, so that a handover finds its rule waiting."""
    ues, row, at = state.ues, session.row, state.wiring.cell_switch.get
    return _shared(at(ues.cell.item(row)), at(ues.predicted.item(row)), at(ues.previous.item(row)))


@lru_cache(maxsize=16_384)
def _shared(*switches: int | None) -> frozenset[int]:
    return frozenset(switch for switch in switches if switch is not None)


def update(state: State, session: Session) -> None:
    """Want the rules that send the session to `session.steered`, and no others.

    The core is every switch's default and needs no rule, unless the rule's counter is wanted.
    """
    facts, before, steering = session.facts, session.steering, None
    if not session.closing and (session.steered != CORE or state.metering):
        steering = switches_for(state, session), session.steered, facts.uplink_teids, facts.addresses
    if steering == before:
        return
    session.steering = steering
    if before and steering and before[1:] == steering[1:]:  # Only its cells have changed, as they mostly do.
        changed = [
            (switch, match, action if switch in steering[0] else None)
            for match, action in state.wiring.uplink_rules(facts.uplink_teids, session.steered)
            for switch in before[0] ^ steering[0]
        ]
    else:
        old, new = _rules_of(state, before), _rules_of(state, steering)
        changed = [(*place, new.get(place)) for place in old.keys() | new.keys() if old.get(place) != new.get(place)]
    if changed:
        session.unconfirmed |= state.fabric.put(changed, session.seid)


def resume(state: State, session: Session, ruled: set[int]) -> None:
    """After a restart. What was on its way to the `ruled` switches may or may not have arrived, so each confirms."""
    update(state, session)
    if ruled and not (session.steering and ruled <= session.unconfirmed):
        former = state.wiring.session_rules(ruled, session.steered, session.facts.uplink_teids, session.facts.addresses)
        for switch, match in former.keys() - _rules_of(state, session.steering).keys():
            state.fabric.tables[switch].watch(session.seid, (match,))
            session.unconfirmed |= {switch}


def _rules_of(state: State, steering: Steering | None) -> dict[tuple[int, Match], Action]:
    return state.wiring.session_rules(*steering) if steering else {}


def confirmed(state: State, switch: int, refused_at: list[int]) -> list[Session]:
    """Wakes the sessions that were waiting for this. Returns those that have nothing more to do."""
    outcome, finished = state.fabric.confirmed(switch, refused_at), []
    for session in filter(None, map(state.sessions.by_seid.get, outcome.done)):
        session.unconfirmed -= {switch}
        if not session.unconfirmed:
            session.unconfirmed, session.confirmed_at = _shared(), state.now
        if not session.unconfirmed and _is_at_rest(session):
            finished.append(session)
        elif not session.unconfirmed or session.closing:
            state.agenda.nudge(session.seid)
    for session in filter(None, map(state.sessions.by_seid.get, outcome.refused)):
        if not session.closing and session.steered != session.anchor:
            state.ues.target[session.row] = session.anchor
            session.refused = True
            state.agenda.wake(session.seid)
    return finished


def follow_cells(state: State, most: int) -> Iterator[Session]:
    """Move the rules of sessions whose predicted or previous cell has changed, which is most of a slot's work."""
    agenda = state.agenda
    for _ in range(min(most, len(agenda.new_cells))):
        session = state.sessions.by_seid.get(agenda.new_cells.popleft())
        if session and _is_at_rest(session):
            before = session.steering
            update(state, session)
            # The store must know every switch that may hold a rule. It does no harm if it names more.
            if session.steering and not (before and session.steering[0] <= before[0]):
                agenda.changed.add(session.seid)
            yield session
        elif session:
            agenda.wake(session.seid)


def _is_at_rest(session: Session) -> bool:
    if session.move or session.changes or session.closing or session.hold or session.after:
        return False
    for site, copy in session.copies.items():
        if copy.carrying and site != session.steered:
            return False
    return session.anchor == session.steered
