"""`tail-aware` against `overhead-aware` over a trace, with 5 to 30 anchors. Takes the options of `anchorctl simulate`.

python benchmarks/tail_aware.py --topology koln_bs.txt --trace rush.tr.xz --shadowing 0 --predictor last

Targets on that trace: an objective of at most 0.76 of the greedy's on average and lower at each count, f3 at most 1.15
times, a 99th percentile that is no worse, a median plan of at most 30 dense NumPy greedies, and no deadline missed.
"""

import argparse
import os
import time

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
from dense_greedy import dense_greedy

from anchor_core.placement.tail_aware import tail_aware
from anchor_core.simulation.rounds import rounds
from anchor_core.simulation.run import play, summarise
from anchorctl.options.inputs import add_topology_options, add_trace_options, topology_from, trace_from
from anchorctl.options.planner import add_plan_options, plan_settings

dense_seconds = []


def beside_the_dense_greedy(problem):
    """`tail-aware`, after timing the yardstick on the very same slot."""
    start = time.thread_time()
    if problem.slot.count.any():
        dense_greedy(problem.topology, problem.slot, problem.anchors)
    dense_seconds.append(time.thread_time() - start)
    return tail_aware(problem)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_topology_options(parser, required=False)
    add_trace_options(parser, required=False)
    add_plan_options(parser, without=("anchors", "strategy"))
    args = parser.parse_args()
    settings, topology = plan_settings(args), topology_from(args)
    trace = trace_from(args, topology)
    played = [each[0] for each in rounds(topology, trace, settings, [settings.seed], args.shadowing, args.max_gap)]
    ratios, missed = [], False
    print(" N  objective  f1 (greedy)     f3    p99 (greedy)    changes  median ms  x dense  longest ms")
    for anchors in (5, 10, 15, 20, 30):
        greedy = summarise(play(topology, played, settings.updated({"anchors": anchors, "strategy": "overhead-aware"})))
        dense_seconds.clear()
        timed = settings.updated({"anchors": anchors, "strategy": "__main__:beside_the_dense_greedy"})
        records = list(play(topology, played, timed, time.thread_time))
        ours, seconds = summarise(records), np.array([each["plan_seconds"] for each in records]) - dense_seconds
        ratios.append(ours["objective"] / greedy["objective"])
        f3, slower = ours["f3"] / greedy["f3"], np.median(seconds) / np.median(dense_seconds)
        changes = sum(each["started"] > 0 for each in records[1:])
        print(
            f"{anchors:2}  {ratios[-1]:9.3f}  {ours['f1']:6.3g} ({greedy['f1']:5.3g})  {f3:4.2f}  "
            f"{ours['p99_latency']:6.3g} ({greedy['p99_latency']:5.3g})  {changes:7}  "
            f"{np.median(seconds) * 1e3:9.1f}  {slower:7.1f}  {seconds.max() * 1e3:10.0f}",
            flush=True,
        )
        missed |= ratios[-1] >= 1 or f3 > 1.15 or ours["p99_latency"] > greedy["p99_latency"] or slower > 30
        missed |= seconds.max() > (settings.deadline or settings.slot_seconds / 3)
    print(f"objective: {np.mean(ratios):.3f} of the greedy's on average, over {ours['slots']} slots")
    raise SystemExit(bool(missed or np.mean(ratios) > 0.76))


if __name__ == "__main__":
    main()
