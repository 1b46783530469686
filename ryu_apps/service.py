"""Runs the controller: gives it events and the time, stores what it decides, and only then carries that out."""

from __future__ import annotations

import contextlib
import logging
import os
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import eventlet
import eventlet.queue
import eventlet.semaphore
import eventlet.tpool
import numpy as np

from anchor_core.control.commit import Commit, Effects
from anchor_core.control.controller import SESSIONS_PER_FLUSH, Controller
from anchor_core.control.planning.job import PlanJob
from anchor_core.control.queries import Queries
from anchor_core.control.records.version_1 import read_settings
from anchor_core.errors import InputError
from anchor_core.network.inventory import Endpoint, Upf
from ryu_apps import live_settings, patches
from ryu_apps.config import Config, read_network
from ryu_apps.events import EventLog
from ryu_apps.notifier import Notifier
from ryu_apps.openflow.switches import Switches
from ryu_apps.orchestrators import create_orchestrator
from ryu_apps.pfcp_socket import PfcpSocket
from ryu_apps.predictions import Predictions
from ryu_apps.store import Store, StoreError

LOG = logging.getLogger(__name__)
_CHORE_SECONDS, _WATCH_SECONDS = 1.0, 0.05
_PREVIEW_POLL_SECONDS = 0.01
_MOST_EARLY = 2000  # Datagrams kept while the state loads. The senders of any more will repeat them.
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
        overrides = read_settings((stored or {}).get("meta", {}).get("settings", {}))
        try:
            planner, self._overrides = live_settings.planner_for(topology, config.plan, overrides)
        except InputError as error:
            planner, self._overrides = live_settings.planner_for(topology, config.plan, {})
            LOG.warning("the settings changed over REST no longer fit, so the configured ones apply: %s", error)
        self._early: dict[tuple[bytes, Endpoint], None] = {}  # Datagrams that came while the state was loaded.
        self.controller = Controller(
            topology,
            inventory,
            config.control,
            planner,
            stored,
            time.monotonic(),
            time.time(),
            self._answer_heartbeats_while_loading,
        )
        self.controller.use_planner(planner, self._overrides)
        self.switches = Switches(self.controller.wiring, self.for_event)
        self.events = EventLog()
        self.notifier = Notifier(config.app.notify_hosts, self.for_event)
        self.store_error: StoreError | None = None
        self._unstored: Commit | None = None
        self._predictions = Predictions()
        self._flush_wanted: eventlet.queue.LightQueue = eventlet.queue.LightQueue()
        self._site_locks: dict[int, Any] = defaultdict(eventlet.semaphore.Semaphore)
        self._preview_lock = eventlet.semaphore.Semaphore()

    def start(self) -> list[Any]:
        for datagram, peer in self._early:
            self._datagram(datagram, peer)
        self._early.clear()
        self.commit()
        patches.switch_threads_often()
        eventlet.spawn_n(self._find_leftover_anchors)
        return [
            eventlet.spawn(_exit_if_it_fails, self._flush_for_ever),
            eventlet.spawn(_exit_if_it_fails, lambda: self.pfcp.serve(self._datagram)),
        ]

    @property
    def queries(self) -> Queries:
        return self._now().queries

    def for_event(self) -> Controller:
        """The controller, to be given an event. It is flushed soon, and events that arrive together share a flush."""
        if not self._flush_wanted.qsize():
            self._flush_wanted.put_nowait(None)
        return self._now()

    def commit(self, sessions: int = 0) -> None:
        """Flush now. When this returns, every event so far is stored. It never switches to another green thread."""
        if self._unstored:
            self._save(self._unstored)
            self._recover()
        commit = self._now().flush(sessions)
        self._save(commit)
        effects = self.controller.stored(commit.number)
        self.pfcp.send(effects.datagrams)
        self.switches.carry_out(effects)
        self._notify(effects)

    def report_positions(self, names: Sequence[str], times: np.ndarray, xy: np.ndarray) -> int:
        """Positions are not stored, and change nothing before the next slot, so they need no flush."""
        return self._now().report_positions(names, times, xy)

    def change_settings(self, changes: Mapping[str, Any]) -> None:
        self._replan(self.config, live_settings.overridden(self.config.plan, self._overrides, changes))

    def preview(self, changes: Mapping[str, Any], drain: Sequence[int], free: Sequence[int]) -> dict[str, Any]:
        """What the next plan would do after these changes. Previews take turns, to leave the slots a core."""
        with self._preview_lock:
            planner = None
            if changes:  # A change of settings starts a planner that remembers nothing, so its preview does too.
                topology, configured = self.controller.topology, self.config.plan
                overrides = live_settings.overridden(configured, self._overrides, changes)
                planner, _ = _in_thread(live_settings.planner_for, topology, configured, overrides)
            while (preview := self.queries.preview(planner, drain, free)) is None:
                eventlet.sleep(_PREVIEW_POLL_SECONDS)
            return _in_thread(preview.run, time.monotonic)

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

    def _now(self) -> Controller:
        return self.controller.at(time.monotonic())

    def _replan(self, config: Config, overrides: live_settings.Overrides) -> None:
        planner, self._overrides = live_settings.planner_for(self.controller.topology, config.plan, overrides)
        old = self.config
        self.config = Config(old.ryu, old.app, old.control, config.plan, old.files, old.flags)
        self.for_event().use_planner(planner, self._overrides)

    def _save(self, commit: Commit) -> None:
        try:
            if self._store and commit.records:
                self._store.commit(commit.records, hurried=self.controller.queries.is_planning())
        except StoreError as error:
            if not self.store_error:
                LOG.error(
                    "%s. Traffic goes on and leaves failed anchors, but nothing else changes until the state is stored",
                    error,
                )
            self.store_error, self._unstored = error, commit
            raise

    def _recover(self) -> None:
        """The held-back messages are too old to send. PFCP repeats itself, and the switches are made to reconnect."""
        assert self._unstored is not None
        LOG.info("the state can be stored again")
        effects = self.controller.stored(self._unstored.number)
        self._unstored, self.store_error = None, None
        self.switches.drop_all()
        self._notify(effects)

    def _notify(self, effects: Effects) -> None:
        for site in effects.stops:
            eventlet.spawn_n(self._orchestrate, site, self._orchestrator.stop, Controller.anchor_stopped)
        for site in effects.starts:
            eventlet.spawn_n(self._orchestrate, site, self._orchestrator.start, Controller.anchor_started)
        self.notifier.send(effects.notifications)
        if effects.events:
            self.events.publish(effects.events)

    def _flush_for_ever(self) -> None:
        chores_at, sessions = 0.0, SESSIONS_PER_FLUSH
        while True:
            try:
                if not self.store_error and (job := self._now().begin_slot()):
                    eventlet.spawn_n(_exit_if_it_fails, lambda job=job: self._plan(job))
                self.commit(sessions)
            except StoreError:
                self._watch_without_store()
                continue
            now = time.monotonic()
            if now >= chores_at:
                chores_at = now + _CHORE_SECONDS
                self.switches.drop_silent()
            sessions = _give_way() * (2 if self.queries.is_behind() else 1)
            with contextlib.suppress(eventlet.queue.Empty):
                self._flush_wanted.get(timeout=max(min(self.controller.next_due(), chores_at) - time.monotonic(), 0))

    def _watch_without_store(self) -> None:
        """Until the store is tried again, keep traffic away from anchors that fail."""
        for _ in range(round(_CHORE_SECONDS / _WATCH_SECONDS)):
            if not self.store_error:
                return
            heartbeats, rules = self._now().flush_without_store()
            self.pfcp.send(heartbeats)
            self.switches.send_unstored(rules)
            eventlet.sleep(_WATCH_SECONDS)

    def _find_leftover_anchors(self) -> None:
        for upf in self._orchestrator.running():
            self.for_event().anchor_found(self.controller.topology.index[upf.site])

    def _plan(self, job: PlanJob) -> None:
        self._predictions.make(job)
        # A strategy may take long, and would stall every green thread.
        eventlet.tpool.execute(job.plan, time.monotonic)
        self.for_event().finish_slot(job)

    def _answer_heartbeats_while_loading(self, controller: Controller) -> None:
        """A large state takes seconds to load, and a peer whose heartbeats go unanswered would end its sessions."""
        for datagram, peer in self.pfcp.arrived():
            if answers := controller.heartbeat_responses(datagram, peer):
                self.pfcp.send(answers)
            elif len(self._early) < _MOST_EARLY:
                self._early[datagram, peer] = None

    def _datagram(self, datagram: bytes, peer: Endpoint) -> None:
        if self.store_error:
            self.pfcp.send(self._now().datagram_without_store(datagram, peer))
        else:
            self.for_event().datagram_received(datagram, peer)

    def _orchestrate(self, site: int, act: Callable[[Upf], None], done: Callable[[Controller, int, Any], None]) -> None:
        with self._site_locks[site]:
            try:
                act(self._upfs[site])
                error = None
            except Exception as failure:
                error = str(failure) or type(failure).__name__
            done(self.for_event(), site, error)


def _in_thread(work: Callable[..., Any], *arguments: Any) -> Any:
    """As `tpool.execute`, which would print the traceback of a mere refusal."""

    def caught() -> Any:
        try:
            return work(*arguments)
        except InputError as refusal:
            return refusal

    result = eventlet.tpool.execute(caught)
    if isinstance(result, InputError):
        raise result
    return result


def _give_way() -> int:
    """Let the other green threads run. Returns the next flush's size, which is larger if they have taken long."""
    began = time.monotonic()
    for _ in range(_TURNS_FOR_OTHERS):
        eventlet.sleep()
    return SESSIONS_PER_FLUSH * (2 if time.monotonic() - began > _LONG_TURN_SECONDS else 1)


def _exit_if_it_fails(work: Callable[[], None]) -> None:
    """A controller that had lost this thread would look alive and do nothing. Its supervisor can restart it."""
    try:
        work()
    except Exception:
        LOG.critical("the controller has hit a bug, and exits; its stored state is whole", exc_info=True)
        os._exit(70)
