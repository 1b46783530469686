"""Reads every file again, says what differs, and takes the running controller there. A bad change is refused whole."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import eventlet
import eventlet.semaphore

from anchor_core.network.changes import Parts, Stage, differences, fingerprint, parts_of, stages
from anchor_core.step import Planner
from anchor_core.topology import Topology
from ryu_apps.configuration import live_settings
from ryu_apps.configuration.config import Config, read_network
from ryu_apps.orchestrators import Orchestrator, create_orchestrator
from ryu_apps.process.threads import in_thread
from ryu_apps.term import exit_if_it_fails

if TYPE_CHECKING:
    from ryu_apps.service import Service

LOG = logging.getLogger(__name__)
_WATCH_SECONDS = 0.05


class Proposal(NamedTuple):
    """What the files say now, checked and ready to be applied."""

    config: Config
    topology: Topology
    parts: Parts
    planner: Planner
    orchestrator: Orchestrator
    stages: tuple[Stage, Stage]


def network_parts(config: Config, stage: Stage) -> Parts:
    """All that a standby must have as its leader does."""
    peers = {"smf_peers": sorted(config.control.smf_peers), "notify_hosts": sorted(config.app.notify_hosts)}
    return {**parts_of(stage.inventory, stage.topology), ("network", "peers"): peers}


class Reloader:
    """The app sets `read_secrets`, which reads the tokens and certificates again, and returns what went wrong."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._started_with = self._last_read = service.config
        self._parts = network_parts(service.config, service.stage)
        self.fingerprint = fingerprint(self._parts)
        self.read_secrets: Callable[[Config], list[str]] = lambda _: []
        self._lock = eventlet.semaphore.Semaphore()
        self._unfinished: Proposal | None = None  # While its first stage lasts.

    def waits_for(self) -> list[str]:
        term = self._service.term
        return term.now().queries.still_leaving() if self._unfinished and term else []

    def preview(self) -> dict[str, Any]:
        with self._lock:
            fresh = in_thread(self._started_with.reread)
            return self._described(fresh, self._propose(fresh))

    def reload(self) -> dict[str, Any]:
        """The secrets are read in any case, so that no mistake elsewhere keeps a revoked token alive."""
        with self._lock:
            try:
                fresh = self._last_read = in_thread(self._started_with.reread)
                proposal = self._propose(fresh)
                outcome = self._described(fresh, proposal)
                for change in outcome["changes"]:
                    LOG.info("reloading: {kind} {name} is {change} {detail}".format_map(change).rstrip())
                if outcome["needs_restart"]:
                    LOG.warning("these changes need a restart: %s", ", ".join(outcome["needs_restart"]))
                self._apply(proposal)
            finally:
                errors = self.read_secrets(self._last_read)
        return {**outcome, "errors": errors, "waiting_for": self.waits_for()}

    def reload_if_it_gives(self, wanted: str) -> None:
        """For a standby, whose files may have changed together with its leader's."""
        with self._lock:
            proposal = self._propose(in_thread(self._started_with.reread))
            if fingerprint(proposal.parts) == wanted and not self._service.term:
                self._apply(proposal)

    def _propose(self, fresh: Config) -> Proposal:
        service = self._service
        self._finish_if_done()  # Or the stage would change under the thread.
        proposal = in_thread(_read, service.config.reloaded(fresh), service.stage)
        if service.term:
            service.term.now().check_reload(proposal.stages[1].inventory)
        return proposal

    def _described(self, fresh: Config, proposal: Proposal) -> dict[str, Any]:
        settings = self._service.queries.settings(), proposal.planner.settings
        now, then = ({("network", "planning"): one.to_mapping()} for one in settings)
        changes = differences({**self._parts, **now}, {**proposal.parts, **then})
        restart = self._started_with.needs_restart_for(fresh)
        return {"changes": [change._asdict() for change in changes], "needs_restart": restart}

    def _apply(self, proposal: Proposal) -> None:
        self._service.adopt(proposal)
        if proposal.parts == self._parts:
            return
        self._parts, self.fingerprint = proposal.parts, fingerprint(proposal.parts)
        self._service.enter(proposal.stages[0], proposal.orchestrator)
        was_watching, self._unfinished = self._unfinished is not None, proposal
        eventlet.sleep()  # What has come meanwhile is answered between the two stages.
        if not self._finish_if_done() and not was_watching:
            eventlet.spawn_n(exit_if_it_fails, self._watch)

    def _watch(self) -> None:
        while self._unfinished:
            eventlet.sleep(_WATCH_SECONDS)
            with self._lock:
                self._finish_if_done()

    def _finish_if_done(self) -> bool:
        if self._unfinished and not self.waits_for():
            proposal, self._unfinished = self._unfinished, None
            self._service.enter(proposal.stages[1], proposal.orchestrator)
            LOG.info("the network is now as its files say")
        return self._unfinished is None


def _read(config: Config, running: Stage) -> Proposal:
    topology, inventory = read_network(config)
    planner, _ = live_settings.planner_for(topology, config.plan, {})
    parts = network_parts(config, Stage(topology, inventory, inventory))
    both = stages(running.topology, running.inventory, topology, inventory)
    return Proposal(config, topology, parts, planner, create_orchestrator(config, inventory), both)
