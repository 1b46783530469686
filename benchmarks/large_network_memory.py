"""Peak memory of a simulation on 5,000 stations, with latencies in hops and in milliseconds.

python benchmarks/large_network_memory.py

Target: under 1 GB with `steady` and with `tail-aware`. The ratio is to the latency matrix, which every strategy needs.
"""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from anchor_core.geometry.backhaul import link_stations
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.rounds import Round
from anchor_core.simulation.run import play
from anchor_core.topology import Topology

STATIONS, ANCHORS, SLOTS = 5000, 30, 8


def peak_mb(strategy, in_hops, ues):
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 30_000, (STATIONS, 2))
    links = [(i, j, 1 if in_hops else 0.1 + np.hypot(*(xy[i] - xy[j])) / 2e5) for i, j in link_stations(xy)]
    topology = Topology(range(STATIONS), links, xy=xy)
    neighbour = np.arange(STATIONS)
    for i, j, _ in links:
        neighbour[i], neighbour[j] = j, i
    cells = rng.integers(STATIONS, size=ues)
    played = [Round(0, 0.0, cells[:0], cells, np.full(ues, -1))]
    for slot in range(1, SLOTS):
        predicted, cells = cells, np.where(rng.random(ues) < 0.1, neighbour[cells], cells)
        played.append(Round(slot, 5.0 * slot, predicted, cells, np.arange(ues)))
    list(play(topology, played, PlanSettings(ANCHORS, strategy, deadline=10), react=True))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def main():
    worst = 0
    for strategy in ("steady", "tail-aware"):
        for in_hops, ues in ((True, 50_000), (False, 50_000), (False, 1000)):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                peak = fresh.submit(peak_mb, strategy, in_hops, ues).result()
            unit, matrices = "hops" if in_hops else "ms", peak / (8e-6 * STATIONS**2)
            print(f"{strategy:10} {unit:4} {ues:6} UEs: {peak:4.0f} MB, {matrices:.1f} times the matrix", flush=True)
            worst = max(worst, peak)
    raise SystemExit(worst >= 1000)


if __name__ == "__main__":
    main()
