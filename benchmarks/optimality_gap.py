"""How far each strategy's objective lies above the lower bound that `optimal` proves, slot by slot, as a table.

python benchmarks/optimality_gap.py koln_bs.txt PLANS.jsonl [--deadline 120]

Each line of PLANS.jsonl names a slot file beside it: {"slot": "warm-10.json", "anchors": 10, "weights": [1, 0, 0]}.
"""

import argparse
import json
import os
import time
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np

import anchor_core
from anchor_core.placement.strategies import STRATEGIES


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topology")
    parser.add_argument("plans", type=Path)
    parser.add_argument("--deadline", type=float, default=120, help="seconds for `optimal` on each slot")
    args = parser.parse_args()
    topology = anchor_core.read_topology(args.topology)
    cases = [json.loads(line) for line in args.plans.read_text().splitlines() if line.strip()]
    # `centralized` opens no site, so it solves another problem.
    gaps = {name: [] for name in STRATEGIES if name != "centralized"}
    for case in cases:
        slot = anchor_core.read_slot(args.plans.parent / case["slot"], topology)
        given = {"anchors": case["anchors"], "weights": case["weights"]}
        start = time.process_time()
        best = anchor_core.plan(topology, slot, strategy="optimal", deadline=args.deadline, **given)
        seconds = time.process_time() - start
        print(f"{case['slot']}: {best.objective:.5f}, bound {best.bound:.5f}, f1 {best.f1:g}, {seconds:.1f} s of CPU")
        for name, found in gaps.items():
            decision = best if name == "optimal" else anchor_core.plan(topology, slot, strategy=name, **given)
            found.append(decision.objective / best.bound - 1)
    print(f"\n| strategy | {' | '.join(Path(case['slot']).stem for case in cases)} | mean |")
    print("|---" * (len(cases) + 2) + "|")
    for name, found in sorted(gaps.items(), key=lambda item: np.mean(item[1])):
        print(f"| `{name}` | {' | '.join(f'{100 * gap:.0f}' for gap in [*found, np.mean(found)])} |")


if __name__ == "__main__":
    main()
