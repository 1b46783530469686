"""The real state machine, wired to model switches, the lab's UPFs and a store, over links that misbehave."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from anchor_core.control.commit import Effects
from anchor_core.control.controller import Controller
from anchor_core.control.options import ControlOptions
from anchor_core.control.packing import unpack_record
from anchor_core.network.flow_table import Changes
from anchor_core.network.inventory import Endpoint, Inventory
from anchor_core.network.pipeline import Action, Match
from anchor_core.network.wiring import CORE, Wiring
from anchor_core.pfcp import values
from anchor_core.placement.settings import PlanSettings
from anchor_core.step import Planner
from anchor_core.topology import Topology
from mininet_topos.model.clock import Clock
from mininet_topos.model.data_plane import DataPlane
from mininet_topos.upf.forwarding import Forwarder
from mininet_topos.upf.habits import UPF_HABITS
from mininet_topos.upf.sessions import SessionTable

CONTROLLER = ("127.0.0.1", 8805)
EPOCH = 1_800_000_000.0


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
        self.clock, self.rng = Clock(), random.Random(seed)
        self.wiring, self.plane = Wiring(inventory, topology.ids), DataPlane(inventory)
        self.habits = dict.fromkeys(self.wiring.sites, habits) if isinstance(habits, str) else dict(habits)
        self._tick_at: dict[SessionTable, float] = {}
        self.stored: dict[str, dict[str, bytes]] = {}
        self.controller: Controller | None = None
        self.upfs: dict[int, tuple[SessionTable, Forwarder]] = {}
        self.peers: dict[Endpoint, Callable[[bytes], None]] = {}  # SMFs.
        self.events: list[tuple[str, dict[str, Any]]] = []
        self.sent: list[tuple[bytes, Endpoint]] = []  # By the controller.
        self.changes = 0  # Rises with whatever can change a packet's fate.
        self._site_at = {site.pfcp: at for at, site in self.wiring.sites.items()}
        self._connections: dict[int, object] = {}
        self._in_order: dict[Any, float] = {}
        self.crashed = 0
        self.stamps: dict[int, int] = {}  # Of each UPF's last life.
        self._flush_at = math.inf
        # Faults.
        self.delay, self.loss, self.repeats, self.crashes = 0.002, 0.0, 0.0, 0.0
        self.refusing: set[int] = set()
        self.unplugged: set[int] = set()
        self.never_starts: set[int] = set()
        self.start_upf(CORE)
        self.start_controller()

    def tell(self, event: Callable[[Controller], Any]) -> bool:
        """Give the controller an event, if it runs. Returns whether it lived to store the outcome."""
        if self.controller is None:
            return False
        event(self.controller.at(self.clock.now))
        return self._flush()

    def start_controller(self) -> None:
        stored = {kind: {key: unpack_record(data) for key, data in part.items()} for kind, part in self.stored.items()}
        now = self.clock.now
        self.controller = Controller(
            self.topology, self.inventory, self.options, Planner(self.settings), stored, now, EPOCH + now
        )
        self._flush_at = math.inf
        self._flush()
        for switch in range(len(self.plane.flows)):
            self.clock.later(self._lag() * 4, self.connect, switch)

    def crash(self, seconds: float) -> None:
        if self.controller:
            self.controller, self._connections = None, {}
            self.crashed += 1
            self.clock.later(seconds, self.start_controller)

    def _flush(self) -> bool:
        controller = self.controller
        assert controller is not None
        if job := controller.begin_slot():
            job.run(lambda: 0.0)
            self.clock.later(self._lag(), self._answer, controller, Controller.finish_slot, job)
        commit = controller.flush()
        dies = self.rng.random() < self.crashes
        stores = not dies or self.rng.random() < 0.7
        for (kind, key), value in commit.records.items() if stores else ():
            if value is None:
                self.stored.get(kind, {}).pop(key, None)
            else:
                self.stored.setdefault(kind, {})[key] = value
        if stores:
            self._carry_out(controller.stored(commit.number), share=self.rng.random() if dies else 1.0)
        if dies:
            self.crash(self.rng.uniform(0.05, 1.0))
        elif (due := max(controller.next_due(), self.clock.now + 1e-4)) < self._flush_at:
            self._flush_at = due
            self.clock.at(due, self._timer, due)
        return stores

    def _answer(self, asker: Controller, event: Callable[..., None], *arguments: Any) -> None:
        """Only the life of the controller that asked hears the outcome."""
        if self.controller is asker:
            self.tell(lambda controller: event(controller, *arguments))

    def _timer(self, due: float) -> None:
        if due == self._flush_at:
            self._flush_at = math.inf
            self.tell(lambda _: None)

    def _carry_out(self, commands: Effects, share: float) -> None:
        """A controller that dies meanwhile gets only a share of it out."""
        self.events += commands.events
        self.sent += commands.datagrams
        for datagram, peer in commands.datagrams:
            if self.rng.random() < share:
                self._transmit(self.peers.get(peer) or (lambda data, peer=peer: self._at_upf(data, peer)), datagram)
        for switch, changes in commands.batches:
            self._send_batch(switch, changes[: math.ceil(len(changes) * share)])
        for switch in commands.flow_reads:
            self._queue(("to", switch), self._read, switch, self._connections[switch])
        for sites, act in ((commands.stops, self._stop), (commands.starts, self._start)):
            for site in sites:
                if self.rng.random() < share:
                    self._queue(("site", site), act, site, self.controller, lag=self.rng.uniform(0.01, 0.3))

    # PFCP.

    def to_controller(self, datagram: bytes, source: Endpoint) -> None:
        self._transmit(lambda data: self.tell(lambda controller: controller.datagram_received(data, source)), datagram)

    def _transmit(self, receive: Callable[[bytes], Any], datagram: bytes) -> None:
        for _ in range(1 + (self.rng.random() < self.repeats)):
            if self.rng.random() >= self.loss:
                self.clock.later(self._lag(), receive, datagram)

    def _at_upf(self, datagram: bytes, endpoint: Endpoint) -> None:
        site = self._site_at.get(endpoint)
        if site in self.upfs:
            table = self.upfs[site][0]
            self.changes += datagram[0] & 1  # Only a session message has a SEID.
            self.from_upf(site, table.handle(datagram, CONTROLLER, self.clock.now))

    def from_upf(self, site: int, datagrams: Iterable[tuple[bytes, Endpoint]] = ()) -> None:
        """Send what the UPF has to say, with the reports that packets have caused, and keep its timers running."""
        table, forwarder = self.upfs[site]
        reports, forwarder.to_n4 = forwarder.to_n4, []
        for datagram, _ in (*reports, *datagrams):
            self.to_controller(datagram, self.wiring.sites[site].pfcp)
        if (due := table.next_due()) < self._tick_at.get(table, math.inf):
            self._tick_at[table] = due
            self.clock.at(due, self._tick, site, table, due)

    def _tick(self, site: int, table: SessionTable, due: float) -> None:
        if site in self.upfs and self.upfs[site][0] is table and self._tick_at.get(table) == due:
            del self._tick_at[table]
            self.changes += 1
            self.from_upf(site, table.tick(self.clock.now))

    def start_upf(self, site: int) -> None:
        if site not in self.upfs:
            born = EPOCH + self.clock.steps  # No two lives share a stamp.
            self.stamps[site] = values.number(values.time_stamp(born))
            address = self.wiring.sites[site].pfcp[0]
            habits = UPF_HABITS[self.habits.get(site, "open5gs")]
            table = SessionTable(address, self.inventory.n3_address, born, habits=habits, epoch=EPOCH)
            self.upfs[site] = table, Forwarder(table)

    def kill_upf(self, site: int) -> None:
        self.upfs.pop(site, None)
        self.changes += 1

    def _start(self, site: int, asker: Controller) -> None:
        if site not in self.never_starts:
            self.start_upf(site)
        self._answer(asker, Controller.anchor_started, site, None)

    def _stop(self, site: int, asker: Controller) -> None:
        self.kill_upf(site)
        self._answer(asker, Controller.anchor_stopped, site, None)

    # OpenFlow. Each direction keeps its order, as TCP does, and what was sent still arrives after its sender has died.

    def connect(self, switch: int) -> None:
        if self.controller and switch not in self._connections and switch not in self.unplugged:
            self._connections[switch] = object()
            ports = {port: (at, port) not in self.plane.cut for at, port in self.plane.far_end if at == switch}
            self.tell(lambda controller: controller.switch_connected(switch, ports))

    def disconnect(self, switch: int) -> None:
        if self._connections.pop(switch, None):
            self.tell(lambda controller: controller.switch_disconnected(switch))

    def set_link(self, end: tuple[int, int], up: bool) -> None:
        self.changes += 1
        self.plane.set_link(end, up)
        for switch, port in (end, self.plane.far_end[end]):
            connection = self._connections.get(switch)
            self._reply(switch, connection, Controller.port_changed, port, up)

    def _send_batch(self, switch: int, changes: Changes) -> None:
        refused: list[int] = []
        for position, (match, action) in enumerate(changes):
            self._queue(("to", switch), self._flow_mod, switch, match, action, position, refused)
        self._queue(("to", switch), self._reply, switch, self._connections[switch], Controller.batch_confirmed, refused)

    def _flow_mod(self, switch: int, match: Match, action: Action | None, position: int, refused: list[int]) -> None:
        if switch in self.refusing and action is not None:
            refused.append(position)
        else:
            self.plane.apply(switch, match, action)
            self.changes += 1

    def _read(self, switch: int, connection: object) -> None:
        rules = list(self.plane.flows[switch].items())
        half = len(rules) // 2
        self._reply(switch, connection, Controller.flows_read, rules[:half], False)
        self._reply(switch, connection, Controller.flows_read, rules[half:], True)

    def _reply(self, switch: int, connection: object, event: Callable[..., None], *arguments: Any) -> None:
        def arrive() -> None:
            if connection and self._connections.get(switch) is connection:
                self.tell(lambda controller: event(controller, switch, *arguments))

        self._queue(("from", switch), arrive)

    def _queue(self, channel: Any, action: Callable[..., Any], *arguments: Any, lag: float | None = None) -> None:
        when = max(self._in_order.get(channel, 0.0), self.clock.now + (self._lag() if lag is None else lag))
        self._in_order[channel] = when
        self.clock.at(when, action, *arguments)

    def _lag(self) -> float:
        return self.delay * self.rng.random() ** 2
