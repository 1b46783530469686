"""Which links have failed, which flap, and so which ones the routes do without. A link is its inventory position."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from anchor_core.control.clock import Clock
from anchor_core.control.commit import Outbox
from anchor_core.control.flaps import Flaps
from anchor_core.network.changes import cable
from anchor_core.network.wiring import Wiring

LOG = logging.getLogger(__name__)
_REST_SECONDS = 60.0


class LinkStates:
    def __init__(self, clock: Clock, outbox: Outbox, wiring: Wiring, meta: Mapping[str, Any]) -> None:
        self._clock, self._outbox, self._wiring = clock, outbox, wiring
        self._index_links()
        # These are stored, or a restart would route over a dead link until both of its ends had connected.
        dead_ports = meta.get("dead_ports", ())
        self._dead_ports = {(wiring.index.get(name, -1), port) for name, port in dead_ports} & self._at.keys()
        self._flaps: defaultdict[int, Flaps] = defaultdict(lambda: Flaps(_REST_SECONDS))
        self.failed = frozenset(self._at[end] for end in self._dead_ports)
        self.flapping: frozenset[int] = frozenset()
        self.new: frozenset[int] = frozenset()  # A reload has added them, and their ends lack their rules.
        self._choose_links()

    def _index_links(self) -> None:
        self._links = self._wiring.inventory.links
        self._at = {end: position for position, link in enumerate(self._links) for end in self._wiring.ends(link)}

    def rewire(self) -> None:
        """What is known of a link moves to its new position."""
        was_at = {cable(link): position for position, link in enumerate(self._links)}
        self._index_links()
        before = {position: was_at.get(cable(link), -1) for position, link in enumerate(self._links)}
        flaps = {position: self._flaps[old] for position, old in before.items() if old in self._flaps}
        self._flaps = defaultdict(self._flaps.default_factory, flaps)
        self._dead_ports &= self._at.keys()
        self.failed = frozenset(self._at[end] for end in self._dead_ports)
        self.flapping = frozenset(position for position, old in before.items() if old in self.flapping)
        self.new = frozenset(position for position, old in before.items() if old < 0 or old in self.new)
        self._store()
        self._choose_links()

    def admit(self, positions: Collection[int]) -> None:
        if positions:
            self.new = self.new.difference(positions)
            self._store()
            self._choose_links()

    def _store(self) -> None:
        """To a restart, a new link is dead until both of its ends have connected."""
        ends = self._dead_ports.union(end for end, position in self._at.items() if position in self.new)
        self._outbox.store("meta", "dead_ports", [[self._wiring.names[at], port] for at, port in ends])

    def ports_changed(self, switch: int, ports: Mapping[int, bool], complete: bool) -> None:
        """`ports` says which are up. If it is `complete`, a link's port that it lacks is down."""
        before = set(self._dead_ports)
        for end in self._at:
            if end[0] == switch and (complete or end[1] in ports):
                (self._dead_ports.discard if ports.get(end[1]) else self._dead_ports.add)(end)
        if before == self._dead_ports:
            return
        self._store()
        failed = frozenset(self._at[end] for end in self._dead_ports)
        for position in failed ^ self.failed:
            link, state = self._links[position], "down" if position in failed else "up"
            self._outbox.event("link", a=link.a, b=link.b, state=state)
            if position not in self.flapping:
                LOG.warning("the link between %s and %s is %s", link.a, link.b, state)
            if position in failed and self._flaps[position].note_failure(self._clock.now):
                LOG.error("the link between %s and %s flaps, and is avoided until it is steady", link.a, link.b)
                self.flapping |= {position}
        self.failed = failed
        self._choose_links()

    def tick(self) -> None:
        if steady := {position for position in self.flapping if self._clock.now >= self._flaps[position].until}:
            for link in map(self._links.__getitem__, steady):
                LOG.info("the link between %s and %s no longer flaps", link.a, link.b)
            self.flapping -= steady
            self._choose_links()

    def next_due(self) -> float:
        return min((self._flaps[position].until for position in self.flapping), default=math.inf)

    def _choose_links(self) -> None:
        """A link that flaps or is leaving carries traffic only if it is up and nothing else joins its ends."""
        leaving, unusable = self._wiring.leaving_links, self.failed | self.new
        unsteady, leaders = unusable | self.flapping | leaving, list(range(len(self._wiring.names)))
        self._join(leaders, (position for position in range(len(self._links)) if position not in unsteady))
        needed = self._join(leaders, sorted(leaving - unusable - self.flapping))
        self.steady_parts = [_leader(leaders, switch) for switch in range(len(leaders))]
        self.unused = unsteady.difference(needed, self._join(leaders, sorted(self.flapping - unusable)))

    def _join(self, leaders: list[int], positions: Iterable[int]) -> list[int]:
        """Merge the parts that these links join. Returns the links that were needed for that."""
        needed = []
        for position in positions:
            a, b = sorted(_leader(leaders, switch) for switch, _ in self._wiring.ends(self._links[position]))
            leaders[b] = a
            needed += [position] * (a != b)
        return needed


def _leader(leaders: list[int], switch: int) -> int:
    """The first switch of its part."""
    while leaders[switch] != switch:
        leaders[switch] = leaders[leaders[switch]]
        switch = leaders[switch]
    return switch
