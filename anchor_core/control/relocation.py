"""Make before break. `advance` takes one session a step towards its UE's target, from whatever state it is in.

    planned   the destination gets a copy
    steering  the switches are told, once that copy has confirmed everything that the SMF asked for
    draining  every switch has confirmed; packets that were on their way arrive; then the old copy is deleted

Invariants:
1. No rule points at an anchor that has not confirmed the session, except at the core when there is nowhere else.
2. A copy that a switch may point at is `carrying`, and a carrying copy is never deleted.
3. An anchor holds at most one copy of a session, and each copy has at most one request on its way.
4. A step that fails leaves the session where it was.

Only the present state decides, never the event that led to it. So a plan, a fault and a restart take the same path.
"""

from __future__ import annotations

from anchor_core.control import changes, copies, steering
from anchor_core.control.anchors import JOINING, READY, STARTING
from anchor_core.control.session import DRAINING, PLANNED, STEERING, Move, Session
from anchor_core.control.state import State
from anchor_core.network.wiring import CORE
from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Cause, Ie, Msg
from anchor_core.pfcp.usage import TERMINATION
from anchor_core.pfcp.wire import pack, parse

ANCHOR_STARTING = "its target is still starting"
LAST_MOVE = "its last relocation is still draining"
BEING_SET_UP = "its session is still being set up"
TRANSIENT = (ANCHOR_STARTING, LAST_MOVE, BEING_SET_UP)


def advance(state: State, session: Session) -> None:
    if session.after:
        return
    copies.forget_deleted(state, session)
    while not session.closing:
        changes.begin(state, session)
        if session.changes and session.changes[0].kind == Msg.DELETION:
            changes.close(state, session)
            break
        if _stays(state, session):
            steering.update(state, session)
        else:
            goal, forced = _goal(state, session)
            _announce(state, session, goal, forced)
            _copy(state, session, goal)
            _steer(state, session, goal, forced)
            _release(state, session, goal)
        if not session.changes or not changes.proceed(state, session):
            return
    _wind_up(state, session)


def _stays(state: State, session: Session) -> bool:
    """Whether it is served where it should be, with only a standby besides, as in most handovers.

    The steps of a move would then do nothing but update its rules. A test holds this short cut to that.
    """
    here, held = session.steered, session.copies
    if session.move or session.hold or session.refused or here == CORE or here != session.anchor or len(held) != 2:
        return False
    own, core = held.get(here), held.get(CORE)
    if own is None or core is None or not own.sound or not core.sound or core.serving or core.carrying:
        return False
    if session.facts.gnb is None or session.facts.buffering or (session.usage and not session.changes):
        return False
    return (
        here == state.ues.target.item(session.row) and state.anchors.at[here].state == READY and not state.fabric.down
    )


def _goal(state: State, session: Session) -> tuple[int, bool]:
    """Where the session should be steered now, and whether it must leave where it is."""
    here, target = session.steered, state.ues.target.item(session.row)
    session.hold = ""
    if session.refused and _serves(state, session, session.anchor):
        return session.anchor, True
    if not _serves(state, session, here):
        refuge = _refuge(state, session)
        session.hold = "" if refuge == target else "its anchor has failed or is out of reach"
        return refuge, refuge != here
    if session.facts.buffering:
        # What it buffers cannot move. But a copy that pages tells us when it has any, and need not hold up a stop.
        free = here != CORE and here not in state.anchors.wanted and session.facts.pages
        if not free or session.copies[here].paged:
            session.hold = "" if target == here else "it is idle or buffering"
            return here, False
        target = CORE
    elif session.facts.gnb is None and not (copies.is_possible(session) and target in state.anchors.wanted):
        # It is idle and buffers nothing. No plan will move it, so it must not hold up a stop either.
        target = here if here in state.anchors.wanted else CORE
    if target != here:
        session.hold = _obstacle(state, session, target)
    return (here if session.hold else target), False


def _obstacle(state: State, session: Session, target: int) -> str:
    anchor, move = state.anchors.at[target], session.move
    if anchor.state != READY and target in state.anchors.wanted and not anchor.failed:
        return ANCHOR_STARTING
    if not _reachable(state, session, target) or (target != CORE and target not in state.anchors.wanted):
        starting = anchor.state in (STARTING, JOINING) and not anchor.failed
        return ANCHOR_STARTING if starting else "its target is out of service or out of reach"
    if move and move.stage != PLANNED:
        return LAST_MOVE
    if session.changes and session.changes[0].kind == Msg.ESTABLISHMENT:
        return BEING_SET_UP
    if state.fabric.unsynced:
        wiring, site = state.wiring, state.wiring.sites[target]
        paths = [(switch, site.n3.switch) for switch in steering.switches_for(state, session) | session.unconfirmed]
        paths += [(wiring.gateway.switch, site.n6.switch)] if wiring.gateway else []
        if not all(state.fabric.path_is_synced(*path) for path in paths):
            return "a switch that it needs is not connected"
    return ""


def _reachable(state: State, session: Session, site: int) -> bool:
    if state.anchors.at[site].state != READY:
        return False
    if not state.fabric.down:
        return True
    switch = state.wiring.cell_switch.get(state.ues.cell.item(session.row))
    parts = state.fabric.routes.parts
    return switch is None or parts[switch] == parts[state.wiring.sites[site].n3.switch]


def _serves(state: State, session: Session, site: int) -> bool:
    copy = session.copies.get(site)
    return copy is not None and copy.sound and _reachable(state, session, site)


def _refuge(state: State, session: Session) -> int:
    if session.anchor != session.steered and _serves(state, session, session.anchor):
        return session.anchor
    if _reachable(state, session, CORE):
        return CORE
    cell = state.ues.cell.item(session.row)
    latency = state.topology.latency[cell if cell >= 0 else state.topology.core_index]
    edges = [site for site in state.anchors.running if site != CORE and _reachable(state, session, site)]
    return min(edges, key=lambda site: (site not in state.anchors.wanted, latency[site]), default=CORE)


def _announce(state: State, session: Session, goal: int, forced: bool) -> None:
    move, session.refused = session.move, False
    if move and goal != move.destination and (forced or move.stage == PLANNED):
        _end_move(state, session, "finished" if move.stage == DRAINING else "abandoned")
    if session.move is None and goal != session.anchor:
        session.move = Move(session.anchor, goal)
        _tell(state, session, "planned")
        if state.options.notice_seconds and not forced:
            session.move.not_before = state.now + state.options.notice_seconds
            state.agenda.wake_at(session.move.not_before, session.seid)


def _copy(state: State, session: Session, goal: int) -> None:
    core = session.copies.get(CORE)
    if core and core.broken and not core.deleting:
        copies.delete(state, session, CORE)
    if session.move and state.now < session.move.not_before:
        goal = session.steered
    if state.now >= session.retry_at and copies.is_possible(session):
        for site in {CORE, goal} - session.copies.keys():
            if state.anchors.at[site].state == READY:
                copies.create(state, session, site, serving=site == goal)
    if session.changes:
        return
    if core and core.sound and core.serving != (core.carrying or goal == CORE):
        copies.set_role(state, session, not core.serving)
    if session.usage and _serves(state, session, session.steered):
        copies.lower_limits(state, session)


def _steer(state: State, session: Session, goal: int, forced: bool) -> None:
    copy, move = session.copies.get(goal), session.move
    if goal != session.steered:
        held = copy is not None and copy.sound and copy.seid is not None
        current = held and not (copy and copy.orders)
        if forced:
            ready = goal == CORE or current or (held and bool(copy and copy.carrying))
        else:
            # The core must hold it before it leaves: every packet that finds no rule goes there.
            ready = current and changes.are_certain(session) and session.copies[session.steered].seid is not None
            ready = ready and (move is None or state.now >= move.not_before)
        if ready:
            session.steered = goal
            if copy:
                copy.carrying, copy.release_at = True, None
    if move and move.stage == PLANNED and session.steered == move.destination:
        move.stage = STEERING
    steering.update(state, session)
    if session.anchor != session.steered and not session.unconfirmed:
        session.anchor = session.steered
        state.ues.summarise(session.row)
    if move and move.stage == STEERING and session.anchor == move.destination:
        move.stage = DRAINING
        _tell(state, session, "steered")
        if state.ues.target.item(session.row) != session.steered:
            state.agenda.wake(session.seid)


def _release(state: State, session: Session, goal: int) -> None:
    for site, copy in list(session.copies.items()):
        if site == session.steered or copy.deleting:
            continue
        if copy.carrying and copy.release_at is None and not session.unconfirmed:
            copy.release_at = state.now + state.options.drain_seconds
            state.agenda.wake_at(copy.release_at, session.seid, urgent=False)
        drained = copy.release_at is not None and state.now >= copy.release_at
        if drained and not (copy.paged or session.changes or copies.awaits_the_core(state, session)):
            copy.carrying, copy.release_at = False, None
            if site == CORE and session.smf:  # It becomes a standby.
                state.agenda.wake(session.seid)
        if not copy.carrying and site != CORE and (site != goal or copy.broken):
            copies.delete(state, session, site)
    here = session.copies.get(session.steered)
    if here and here.broken and not here.deleting and goal == session.steered:
        copies.delete(state, session, goal)  # There is nowhere else to go, so it is made again in place.
    move = session.move
    if move and move.stage == DRAINING:
        old = session.copies.get(move.origin)
        if old is None or (move.origin == CORE and not old.carrying):
            _end_move(state, session, "finished")
            if state.ues.target.item(session.row) != session.steered:
                state.agenda.wake(session.seid)


def _wind_up(state: State, session: Session) -> None:
    if session.move:
        _end_move(state, session, "finished" if session.move.stage == DRAINING else "abandoned")
    steering.update(state, session)
    for site, copy in session.copies.items():
        if not copy.deleting:
            copies.delete(state, session, site)
    tables = state.fabric.tables
    if session.reports or any(tables[switch].connected for switch in session.unconfirmed):
        return
    if session.changes and not any(state.anchors.at[site].state == READY for site in session.copies):
        last = []
        if session.usage:
            session.usage.keep_only(parse(session.rules))
            stamp = state.outbox.stamp()
            last = [
                (Ie.USAGE_IN_DELETION, session.usage.report(urr, TERMINATION, stamp)) for urr in session.usage.meters
            ]
        changes.answer(state, session, pack([values.cause(Cause.ACCEPTED), *last]))
    if session.unconfirmed and state.now < state.fabric.expected_until:
        # Its rules may still stand there, and would catch the next session with its TEID or address.
        state.agenda.wake_at(state.fabric.expected_until, session.seid)
    elif not session.copies:
        for switch in session.unconfirmed:
            tables[switch].unwatch(session.seid)
        state.sessions.remove(session)
        for heir in session.heirs:
            state.agenda.wake(heir)


def _end_move(state: State, session: Session, outcome: str) -> None:
    _tell(state, session, outcome)
    session.move = None


def _tell(state: State, session: Session, stage: str) -> None:
    move = session.move
    assert move is not None
    if session.row >= 0 and state.ues.lead(session.row) is not session:
        return
    state.outbox.relocation(stage, session.ue, state.anchor_name(move.origin), state.anchor_name(move.destination))
    if stage == "steered":
        state.ues.note_move(session.row, state.slot, move.origin, move.destination)
        state.relocations["placed" if move.origin == CORE else "to_core" if move.destination == CORE else "moved"] += 1
    elif stage == "abandoned":
        state.relocations["abandoned"] += 1
