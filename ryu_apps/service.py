"""Runs the state machine: reads the clock, stores what it decides, and only then carries it out."""

from __future__ import annotations

import contextlib
import logging
import os
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import eventlet
import eventlet.queue
import eventlet.semaphore
import eventlet.tpool

from anchor_core.control.commands import Commands
from anchor_core.control.controller import SESSIONS_PER_FLUSH, Controller
from anchor_core.control.planning import PlanJob
from anchor_core.errors import InputError
from anchor_core.network.inventory import Endpoint, Upf
from ryu_apps import live_settings
from ryu_apps.config import Config, read_network
from ryu_apps.events import EventLog
from ryu_apps.openflow.switches import Switches
from ryu_apps.orchestrators import create_orchestrator
from ryu_apps.pfcp_socket import PfcpSocket
from ryu_apps.predictions import Predictions
from ryu_apps.store import Store, StoreError

LOG = logging.getLogger(__name__)
_CHORE_SECONDS = 1.0
_MOST_EARLY = 2000  # The senders of the rest repeat them.
_LONG_TURN_SECONDS = 0.004
_TURNS_FOR_OTHERS = 2  # Between two flushes: one to accept a REST request, and one to answer it.


class Service:
    def __init__(self, config: Config) -> None:
        self.config = config
        topology, inventory = read_network(config)
        config.plan.check(topology)
        self._orchestrator = create_orchestrator(config, inventory)
        self._upfs = {topology.index[upf.site]: upf for upf in inventory.upfs}
        self._store = Store(config.app.state_dir) if config.app.state_dir else None
        self.pfcp = PfcpSocket(config.app.pfcp_host, config.app.pfcp_port)
        stored = self._store.load() if self._store else None
        overrides = (stored or {}).get("meta", {}).get("settings", {})
        try:
            planner, self._overrides = live_settings.planner_for(topology, config.plan, overrides)
        except InputError as error:
            planner, self._overrides = live_settings.planner_for(topology, config.plan, {})
            LOG.warning("the settings changed over REST no longer fit, so the configured ones apply: %s", error)
        self._early: dict[tuple[bytes, Endpoint], None] = {}  # Datagrams that came while the state was loaded.
        self.controller = Controller(
            topology, inventory, config.control, planner, stored, time.monotonic(), time.time(), self._keep_peers
        )
        self.controller.use_planner(planner, self._overrides)
        self.switches = Switches(self.controller.state.wiring, self.tell)
        self.events = EventLog()
        self.store_error: StoreError | None = None
        self._unstored: Commands | None = None
        self._predictions = Predictions()
        self._bell: eventlet.queue.LightQueue = eventlet.queue.LightQueue()
        self._site_locks: dict[int, Any] = defaultdict(eventlet.semaphore.Semaphore)

    def start(self) -> list[Any]:
        for datagram, peer in self._early:
            self._datagram(datagram, peer)
        self._early.clear()
        self.commit()
        # The planner's thread waits this long for a busy event loop after each NumPy call.
        sys.setswitchinterval(100e-6)
        eventlet.spawn_n(self._sweep)
        return [eventlet.spawn(_vital, self._pump), eventlet.spawn(_vital, lambda: self.pfcp.serve(self._datagram))]

    def look(self) -> Controller:
        return self.controller.at(time.monotonic())

    def tell(self) -> Controller:
        """The controller, for an event. Events that arrive together share one flush."""
        if not self._bell.qsize():
            self._bell.put_nowait(None)
        return self.look()

    def commit(self, sessions: int = 0) -> None:
        """Flush now. When this returns, every event so far is stored. It never switches to another green thread."""
        if self._unstored:
            self._save(self._unstored)
            self._recover()
        commands = self.look().flush(sessions)
        self._save(commands)
        self.pfcp.send(commands.datagrams)
        self.switches.carry_out(commands)
        self._notify(commands)

    def change_settings(self, changes: Mapping[str, Any]) -> None:
        self._replan(self.config, live_settings.overridden(self.config.plan, self._overrides, changes))

    def reload(self) -> None:
        """Take the planner's settings from the configuration file again, in place of any set over REST."""
        try:
            fresh = self.config.reread()
            self._replan(fresh, {})
        except (InputError, OSError) as error:
            LOG.error("the configuration was not reloaded, and the old settings stay: %s", error)
            return
        LOG.info("reloaded the planner's settings")
        if (fresh.ryu, fresh.app, fresh.control) != (self.config.ryu, self.config.app, self.config.control):
            LOG.warning("only the planner's settings change on a reload: the other changes need a restart")

    def _replan(self, config: Config, overrides: live_settings.Overrides) -> None:
        planner, self._overrides = live_settings.planner_for(self.controller.state.topology, config.plan, overrides)
        old = self.config
        self.config = Config(old.ryu, old.app, old.control, config.plan, old.files, old.flags)
        self.tell().use_planner(planner, self._overrides)

    def _save(self, commands: Commands) -> None:
        try:
            if self._store and commands.records:
                self._store.commit(commands.records, hurried=self.controller.slots.is_working)
        except StoreError as error:
            if not self.store_error:
                LOG.error("%s. Traffic goes on, but nothing changes until the state can be stored", error)
            self.store_error, self._unstored = error, commands
            raise

    def _recover(self) -> None:
        """What was held back is old by now. PFCP repeats itself, and the switches reconnect and are read afresh."""
        assert self._unstored is not None
        LOG.info("the state can be stored again")
        commands, self._unstored, self.store_error = self._unstored, None, None
        self.switches.drop_all()
        self._notify(commands)

    def _notify(self, commands: Commands) -> None:
        for site in commands.stops:
            eventlet.spawn_n(self._orchestrate, site, self._orchestrator.stop, Controller.anchor_stopped)
        for site in commands.starts:
            eventlet.spawn_n(self._orchestrate, site, self._orchestrator.start, Controller.anchor_started)
        if commands.events:
            self.events.publish(commands.events)

    def _pump(self) -> None:
        chores_at, sessions = 0.0, SESSIONS_PER_FLUSH
        while True:
            try:
                if not self.store_error and (job := self.look().begin_slot()):
                    eventlet.spawn_n(_vital, lambda job=job: self._plan(job))
                self.commit(sessions)
            except StoreError:
                eventlet.sleep(_CHORE_SECONDS)
                continue
            now = time.monotonic()
            if now >= chores_at:
                chores_at = now + _CHORE_SECONDS
                self.switches.drop_silent()
            sessions = _give_way() * (2 if self.look().slots.is_behind else 1)
            with contextlib.suppress(eventlet.queue.Empty):
                self._bell.get(timeout=max(min(self.controller.next_due(), chores_at) - time.monotonic(), 0))

    def _sweep(self) -> None:
        for upf in self._orchestrator.running():
            self.tell().anchor_found(self.controller.state.topology.index[upf.site])

    def _plan(self, job: PlanJob) -> None:
        self._predictions.make(job)
        # A strategy may take long, and would stall every green thread.
        eventlet.tpool.execute(job.plan, time.monotonic)
        self.tell().finish_slot(job)

    def _keep_peers(self, controller: Controller) -> None:
        """A large state takes seconds to load, and a peer whose heartbeats go unanswered would end its sessions."""
        for datagram, peer in self.pfcp.arrived():
            if answers := controller.heartbeat_answers(datagram, peer):
                self.pfcp.send(answers)
            elif len(self._early) < _MOST_EARLY:
                self._early[datagram, peer] = None

    def _datagram(self, datagram: bytes, peer: Endpoint) -> None:
        if self.store_error:
            self.pfcp.send(self.look().heartbeat_answers(datagram, peer))
        else:
            self.tell().datagram_received(datagram, peer)

    def _orchestrate(self, site: int, act: Callable[[Upf], None], done: Callable[[Controller, int, Any], None]) -> None:
        with self._site_locks[site]:
            try:
                act(self._upfs[site])
                error = None
            except Exception as failure:
                error = str(failure) or type(failure).__name__
            done(self.tell(), site, error)


def _give_way() -> int:
    """Let requests and answers in. Returns the size of the next flush, which is larger if they have taken long."""
    began = time.monotonic()
    for _ in range(_TURNS_FOR_OTHERS):
        eventlet.sleep()
    return SESSIONS_PER_FLUSH * (2 if time.monotonic() - began > _LONG_TURN_SECONDS else 1)


def _vital(work: Callable[[], None]) -> None:
    """A controller that has lost one of these threads would look alive. A restart costs no packet, so exit."""
    try:
        work()
    except Exception:
        LOG.critical("the controller has hit a bug, and exits; its stored state is whole", exc_info=True)
        os._exit(70)
