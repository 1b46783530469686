"""Shortest paths between switches, and the order in which to change them.

Frames are forwarded on MACs and have no TTL. A switch therefore takes a new next hop only once every switch beyond it
has confirmed its own, from the destination outwards, and no loop can form on the way.
"""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any, Optional

import numpy as np

from anchor_core.geometry.distances import distances
from anchor_core.network.pipeline import IN_PORT, TURN_BACK, Action, Match, port
from anchor_core.network.wiring import Wiring

_PER_HOP = 1e-7  # A hop costs this share of the least latency, so among equal paths the shortest wins.

Route = tuple[int, Match, Optional[Action]]  # A switch and its rule. With no action, the rule is removed.


class Routes:
    """Matrices are (switch, destination switch). Port 0 means no route."""

    def __init__(self, wiring: Wiring, down: Collection[int] = ()) -> None:
        self._wiring = wiring
        self._given, self._unconfirmed = np.zeros((0, 0), np.uint8), np.zeros((0, 0), bool)
        self._actions: dict[int, Action] = {}
        self._destinations: dict[int, list[Match]] = {}
        self._anchors_at: dict[int, list[bytes]] = {}  # Their N3 MACs, by switch.
        self.rewire(down)

    def rewire(self, down: Collection[int]) -> tuple[list[Route], list[Route]]:
        """Follow the wiring. Returns the rules to the hosts that have changed, as they were and as they are now.

        Those take the present routes. `next_rules` then leads on to the new shortest paths.
        """
        wiring, size = self._wiring, len(self._wiring.names)
        destinations, anchors_at = wiring.destinations(), defaultdict(list)
        for site in wiring.sites.values():
            anchors_at[site.n3.switch].append(site.n3.mac)
        highest_port = max((max(link.a_port, link.b_port) for link in wiring.inventory.links), default=0)
        more, wide_enough = (
            size - len(self._given),
            np.promote_types(self._given.dtype, np.min_scalar_type(highest_port)),
        )
        self._given = np.pad(self._given, (0, more)).astype(wide_enough)
        self._unconfirmed = np.pad(self._unconfirmed, (0, more))
        gone = [switch for switch, name in enumerate(wiring.names) if name not in wiring.index]
        self._given[gone], self._unconfirmed[gone] = 0, False
        pairs = (destinations, self._destinations), (anchors_at, self._anchors_at)
        changed = (self._given != 0) & [any(now.get(at) != was.get(at) for now, was in pairs) for at in range(size)]
        before = list(self._give(changed, self._given))
        self._destinations, self._anchors_at = destinations, dict(anchors_at)
        self._own = np.broadcast_to(np.arange(size, dtype=np.min_scalar_type(size))[:, None], (size, size))
        self.reroute(())
        self.intact_distance = self.distance
        if down:
            self.reroute(down)
        return before, list(self._give(changed, self._given))

    def reroute(self, down: Collection[int]) -> None:
        """Aim for the shortest paths without the links at these positions of the inventory."""
        index, links = self._wiring.index, self._wiring.inventory.links
        size = len(self._wiring.names)
        weight, ports = np.zeros((size, size)), np.zeros_like(self._given)
        least = min((link.latency for link in links if link.latency > 0), default=1.0)
        for position, link in sorted(enumerate(links), key=lambda item: -item[1].latency):
            if position not in down:
                a, b = index[link.a], index[link.b]
                weight[a, b] = weight[b, a] = link.latency + _PER_HOP * least
                ports[a, b], ports[b, a] = link.a_port, link.b_port
        self.distance = distances(size, ends := np.nonzero(np.triu(weight > 0)), weight[ends])
        # Ties go to the earliest neighbour, as the planner assumes. A restart thus finds the routes that it would make.
        self._next = self._own.copy()
        for a, b in np.argwhere(weight)[::-1].tolist():
            shortest = weight[a, b] + self.distance[b] <= self.distance[a] + _PER_HOP * least / 2
            self._next[a, shortest & np.isfinite(self.distance[a])] = b
        self._port = ports[self._own, self._next]
        # Two switches have the same entry here if a path joins them.
        self.parts: list[int] = np.isfinite(self.distance).argmax(axis=1).tolist()
        self.changing = True

    def all_rules(self) -> Iterator[Route]:
        """The first routes, which have nothing to replace."""
        self.changing = False
        return self._give(self._given != self._port, self._port)

    def progress(self) -> tuple[int, bytes, bytes] | None:
        """How far a change has got, for `resume`. None if every switch has confirmed its shortest paths."""
        if not (self.changing or self._unconfirmed.any()):
            return None
        behind, unconfirmed = (self._given ^ self._port).astype("<u4"), np.packbits(self._unconfirmed)
        return self._layout(), zlib.compress(behind.tobytes(), 1), zlib.compress(unconfirmed.tobytes(), 1)

    def resume(self, progress: Sequence[Any] | None) -> Iterator[Route]:
        """After `all_rules`: go back to where a restart has cut a change short, so that its order still holds.

        Call `confirmed` for each switch that these rules name.
        """
        if progress and progress[0] == self._layout():
            behind, bits = (zlib.decompress(packed) for packed in progress[1:])
            given = self._port ^ np.frombuffer(behind, "<u4").reshape(self._port.shape).astype(self._port.dtype)
            self._unconfirmed[:] = np.unpackbits(np.frombuffer(bits, np.uint8), count=given.size).reshape(given.shape)
            self.changing = True
            yield from self._give(self._unconfirmed | (given != self._port), given)

    def _layout(self) -> int:
        links = [(link.a, link.a_port, link.b, link.b_port, link.latency) for link in self._wiring.inventory.links]
        return zlib.crc32(repr((self._wiring.names, links, sorted(self._destinations))).encode())

    def next_rules(self) -> list[Route]:
        """The changes that are safe now. Call `confirmed` for each switch that they name."""
        outdated = self._given != self._port
        self.changing = bool(outdated.any())
        columns, beyond = self._own.T, self._next
        # A switch with no route sends nothing back, so a partition heals in one round and not in one for each hop.
        # But a switch that has a route keeps it until the new path is whole.
        has_a_route = self._given != 0
        blocked = np.stack((outdated & has_a_route, outdated)) | self._unconfirmed
        for _ in range(len(beyond).bit_length()):  # Each round doubles the length of path that is looked at.
            blocked = blocked | blocked[:, beyond, columns]
            beyond = beyond[beyond, columns]
        may_loop, may_lose = blocked[:, self._next, columns]
        safe = outdated & (~np.where(has_a_route, may_lose, may_loop) | (self._port == 0))
        self._unconfirmed |= safe
        rules = list(self._give(safe, self._port))
        silent = safe.any(axis=1)  # Routes towards a switch with no hosts need no rule, so nobody confirms them.
        silent[[switch for switch, _, _ in rules]] = False
        self._unconfirmed[silent] &= ~safe[silent]
        return rules if rules or not safe.any() else self.next_rules()

    def confirmed(self, switch: int) -> None:
        self._unconfirmed[switch] = False

    def awaits(self, switches: Collection[int]) -> bool:
        """Whether any of them has yet to confirm a route."""
        return bool(self._unconfirmed[list(switches)].any())

    def port(self, switch: int, destination: int) -> int:
        return int(self._port[switch, destination])

    def path(self, start: int, end: int) -> list[int]:
        path = [start]
        while self._next[path[-1], end] != path[-1]:
            path.append(int(self._next[path[-1], end]))
        return path

    def _give(self, chosen: np.ndarray, ports: np.ndarray) -> Iterator[Route]:
        yield from self._turns_back(chosen[self._wiring.core_switch], ports)
        np.copyto(self._given, ports, where=chosen)
        for switch in np.flatnonzero(chosen.any(axis=1)).tolist():
            destinations = np.flatnonzero(chosen[switch])
            for destination, number in zip(destinations.tolist(), ports[switch, destinations].tolist()):
                if number not in self._actions:
                    self._actions[number] = (port(number),)
                for match in self._destinations.get(destination, ()):
                    yield switch, match, self._actions[number] if number else None

    def _turns_back(self, destinations: np.ndarray, new: np.ndarray) -> Iterator[Route]:
        """OpenFlow sends a frame out of the port by which it came only when told so. Only one switch does: no loop."""
        switch = self._wiring.core_switch
        for destination in np.flatnonzero(destinations).tolist():
            for ports, action in ((self._given, None), (new, (port(IN_PORT),))):
                if number := ports.item(switch, destination):
                    for mac in self._anchors_at.get(destination, ()):
                        yield switch, (TURN_BACK, port(number), mac), action
