"""The real state machine, wired to model switches, the lab's UPFs and a store, over links that misbehave."""

from __future__ import annotations

import functools
import math
import random
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from anchor_core.network.changes import Stage
from anchor_core.network.inventory import Endpoint, Inventory
from anchor_core.network.path_probes import Frame
from anchor_core.network.pipeline import Action, Match
from anchor_core.network.wiring import CORE, Wiring
from anchor_core.pfcp.numbers import Msg
from anchor_core.placement.settings import PlanSettings
from anchor_core.topology import Topology
from anchor_lab.model import adapter, probe_frames
from anchor_lab.model.adapter import Controller, ControlOptions, Effects
from anchor_lab.model.clock import Clock
from anchor_lab.model.data_plane import DataPlane
from anchor_lab.model.tap import Tap
from anchor_lab.upf.forwarding import Forwarder
from anchor_lab.upf.habits import UPF_HABITS
from anchor_lab.upf.rules import Session
from anchor_lab.upf.sessions import SessionTable

CONTROLLER = ("127.0.0.1", 8805)
EPOCH = 1_800_000_000.0
TAKEOVER_SECONDS = 0.55
_BATCH_SECONDS = 0.005

Event = Callable[[Controller], Any]
# PFCP has no fencing, so no controller could undo what one of these does when a deposed leader sends it late.
_NEVER_LATE = (Msg.REPORT, Msg.ASSOCIATION_SETUP)


class World:
    """Perfect until told otherwise: the attributes under "Faults" and the methods there say how it misbehaves.

    `habits` names the kind of UPF at each site, or at all of them. A site that it leaves out has Open5GS.
    """

    def __init__(
        self,
        topology: Topology,
        inventory: Inventory,
        settings: PlanSettings,
        options: ControlOptions,
        seed: int = 0,
        habits: str | Mapping[int, str] = "open5gs",
    ) -> None:
        self.topology, self.inventory, self.settings, self.options = topology, inventory, settings, options
        self.listed = Stage(topology, inventory, inventory)  # What the controller's files have of all that.
        self.clock, self.rng = Clock(), random.Random(seed)
        self.wiring, self.plane = Wiring(inventory, topology.ids), DataPlane(inventory)
        self.habits = dict.fromkeys(self.wiring.sites, habits) if isinstance(habits, str) else dict(habits)
        self.stored: dict[str, dict[str, bytes]] = {}
        self.controller: Controller | None = None
        self.upfs: dict[int, tuple[SessionTable, Forwarder]] = {}
        self.peers: dict[Endpoint, Callable[[bytes], None]] = {}  # SMFs.
        self.applications: dict[str, Callable[[Controller, Any], None]] = {}  # By subscription.
        self.taps: list[Tap] = []
        self.events: list[tuple[str, dict[str, Any]]] = []
        self.sent: list[tuple[bytes, Endpoint]] = []  # By the controller.
        self.changes = 0  # Rises with whatever can change a packet's fate.
        self.crashed = self.takeovers = self.rules_refused = 0
        self._deposed_for = 0.0
        self._stored_error = self._running_error = 0.0  # Of the clock that wrote the state, and of the controller's.
        self.stops: Counter[int] = Counter()  # By site.
        self.absent_until = 0.0  # The end of the controller's latest crash or freeze, which may be still to come.
        self.struck_at: dict[int, float] = {}  # When a deposed leader sent to a UPF whose SEIDs have changed hands.
        self.last_loss = -math.inf  # When N4 last lost a datagram.
        self.site_at = {site.pfcp: at for at, site in self.wiring.sites.items()}
        self._connections: dict[int, object] = {}
        self._torn: set[object] = set()  # Connections that broke with part of a batch on its way.
        self._in_order: dict[Any, float] = {}
        self._tick_at: dict[SessionTable, float] = {}
        self._flush_at = math.inf
        self._when_stored: list[Callable[[], None]] = []
        # Faults.
        self.delay, self.loss, self.repeats, self.crashes = 0.002, 0.0, 0.0, 0.0
        self.batching = False  # The controller reads all that has come before it acts, as it does under load.
        self.clock_error = 0.0  # How far ahead the calendar clock of the next controller to start is.
        self.store_delay = 0.0  # The longest that a commit takes.
        self.on_tear: Callable[[int], None] | None = None  # If set, the next batch breaks off, and this is told where.
        self.refusing: set[int] = set()
        self.unplugged: set[int] = set()
        self.never_starts: set[int] = set()
        self.broken_paths: set[int] = set()  # Sites that lose the controller's probes.
        self.start_upf(CORE)
        self.start_controller()

    # The controller's process.

    @property
    def is_up(self) -> bool:
        return self.controller is not None and self.clock.now >= self.absent_until

    @property
    def troubled(self) -> bool:
        """Whether anything has happened that can break a copy or a rule, and so force a session to move."""
        return bool(self.crashed or self.last_loss > -math.inf or self.rules_refused)

    def tell(self, event: Event, stored: Callable[[], None] | None = None, at_once: bool = True) -> bool:
        """Give the controller an event, and return whether it runs. `stored` is called if it stores the outcome."""
        controller = self.controller
        if controller is None:
            return False
        if not self.is_up:  # It is frozen, and the event waits in a socket.
            self.clock.at(self.absent_until, lambda: self.controller is controller and self.tell(event, stored))
            return False
        event(controller.at(self.clock.now))
        if stored:
            self._when_stored.append(stored)
        if at_once:
            self._flush(controller)
        else:
            self._flush_by(self.clock.now + _BATCH_SECONDS)
        return True

    def start_controller(self) -> None:
        now = self.absent_until = self.clock.now
        skew = self.clock_error - self._stored_error
        self.controller = adapter.start(
            self.listed.topology,
            self.listed.inventory,
            self.options,
            self.settings,
            self.stored,
            now,
            EPOCH + now + self.clock_error,
            skew,
            self.wiring.names,
        )
        self._flush_at, self._when_stored, self._running_error = math.inf, [], self.clock_error
        self._flush(self.controller)
        for switch in range(len(self.plane.flows)):
            self.clock.later(self._lag() * 4, self.connect, switch)

    def crash(self, seconds: float) -> None:
        if self.controller:
            self.controller, self._connections, self.absent_until = None, {}, self.clock.now + seconds
            self.crashed += 1
            self.clock.later(seconds, self.start_controller)

    def depose(self, frozen_for: float) -> None:
        """It freezes part-way through sending, a standby takes over, and it wakes believing that it leads."""
        self._deposed_for = frozen_for

    def _may_be_late(self, datagram: bytes, peer: Endpoint) -> bool:
        return datagram[1] not in _NEVER_LATE and not self._keeps_order(peer)

    def _let_standby_in(self, old: Controller, unsent: list[tuple[bytes, Endpoint]]) -> None:
        """On waking, the switches refuse its rules and the store its commits. The datagram in its hand still leaves."""

        upfs_then = self.upfs.copy()

        def wake() -> None:
            for site in (self.site_at[peer] for _, peer in unsent if peer in self.site_at):
                if self.upfs.get(site) is not upfs_then.get(site):
                    self.struck_at[site] = self.clock.now
            self._carry_out(Effects(unsent + old.at(self.clock.now).flush_without_store()[0]), {}, share=1.0)

        self.clock.later(self._deposed_for, wake)
        self._deposed_for, self.takeovers = 0.0, self.takeovers + 1
        self.crash(TAKEOVER_SECONDS)

    def freeze(self, seconds: float) -> None:
        """As SIGSTOP does, or a machine that is swapping."""
        if self.is_up:
            self.absent_until = self.clock.now + seconds

    def _flush(self, controller: Controller) -> None:
        if job := controller.begin_slot():
            job.run(lambda: 0.0)
            self.clock.later(self._lag(), self.answer, controller, Controller.finish_slot, job)
        commit = (controller, *adapter.flush(controller), self._when_stored, self._connections.copy())
        self._when_stored = []
        if self.store_delay or self._in_order.get("store", -1.0) >= self.clock.now:
            self._carry_out(adapter.heartbeats(controller), {}, share=1.0)
            self._queue("store", self._store, *commit, lag=self.store_delay * self.rng.random())
        else:
            self._store(*commit)
        if self.controller is controller:
            self._flush_by(max(controller.next_due(), self.clock.now + (_BATCH_SECONDS if self.batching else 1e-4)))

    def _store(
        self,
        controller: Controller,
        records: adapter.Records,
        release: Callable[[], Effects],
        waiting: list[Callable[[], None]],
        connections: dict[int, object],
    ) -> None:
        if self.controller is not controller:
            return
        dies = self.rng.random() < self.crashes
        if not dies or self.rng.random() < 0.7:
            for (kind, key), value in records.items():
                if value is None:
                    self.stored.get(kind, {}).pop(key, None)
                else:
                    self.stored.setdefault(kind, {})[key] = value
            self._stored_error = self._running_error
            for stored in waiting:
                stored()
            effects = release()
            if self._deposed_for and effects.datagrams and not dies:
                sent = self.rng.randrange(len(effects.datagrams))
                self._carry_out(Effects(effects.datagrams[:sent]), connections, share=1.0)
                in_hand = effects.datagrams[sent : sent + 1]
                self._let_standby_in(controller, [each for each in in_hand if self._may_be_late(*each)])
                return
            self._carry_out(effects, connections, share=self.rng.random() if dies else 1.0)
        if dies:
            self.crash(self.rng.uniform(0.05, 1.0))

    def answer(self, asker: Controller, event: Callable[..., None], *arguments: Any) -> None:
        """Only the life of the controller that asked hears the outcome."""
        if self.controller is asker:
            self.tell(lambda controller: event(controller, *arguments))

    def _flush_by(self, due: float) -> None:
        if due < self._flush_at:
            self._flush_at = due
            self.clock.at(due, self._timer, due)

    def _timer(self, due: float) -> None:
        if due == self._flush_at:
            self._flush_at = math.inf
            self.tell(lambda _: None)

    def _carry_out(self, effects: Effects, connections: dict[int, object], share: float) -> None:
        """A controller that dies meanwhile gets only a share of it out."""

        def is_connected(switch: int) -> bool:
            return switch in connections and self._connections.get(switch) is connections[switch]

        self.events += effects.events
        self.sent += effects.datagrams
        for datagram, peer in effects.datagrams:
            if self.rng.random() < share:
                for tap in self.taps:
                    tap.controller_sent(datagram, peer)
                self._transmit(
                    self.peers.get(peer) or (lambda data, peer=peer: self._at_upf(data, peer)), datagram, peer
                )
        for subscription, notification in effects.notifications:
            if self.controller and self.rng.random() < share:
                self.applications[subscription.id](self.controller, notification)
        for switch, changes in effects.batches:
            if is_connected(switch):
                self._send_batch(switch, connections[switch], changes[: math.ceil(len(changes) * share)])
        for switches, read in ((effects.flow_reads, self._read), (effects.counter_reads, self._read_counters)):
            for switch in filter(is_connected, switches):
                self._queue(("to", switch), read, switch, connections[switch])
        for frame in effects.frames:
            if is_connected(frame.switch):
                self._queue(("to", frame.switch), self._send_frame, connections[frame.switch], frame, lag=0)
        for sites, act in ((effects.stops, self._stop), (effects.starts, self._start)):
            for site in sites:
                if self.rng.random() < share:
                    self._queue(("site", site), act, site, self.controller, lag=self.rng.uniform(0.01, 0.3))

    # PFCP.

    def to_controller(self, datagram: bytes, source: Endpoint) -> None:
        def heard() -> None:
            for tap in self.taps:
                tap.controller_heard(datagram, source)

        def arrive(_: bytes) -> None:
            self.tell(lambda controller: controller.datagram_received(datagram, source), heard, not self.batching)

        self._transmit(arrive, datagram, source)

    def _transmit(self, receive: Callable[[bytes], Any], datagram: bytes, far_end: Endpoint) -> None:
        for _ in range(1 + (self.rng.random() < self.repeats)):
            if self.rng.random() < self.loss:
                self.last_loss = self.clock.now
            elif self._keeps_order(far_end):
                self._queue(far_end, receive, datagram)
            else:
                self.clock.later(self._lag(), receive, datagram)

    def _keeps_order(self, far_end: Endpoint) -> bool:
        """Datagrams overtake each other, except on the way to and from a UPF that remembers no response.

        Such a UPF runs a late repeat of an old request again, and no controller could prevent that.
        """
        upf = self.upfs.get(self.site_at.get(far_end, CORE - 1))
        return upf is not None and not upf[0].habits.response_seconds

    def _at_upf(self, datagram: bytes, endpoint: Endpoint) -> None:
        site = self.site_at.get(endpoint)
        if site in self.upfs:
            for tap in self.taps:
                tap.upf_heard(site, datagram)
            self.changes += Msg.ESTABLISHMENT <= datagram[1] <= Msg.DELETION
            self.from_upf(site, self.upfs[site][0].handle(datagram, CONTROLLER, self.clock.now))

    def from_upf(self, site: int, datagrams: Iterable[tuple[bytes, Endpoint]] = ()) -> None:
        """Send what the UPF has to say, with the reports that packets have caused, and keep its timers running."""
        table, forwarder = self.upfs[site]
        reports, forwarder.to_n4 = forwarder.to_n4, []
        for datagram, _ in (*reports, *datagrams):
            for tap in self.taps:
                tap.upf_sent(site, datagram)
            self.to_controller(datagram, self.wiring.sites[site].pfcp)
        if (due := table.next_due()) < self._tick_at.get(table, math.inf):
            self._tick_at[table] = due
            self.clock.at(due, self._tick, site, table, due)

    def _tick(self, site: int, table: SessionTable, due: float) -> None:
        if site in self.upfs and self.upfs[site][0] is table and self._tick_at.get(table) == due:
            del self._tick_at[table]
            self.from_upf(site, table.tick(self.clock.now))

    def start_upf(self, site: int) -> None:
        if site in self.upfs:
            return
        # A second session for one F-SEID is left out: the controller is never told its SEID, and cannot delete it.
        habits = UPF_HABITS[self.habits.get(site, "open5gs")]._replace(knows_f_seid=True)
        born = EPOCH + self.clock.steps  # No two lives share a stamp.
        table = SessionTable(
            self.wiring.sites[site].pfcp[0], self.inventory.n3_address, born, habits=habits, epoch=EPOCH
        )
        forwarder = Forwarder(table)
        table.on_removed = functools.partial(self._removed, site)
        table.on_given_up = functools.partial(self._gave_up, site)
        forwarder.on_counted = functools.partial(self._counted, site)
        self.upfs[site] = table, forwarder

    def kill_upf(self, site: int) -> None:
        for session in self.upfs.pop(site)[0].sessions.values() if site in self.upfs else ():
            self._removed(site, session)
        self.changes += 1

    def _gave_up(self, site: int) -> None:
        for tap in self.taps:
            tap.upf_gave_up(site)

    def _counted(self, site: int, session: Session, octets: int) -> None:
        for tap in self.taps:
            tap.upf_counted(site, session, octets)

    def _removed(self, site: int, session: Session) -> None:
        self.changes += 1
        for tap in self.taps:
            tap.upf_removed(site, session)

    def _start(self, site: int, asker: Controller) -> None:
        if site not in self.never_starts:
            self.start_upf(site)
        self.answer(asker, Controller.anchor_started, site, None)

    def _stop(self, site: int, asker: Controller) -> None:
        self.stops[site] += 1
        self.kill_upf(site)
        self.answer(asker, Controller.anchor_stopped, site, None)

    # OpenFlow. Each direction keeps its order, as TCP does, and what was sent still arrives after its sender has died.

    def connect(self, switch: int) -> None:
        is_listed = self.wiring.names[switch] in self.listed.inventory.switches
        if self.controller and is_listed and switch not in self._connections and switch not in self.unplugged:
            self._connections[switch] = object()
            ports = self.plane.ports(switch)
            self.tell(lambda controller: controller.switch_connected(switch, ports))

    def follow_listed_switches(self) -> None:
        for name, switch in self.wiring.index.items():
            if name not in self.listed.inventory.switches:
                self._connections.pop(switch, None)
            elif switch not in self._connections:
                self.clock.later(self.rng.random(), self.connect, switch)

    def disconnect(self, switch: int) -> None:
        if self._connections.pop(switch, None):
            self.tell(lambda controller: controller.switch_disconnected(switch))

    def set_link(self, end: tuple[int, int], up: bool) -> None:
        self.changes += 1
        self.plane.set_link(end, up)
        for switch, port in (end, self.plane.far_end[end]):
            self.from_switch(switch, Controller.port_changed, port, up)

    def set_upf_port(self, site: int, up: bool) -> None:
        """The cable of its N3. N4 stays as it is."""
        host = self.wiring.sites[site].n3
        end = host.switch, int.from_bytes(host.port, "big")
        (self.plane.hosts_down.discard if up else self.plane.hosts_down.add)(end)
        (self.broken_paths.discard if up else self.broken_paths.add)(site)
        self.from_switch(end[0], Controller.port_changed, end[1], up)

    def empty(self, switch: int) -> None:
        self.plane.empty(switch)
        self.changes += 1

    def from_switch(self, switch: int, event: Callable[..., None], *arguments: Any) -> None:
        self._reply(switch, self._connections.get(switch), event, *arguments)

    def _send_batch(self, switch: int, connection: object, changes: list[tuple[Match, Action | None]]) -> None:
        refused: list[int] = []
        tear_at = self.rng.randrange(1, len(changes)) if self.on_tear and len(changes) > 1 else None
        for position, (match, action) in enumerate(changes):
            if position == tear_at:
                self._queue(("to", switch), self._tear, switch, connection, self.on_tear)
                self.on_tear = None
            self._queue(("to", switch), self._flow_mod, switch, connection, match, action, position, refused)
        self._queue(("to", switch), self._reply, switch, connection, Controller.batch_confirmed, refused)

    def _tear(self, switch: int, connection: object, told: Callable[[int], None]) -> None:
        self._torn.add(connection)
        told(switch)
        self.disconnect(switch)

    def _flow_mod(
        self, switch: int, connection: object, match: Match, action: Action | None, position: int, refused: list[int]
    ) -> None:
        if switch in self.refusing and action is not None:
            refused.append(position)
            self.rules_refused += 1
        elif connection not in self._torn:
            self.plane.apply(switch, match, action)
            self.changes += 1

    def _send_frame(self, connection: object, frame: Frame) -> None:
        upfs = {site: forwarder for site, (_, forwarder) in self.upfs.items() if site not in self.broken_paths}
        for answer in probe_frames.returned(self.wiring, self.plane, upfs, frame, self.clock.now):
            self._reply(frame.switch, connection, lambda controller, _, data: controller.probe_returned(data), answer)

    def _read(self, switch: int, connection: object) -> None:
        rules = list(self.plane.flows[switch].items())
        half = len(rules) // 2
        self._reply(switch, connection, Controller.flows_read, rules[:half], False)
        self._reply(switch, connection, Controller.flows_read, rules[half:], True)

    def _read_counters(self, switch: int, connection: object) -> None:
        self._reply(switch, connection, Controller.counters_read, self.plane.counters(switch))

    def _reply(self, switch: int, connection: object, event: Callable[..., None], *arguments: Any) -> None:
        def arrive() -> None:
            if connection and self._connections.get(switch) is connection:
                self.tell(lambda controller: event(controller, switch, *arguments), at_once=not self.batching)

        self._queue(("from", switch), arrive)

    def _queue(self, channel: Any, action: Callable[..., Any], *arguments: Any, lag: float | None = None) -> None:
        when = max(self._in_order.get(channel, 0.0), self.clock.now + (self._lag() if lag is None else lag))
        self._in_order[channel] = when
        self.clock.at(when, action, *arguments)

    def _lag(self) -> float:
        return self.delay * self.rng.random() ** 2
