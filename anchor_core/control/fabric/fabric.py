"""The entrance to the fabric: the switches with their rules, the links, the tunnels and the gateways."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from anchor_core.control import messages
from anchor_core.control.fabric.bypass import Bypasses
from anchor_core.control.fabric.cables import Cables
from anchor_core.control.fabric.gateways import Gateways
from anchor_core.control.fabric.marks import Marks
from anchor_core.control.fabric.switches import Switches
from anchor_core.control.fabric.tunnel_sizes import TunnelSizes
from anchor_core.control.owner import Context, Json, Owner, Stored
from anchor_core.network.inventory import GTPU_OVERHEAD, VXLAN_OVERHEAD
from anchor_core.network.pipeline import Action, Match
from anchor_core.network.wiring import CORE, Rule

_NEW_LINK_SECONDS = 15.0  # A new switch calls within 8 s.


class Fabric(Owner):
    def __init__(self, context: Context, stored: Stored) -> None:
        clock, outbox, wiring, meta = context.clock, context.outbox, context.wiring, stored.get("meta", {})
        self._context = context
        switches = context.switches = self._switches = Switches(clock, outbox, wiring, context.options, meta)
        self._marks = Marks(clock, outbox, context.post, wiring, switches, meta)
        context.bypasses = self._bypasses = Bypasses(clock, wiring, switches)
        self._gateways = Gateways(clock, outbox, wiring, switches)
        self._tunnels = TunnelSizes(clock, outbox, wiring, switches)
        self._ports: dict[int, dict[int, bool]] = {}  # For each connected switch, whether each port is up.
        self._cables = Cables(clock, outbox, wiring, switches, self._ports, context.options.probe_seconds)
        self._rewired_at = clock.now
        self.handlers = {
            messages.PortsChanged: self._ports_changed,
            messages.FrameReturned: self._frame_returned,
            messages.SwitchLost: self._switch_lost,
        }

    def rewire(self) -> None:
        context, self._rewired_at = self._context, self._context.clock.now
        self._bypasses.close_all()
        for switch, released in self._switches.rewire():
            self._ports.pop(switch, None)
            context.post(messages.RulesConfirmed(switch, released))
        self._gateways.rewire()
        self._tunnels.rewire()
        self._cables.rewire()
        for switch, ports in self._ports.items():  # A port that meant nothing may lead somewhere now.
            context.post(messages.PortsChanged(switch, dict(ports), complete=True))

    def still_leaving(self) -> list[str]:
        """The links that replace those which leave are given a while to come up."""
        context, switches = self._context, self._switches
        awaits_links = switches.has_new_links and context.clock.now < self._rewired_at + _NEW_LINK_SECONDS
        if switches.are_routes_settled() and not awaits_links:
            return []
        links = map(context.wiring.inventory.links.__getitem__, sorted(context.wiring.leaving_links))
        return [f"the link from {link.a} to {link.b}" for link in links]

    def decide(self) -> None:
        self._marks.tick()
        if self._switches.reroute():
            self._context.post(messages.PartsChanged())
        self._gateways.tick()
        self._tunnels.tick()
        self._cables.tick()

    def send(self) -> None:
        context = self._context
        for switch, outcome in self._switches.excuse_gateways():
            context.post(messages.RulesConfirmed(switch, outcome))
        self._bypasses.tick(CORE in context.anchors.serving)
        self._marks.write(*context.sessions.progress())
        pace = context.plan.rule_pace()
        self._switches.flush(*(pace._replace(gather_seconds=0.0, leave_room=False) if self._bypasses else pace))

    def next_due(self) -> float:
        parts = self._switches, self._marks, self._bypasses, self._gateways, self._tunnels, self._cables
        return min(part.next_due() for part in parts)

    # What the switches say.

    def connected(self, switch: int) -> None:
        self._switches.connected(switch)

    def listed(self, switch: int, rules: Iterable[tuple[Match, Action]], last: bool) -> None:
        self._switches.read(switch, self._marks.watch(switch, rules, last), last)

    def counted(self, switch: int, counters: Mapping[Match, int]) -> messages.RulesCounted:
        return messages.RulesCounted(switch, self._switches.counted(switch, counters))

    def confirmed(self, switch: int, refused_at: list[int]) -> messages.RulesConfirmed:
        return messages.RulesConfirmed(switch, self._switches.confirmed(switch, refused_at))

    def hold_bypasses_open(self) -> list[Rule]:
        return self._bypasses.hold_open()

    def _switch_lost(self, message: messages.SwitchLost) -> None:
        self._ports.pop(message.switch, None)
        self._switches.disconnected(message.switch)

    def _ports_changed(self, message: messages.PortsChanged) -> None:
        known = {} if message.complete else self._ports.get(message.switch, {})
        self._ports[message.switch] = {**known, **message.ports}
        for part in (self._switches, self._gateways, self._cables):
            part.ports_changed(message.switch, message.ports, message.complete)

    def _frame_returned(self, message: messages.FrameReturned) -> None:
        for part in (self._gateways, self._tunnels, self._cables):
            part.frame_returned(message.frame)

    # Queries.

    def status(self) -> Json:
        switches, names, listed = self._switches, self._context.wiring.names, self._context.wiring.index
        return {
            "ready": not switches.unsynced,
            "settled": switches.quiet,
            "switches": {
                "total": len(listed),
                "connected": sum(table.connected for table in switches.tables),
                "synced": len(listed) - len(switches.unsynced),
            },
            "switches_down": [name for name, switch in listed.items() if not switches.is_connected(switch)],
            "switches_unsynced": [names[switch] for switch in sorted(switches.unsynced)],
            "links_down": [[link.a, link.b] for link in switches.links_down()],
            "links_flapping": [[link.a, link.b] for link in switches.links_flapping()],
            "cables_misplaced": [dict(zip(("switch", "port", "fault"), one)) for one in self._cables.misplaced()],
            "gateways_down": self._gateways.names_down(),
            "tunnels": [{"link": [link.a, link.b], "largest_packet": size} for link, size in self._tunnels.measured()],
            "tunnels_too_small": self._tunnels_too_small(),
            "rules": sum(len(table.wanted) for table in switches.tables),
            "rules_refused": switches.refusals,
            "rules_repaired": switches.repairs,
        }

    def _tunnels_too_small(self) -> list[Json]:
        mtu = self._context.wiring.inventory.ue_mtu
        cure = f"give the routed path an MTU of {mtu + GTPU_OVERHEAD + VXLAN_OVERHEAD}, or lower the UEs' and ue_mtu"
        return [
            {"link": [link.a, link.b], "fault": f"it carries UEs' packets of {size} octets, and not of {mtu}: {cure}"}
            for link, size in self._tunnels.measured()
            if size is not None and size < mtu
        ]
