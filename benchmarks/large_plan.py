"""Time a warm plan for 2,000 sites, 100 anchors and 100,000 UEs, on one thread. Target: a fifth of a 5 s slot.

python benchmarks/large_plan.py [--strategy NAME]
"""

import argparse
import os
import time

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
from dense_greedy import dense_greedy
from scipy.spatial import Delaunay, KDTree

import anchor_core
from anchor_core.placement.slot import grouped

SITES, ANCHORS, UES = 2_000, 100, 100_000


def networks(xy):
    corners = Delaunay(xy).simplices
    pairs = np.unique(np.sort(np.concatenate([corners[:, :2], corners[:, 1:], corners[:, ::2]]), axis=1), axis=0)
    metres = np.linalg.norm(xy[pairs[:, 0]] - xy[pairs[:, 1]], axis=1)
    for name, latencies in (("whole", np.ones(len(pairs))), ("real", metres / 2e5)):
        links = [(i, j, latency) for (i, j), latency in zip(pairs.tolist(), latencies.tolist())]
        yield name, anchor_core.Topology([str(i) for i in range(SITES)], links, xy=xy)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--strategy", default="overhead-aware")
    args = parser.parse_args()
    rng = np.random.default_rng(0)
    stations, ues = rng.uniform(0, 20_000, (SITES, 2)), rng.uniform(0, 20_000, (UES, 2))
    nearest, slowest = KDTree(stations), 0.0
    for name, topology in networks(stations):
        cold, group = grouped(SITES, nearest.query(ues)[1], np.full(UES, -1), ())
        first = anchor_core.plan(topology, cold, ANCHORS)
        cell = nearest.query(ues + rng.normal(0, 300, ues.shape))[1]
        fleets = {"moved 300 m": first.assignment.site[group], "random anchors": rng.choice(first.site_indices, UES)}
        for fleet, anchor in fleets.items():
            start = time.process_time()
            slot, _ = grouped(SITES, cell, anchor, first.site_indices)
            decision = anchor_core.plan(topology, slot, ANCHORS, strategy=args.strategy)
            seconds = time.process_time() - start
            line = f"{name} latencies, {fleet}, {len(slot.count)} groups: {seconds:.2f} s"
            if fleet != "random anchors":  # There the dense table takes over a gigabyte.
                start = time.process_time()
                sites, _ = dense_greedy(topology, slot, ANCHORS)
                line += f", {(time.process_time() - start) / seconds:.0f} times faster than the dense greedy"
                if args.strategy == "overhead-aware" and sites.tolist() != decision.site_indices.tolist():
                    raise SystemExit("the answers differ")
            slowest = max(slowest, seconds)
            print(line, flush=True)
    raise SystemExit(slowest > 1)


if __name__ == "__main__":
    main()
