"""The picture for `anchorctl size`: latency against anchors, latency over time, and where the anchors are."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from anchor_core.figures.saving import plain, save_figure
from anchor_core.simulation.sizing import Sizing, Trial, held
from anchor_core.topology import Topology

_BLUE, _ORANGE, _GREY = "#0072B2", "#D55E00", "#888888"
_MOST_NAMED = 30


def draw(topology: Topology, sizing: Sizing, target: float, share: float, title: str, path: Path) -> None:
    shown = sizing.answer or min(sizing.trials, key=lambda trial: held(trial, share))
    figure = Figure(figsize=(11, 5.6), dpi=100, layout="constrained")
    panels = figure.subplot_mosaic([["anchors", "where"], ["time", "where"]])
    _against_anchors(panels["anchors"], sizing, share)
    _over_time(panels["time"], sizing, shown)
    for axes in (panels["anchors"], panels["time"]):
        axes.axhline(target, color="black", linestyle=":", label="target")
        axes.set_ylabel("90th percentile, one way" + " (hops)" * topology.in_hops)
        axes.set_ylim(bottom=0)
        axes.grid(alpha=0.25)
        axes.legend(frameon=False, ncols=3, loc="lower left")
    if topology.xy is None:
        _site_list(panels["where"], shown)
    else:
        _map(panels["where"], topology, topology.xy / 1000, sizing, shown)
    for axes in panels.values():
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(plain(title), wrap=True)
    save_figure(figure, path)


def _against_anchors(axes: Any, sizing: Sizing, share: float) -> None:
    counts = [trial.anchors for trial in sizing.trials]
    kept = [held(trial, share) for trial in sizing.trials]
    axes.plot(counts, kept, "o-", color=_BLUE, markersize=4, label=f"held in {share * 100:g}% of slots")
    axes.plot(counts, [trial.f1.mean() for trial in sizing.trials], "--", color=_GREY, label="mean")
    if sizing.answer:
        axes.plot(sizing.answer.anchors, held(sizing.answer, share), "o", color=_ORANGE, markersize=9)
    axes.set_xlabel("fixed anchors")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))


def _over_time(axes: Any, sizing: Sizing, shown: Trial) -> None:
    fewer = [trial for trial in sizing.trials if trial.anchors == shown.anchors - 1]
    for trial, colour in zip([shown, *fewer], (_ORANGE, _GREY)):
        minutes = (trial.start - trial.start[0]) / 60
        label = f"{trial.anchors} anchor{'s' * (trial.anchors != 1)}"
        axes.step(minutes, trial.f1, where="post", color=colour, label=label, zorder=2 + (trial is shown))
    axes.set_xlabel("minutes")


def _map(axes: Any, topology: Topology, km: np.ndarray, sizing: Sizing, shown: Trial) -> None:
    demand, moving = sizing.demand, sizing.moving or shown
    axes.add_collection(LineCollection([km[[i, j]] for i, j, _ in topology.links], colors="#DDDDDD", linewidths=0.6))
    axes.scatter(*km.T, s=2 + 70 * demand / demand.max(), color=_BLUE, alpha=0.45, linewidths=0, label="cell, by UEs")
    others = [topology.index[site] for site in moving.open_share if site not in shown.sites]
    if others:
        axes.scatter(*km[others].T, s=40, marker="^", facecolors="none", edgecolors=_ORANGE, label="if they may move")
    sites = [topology.index[site] for site in shown.sites]
    axes.scatter(*km[sites].T, s=70, marker="^", color=_ORANGE, edgecolors="white", label="anchor", zorder=3)
    axes.scatter(*km[topology.core_index], s=90, marker="s", facecolors="none", edgecolors="black", label="core")
    for site in sites if len(sites) <= _MOST_NAMED else []:
        axes.annotate(plain(topology.ids[site]), km[site], xytext=(5, 4), textcoords="offset points", fontsize=8)
    axes.set(xlabel="km", ylabel="km")
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), columnspacing=1, handletextpad=0)


def _site_list(axes: Any, shown: Trial) -> None:
    sites = list(shown.open_share)[:_MOST_NAMED][::-1]
    axes.barh([plain(site) for site in sites], [100 * shown.open_share[site] for site in sites], color=_ORANGE)
    axes.set(xlabel="% of slots with an anchor", ylabel="site")
