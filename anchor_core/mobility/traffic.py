"""Vehicles that follow fastest routes, accelerate, slow for corners and wait at red lights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from anchor_core.mobility.roads import Roads


@dataclass(frozen=True)
class Driving:
    acceleration: float = 2.0  # m/s²
    braking: float = 3.5  # m/s²
    corner_speed: float = 6.0  # m/s through a right angle
    dawdling: float = 0.6  # the most speed, in m/s, that a driver loses by chance in a second
    queue: float = 30.0  # the furthest, in metres, that a vehicle waits before a light
    giving_way: float = 0.05  # the share of junctions at which a driver stops for a few seconds
    pace: float = 1.0  # of the speed limit


class Traffic:
    """A fixed number of vehicles, moved a second at a time. They do not see each other."""

    def __init__(self, roads: Roads, vehicles: int, driving: Driving, rng: np.random.Generator) -> None:
        self._roads, self._driving, self._rng = roads, driving, rng
        self._clock = 0
        self._piece = np.zeros(vehicles, np.intp)
        self._next = np.zeros(vehicles, np.intp)
        self._goal = np.zeros(vehicles, np.intp)
        self._driven = np.zeros(vehicles)
        self._speed = np.zeros(vehicles)
        self._pace = driving.pace * rng.uniform(0.85, 1.15, vehicles)
        self._wait_at = np.zeros(vehicles)
        self._corner = np.zeros(vehicles)
        self._pause = np.zeros(vehicles)
        self.start(np.arange(vehicles), rng.choice(roads.junctions, vehicles))

    @property
    def xy(self) -> np.ndarray:
        roads = self._roads
        return roads.xy[roads.tail[self._piece]] + roads.direction[self._piece] * self._driven[:, None]

    def start(self, vehicles: np.ndarray, junctions: np.ndarray) -> None:
        """Put `vehicles` at rest at the kerb near `junctions`, each with a new destination."""
        self._goal[vehicles] = self._rng.integers(len(self._roads.destinations), size=len(vehicles))
        self._next[vehicles] = self._way_on(vehicles, junctions)
        self._enter_next(vehicles)
        self._driven[vehicles] = self._rng.random(len(vehicles)) * self._roads.length[self._piece[vehicles]]
        self._speed[vehicles] = 0.0

    def advance(self) -> None:
        roads, driving = self._roads, self._driving
        self._clock += 1
        speed = np.minimum(self._speed + driving.acceleration, roads.limit[self._piece] * self._pace)
        speed = np.minimum(speed, self._approach(roads.length[self._piece] - self._driven, self._corner))
        speed = np.maximum(speed, self._speed - driving.braking)
        speed = np.maximum(speed - driving.dawdling * self._rng.random(len(speed)), 0.0)
        gap = self._wait_at - self._driven
        halting = np.minimum(self._approach(gap, 0.0), np.maximum(gap, 0.0))
        # A driver who is too close to stop when the light changes goes through.
        self._pause -= gap < 0.5
        barred = roads.is_red(self._piece, self._clock) | (self._pause > 0)
        stops = barred & (gap > -0.01) & (halting >= self._speed - 1.5 * driving.braking)
        self._speed = np.where(stops, np.minimum(speed, halting), speed)
        self._driven += self._speed
        through = np.flatnonzero(self._driven > roads.length[self._piece])
        while len(through):
            self._driven[through] -= roads.length[self._piece[through]]
            self._enter_next(through)
            through = through[self._driven[through] > roads.length[self._piece[through]]]

    def _approach(self, metres: np.ndarray, final_speed: np.ndarray | float) -> np.ndarray:
        """The highest speed from which a second's driving, then braking, reaches `final_speed` within `metres`."""
        braking = self._driving.braking
        safe = np.sqrt(braking**2 + final_speed**2 + 2 * braking * np.maximum(metres, 0.0)) - braking
        return np.maximum(safe, final_speed)

    def _enter_next(self, vehicles: np.ndarray) -> None:
        roads = self._roads
        piece = self._piece[vehicles] = self._next[vehicles]
        onward = self._next[vehicles] = self._way_on(vehicles, roads.head[piece])
        bend = 1 - (roads.direction[piece] * roads.direction[onward]).sum(axis=1)
        self._corner[vehicles] = self._driving.corner_speed / np.sqrt(np.maximum(bend, 1e-3))
        gives_way = self._rng.random(len(vehicles)) < self._driving.giving_way
        self._pause[vehicles] = self._rng.uniform(1, 8, len(vehicles)) * (gives_way & (roads.limit[piece] < 25))
        queue = np.minimum(self._driving.queue, 0.6 * roads.length[piece])
        self._wait_at[vehicles] = roads.length[piece] - 1.0 - queue * self._rng.random(len(vehicles))

    def _way_on(self, vehicles: np.ndarray, junctions: np.ndarray) -> np.ndarray:
        """The piece to take from each junction. A vehicle that has arrived sets off for somewhere else."""
        towards = self._roads.towards
        arrived = vehicles[towards[self._goal[vehicles], junctions] < 0]
        self._goal[arrived] = (self._goal[arrived] + self._rng.integers(1, len(towards), len(arrived))) % len(towards)
        return towards[self._goal[vehicles], junctions]
