"""How large a UE's packet each VXLAN link carries. BFD's packets are small, so it calls a link up that loses the rest.

Frames of several sizes go out of each end, and the far end returns those that arrive.
"""

from __future__ import annotations

import logging
import math
import struct
from dataclasses import dataclass, field

from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.fabric.switches import Switches
from anchor_core.network import pipeline
from anchor_core.network.inventory import GTPU_OVERHEAD, PROBE_MAC_OCTETS, Link
from anchor_core.network.path_probes import Frame, return_rule
from anchor_core.network.wiring import Rule, Wiring

LOG = logging.getLogger(__name__)
_SIZES = (64, 576, 1280, 1350, 1400, 1450, 1500)
_SURE_SECONDS, _UNSURE_SECONDS, _ROUNDS = 10.0, 1.0, 2  # One lost frame is no verdict.
_HEAD = PROBE_MAC_OCTETS * 2 + b"\x88\xb5ryu-anchor size"
_TOKEN = struct.Struct("!IBH")  # The link's position, the end that sent it, and the size.


@dataclass
class _Tunnel:
    link: Link
    rules: list[Rule]
    due: float
    arrived: list[int] = field(default_factory=lambda: [0, 0])  # The largest of this round, from each end.
    rounds: list[int] = field(default_factory=list)
    largest: int | None = None


class TunnelSizes:
    def __init__(self, clock: Clock, outbox: Outbox, wiring: Wiring, switches: Switches) -> None:
        self._clock, self._outbox, self._wiring, self._switches = clock, outbox, wiring, switches
        self._tunnels: dict[int, _Tunnel] = {}
        self.rewire()

    def rewire(self) -> None:
        """Every tunnel is measured anew."""
        wiring, old, self._tunnels = self._wiring, self._rules(), {}
        self._mtu = wiring.inventory.ue_mtu
        for position, link in enumerate(wiring.inventory.links):
            if link.vxlan:
                rules = [return_rule(switch, pipeline.port(number)) for switch, number in wiring.ends(link)]
                self._tunnels[position] = _Tunnel(link, rules, self._clock.now)
        self._switches.replace(old, self._rules())

    def _rules(self) -> list[Rule]:
        return [rule for tunnel in self._tunnels.values() for rule in tunnel.rules]

    def measured(self) -> list[tuple[Link, int | None]]:
        """Each tunnel, and the largest packet that has crossed it both ways. None until that is known."""
        return [(tunnel.link, tunnel.largest) for tunnel in self._tunnels.values()]

    def frame_returned(self, frame: bytes) -> None:
        if frame.startswith(_HEAD) and len(frame) >= len(_HEAD) + _TOKEN.size:
            position, end, size = _TOKEN.unpack_from(frame, len(_HEAD))
            if (tunnel := self._tunnels.get(position)) and end < 2:
                tunnel.arrived[end] = max(tunnel.arrived[end], size)
                if min(tunnel.arrived) == self._mtu:
                    tunnel.largest, tunnel.due = self._mtu, self._clock.now + _SURE_SECONDS

    def tick(self) -> None:
        for position, tunnel in self._tunnels.items():
            if self._clock.now >= tunnel.due:
                self._judge(tunnel)
                tunnel.arrived, tunnel.due = [0, 0], self._clock.now + _UNSURE_SECONDS
                if position not in self._switches.down and self._switches.holds(tunnel.rules):
                    self._send(position, tunnel)

    def next_due(self) -> float:
        return min((tunnel.due for tunnel in self._tunnels.values()), default=math.inf)

    def _judge(self, tunnel: _Tunnel) -> None:
        if all(tunnel.arrived):  # Else the link or a switch is away, which others judge.
            tunnel.rounds = [*tunnel.rounds, min(tunnel.arrived)][-_ROUNDS:]
        if len(tunnel.rounds) == _ROUNDS and all(tunnel.arrived) and max(tunnel.rounds) != tunnel.largest:
            tunnel.largest, link = max(tunnel.rounds), tunnel.link
            if tunnel.largest < self._mtu:
                LOG.error(
                    "the tunnel between %s and %s loses UEs' packets above %d octets", link.a, link.b, tunnel.largest
                )

    def _send(self, position: int, tunnel: _Tunnel) -> None:
        for end, (switch, match, _) in enumerate(tunnel.rules):
            for size in (*(size for size in _SIZES if size < self._mtu), self._mtu):
                frame = (_HEAD + _TOKEN.pack(position, end, size)).ljust(14 + GTPU_OVERHEAD + size, b"\0")
                self._outbox.send_frames([Frame(switch, match[1], frame)])
