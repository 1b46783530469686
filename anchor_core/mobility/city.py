"""A generated city, for trying everything without a download."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from anchor_core.errors import InputError
from anchor_core.geometry.backhaul import link_stations
from anchor_core.geometry.sizes import check_size
from anchor_core.mobility.roads import Roads
from anchor_core.mobility.traffic import Driving, Traffic
from anchor_core.topology import Topology
from anchor_core.trace import Rows, Trace

MAX_UES = 2_000_000
_CROWD_SHARE = 0.5
_EVENT_SECONDS = 25  # One event ends this often, and half of the crowd's vehicles set out from it.
_SMALL_CITY, _SLOWEST = 2000, 5  # With more UEs than this, a crowd takes longer to leave, up to so many times.
_TRIP_SECONDS = 900  # The mean for everyone else.
_VENUE_METRES = 500.0
_GENERATIONS = 8  # Each place in the fleet has this many ids and uses them in turn, so an endless trace stays small.


class City:
    """Stations, roads and `ues` vehicles. Crowds leave one venue after another, so the best sites keep changing."""

    def __init__(self, stations: int = 247, ues: int = 2000, seed: int = 0) -> None:
        stations, ues, seed = int(stations), int(ues), int(seed)
        if stations < 2:
            raise InputError(f"a generated city needs at least 2 stations, not {stations}")
        check_size(stations)
        if not 1 <= ues <= MAX_UES:
            raise InputError(f"a generated city has 1 to {MAX_UES:,} UEs, not {ues:,}")
        if seed < 0:
            raise InputError(f"the seed is {seed}; give a whole number, 0 or more")
        self.ues, self._stations, self._seed = ues, stations, seed
        self._radius = 330.0 * math.sqrt(stations)

    @cached_property
    def topology(self) -> Topology:
        """A sunflower pattern, shaken and denser downtown, linked by the same rule as any station list."""
        rng = np.random.default_rng([self._seed, 0])
        number = np.arange(self._stations)
        spot = self._radius * ((number + 0.5) / self._stations) ** 0.65 * np.exp(1j * math.pi * (3 - 5**0.5) * number)
        xy = rng.permutation(np.column_stack([spot.real, spot.imag]) + rng.normal(0, 70, (self._stations, 2)))
        xy = (xy + self._offset).round(1)
        return Topology(list(map(str, number)), [(i, j, 1.0) for i, j in link_stations(xy)], xy=xy)

    def trace(self, seconds: float | None) -> Trace:
        """Every vehicle's position each second from time 0, for `seconds` or for ever."""
        return Trace(lambda: self._drive(seconds), _Names(self.ues * _GENERATIONS))

    @property
    def _offset(self) -> float:
        """Keeps coordinates positive, and too large to be taken for degrees."""
        return 1000.0 + 1.2 * self._radius

    def _drive(self, seconds: float | None) -> Iterator[Rows]:
        rng = np.random.default_rng([self._seed, 1])
        roads = Roads(self._radius, 170.0, rng)
        traffic = Traffic(roads, self.ues, Driving(), rng)
        crowd = np.arange(int(self.ues * _CROWD_SHARE))
        venues = self._venues(roads, rng)
        event_seconds = round(_EVENT_SECONDS * min(max(self.ues / _SMALL_CITY, 1), _SLOWEST))
        fresh = crowd[: len(crowd) * _EVENT_SECONDS // event_seconds]  # The others left a while ago.
        for half in (fresh[0::2], fresh[1::2]):
            traffic.start(half, rng.choice(next(venues), len(half)))
        for _ in range(10):  # Nobody is still at the kerb when the trace begins.
            traffic.advance()

        codes = np.arange(self.ues)
        trip_ends = rng.integers(1, 2 * _TRIP_SECONDS, self.ues)
        trip_ends[crowd] = 1 + event_seconds * (crowd % 2) + rng.integers(event_seconds, size=len(crowd))
        for now in itertools.count() if seconds is None else range(math.ceil(seconds)):
            if now == 0 or (now > 1 and now % event_seconds == 1):
                venue = next(venues)
            # A vehicle that parks gives its place in the fleet to one that sets out.
            parked = np.flatnonzero(trip_ends == now)
            in_crowd, size = parked < len(crowd), len(parked)
            traffic.start(parked, np.where(in_crowd, rng.choice(venue, size), rng.choice(roads.junctions, size)))
            trip_ends[parked] += np.where(in_crowd, 2 * event_seconds, rng.integers(60, 2 * _TRIP_SECONDS, size))
            codes[parked] = (codes[parked] + self.ues) % (self.ues * _GENERATIONS)
            yield Rows(np.full(self.ues, float(now)), codes.copy(), (traffic.xy + self._offset).round(2))
            traffic.advance()

    def _venues(self, roads: Roads, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """The junctions around each venue. Venues lie on the outskirts, each far round the city from the last."""
        junctions = roads.xy[roads.junctions]
        for angle in itertools.count(rng.uniform(0, 2 * math.pi), 2.4):
            centre = self._radius * rng.uniform(0.6, 0.9) * np.array([math.cos(angle), math.sin(angle)])
            metres = np.hypot(*(junctions - centre).T)
            yield roads.junctions[metres <= metres.min() + min(_VENUE_METRES, self._radius / 5)]


class _Names(Sequence[str]):
    """The ids car0, car1 and so on, made when asked for."""

    def __init__(self, size: int) -> None:
        self._codes = range(size)

    def __len__(self) -> int:
        return len(self._codes)

    def __getitem__(self, code: Any) -> Any:
        if isinstance(code, slice):
            return [f"car{each}" for each in self._codes[code]]
        return f"car{self._codes[code]}"
