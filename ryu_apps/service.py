"""Runs a single controller on SQLite, for its process and its API. For a pair on etcd, see `standby.py`."""

from __future__ import annotations

import logging
import socket
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import eventlet
import eventlet.semaphore

from anchor_core.control.controller import Controller, Stored
from anchor_core.control.packing import read_settings
from anchor_core.control.queries import Queries
from anchor_core.errors import Conflict, InputError
from anchor_core.network.changes import Stage
from anchor_core.network.wiring import Wiring
from anchor_core.step import Planner
from ryu_apps.configuration import live_settings
from ryu_apps.configuration.config import Config, read_network
from ryu_apps.configuration.reloading import Proposal, Reloader
from ryu_apps.monitoring.events import EventLog
from ryu_apps.notifications.notify_hosts import NotifyHosts
from ryu_apps.openflow.gate import Gate
from ryu_apps.openflow.identities import Identities
from ryu_apps.openflow.roles import Roles
from ryu_apps.openflow.switches import Switches
from ryu_apps.orchestrators import Orchestrator, create_orchestrator
from ryu_apps.pfcp.port import PfcpSocket
from ryu_apps.process import patches
from ryu_apps.process.threads import in_thread
from ryu_apps.storage import clocks
from ryu_apps.storage.committing import DiskCommit, GroupCommit
from ryu_apps.storage.store import Store, StoreError, Unavailable
from ryu_apps.term import Equipment, Term, exit_if_it_fails

LOG = logging.getLogger(__name__)
_PREVIEW_POLL_SECONDS = 0.01


class Service:
    term: Term | None = None
    pfcp_port: int
    _committer: GroupCommit
    _shown: Controller  # What reads are answered from.

    def __init__(self, config: Config) -> None:
        self.config = config
        topology, inventory = read_network(config)
        # The first is as its file has it. The stage's still has the stations that a reload has removed.
        self.topology, self.stage = topology, Stage(topology, inventory, inventory)
        config.plan.check(topology)
        self.wiring, self.events = Wiring(inventory, topology.ids), EventLog()
        self.notify_hosts = NotifyHosts(config.app.notify_hosts)
        self.switches = Switches(self.wiring, lambda: self.leading().for_event())
        self._identities = Identities(inventory, config.app.state_dir)
        self.gate = Gate(self._identities, self.switches)
        self.roles = Roles(self.wiring, self.switches, config.app.switch_roles, self._may_claim, self._give_way)
        orchestrator = create_orchestrator(config, inventory)
        self._equipment = Equipment(self.switches, self.roles, self.events, self.notify_hosts, orchestrator)
        self._note_upfs(orchestrator)
        self.reloader = Reloader(self)
        self._overrides: live_settings.Overrides = {}
        self._preview_lock = eventlet.semaphore.Semaphore()
        self._open()

    def _open(self) -> None:
        app = self.config.app
        store = Store(app.state_dir) if app.state_dir else None
        pfcp = PfcpSocket(app.pfcp_host, app.pfcp_port)
        self._begin_term(DiskCommit(store) if store else GroupCommit(), pfcp, store.load() if store else None)
        # What a restart keeps, and a second controller cannot share.
        self._identity = f"{socket.gethostname()} {app.pfcp_host} {pfcp.port}"
        if store:
            self._identity = f"{self._shown.stamp} {store.path.stat().st_ino}"

    def start(self, url: str) -> None:
        """`url` is where its API answers."""
        patches.switch_threads_often()
        eventlet.spawn_n(exit_if_it_fails, self.roles.beat_for_ever)
        self._take_part(url)

    def _take_part(self, url: str) -> None:
        self.leading().start()
        self.roles.lead(self._identity, epoch=0)

    def stop(self) -> None:
        """Before the process ends."""

    # Reading.

    @property
    def queries(self) -> Queries:
        return self._shown.at(time.monotonic()).queries

    @property
    def whole_queries(self) -> Queries:
        """For an answer that would mislead if the state were yet to be read. Then it raises Unavailable."""
        return self.queries

    @property
    def store_error(self) -> StoreError | None:
        return self._committer.error() if self.term else None

    def status(self) -> dict[str, Any]:
        status = {**self.queries.status(self.store_error), "controllers": [], "last_event": str(self.events.last)}
        status.update(switch_clashes=self._identities.clashes(), reload_waits_for=self.reloader.waits_for())
        if trouble := self.roles.fenced or self.roles.waiting:
            status.update(ready=False, errors={**status["errors"], "controller": trouble})
        return status

    def anchors(self, queries: Queries) -> dict[str, Any]:
        """The caller chooses between `queries` and `whole_queries`."""
        return queries.anchors()

    def assignment(self, ue: str) -> dict[str, Any]:
        return self.queries.assignment(ue)

    def is_planning(self) -> bool:
        return self.term is not None and self.queries.is_planning()

    def leader_url(self) -> str | None:
        """Of another controller, to which writes should go."""
        return None

    # Changing.

    def leading(self) -> Term:
        if self.term is None:
            raise Unavailable(self.roles.fenced or "this controller is a standby, and none leads just now: try again")
        return self.term

    def change_settings(self, changes: Mapping[str, Any]) -> None:
        overrides = live_settings.overridden(self.config.plan, self._overrides, changes)
        self._use(*live_settings.planner_for(self.topology, self.config.plan, overrides))

    def preview(self, changes: Mapping[str, Any], drain: Sequence[int], free: Sequence[int]) -> dict[str, Any]:
        """What the next plan would do after these changes. Previews take turns, to leave the slots a core."""
        with self._preview_lock:
            planner = None
            if changes:  # A change of settings starts a planner that remembers nothing, so its preview does too.
                overrides = live_settings.overridden(self.config.plan, self._overrides, changes)
                planner, _ = in_thread(live_settings.planner_for, self.topology, self.config.plan, overrides)
            while (preview := self.queries.preview(planner, drain, free)) is None:
                eventlet.sleep(_PREVIEW_POLL_SECONDS)
            unchanged = self.queries.preview(planner, (), ()) if drain or free else None
            return in_thread(preview.run, time.monotonic, unchanged)

    def reload(self) -> dict[str, Any]:
        return self.reloader.reload()

    def adopt(self, proposal: Proposal) -> None:
        """All of a reload but its stages. The file's settings take the place of any that were set over REST."""
        self.config, self.topology = proposal.config, proposal.topology
        self.notify_hosts.allow(self.config.app.notify_hosts)
        self._use(proposal.planner, {})
        if self.term:
            self.term.for_event().admit_smfs(self.config.control.smf_peers)
        LOG.info("reloaded the planner's settings")

    def enter(self, stage: Stage, orchestrator: Orchestrator) -> None:
        tunnel_ports = self.wiring.tunnel_ports
        self.roles.expect(stage.inventory.switches)
        self.stage = stage
        self.wiring.change(stage.inventory, stage.topology.ids, stage.toward)
        self._identities.follow(stage.inventory)
        self._note_upfs(orchestrator)
        if self.term:
            self.term.for_event().rewire(stage)
            self.switches.report_ports(tunnel_ports ^ self.wiring.tunnel_ports)
        self.events.publish([("network", {})])

    def _note_upfs(self, orchestrator: Orchestrator) -> None:
        self._equipment.orchestrator = orchestrator
        for upf in self.stage.inventory.upfs:
            if (site := self.wiring.station[upf.site]) not in self.wiring.leaving_sites:
                self._equipment.upfs[site] = upf, orchestrator

    def step_down(self) -> str:
        """Returns the successor's URL."""
        raise Conflict("this controller has no standby: that needs `etcd`")

    def _use(self, planner: Planner, overrides: live_settings.Overrides) -> None:
        self._overrides = overrides
        if self.term:
            self.term.for_event().use_planner(planner, overrides)

    # Terms.

    def _begin_term(self, committer: GroupCommit, pfcp: PfcpSocket, stored: Stored | None) -> None:
        term = Term(self.config, self._equipment, committer, pfcp, partial(self._build, stored))
        if skew := term.controller.skew:
            LOG.warning("our clock differs by %+.0f s from the one that wrote the state; that is not billed", skew)
        self.term, self._shown, self._committer, self.pfcp_port = term, term.controller, committer, pfcp.port

    def _build(self, stored: Stored | None, meanwhile: Callable[[Controller], None]) -> Controller:
        topology, config = self.topology, self.config
        overrides = read_settings((stored or {}).get("meta", {}).get("settings", {}))
        try:
            planner, self._overrides = live_settings.planner_for(topology, config.plan, overrides)
        except InputError as error:
            planner, self._overrides = live_settings.planner_for(topology, config.plan, {})
            LOG.warning("the settings changed over REST no longer fit, so the configured ones apply: %s", error)
        overrides, skew, times = self._overrides, self._skew(stored or {}), (time.monotonic(), time.time())
        controller = Controller(
            *self.stage[:2], config.control, planner, stored, *times, meanwhile, skew, self.wiring.names
        )
        controller.note_boot(clocks.boot())
        controller.use_planner(planner, overrides)
        return controller

    def _skew(self, stored: Stored) -> float:
        """How far our calendar clock is ahead of the one that wrote the state."""
        return clocks.skew_since(stored.get("meta", {}).get("boot"))

    def _end_term(self) -> None:
        self.roles.follow()
        term, self.term = self.term, None
        if term:
            term.end()

    def _may_claim(self) -> bool:
        return self.term is not None and self._committer.may_act()

    def _give_way(self) -> None:
        """The switches show that another controller is in charge."""
        self._end_term()
