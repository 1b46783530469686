"""`steady` against the paper's greedy and against replanning, over a trace. Takes the options of `anchorctl simulate`.

python benchmarks/steady.py --topology koln_bs.txt --trace rush.tr.xz --react

Targets: a plan takes at most 3 times the greedy's time. Where latencies are hops, the objective is at most 1.02 times
the greedy's. Elsewhere, with 10 anchors, f1 is at most 1.05 times `greedy-average`'s, with at most 0.7 of its moves.
"""

import argparse
import os
import time

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

from anchor_core.simulation.rounds import rounds
from anchor_core.simulation.run import play, summarise
from anchorctl.options.grid import whole_numbers
from anchorctl.options.inputs import add_topology_options, add_trace_options, topology_from, trace_from
from anchorctl.options.planner import add_plan_options, add_react_option, plan_settings


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_topology_options(parser, required=False)
    add_trace_options(parser, required=False)
    add_plan_options(parser, without=("anchors", "strategy"))
    add_react_option(parser)
    parser.add_argument("--anchors", type=whole_numbers, default="5-30:5", metavar="N,…")
    args = parser.parse_args()
    settings, topology = plan_settings(args), topology_from(args)
    trace = trace_from(args, topology)
    played = [each[0] for each in rounds(topology, trace, settings, [settings.seed], args.shadowing, args.max_gap)]
    missed = False
    print("           over overhead-aware's   over greedy-average's")
    print(" N     f1    objective  plan time      f1   relocations   later starts")
    for anchors in args.anchors:
        chosen = (
            settings.updated({"anchors": anchors, "strategy": name})
            for name in ("steady", "overhead-aware", "greedy-average")
        )
        runs = [list(play(topology, played, each, time.thread_time, args.react)) for each in chosen]
        ours, greedy, afresh = map(summarise, runs)
        objective, slower = (ours[key] / greedy[key] for key in ("objective", "plan_seconds"))
        f1, moves = (ours[key] / afresh[key] for key in ("f1", "relocations"))
        starts = sum(record["started"] for record in runs[0][1:])
        print(f"{anchors:2} {ours['f1']:6.3g} {objective:12.3f} {slower:10.1f} {f1:7.3f} {moves:13.2f} {starts:14}")
        missed |= slower > 3 or (objective > 1.02 if topology.in_hops else anchors == 10 and (f1 > 1.05 or moves > 0.7))
    raise SystemExit(missed)


if __name__ == "__main__":
    main()
