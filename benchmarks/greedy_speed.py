"""Time `anchor_core.plan` against a dense NumPy greedy, on one thread. It must be 5 times faster, with the same answer.

    python benchmarks/greedy_speed.py koln_bs.txt warm-30.json [--anchors 30]

Raise `MALLOC_MMAP_THRESHOLD_` and `MALLOC_TRIM_THRESHOLD_` to 1000000000, or page faults slow the yardstick.
"""

import argparse
import os
import statistics
import time

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

from dense_greedy import dense_greedy

import anchor_core


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topology")
    parser.add_argument("slot")
    parser.add_argument("--anchors", type=int, default=30)
    args = parser.parse_args()
    topology = anchor_core.read_topology(args.topology)
    slot = anchor_core.read_slot(args.slot, topology)
    runs = {
        "dense": lambda: dense_greedy(topology, slot, args.anchors),
        "plan": lambda: anchor_core.plan(topology, slot, args.anchors),
    }
    (sites, assigned), decision = runs["dense"](), runs["plan"]()
    if sites.tolist() != decision.site_indices.tolist() or assigned.tolist() != decision.assignment.site.tolist():
        raise SystemExit("the answers differ")
    seconds = {name: [] for name in runs}
    for _ in range(20):
        for name, run in runs.items():
            for _ in range(15):
                start = time.thread_time()
                run()
                seconds[name].append(time.thread_time() - start)
    dense, ours = (statistics.median(seconds[name]) for name in runs)
    print(f"dense {dense * 1e3:.2f} ms, plan {ours * 1e3:.2f} ms: {dense / ours:.1f} times faster, same answer")
    raise SystemExit(dense / ours < 5)


if __name__ == "__main__":
    main()
