"""The one entrance to the controller's decisions. It builds the six owners, and routes events and messages to them.

For each event, call its method. Then call `flush`, store the commit's records, and carry out what `stored` returns.
"""

from __future__ import annotations

import json
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from anchor_core.control import messages
from anchor_core.control.anchors.anchors import Anchors
from anchor_core.control.anchors.data_path import DataPaths
from anchor_core.control.anchors.health import Health
from anchor_core.control.applications.applications import Applications
from anchor_core.control.clock import Clock
from anchor_core.control.commit import Commit, Effects, Outbox
from anchor_core.control.fabric.bypass import Bypasses
from anchor_core.control.fabric.fabric import Fabric
from anchor_core.control.fabric.gateways import Gateways
from anchor_core.control.fabric.marks import Marks
from anchor_core.control.fabric.tunnel_sizes import TunnelSizes
from anchor_core.control.influence import Delivery, Subscription
from anchor_core.control.n4.endpoint import PfcpEndpoint
from anchor_core.control.n4.outages import Outages
from anchor_core.control.n4.responses import Responses
from anchor_core.control.n4.sequence import SequenceNumbers
from anchor_core.control.n4.smfs import Smfs
from anchor_core.control.n4.upf_links import UpfLinks
from anchor_core.control.options import ControlOptions
from anchor_core.control.planning.job import PlanJob
from anchor_core.control.planning.plan import Plan
from anchor_core.control.planning.slots import Slots
from anchor_core.control.queries import Queries
from anchor_core.control.records.sessions import SessionRecords
from anchor_core.control.records.skew import on_our_clock
from anchor_core.control.sessions.sessions import Sessions
from anchor_core.network.inventory import Endpoint, Inventory
from anchor_core.network.pipeline import Action, Match
from anchor_core.network.wiring import CORE, Rule, Wiring
from anchor_core.pfcp import values
from anchor_core.pfcp.wire import decode
from anchor_core.step import Planner
from anchor_core.topology import Topology

SESSIONS_PER_FLUSH = 50  # Bounds how long one flush keeps the event loop from REST and the switches.
Stored = Mapping[str, Mapping[str, Any]]  # Records by kind, then by key.


class Controller:
    """`stored` is what an earlier run's records add up to. None means that nothing is stored, now or later.

    `meanwhile` is called now and then while the sessions are restored, and may ask for `heartbeat_responses`.
    `skew` is how far `unix_time` is known to be ahead of the clock that wrote the state.
    """

    def __init__(
        self,
        topology: Topology,
        inventory: Inventory,
        options: ControlOptions,
        planner: Planner,
        stored: Stored | None,
        now: float,
        unix_time: float,
        meanwhile: Callable[[Controller], None] = lambda _: None,
        skew: float = 0.0,
    ) -> None:
        self._durable, stored = stored is not None, stored or {}
        self.topology = topology
        wiring = self.wiring = Wiring(inventory, topology.ids)
        clock = self._clock = Clock(now, unix_time)
        outbox = self._outbox = Outbox()
        meta, self.skew = on_our_clock(stored.get("meta", {}), skew, clock, outbox)
        self._mailbox: deque[messages.AnyMessage] = deque()
        post = self._mailbox.append

        fabric = self._fabric = Fabric(clock, outbox, wiring, options.audit_seconds, meta)
        self._marks = Marks(clock, outbox, post, wiring, fabric, meta)
        self._bypasses = Bypasses(wiring, fabric)
        self._gateways = Gateways(clock, outbox, wiring, fabric)
        self._tunnels = TunnelSizes(clock, outbox, wiring, fabric)

        sequence = SequenceNumbers(outbox, meta.get("sequence", int(unix_time * 1000)))
        responses = self._responses = Responses(
            clock, outbox, values.node_id(options.pfcp_address), stored.get("answer", {})
        )
        stamp = self.stamp = meta.get("stamp", clock.stamp())
        smfs = self._smfs = Smfs(
            clock,
            outbox,
            post,
            responses,
            sequence,
            our_stamp=stamp,
            port=options.smf_port,
            stored=stored.get("smf", {}),
        )
        self._outages = Outages(clock, outbox, post, options, meta)
        endpoints = {site: upf.pfcp for site, upf in wiring.sites.items()}
        links = self._links = UpfLinks(clock, outbox, post, sequence, endpoints, options.pfcp_rate)

        paths = DataPaths(clock, outbox, options, wiring, links, fabric)
        self._watches = (self._gateways, self._tunnels, paths.hosts)  # Each sends frames of its own now and then.
        anchors = self._anchors = Anchors(clock, outbox, post, options, wiring, links, fabric, paths)
        health = self._health = Health(clock, post, anchors, lambda: self._sessions.doubts.expects_losses())
        self._endpoint = PfcpEndpoint(outbox, post, options, stamp, smfs, links, responses, anchors)

        applications = self._applications = Applications(clock, outbox, post, options, stored)
        plan = self._plan = Plan(clock, outbox, wiring, meta)
        sessions = self._sessions = Sessions(
            clock,
            outbox,
            options,
            topology,
            wiring,
            stored,
            plan=plan,
            applications=applications,
            anchors=anchors,
            fabric=fabric,
            bypasses=self._bypasses,
            links=links,
            smfs=smfs,
            responses=responses,
            sequence=sequence,
        )
        self._slots = Slots(
            clock,
            outbox,
            options,
            topology,
            wiring,
            plan,
            planner,
            ues=sessions.ues,
            sessions=sessions,
            anchors=anchors,
            fabric=fabric,
            links=links,
        )
        self._records = SessionRecords(clock, outbox, wiring, sessions, plan)
        self.queries = Queries(
            clock,
            topology,
            wiring,
            sessions,
            plan,
            self._slots,
            anchors,
            fabric,
            smfs,
            responses,
            applications,
            self._gateways,
            self._tunnels,
            links,
        )

        self._routes: dict[type, Callable[[Any], None]] = {
            messages.SessionRequested: self._session_requested,
            messages.StateChecked: lambda message: sessions.state_checked(message.unknown_teids),
            messages.CopyDisturbed: lambda message: sessions.restate_copy(message.site, message.seid),
            messages.ReportAnswered: sessions.from_smf.report_answered,
            messages.SmfGone: sessions.from_smf.gone,
            messages.CopyAnswered: self._copy_answered,
            messages.CopyReported: sessions.from_upf.reported,
            messages.ProbeAnswered: health.probe_answered,
            messages.UpfAsked: health.upf_asked,
            messages.SmfMayHaveForgotten: lambda message: sessions.orphans.check_all([message.smf]),
            messages.OutageEnded: self._outage_ended,
            messages.AnchorChanged: self._anchor_changed,
            messages.ApplicationsAnswered: self._applications_answered,
            messages.CopyMissing: lambda message: sessions.replace_copy(message.site, message.seid),
        }
        anchors.restore(stored.get("anchor", {}))
        self._records.restore(stored, anchors.may_hold_copies, lambda: meanwhile(self), self.skew)
        sessions.follow_inventory()
        if taken := [sessions.table.holders[key].ue for key in wiring.pools.reserved if key in sessions.table.holders]:
            anchors.probe_by_echo(taken[0])
        health.audit_copies()
        self._slots.want_anchors()

    def at(self, now: float) -> Controller:
        """Set the time of the events that follow, as in `controller.at(now).flush()`."""
        self._clock.set(now)
        return self

    def note_boot(self, boot: tuple[str, float]) -> None:
        """Store what the next start on this machine needs to measure its `skew`."""
        self._outbox.store("meta", "boot", boot)

    # Switches.

    def switch_connected(self, switch: int, ports: Mapping[int, bool]) -> None:
        self._fabric.connected(switch)
        self._ports_changed(switch, ports, complete=True)

    def switch_disconnected(self, switch: int) -> None:
        self._fabric.disconnected(switch)
        self._sessions.reconciler.switch_lost()

    def port_changed(self, switch: int, port: int, up: bool) -> None:
        self._ports_changed(switch, {port: up}, complete=False)

    def _ports_changed(self, switch: int, ports: Mapping[int, bool], complete: bool) -> None:
        for part in (self._fabric, self._gateways, self._health):
            part.ports_changed(switch, ports, complete)
        self._deliver()

    def probe_returned(self, frame: bytes) -> None:
        for part in (*self._watches, self._health):
            part.frame_returned(frame)
        self._deliver()

    def flows_read(self, switch: int, rules: Iterable[tuple[Match, Action]], last: bool = True) -> None:
        self._fabric.read(switch, self._marks.watch(switch, rules, last), last)
        self._deliver()

    def counters_read(self, switch: int, counters: Mapping[Match, int]) -> None:
        octets = self._fabric.counted(switch, counters)
        self._slots.counted(octets)
        if self._slots.is_watching:
            self._sessions.watch.counted(switch, octets)

    def uplink_unmatched(self, switch: int, teid: int) -> None:
        if self._slots.is_watching:
            self._sessions.watch.uplink_unmatched(switch, teid)

    def batch_confirmed(self, switch: int, refused_at: list[int]) -> None:
        self._sessions.reconciler.rules_confirmed(switch, self._fabric.confirmed(switch, refused_at))

    # The orchestrator.

    def anchor_started(self, site: int, error: str | None) -> None:
        self._anchors.start_finished(site, error)
        self._deliver()

    def anchor_stopped(self, site: int, error: str | None) -> None:
        self._anchors.stop_finished(site, error)

    def anchor_found(self, site: int) -> None:
        self._anchors.found(site)

    # PFCP.

    def datagram_received(self, datagram: bytes, peer: Endpoint) -> None:
        for message in decode(datagram):
            self._endpoint.receive(message, peer)
            self._deliver()

    def heartbeat_responses(self, datagram: bytes, peer: Endpoint) -> list[tuple[bytes, Endpoint]]:
        """For while the state is loading or cannot be stored. It changes nothing, so they can be sent at once."""
        return list(self._endpoint.heartbeat_responses(datagram, peer))

    # While commits fail, these two stand in for `datagram_received` and `flush`. What they return may leave at once.

    def datagram_without_store(self, datagram: bytes, peer: Endpoint) -> list[tuple[bytes, Endpoint]]:
        self._endpoint.take_heartbeat_responses(datagram, peer)
        self._deliver()
        return self.heartbeat_responses(datagram, peer)

    def flush_without_store(self) -> tuple[list[tuple[bytes, Endpoint]], list[Rule]]:
        """Heartbeats, and the rules that hand failed anchors' traffic to the core.

        No other step may precede its commit. This one is harmless after a crash, as the core holds every session.
        """
        self._health.tick_without_store()
        self._deliver()
        return self._outbox.take_heartbeats(), self._bypasses.hold_open(self._clock.now)

    # REST.

    def provision(self, given: Sequence[messages.RestSession], leaving: Sequence[str] = ()) -> list[int]:
        """Returns the SEIDs to ask `queries.unconfirmed` about."""
        self._marks.note_change()
        return self._sessions.provision(given, leaving)

    def report_positions(self, names: Sequence[str], times: np.ndarray, xy: np.ndarray) -> int:
        """Returns how many were of known UEs. `times` (m,) is in the feed's seconds, and `xy` (m, 2) in metres."""
        rows = np.fromiter(map(self._sessions.ues.row.get, names, repeat(-1)), np.intp, len(names))
        return self._slots.add_positions(rows, times, xy)

    def pin(self, ue: str, site: int | None) -> None:
        row = self._sessions.ues.row[ue]
        self._plan.set_pin(row, site)
        self._slots.want_anchors()
        self._sessions.review_ue(row)

    def drain(self, site: int, drained: bool) -> None:
        self._plan.set_drained(site, drained)

    def pause(self, paused: bool) -> None:
        self._plan.set_paused(paused)

    def use_planner(self, planner: Planner, overrides: Mapping[str, Any]) -> None:
        self._slots.use(planner)
        self._outbox.store("meta", "settings", json.dumps(dict(overrides)))

    # Edge applications.

    def subscribe(self, subscription: Subscription) -> None:
        """Add it, or replace the one with its id."""
        self._applications.subscribe(subscription)

    def unsubscribe(self, subscription: str) -> None:
        self._applications.unsubscribe(subscription)

    def acknowledge(self, subscription: str, move: str, approved: bool) -> bool:
        """An application's answer to an early notification. Returns False if the move is not waiting for it."""
        return self._applications.acknowledge(subscription, move, approved)

    def notification_finished(self, number: int, outcome: Delivery) -> None:
        """Call it once for each notification among the effects."""
        self._applications.deliveries.finished(number, outcome)

    # Time.

    def begin_slot(self) -> PlanJob | None:
        """The job to run, if a slot boundary has passed. Hand it to `finish_slot`."""
        return self._slots.begin()

    def finish_slot(self, job: PlanJob) -> None:
        self._slots.finish(job)
        if not self._plan.paused:
            self._applications.plan_applied()

    def flush(self, most: int = SESSIONS_PER_FLUSH) -> Commit:
        """Let each owner do what is due, with turns for `most` sessions, and hand over what must be stored.

        The order is that of cause and effect: routes and anchors decide what a session can do, and what the sessions
        then want goes to the UPFs, the SMFs and the switches.
        """
        self._marks.tick()
        rerouted = self._fabric.reroute()
        self._gateways.tick()
        self._tunnels.tick()
        self._deliver()
        if rerouted:
            self._sessions.review_all()
        self._outages.tick()
        self._deliver()
        self._watches[2].tick()
        self._anchors.tick()
        self._health.tick()
        self._deliver()
        self._applications.end_overdue_waits()
        self._deliver()
        self._slots.react()
        self._sessions.tick(most)
        self._deliver()
        for switch, outcome in self._fabric.excuse_gateways():
            self._sessions.reconciler.rules_confirmed(switch, outcome)
        self._bypasses.tick(self._clock.now, CORE in self._anchors.serving)
        self._marks.write(self._sessions.table.last_teid)
        if self._bypasses.any_open:
            self._fabric.flush(self._slots.calm_at(), gather_seconds=0.0)
        else:
            self._fabric.flush(self._slots.calm_at(), self._slots.gather_seconds(), self._slots.planner.settings.react)
        for site in self._anchors.in_service():
            self._links.send_due(site, self._anchors.profile(site))
        self._smfs.tick()
        self._responses.tick()
        self._deliver()
        self._applications.deliveries.tick()
        self._slots.tick()
        changed = self._sessions.queue.take_touched()
        if self._durable:
            self._records.store(changed)
        return self._outbox.commit()

    def stored(self, number: int) -> Effects:
        """The store has acknowledged every commit up to `number`, so their effects may leave."""
        return self._outbox.acknowledge(number)

    def next_due(self) -> float:
        """When to call `begin_slot` and `flush` again if no event comes first."""
        owners = (self._sessions, self._anchors, self._fabric, self._slots, self._bypasses, self._smfs, self._outages)
        links_due = self._links.next_due(self._anchors.in_service())
        return min(
            links_due,
            *(owner.next_due() for owner in (*owners, self._marks, self._health, self._applications, *self._watches)),
        )

    # Messages between owners.

    def _deliver(self) -> None:
        while self._mailbox:
            message = self._mailbox.popleft()
            try:
                self._routes[type(message)](message)
            except Exception as error:
                if not isinstance(message, messages.ABOUT_ONE_SESSION):
                    raise
                self._sessions.note_failure(message.seid, error)

    def _session_requested(self, message: messages.SessionRequested) -> None:
        self._marks.note_change()
        self._sessions.from_smf.requested(message)

    def _outage_ended(self, _: messages.OutageEnded) -> None:
        self._endpoint.renew_smf_associations()
        self._health.outage_ended()
        if self._smfs.names():
            self._slots.watch_traffic()
        self._sessions.orphans.check_all(self._smfs.names())
        self._sessions.renew_quotas()

    def _applications_answered(self, message: messages.ApplicationsAnswered) -> None:
        if (row := self._sessions.ues.row.get(message.ue)) is not None:
            self._sessions.review_ue(row)

    def _copy_answered(self, message: messages.CopyAnswered) -> None:
        if message.ies is not None:
            self._anchors.note_response(message.site)
        self._sessions.from_upf.answered(message)

    def _anchor_changed(self, message: messages.AnchorChanged) -> None:
        site, sessions, ues = message.site, self._sessions, self._sessions.ues
        holders, bound_for_it = self._anchors.seids_at(site), ues.rows(self._plan.target == site)
        if message.lost_copies or message.lost_path:
            still_steered = sessions.steered_at(site, holders)
            if message.lost_copies:
                sessions.forget_copies(site, holders)
            if site != CORE:
                self._bypasses.open(site, still_steered, self._clock.now)
                self._slots.anchor_lost(site, bound_for_it)
                sessions.review(ues.seids(bound_for_it))
        elif site in self._anchors.ready:
            self._slots.anchor_ready()
            if site == CORE and holders and self._smfs.names():  # Its reports of downlink data may have been lost.
                self._slots.watch_traffic()
        if site != CORE:
            sessions.review([*holders, *ues.seids(bound_for_it)])
        if site == CORE or CORE not in self._anchors.serving or self._fabric.down:  # Any anchor may be a fallback.
            sessions.review(ues.seids(ues.rows(ues.anchor == CORE)))
        if site == CORE:
            sessions.review_all()
