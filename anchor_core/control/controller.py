"""The one entrance to the controller's decisions. It builds the six owners, and hands each its events and messages.

For each event, call its method. Then call `flush`, store the commit's records, and carry out what `stored` returns.
"""

from __future__ import annotations

import json
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from anchor_core.control import messages
from anchor_core.control.anchors.anchors import Anchors
from anchor_core.control.applications.applications import Applications
from anchor_core.control.clock import Clock
from anchor_core.control.commit import Commit, Effects, Outbox
from anchor_core.control.fabric.fabric import Fabric
from anchor_core.control.influence import Delivery, Subscription
from anchor_core.control.n4.n4 import N4
from anchor_core.control.options import ControlOptions
from anchor_core.control.owner import Context, Owner, Stored
from anchor_core.control.planning.planning import PlanJob, Planning
from anchor_core.control.policies import Policy
from anchor_core.control.queries import Queries
from anchor_core.control.sessions.sessions import Sessions
from anchor_core.control.skew import on_our_clock
from anchor_core.control.ues import Ues
from anchor_core.network.changes import Stage
from anchor_core.network.inventory import Endpoint, Inventory
from anchor_core.network.pipeline import Action, Match
from anchor_core.network.wiring import Rule, Wiring
from anchor_core.pfcp.wire import decode
from anchor_core.step import Planner
from anchor_core.topology import Topology

__all__ = ["SESSIONS_PER_FLUSH", "Controller", "PlanJob", "Stored"]

SESSIONS_PER_FLUSH = 50  # Bounds how long one flush keeps the event loop from REST and the switches.


class Controller:
    """`stored` is what an earlier run's records add up to, or None for a new state.

    `meanwhile` is called now and then while the sessions are restored, and may ask for `heartbeat_responses`.
    `skew` is how far `unix_time` is known to be ahead of the clock that wrote the state.
    `switch_order` is as `Wiring` takes it.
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
        switch_order: Sequence[str] = (),
    ) -> None:
        self.topology, self.wiring = topology, Wiring(inventory, topology.ids, switch_order)
        self._clock, self._outbox = Clock(now, unix_time), Outbox()
        self._mailbox: deque[object] = deque()
        stored, self.skew = on_our_clock(stored or {}, skew, self._clock, self._outbox)
        context = Context(self._clock, self._outbox, self._mailbox.append, options, topology, self.wiring, Ues())
        self._context = context
        self._fabric = Fabric(context, stored)
        self._n4 = N4(context, stored)
        self._anchors = Anchors(context, stored)
        self._applications = Applications(context, stored)
        self._planning = Planning(context, stored, planner)
        self._sessions = Sessions(context, stored, self.skew, lambda: meanwhile(self))
        # The order is that of cause and effect: routes, peers and anchors decide what a plan and a session can do.
        owners = self._fabric, self._n4, self._anchors, self._applications, self._planning, self._sessions
        self._owners: tuple[Owner, ...] = owners
        self.queries, self.stamp = Queries(context, *owners), self._n4.stamp()
        for owner in self._owners:
            owner.resume()

    def at(self, now: float) -> Controller:
        """Set the time of the events that follow, as in `controller.at(now).flush()`."""
        self._clock.set(now)
        return self

    # Flushing.

    def flush(self, most: int = SESSIONS_PER_FLUSH) -> Commit:
        """Let each owner do what is due, with turns for `most` sessions, and hand over what must be stored."""
        self._sessions.allow_turns(most)
        for owner in self._owners:
            owner.decide()
            self._deliver()
        for owner in self._owners:
            owner.send()
            self._deliver()
        return self._outbox.commit()

    def stored(self, number: int) -> Effects:
        """The store has acknowledged every commit up to `number`, so their effects may leave."""
        return self._outbox.acknowledge(number)

    def next_due(self) -> float:
        """When to call `begin_slot` and `flush` again if no event comes first."""
        return min(owner.next_due() for owner in self._owners)

    def _deliver(self) -> None:
        while self._mailbox:
            message = self._mailbox.popleft()
            for owner in self._owners:
                if handle := owner.handlers.get(type(message)):
                    handle(message)

    def _tell(self, message: object) -> None:
        self._mailbox.append(message)
        self._deliver()

    # Slots.

    def begin_slot(self) -> PlanJob | None:
        """The job to run, if a slot boundary has passed. Hand it to `finish_slot`."""
        return self._planning.begin_slot()

    def finish_slot(self, job: PlanJob) -> None:
        self._planning.finish_slot(job)
        self._deliver()

    # PFCP.

    def datagram_received(self, datagram: bytes, peer: Endpoint) -> None:
        for message in decode(datagram):
            self._n4.receive(message, peer)
            self._deliver()

    def heartbeat_responses(self, datagram: bytes, peer: Endpoint) -> list[tuple[bytes, Endpoint]]:
        """Stands in for `datagram_received` while the state loads. The responses may be sent at once."""
        return self._n4.heartbeat_responses(datagram, peer)

    def datagram_without_store(self, datagram: bytes, peer: Endpoint) -> list[tuple[bytes, Endpoint]]:
        """Stands in for `datagram_received` while commits fail. The responses may be sent at once."""
        self._n4.take_heartbeat_responses(datagram, peer)
        self._deliver()
        return self.heartbeat_responses(datagram, peer)

    def flush_without_store(self) -> tuple[list[tuple[bytes, Endpoint]], list[Rule]]:
        """Stands in for `flush` while commits fail: heartbeats, and the rules that bypass failed anchors.

        No other step may precede its commit. This one is harmless after a crash, as the core holds every session.
        """
        self._anchors.watch_without_store()
        self._deliver()
        return self._outbox.take_heartbeats(), self._fabric.hold_bypasses_open()

    # Switches.

    def switch_connected(self, switch: int, ports: Mapping[int, bool]) -> None:
        self._fabric.connected(switch)
        self._tell(messages.PortsChanged(switch, ports, complete=True))

    def switch_disconnected(self, switch: int) -> None:
        self._tell(messages.SwitchLost(switch))

    def port_changed(self, switch: int, port: int, up: bool) -> None:
        self._tell(messages.PortsChanged(switch, {port: up}, complete=False))

    def probe_returned(self, frame: bytes) -> None:
        self._tell(messages.FrameReturned(frame))

    def flows_read(self, switch: int, rules: Iterable[tuple[Match, Action]], last: bool = True) -> None:
        self._fabric.listed(switch, rules, last)
        self._deliver()

    def counters_read(self, switch: int, counters: Mapping[Match, int]) -> None:
        self._tell(self._fabric.counted(switch, counters))

    def batch_confirmed(self, switch: int, refused_at: list[int]) -> None:
        self._tell(self._fabric.confirmed(switch, refused_at))

    def uplink_unmatched(self, switch: int, teid: int) -> None:
        self._sessions.uplink_unmatched(switch, teid)

    # The orchestrator.

    def anchor_started(self, site: int, error: str | None) -> None:
        self._anchors.started(site, error)
        self._deliver()

    def anchor_stopped(self, site: int, error: str | None) -> None:
        self._anchors.stopped(site, error)

    def anchor_found(self, site: int) -> None:
        self._anchors.found(site)

    # REST.

    def provision(self, given: Sequence[messages.RestSession], leaving: Sequence[str] = ()) -> list[int]:
        """Returns the SEIDs to ask `queries.unconfirmed` about."""
        return self._sessions.provision(given, leaving)

    def report_positions(self, names: Sequence[str], times: np.ndarray, xy: np.ndarray) -> int:
        """Returns how many were of known UEs. `times` (m,) is in the feed's seconds, and `xy` (m, 2) in metres."""
        return self._planning.add_positions(names, times, xy)

    def pin(self, ue: str, site: int | None) -> None:
        self._planning.pin(ue, site)

    def drain(self, site: int, drained: bool) -> None:
        self._planning.drain(site, drained)
        self._deliver()

    def set_policies(self, policies: Sequence[Policy]) -> None:
        self._planning.set_policies(policies)

    def pause(self, paused: bool) -> None:
        self._planning.pause(paused)

    def use_planner(self, planner: Planner, overrides: Mapping[str, Any]) -> None:
        self._planning.use(planner)
        self._outbox.store("meta", "settings", json.dumps(dict(overrides)))

    def note_boot(self, boot: tuple[str, float]) -> None:
        """Store what the next start on this machine needs to measure its `skew`."""
        self._outbox.store("meta", "boot", boot)

    # Reloading.

    def check_reload(self, inventory: Inventory) -> None:
        """Raises Conflict if an operator's order stands in the way."""
        self._planning.check_reload(inventory)

    def rewire(self, stage: Stage) -> None:
        """Enter a stage of `network.changes.stages`. The next may follow once `queries.still_leaving` is empty."""
        self.topology = self._context.topology = stage.topology
        self.wiring.change(stage.inventory, stage.topology.ids, stage.toward)
        for owner in self._owners:
            owner.rewire()
        self._deliver()

    def admit_smfs(self, peers: tuple[str, ...]) -> None:
        self._n4.admit_smfs(peers)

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
        self._applications.delivered(number, outcome)
