"""The traffic that the shipped model learns from: many generated towns, each driven in its own style."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from anchor_core.mobility.roads import Roads
from anchor_core.mobility.traffic import Driving, Traffic
from anchor_core.mobility.trips import Trips

_TOWNS = 150
_VEHICLES = 80
_SECONDS = 300


def generated_trips(seed: int) -> Trips:
    rng = np.random.default_rng(seed)
    return Trips.join([_town(number, rng) for number in range(_TOWNS)])


def _town(number: int, rng: np.random.Generator) -> Trips:
    driving, lights, cycles = _style(number, rng)
    block = rng.uniform(70, 300)
    if number % 5 >= 3:  # Long journeys, mostly on main roads that have the right of way.
        driving = replace(driving, giving_way=0.0, corner_speed=max(driving.corner_speed, 10.0))
        block, lights = 1.6 * block, 0.4 * lights
    roads = Roads(block * rng.uniform(15, 35), block, rng, lights)
    roads.cycle *= cycles
    traffic = Traffic(roads, _VEHICLES, driving, rng)
    fixes = np.empty((_VEHICLES, _SECONDS, 3))
    for second in range(_SECONDS):
        traffic.advance()
        fixes[:, second, 0], fixes[:, second, 1:] = second, traffic.xy
    xy = fixes[:, :, 1:]
    wavelength = rng.uniform(300, 1200)
    xy += rng.uniform(0, 0.03) * wavelength * np.sin(2 * np.pi / wavelength * xy[:, :, ::-1])  # Real roads bend.
    return Trips(fixes.reshape(-1, 3), np.arange(_VEHICLES * _SECONDS) % _SECONDS == 0)


def _style(number: int, rng: np.random.Generator) -> tuple[Driving, float, float]:
    """How the town drives, its share of junctions with lights, and a factor on the length of their cycles."""
    pace = rng.uniform(0.75, 1.35)
    if number % 25 == 1:  # People on foot and on bicycles.
        return Driving(dawdling=0.1, queue=5.0, pace=rng.uniform(0.08, 0.35)), 0.3, 1.0
    if number % 5 == 0:  # Queue-based traffic simulators start and stop their vehicles at once, and often.
        pauses = rng.uniform(0.2, 0.9)
        return Driving(40.0, 40.0, 60.0, dawdling=0.0, giving_way=pauses, pace=pace), rng.uniform(0, 0.15), 0.6
    driving = Driving(
        acceleration=rng.choice([1.2, 1.8, 2.2, 2.6, 3.0, 40.0]),
        braking=rng.choice([2.5, 3.5, 4.5, 4.5, 40.0]),
        corner_speed=rng.choice([5.0, 7.0, 10.0, 60.0]),
        dawdling=rng.choice([0.0, 0.5, 1.2]),
        queue=rng.uniform(5.0, 60.0),
        giving_way=rng.uniform(0.0, 0.12),
        pace=pace,
    )
    return driving, rng.uniform(0.05, 0.6), rng.uniform(0.7, 1.3)
