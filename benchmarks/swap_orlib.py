"""`swap` on OR-Library's p-median instances. Target: within 0.07 % of the optima on average, in at most 2 s each.

python benchmarks/swap_orlib.py FOLDER [--seed 0]    # pmed1.txt to pmed40.txt, and pmedopt.txt
"""

import argparse
import os
import time
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np

import anchor_core


def instance(path):
    (nodes, _, medians), *edges = (
        tuple(map(int, line.split())) for line in path.read_text().splitlines() if line.strip()
    )
    lengths = {(min(i, j) - 1, max(i, j) - 1): length for i, j, length in edges}  # The last of repeated edges counts.
    topology = anchor_core.Topology(list(map(str, range(nodes))), [(*ends, length) for ends, length in lengths.items()])
    return topology, anchor_core.Slot(np.arange(nodes), np.full(nodes, -1), np.ones(nodes, dtype=int)), medians


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    gaps, times = {"overhead-aware": [], "swap": []}, []
    for line in (args.folder / "pmedopt.txt").read_text().strip().splitlines()[1:]:
        name, optimum = line.split()
        topology, slot, medians = instance(args.folder / f"{name}.txt")
        for strategy, found in gaps.items():
            wall, cpu = time.perf_counter(), time.process_time()
            decision = anchor_core.plan(topology, slot, medians, strategy=strategy, weights=(1, 0, 0), seed=args.seed)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            found.append(topology.latency[:, decision.site_indices].min(axis=1).sum() / int(optimum) - 1)
        times.append(wall)
        print(f"{name:7} {medians:3} of {len(slot.cell)}: {gaps['swap'][-1]:.3%} in {wall:.2f} s ({cpu:.2f} s of CPU)")
    for strategy, found in gaps.items():
        print(f"{strategy}: {np.mean(found):.3%} on average, {max(found):.3%} at worst, {found.count(0)} optimal")
    print(f"swap took {np.mean(times):.2f} s on average and {max(times):.2f} s at most")
    raise SystemExit(bool(np.mean(gaps["swap"]) > 0.0007 or max(times) > 2))


if __name__ == "__main__":
    main()
