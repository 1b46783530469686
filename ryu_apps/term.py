"""One term of leading: gives the core events and the time, stores what it decides, and only then carries that out.

A single controller has one term. One of several has a term each time that it wins the seat, built from the store.
"""

from __future__ import annotations

import contextlib
import logging
import os
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import eventlet
import eventlet.event
import eventlet.queue
import eventlet.semaphore
import eventlet.tpool

from anchor_core.control.controller import SESSIONS_PER_FLUSH, Controller, PlanJob
from anchor_core.network.inventory import Endpoint, Upf
from ryu_apps.configuration.config import Config
from ryu_apps.monitoring.events import EventLog
from ryu_apps.monitoring.timings import Timings
from ryu_apps.notifications.notifier import Notifier
from ryu_apps.notifications.notify_hosts import NotifyHosts
from ryu_apps.openflow.roles import Roles
from ryu_apps.openflow.switches import Switches
from ryu_apps.orchestrators import Orchestrator
from ryu_apps.pfcp.kept_datagrams import KeptDatagrams
from ryu_apps.pfcp.port import PfcpSocket
from ryu_apps.predictions import predict
from ryu_apps.storage.committing import GroupCommit
from ryu_apps.storage.store import Unavailable

LOG = logging.getLogger(__name__)
_CHORE_SECONDS, _WATCH_SECONDS = 1.0, 0.02
_LONG_TURN_SECONDS = 0.004
_TURNS_FOR_OTHERS = 2  # Between two flushes: one to accept a REST request, and one to answer it.


@dataclass
class Equipment:
    """What belongs to the process, and outlasts a term."""

    switches: Switches
    roles: Roles
    events: EventLog
    notify_hosts: NotifyHosts
    orchestrator: Orchestrator
    # By site. One that is leaving keeps the orchestrator of the last inventory that listed it.
    upfs: dict[int, tuple[Upf, Orchestrator]] = field(default_factory=dict)


class Term:
    """`build(meanwhile)` makes the core from the stored state, as `Controller` takes `meanwhile`."""

    def __init__(
        self,
        config: Config,
        equipment: Equipment,
        store: GroupCommit,
        pfcp: PfcpSocket,
        build: Callable[..., Controller],
    ) -> None:
        self._equipment, self._switches, self._store, self.pfcp = equipment, equipment.switches, store, pfcp
        self._kept, self.timings = KeptDatagrams(config.control.smf_patience_seconds), Timings()
        self._notifier = Notifier(equipment.notify_hosts, self.for_event, config.app.api_url)
        self._flush_wanted: eventlet.queue.LightQueue = eventlet.queue.LightQueue()
        self._site_locks: dict[int, Any] = defaultdict(eventlet.semaphore.Semaphore)
        self._progress = eventlet.event.Event()
        self._threads: list[Any] = []
        self._number, self._has_complained, self._is_over = 0, False, False
        self.controller = build(self._answer_heartbeats_while_loading)

    def start(self) -> None:
        self._flush(0)
        eventlet.spawn_n(self._find_leftover_anchors)
        loops = (self._flush_for_ever, self._receive_for_ever, lambda: self._store.run(self._release))
        self._threads = [eventlet.spawn(exit_if_it_fails, loop) for loop in loops]

    def end(self) -> None:
        """Nothing leaves after this. What is still on its way back reaches a core that nobody flushes."""
        self._is_over = True
        for thread in self._threads:
            thread.kill()
        self.pfcp.close()

    def for_event(self) -> Controller:
        """The controller, to be given an event. It is flushed soon, and events that arrive together share a flush."""
        if not self._flush_wanted.qsize():
            self._flush_wanted.put_nowait(None)
        return self.now()

    def now(self) -> Controller:
        return self.controller.at(time.monotonic())

    def commit(self) -> None:
        """When this returns, every event so far is stored. If it raises StoreError, they may yet be."""
        while not self._flush(0):
            self._wait_for_store()
        number = self._number
        while self._store.stored_up_to() < number:
            self._wait_for_store()

    def _wait_for_store(self) -> None:
        if self._is_over:
            raise Unavailable("this controller has stopped leading, and may not have stored the change: repeat it")
        if error := self._store.error():
            raise error
        self._progress.wait(_WATCH_SECONDS)

    def _flush(self, sessions: int) -> bool:
        """Returns False if the store can take nothing now. It never switches to another green thread."""
        if self._is_over or self._store.is_behind():
            return False
        self._catch_up()
        commit = self.now().flush(sessions)
        self._number = commit.number
        if commit.records:
            self.timings.saving(commit.number)
        self._store.save(commit)
        self._release()
        return True

    def _release(self) -> None:
        if self._is_over or not self._store.may_act():
            return
        effects, equipment = self.controller.stored(self._store.stored_up_to()), self._equipment
        # No peer fences PFCP, so a freeze in the midst of this must let one stale datagram out at most.
        self.pfcp.send(compress(effects.datagrams, iter(self._store.may_act, False)))
        self.timings.sent(effects.datagrams)
        self.timings.stored(self._store.stored_up_to())
        self._switches.carry_out(effects)
        for site in effects.stops:
            eventlet.spawn_n(self._orchestrate, site, starts=False)
        for site in effects.starts:
            eventlet.spawn_n(self._orchestrate, site, starts=True)
        self._notifier.send(effects.notifications)
        if effects.events:
            equipment.events.publish(effects.events)
        progress, self._progress = self._progress, eventlet.event.Event()
        progress.send()

    def _flush_for_ever(self) -> None:
        chores_at, sessions = 0.0, SESSIONS_PER_FLUSH
        while True:
            if not self._store.is_behind() and (job := self.now().begin_slot()):
                eventlet.spawn_n(exit_if_it_fails, lambda job=job: self._plan(job))
            if not self._flush(sessions):
                self._watch_without_store()
                continue
            now = time.monotonic()
            if now >= chores_at:
                chores_at = now + _CHORE_SECONDS
                self._switches.drop_silent()
            controller = self.now()
            due = min(controller.next_due(), chores_at)
            sessions = _give_way() * (2 if controller.queries.is_behind() else 1)
            with contextlib.suppress(eventlet.queue.Empty):
                self._flush_wanted.get(timeout=max(due - time.monotonic(), 0))

    def _watch_without_store(self) -> None:
        """Keep traffic away from anchors that fail. A switch takes these rules only from its master."""
        if not self._has_complained and (error := self._store.error()):
            self._has_complained = True
            LOG.error("%s. Traffic goes on and leaves failed anchors, but nothing else changes meanwhile", error)
        heartbeats, rules = self.now().flush_without_store()
        self.pfcp.send(heartbeats)
        self._switches.send_unstored(rules)
        eventlet.sleep(_WATCH_SECONDS)

    def _catch_up(self) -> None:
        """After loading, or after the store was behind."""
        if self._has_complained:
            self._has_complained = False
            LOG.info("the state can be stored again")
        self._switches.read_back_unstored()
        for datagram, peer in self._kept.take(even_stale=not self._number):
            self.now().datagram_received(datagram, peer)

    def _receive_for_ever(self) -> None:
        while True:
            self.pfcp.wait()
            self._receive(self.pfcp.arrived())

    def _receive(self, datagrams: list[tuple[bytes, Endpoint]]) -> None:
        self.timings.received(datagrams)
        controller, must_wait = self.for_event(), bool(self._kept) or self._store.is_behind()
        for datagram, peer in datagrams:
            if must_wait:
                self.pfcp.send(controller.datagram_without_store(datagram, peer))
                self._kept.keep(datagram, peer)
            else:
                controller.datagram_received(datagram, peer)

    def _answer_heartbeats_while_loading(self, controller: Controller) -> None:
        """A large state takes seconds to load, and a peer whose heartbeats go unanswered would end its sessions."""
        for datagram, peer in self.pfcp.arrived():
            self.pfcp.send(controller.heartbeat_responses(datagram, peer))
            self._kept.keep(datagram, peer)

    def _plan(self, job: PlanJob) -> None:
        predict(job)
        # A strategy may take long, and would stall every green thread.
        eventlet.tpool.execute(job.plan, time.monotonic)
        self.for_event().finish_slot(job)

    def _find_leftover_anchors(self) -> None:
        for upf in self._equipment.orchestrator.running():
            self.for_event().anchor_found(self.controller.topology.index[upf.site])

    def _orchestrate(self, site: int, starts: bool) -> None:
        with self._site_locks[site]:
            self._equipment.roles.cleared.wait()  # The anchors may be another controller's.
            while not (self._is_over or self._store.may_act()):
                eventlet.sleep(_WATCH_SECONDS)
            if self._is_over:
                return
            upf, orchestrator = self._equipment.upfs[site]
            try:
                (orchestrator.start if starts else orchestrator.stop)(upf)
                error = None
            except Exception as failure:
                error = str(failure) or type(failure).__name__
            controller = self.for_event()
            (controller.anchor_started if starts else controller.anchor_stopped)(site, error)


def _give_way() -> int:
    """Let the other green threads run. Returns the next flush's size, which is larger if they have taken long."""
    began = time.monotonic()
    for _ in range(_TURNS_FOR_OTHERS):
        eventlet.sleep()
    return SESSIONS_PER_FLUSH * (2 if time.monotonic() - began > _LONG_TURN_SECONDS else 1)


def exit_if_it_fails(work: Callable[[], None]) -> None:
    """A controller that had lost this thread would look alive and do nothing. Its supervisor can restart it."""
    try:
        work()
    except Exception:
        LOG.critical("the controller has hit a bug, and exits; its stored state is whole", exc_info=True)
        os._exit(70)
