"""The state machine's one entrance. Call a method for each event, then `flush`, and carry out what it returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from anchor_core.control import changes, copies, n4, provisioning, records, relocation, slots, steering
from anchor_core.control.anchors import READY, Anchors, News
from anchor_core.control.answers import Answers
from anchor_core.control.bypass import Bypasses
from anchor_core.control.commands import Commands
from anchor_core.control.fabric import Fabric
from anchor_core.control.options import ControlOptions
from anchor_core.control.outbox import Outbox
from anchor_core.control.planning import PlanJob
from anchor_core.control.provisioning import Conflict, Given
from anchor_core.control.registry import Registry
from anchor_core.control.session import DRAINING, Session
from anchor_core.control.state import State
from anchor_core.control.ues import UNPINNED
from anchor_core.network.inventory import Endpoint, Inventory
from anchor_core.network.pipeline import Action, Match
from anchor_core.network.wiring import CORE, Wiring
from anchor_core.step import Planner
from anchor_core.topology import Topology

# These bound how long one call keeps the event loop from REST and the switches.
SESSIONS_PER_FLUSH, _SESSIONS_PER_REQUEST = 50, 200


class Controller:
    """`stored` is what an earlier run's records add up to. None means that nothing is stored, now or later.

    `meanwhile` is called now and then while the sessions are restored, and may ask for `heartbeat_answers`.
    """

    def __init__(
        self,
        topology: Topology,
        inventory: Inventory,
        options: ControlOptions,
        planner: Planner,
        stored: records.Stored | None,
        now: float,
        unix_time: float,
        meanwhile: Callable[[Controller], None] = lambda _: None,
    ) -> None:
        meta = (stored or {}).get("meta", {})
        outbox = Outbox(now, unix_time, meta.get("sequence"))
        wiring = Wiring(inventory, topology.ids)
        fabric = Fabric(outbox, wiring, options.audit_seconds, meta.get("dead_ports", ()))
        anchors = Anchors(outbox, wiring, fabric, options, topology.ids)
        sessions = Registry(outbox, meta.get("seid", 0), meta.get("teid", 0))
        stamp = meta.get("stamp", outbox.stamp())
        self.state = State(topology, wiring, options, outbox, fabric, anchors, sessions, Answers(outbox), stamp)
        self._bypasses = Bypasses(self.state.wiring, self.state.fabric)
        self.slots = slots.Slots(self.state, planner)
        self._durable = stored is not None
        records.restore(self.state, stored or {}, lambda: meanwhile(self))
        slots.want_anchors(self.state)

    def at(self, now: float) -> Controller:
        """Set the time of the events that follow, as in `controller.at(now).flush()`."""
        self.state.outbox.now = now
        return self

    # Switches.

    def switch_connected(self, switch: int, ports: Mapping[int, bool]) -> None:
        self.state.fabric.connected(switch)
        self.state.fabric.ports_changed(switch, ports, complete=True)

    def switch_disconnected(self, switch: int) -> None:
        state = self.state
        state.fabric.disconnected(switch)
        state.agenda.wake_many(seid for seid in state.unsettled if state.sessions.by_seid[seid].closing)

    def port_changed(self, switch: int, port: int, up: bool) -> None:
        self.state.fabric.ports_changed(switch, {port: up}, complete=False)

    def flows_read(self, switch: int, rules: Iterable[tuple[Match, Action]], last: bool = True) -> None:
        self.state.fabric.read(switch, rules, last)

    def counters_read(self, switch: int, counters: Mapping[Match, int]) -> None:
        self.slots.meter.read(self.state, switch, counters)

    def batch_confirmed(self, switch: int, refused_at: list[int]) -> None:
        for session in steering.confirmed(self.state, switch, refused_at):
            self._take_stock(session)

    # Anchors and PFCP.

    def anchor_started(self, site: int, error: str | None) -> None:
        self.state.anchors.start_finished(site, error)
        self._take_news()

    def anchor_stopped(self, site: int, error: str | None) -> None:
        self.state.anchors.stop_finished(site, error)

    def anchor_found(self, site: int) -> None:
        self.state.anchors.found(site)

    def datagram_received(self, datagram: bytes, peer: Endpoint) -> None:
        n4.receive(self.state, datagram, peer)
        self._take_news()

    def heartbeat_answers(self, datagram: bytes, peer: Endpoint) -> list[tuple[bytes, Endpoint]]:
        """While the state is loading or cannot be stored. It changes nothing, so the answers can go out at once."""
        datagrams = self.state.outbox.commands.datagrams
        waiting = len(datagrams)
        n4.receive(self.state, datagram, peer, only_heartbeats=True)
        answers, datagrams[waiting:] = datagrams[waiting:], []
        return answers

    # REST.

    def provision(self, given: Sequence[Given], leaving: Sequence[str] = ()) -> list[int]:
        provisioning.check(self.state, given, leaving)
        seids = provisioning.apply(self.state, given, leaving)
        self._advance(self.state.agenda.take(seids[:_SESSIONS_PER_REQUEST]))  # So that one record holds both steps.
        return seids

    def report_positions(self, names: Sequence[str], times: np.ndarray, xy: np.ndarray) -> int:
        return provisioning.report_positions(self.state, names, times, xy)

    def pin(self, row: int, site: int | None) -> None:
        state = self.state
        if site in state.drained:
            raise Conflict("site: it is drained; end the drain first")
        state.ues.pin[row] = UNPINNED if site is None else site
        slots.want_anchors(state)
        for session in state.ues.sessions[row]:
            state.agenda.wake(session.seid)

    def drain(self, site: int, drained: bool) -> None:
        state = self.state
        if drained and (state.ues.pin == site).any():
            raise Conflict("site: UEs are pinned to it; unpin them first")
        (state.drained.add if drained else state.drained.discard)(site)
        state.outbox.store("meta", "drained", sorted(map(state.anchor_name, state.drained)))

    def pause(self, paused: bool) -> None:
        self.state.paused = paused
        self.state.outbox.store("meta", "paused", paused)

    def use_planner(self, planner: Planner, overrides: Mapping[str, Any]) -> None:
        self.slots.use(planner)
        self.state.outbox.store("meta", "settings", dict(overrides))

    # Time.

    def begin_slot(self) -> PlanJob | None:
        """The job to run, if a slot boundary has passed. Hand it to `finish_slot`."""
        return self.slots.begin()

    def finish_slot(self, job: PlanJob) -> None:
        self.slots.finish(job)

    def flush(self, most: int = SESSIONS_PER_FLUSH) -> Commands:
        """Take `most` of the waiting sessions a step further, and hand over all that has been decided."""
        state = self.state
        if state.fabric.reroute():
            state.agenda.wake_many(state.sessions.by_seid)
        state.anchors.tick()
        self._take_news()
        self._advance(state.agenda.awake(state.now, most))
        # A plan's moves go first, because their rules must wait for a UPF's answer.
        for session in steering.follow_cells(state, most // 2 if state.agenda.has_bulk else 2 * most):
            self._take_stock(session)
        self._bypasses.tick(state.now, state.anchors.core.state == READY)
        n4.tick(state)
        self.slots.tick()
        state.fabric.flush(self.slots.calm_at(), 0.0 if self._bypasses.any_open else self.slots.gather_seconds())
        changed, state.agenda.changed = state.agenda.changed, set()
        if self._durable:
            records.store_sessions(state, changed)
        return state.outbox.take()

    def next_due(self) -> float:
        """When to call `begin_slot` and `flush` again if no event comes first."""
        state = self.state
        reports = min((smf.channel.next_due() for smf in state.smfs.values()), default=math.inf)
        parts = (state.agenda, state.anchors, state.fabric, self.slots, self._bypasses)
        return min(reports, *(part.next_due() for part in parts))

    def _advance(self, seids: Iterable[int]) -> None:
        state = self.state
        for session in filter(None, map(state.sessions.by_seid.get, seids)):
            wait = changes.wait_of(state, session)
            relocation.advance(state, session)
            if wait is None or wait != changes.wait_of(state, session):
                state.agenda.changed.add(session.seid)
            self._take_stock(session)

    def _take_news(self) -> None:
        news = self.state.anchors.news
        while news:
            self._anchor_changed(news.pop(0))

    def _anchor_changed(self, news: News) -> None:
        state, ues, anchor = self.state, self.state.ues, news.anchor
        holders = list(anchor.sessions)
        bound = ues.rows(ues.target == anchor.site)
        if news.lost_copies:
            for seid in holders:
                copies.forget(state, state.sessions.by_seid[seid], anchor.site)
            if anchor.site != CORE:
                served = [seid for seid in holders if anchor.site in _in_use(state.sessions.by_seid[seid])]
                self._bypasses.open(anchor.site, served, state.now)
                ues.target[bound] = np.where(ues.anchor[bound] == anchor.site, CORE, ues.anchor[bound])
        elif anchor.state == READY:
            self.slots.anchor_ready()
        state.agenda.wake_many([*holders, *ues.seids(bound)] if anchor.site != CORE else ())
        if anchor.site == CORE or state.anchors.core.state != READY or state.fabric.down:
            on_core = ues.seids(ues.rows(ues.anchor == CORE))
            state.agenda.wake_many([*on_core, *(state.sessions.by_seid if anchor.site == CORE else ())])

    def _take_stock(self, session: Session) -> None:
        state, seid, move = self.state, session.seid, session.move
        exists = seid in state.sessions.by_seid
        if self._bypasses.any_open:
            self._bypasses.note(seid, _in_use(session) if exists else ())
        busy = session.closing or session.changes or session.unconfirmed or move or not copies.are_settled(session)
        (state.unsettled.add if exists and busy else state.unsettled.discard)(seid)
        (state.moving.add if exists and move else state.moving.discard)(seid)
        steering = session.unconfirmed or (move and move.stage != DRAINING) or session.hold in relocation.TRANSIENT
        if session.closing or not steering:
            state.slot_work.discard(seid)


def _in_use(session: Session) -> tuple[int, int]:
    return session.anchor, session.steered
