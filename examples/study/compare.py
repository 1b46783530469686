"""Read a city, write a strategy, compare it with three of ours, and draw the figure.

    anchorctl generate --out city
    python examples/study/compare.py city/stations.txt city/trace.csv compare.pdf

It needs pandas and Matplotlib. Your own stations and trace will do as well.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import anchor_core

stations, vehicles, picture = sys.argv[1:]
topology = anchor_core.read_topology(stations)
trace = anchor_core.read_trace(vehicles)
print(topology, trace, sep="\n")


def far_first(problem):
    """Open each anchor at the site nearest to the cell whose UEs are the worst served so far."""
    latency = problem.topology.latency[problem.candidates]  # (candidates, stations)
    ues = np.bincount(problem.slot.cell, problem.slot.count, len(problem.topology.ids))
    # Smoothed demand, kept from slot to slot, so that the sites do not follow every ripple.
    demand = problem.memory["demand"] = 0.9 * problem.memory.get("demand", ues) + 0.1 * ues
    chosen = [(latency @ demand).argmin()]
    while len(chosen) < problem.anchors:
        worst = (demand * latency[chosen].min(axis=0) ** 2).argmax()
        chosen.append(next(site for site in latency[:, worst].argsort(kind="stable") if site not in chosen))
    return problem.candidates[chosen]


strategies = {"far-first (mine)": far_first, **{name: name for name in ("overhead-aware", "tail-aware", "kmeans")}}
runs = []
for name, strategy in strategies.items():
    for anchors in (3, 6, 9, 12):
        run = anchor_core.simulate(topology, trace, anchors=anchors, strategy=strategy, predictor="velocity")
        runs.append(pd.DataFrame(run.slots).assign(strategy=name, anchors=anchors))
means = pd.concat(runs).groupby(["anchors", "strategy"])[["f1", "f3", "objective"]].mean().unstack()
print(means["objective"].round(4))

plt.rcParams["pdf.fonttype"] = 42  # TrueType, since IEEE refuses Type 3 fonts.
figure, panels = plt.subplots(1, 2, figsize=(7.16, 2.8), layout="constrained")
for axes, term, label in zip(panels, ("f1", "f3"), ("90th-percentile latency", "relocation overhead")):
    means[term].plot(ax=axes, style=["o-", "s--", "^-.", "D:"], ylabel=label, ylim=0, xticks=means.index, legend=False)
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
figure.savefig(picture)
