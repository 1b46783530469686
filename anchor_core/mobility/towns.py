"""The traffic that the shipped model learns from: many generated towns, each driven in its own style."""

from __future__ import annotations

import numpy as np

from anchor_core.mobility.roads import Roads
from anchor_core.mobility.traffic import Driving, Traffic
from anchor_core.mobility.trips import Trips

_TOWNS = 60
_VEHICLES = 150
_SECONDS = 300


def generated_trips(seed: int) -> Trips:
    rng = np.random.default_rng(seed)
    return Trips.join([_town(number, rng) for number in range(_TOWNS)])


def _town(number: int, rng: np.random.Generator) -> Trips:
    block = rng.uniform(70, 300)
    roads = Roads(block * 20, block, rng, lights=rng.uniform(0.0, 0.35))
    roads.cycle *= rng.uniform(0.25, 1.2)
    traffic = Traffic(roads, _VEHICLES, _style(number, rng), rng)
    fixes = np.empty((_VEHICLES, _SECONDS, 3))
    for second in range(_SECONDS):
        traffic.advance()
        fixes[:, second, 0], fixes[:, second, 1:] = second, traffic.xy
    return Trips(fixes.reshape(-1, 3), np.arange(_VEHICLES * _SECONDS) % _SECONDS == 0)


def _style(number: int, rng: np.random.Generator) -> Driving:
    if number % 20 == 0:  # People on foot and on bicycles.
        return Driving(dawdling=0.1, queue=5.0, pace=rng.uniform(0.08, 0.35))
    pace = rng.uniform(0.8, 1.5)
    if number % 2 == 0:  # Queue-based traffic simulators start and stop their vehicles at once.
        return Driving(
            40.0, 40.0, corner_speed=60.0, dawdling=0.0, giving_way=rng.choice([0.0, 0.2, 0.5, 0.7]), pace=pace
        )
    return Driving(
        acceleration=rng.uniform(1.0, 3.0),
        braking=rng.uniform(2.0, 4.5),
        corner_speed=rng.uniform(4.0, 14.0),
        dawdling=rng.choice([0.0, 0.4, 0.9]),
        queue=rng.uniform(5.0, 60.0),
        giving_way=rng.uniform(0.0, 0.3),
        pace=pace,
    )
