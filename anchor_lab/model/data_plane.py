"""Software switches that run the pipeline's rules, and say where a packet comes out."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import networkx as nx

from anchor_core.network.inventory import Inventory
from anchor_core.network.pipeline import DOWNLINK, IN_PORT, INGRESS, MARK, SHAPES, STEER, UPLINK, Action, Match

Packet = dict[str, bytes]
_BY_TABLE_THEN_PRIORITY = sorted(
    ((number, shape, set(shape.fixed)) for number, shape in SHAPES.items()),
    key=lambda item: (item[1].table, -item[1].priority),
)


class Exit(NamedTuple):
    outcome: str  # "delivered", "dropped", "cut" or "looped"
    switch: int
    port: int
    mac: bytes
    path: tuple[int, ...]


class DataPlane:
    def __init__(self, inventory: Inventory) -> None:
        number = {name: i for i, name in enumerate(inventory.switches)}
        self.flows: list[dict[Match, Action]] = [{} for _ in number]
        self.far_end: dict[tuple[int, int], tuple[int, int]] = {}
        for link in inventory.links:
            a, b = (number[link.a], link.a_port), (number[link.b], link.b_port)
            self.far_end.update({a: b, b: a})
        self.host_ports = {(number[plug.switch], plug.port) for plug in inventory.plugs()}
        self.hosts_down: set[tuple[int, int]] = set()
        self.cut: set[tuple[int, int]] = set()
        self.version = 0  # Rises whenever a packet may take another way.
        self._walked: dict[tuple[object, ...], Exit] = {}
        self._octets: list[Counter[Match]] = [Counter() for _ in number]
        self._parted: set[tuple[int, int]] = set()

    def set_link(self, end: tuple[int, int], up: bool) -> None:
        (self.cut.difference_update if up else self.cut.update)((end, self.far_end[end]))
        self._walked, self.version = {}, self.version + 1
        self._note_partitions()

    def ports(self, switch: int) -> dict[int, bool]:
        """Whether each is up."""
        ends = (end for end in (*self.far_end, *self.host_ports) if end[0] == switch)
        return {end[1]: end not in self.cut and end not in self.hosts_down for end in ends}

    def were_parted(self, switch: int, other: int) -> bool:
        """Whether no path has joined the two at some time since `forget_partitions`."""
        return (switch, other) in self._parted

    def forget_partitions(self) -> None:
        self._parted.clear()
        self._note_partitions()

    def empty(self, switch: int) -> None:
        self.flows[switch].clear()
        self._octets[switch].clear()
        self._walked, self.version = {}, self.version + 1

    def apply(self, switch: int, match: Match, action: Action | None) -> None:
        if match[0] in (UPLINK, DOWNLINK):  # Only one UE's packets can take another way now.
            value = match[1 if match[0] == UPLINK else 2]
            self._walked = {key: end for key, end in self._walked.items() if value not in key}
        elif match[0] != MARK:
            self._walked = {key: end for key, end in self._walked.items() if switch not in end.path}
        self.version += match[0] != MARK
        if action is None:
            self.flows[switch].pop(match, None)
            self._octets[switch].pop(match, None)
        else:
            self.flows[switch][match] = action

    def counters(self, switch: int) -> dict[Match, int]:
        """The octets that each steering rule has matched."""
        return {match: self._octets[switch][match] for match in self.flows[switch] if SHAPES[match[0]].table == STEER}

    def walk(self, switch: int, port: int, packet: Packet) -> Exit:
        """Where a packet would come out. It leaves no trace."""
        key = switch, port, *packet.values()
        if key not in self._walked:
            self._walked[key] = self._walk(switch, port, dict(packet), [])
        return self._walked[key]

    def carry(self, switch: int, port: int, packet: Packet, octets: int) -> tuple[Exit, bool]:
        """The same for a real packet, which the rules count. Also says whether the controller gets a copy."""
        matched: list[tuple[int, Match]] = []
        end = self._walk(switch, port, dict(packet), matched)
        for at, match in matched:
            self._octets[at][match] += octets
        return end, any(getattr(SHAPES[match[0]], "mirrors", False) for _, match in matched)

    def _note_partitions(self) -> None:
        if self.cut:
            graph = nx.Graph((a[0], b[0]) for a, b in self.far_end.items() if a not in self.cut)
            graph.add_nodes_from(range(len(self.flows)))
            for part in nx.connected_components(graph):
                self._parted.update((inner, outer) for inner in part for outer in graph.nodes - part)

    def _walk(self, switch: int, port: int, packet: Packet, matched: list[tuple[int, Match]]) -> Exit:
        path = [switch]
        while len(path) <= 2 * len(self.flows):
            packet["in_port"] = port.to_bytes(4, "big")
            out = self._forward(switch, packet, matched)
            out = None if out == port else port if out == IN_PORT else out
            if out is None or (switch, out) in self.cut or (switch, out) not in self.far_end:
                outcome = "dropped" if out is None else "cut" if (switch, out) in self.cut else "delivered"
                return Exit(outcome, switch, out or 0, packet["eth_dst"], tuple(path))
            switch, port = self.far_end[switch, out]
            path.append(switch)
        return Exit("looped", switch, port, packet["eth_dst"], tuple(path))

    def _forward(self, switch: int, packet: Packet, matched: list[tuple[int, Match]]) -> int | None:
        table: int | None = INGRESS
        for number, shape, fixed in _BY_TABLE_THEN_PRIORITY:
            if shape.table != table or (fixed and not packet.items() >= fixed):
                continue
            match = self._lookup(switch, number, shape.fields, packet)
            if match is not None:
                action = self.flows[switch][match]
                matched.append((switch, match))
                packet.update(zip(shape.sets, action))
                if shape.outputs:
                    return int.from_bytes(action[-1], "big")
                table = shape.goto
        return None

    def _lookup(self, switch: int, number: int, fields: tuple[str, ...], packet: Packet) -> Match | None:
        if not fields or not fields[-1].endswith("/"):
            match = (number, *map(packet.get, fields))
            return match if match in self.flows[switch] else None
        exact, value = (number, *map(packet.get, fields[:-1])), packet[fields[-1][:-1]]
        bits, size = int.from_bytes(value, "big"), len(value)
        for rule in self.flows[switch]:
            if rule[:-1] == exact:
                wanted, mask = int.from_bytes(rule[-1][:size], "big"), int.from_bytes(rule[-1][size:], "big")
                if bits & mask == wanted:
                    return rule
        return None
