"""What reacting costs, and how fast the Gymnasium environment steps, with 10 anchors.

    python benchmarks/study_speed.py STATIONS TRACE

Each figure is CPU time, the median of five interleaved runs over slots that are already read and predicted.
"""

from __future__ import annotations

import argparse
import os
import statistics
import time
from collections.abc import Callable
from functools import partial

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import anchor_core
from anchor_core.gym import PlacementEnv
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.rounds import rounds
from anchor_core.simulation.run import play

CASES = (
    {},
    {"strategy": "tail-aware"},
    {"max_relocations": 100},
    {"site_capacity": 1100},
    {"link_bandwidth": 600, "ue_load": 1},
)


def medians(*jobs: Callable[[], object]) -> list[float]:
    seconds: list[list[float]] = [[] for _ in jobs]
    for _ in range(5):
        for job, taken in zip(jobs, seconds):
            began = time.process_time()
            job()
            taken.append(time.process_time() - began)
    return list(map(statistics.median, seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stations")
    parser.add_argument("trace")
    args = parser.parse_args()
    topology = anchor_core.read_topology(args.stations)
    trace, base = (
        anchor_core.read_trace(args.trace, topology=topology),
        PlanSettings(10, "overhead-aware", predictor="last"),
    )
    played = trace.stream(lambda chunks: [each[0] for each in rounds(topology, chunks, base, [0], 0, 0)])
    slots = len(played) - 1

    def simulate(settings: PlanSettings, react: bool = False) -> object:
        return list(play(topology, played, settings, react=react))

    for case in CASES:
        without, reacting = medians(*(partial(simulate, base.updated(case), react) for react in (False, True)))
        print(f"{case}: {without / slots * 1e3:.1f} ms a slot; reacting takes {reacting / without:.2f} times that")

    env = PlacementEnv(topology, trace, 10, predictor="last", shadowing=0)
    actions = [env.action_space.sample() for _ in range(slots)]
    stepping, playing = medians(lambda: (env.reset(), *map(env.step, actions)), partial(simulate, base))
    print(f"environment {slots / stepping:.0f} steps a second, simulator {slots / playing:.0f} slots a second")


if __name__ == "__main__":
    main()
