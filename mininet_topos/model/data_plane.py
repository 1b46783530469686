"""Software switches that run the pipeline's rules, and say where a packet comes out."""

from __future__ import annotations

from typing import NamedTuple

from anchor_core.network.inventory import Inventory
from anchor_core.network.pipeline import INGRESS, SHAPES, Action, Match

Packet = dict[str, bytes]
_BY_TABLE_THEN_PRIORITY = sorted(SHAPES.items(), key=lambda item: (item[1].table, -item[1].priority))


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
        self.cut: set[tuple[int, int]] = set()
        self._walked: dict[tuple[object, ...], Exit] = {}

    def set_link(self, end: tuple[int, int], up: bool) -> None:
        (self.cut.difference_update if up else self.cut.update)((end, self.far_end[end]))
        self._walked = {}

    def empty(self, switch: int) -> None:
        self.flows[switch].clear()
        self._walked = {}

    def apply(self, switch: int, match: Match, action: Action | None) -> None:
        self._walked = {key: end for key, end in self._walked.items() if switch not in end.path}
        if action is None:
            self.flows[switch].pop(match, None)
        else:
            self.flows[switch][match] = action

    def walk(self, switch: int, port: int, packet: Packet) -> Exit:
        key = switch, port, *packet.items()
        if key not in self._walked:
            self._walked[key] = self._walk(switch, port, dict(packet))
        return self._walked[key]

    def _walk(self, switch: int, port: int, packet: Packet) -> Exit:
        path = [switch]
        while len(path) <= 2 * len(self.flows):
            packet["in_port"] = port.to_bytes(4, "big")
            out = self._forward(switch, packet)
            if out is None or out == port or (switch, out) in self.cut or (switch, out) not in self.far_end:
                outcome = "dropped" if out in (None, port) else "cut" if (switch, out) in self.cut else "delivered"
                return Exit(outcome, switch, out or 0, packet["eth_dst"], tuple(path))
            switch, port = self.far_end[switch, out]
            path.append(switch)
        return Exit("looped", switch, port, packet["eth_dst"], tuple(path))

    def _forward(self, switch: int, packet: Packet) -> int | None:
        table: int | None = INGRESS
        for number, shape in _BY_TABLE_THEN_PRIORITY:
            if shape.table != table or not packet.items() >= set(shape.fixed):
                continue
            action = self._lookup(switch, number, shape.fields, packet)
            if action is not None:
                packet.update(zip(shape.sets, action))
                if shape.outputs:
                    return int.from_bytes(action[-1], "big")
                table = shape.goto
        return None

    def _lookup(self, switch: int, number: int, fields: tuple[str, ...], packet: Packet) -> Action | None:
        if not fields or not fields[-1].endswith("/"):
            return self.flows[switch].get((number, *map(packet.get, fields)))
        exact, value = (number, *map(packet.get, fields[:-1])), packet[fields[-1][:-1]]
        bits, size = int.from_bytes(value, "big"), len(value)
        for match, action in self.flows[switch].items():
            if match[:-1] == exact:
                wanted, mask = int.from_bytes(match[-1][:size], "big"), int.from_bytes(match[-1][size:], "big")
                if bits & mask == wanted:
                    return action
        return None
