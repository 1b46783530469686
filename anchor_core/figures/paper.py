"""The counterparts of the paper's figures 2 to 10."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.figure import Figure

from anchor_core.figures.saving import plain, save_figure

Row = Mapping[str, Any]

# Okabe and Ito's colours, with a marker each so that the lines also differ in print.
_STYLES = {
    "centralized": ("#777777", "x"),
    "random": ("#E69F00", "v"),
    "static-kmeans": ("#56B4E9", "s"),
    "kmeans": ("#CC79A7", "^"),
    "kmeans-greedy": ("#8C6D31", "<"),
    "modularity-greedy": ("#009E73", ">"),
    "greedy-percentile": ("#D55E00", "D"),
    "greedy-average": ("#0072B2", "P"),
    "overhead-aware": ("#000000", "o"),
}
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C6D31", "#777777")
MARKERS = "osD^vP<>X"
_OWN_COLOURS = ("#E6002E", "#7B2CBF", "#00A5A5", "#6B8E00")  # For the strategies that the paper lacks.
_MOVING = [name for name in _STYLES if name not in ("centralized", "static-kmeans")]
_AXES = {
    "f1": "90th-percentile latency $f_1$ ({unit})",
    "later_f2": "deployment overhead $f_2$ per slot, after the first",
    "f3": "relocation overhead $f_3$ per slot (UE-hops)",
    "plan_seconds": "planning time per slot (ms)",
}


class _Panel(NamedTuple):
    title: str
    measure: str
    strategies: Sequence[str] = ()  # none: against α
    log: bool = False


_PANELS = {
    2: _Panel("Latency against α", "f1"),
    3: _Panel("Deployment overhead against α", "later_f2"),
    4: _Panel("Relocation overhead against α", "f3"),
    5: _Panel("Running time against α", "plan_seconds"),
    6: _Panel("Latency by strategy", "f1", list(_STYLES)),
    7: _Panel("Running time by strategy", "plan_seconds", _MOVING, log=True),
    8: _Panel("Deployment overhead by strategy", "later_f2", _MOVING),
    9: _Panel("Relocation overhead by strategy", "f3", list(_STYLES)[1:]),
    10: _Panel(
        "Relocation overhead, the steadiest four",
        "f3",
        ["static-kmeans", "greedy-percentile", "greedy-average", "overhead-aware"],
    ),
}


def draw(by_alpha: Sequence[Row], by_anchors: Sequence[Row], unit: str, folder: Path, suffix: str) -> list[Path]:
    added = [name for name in dict.fromkeys(row["strategy"] for row in by_anchors) if name not in _STYLES]
    styles: dict[str, tuple[str, ...]] = {**_STYLES}
    styles.update({name: (_OWN_COLOURS[i % 4], "*hpd8"[i % 5], "--") for i, name in enumerate(added)})
    paths = []
    for number, panel in _PANELS.items():
        figure = Figure(figsize=(7.2, 4.0), dpi=100, layout="constrained")
        axes = figure.subplots()
        if panel.strategies:
            for name in [*panel.strategies, *added]:
                rows = [row for row in by_anchors if row["strategy"] == name]
                curve(axes, rows, "anchors", panel.measure, plain(name), *styles[name])
            axes.set_xlabel("anchors")
            axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        else:
            for i, count in enumerate(sorted({row["anchors"] for row in by_alpha})):
                rows = [row for row in by_alpha if row["anchors"] == count]
                curve(axes, rows, "alpha", panel.measure, f"{count} anchors", colormaps["viridis"](i / 3.6), "osD^"[i])
            axes.axvline(1 / 3, color="#999999", linestyle=":", label="α = 1/3")
            axes.set_xlabel("α, the weight of latency (overhead-aware)")
        if panel.log:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
            axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_minor_formatter(ticker.NullFormatter())
        else:
            axes.set_ylim(bottom=0)
        axes.set_ylabel(_AXES[panel.measure].format(unit=unit))
        axes.set_title(f"Figure {number}. {panel.title}", loc="left")
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, title="bands: 95 % intervals")
        paths.append(folder / f"figure-{number:02}.{suffix}")
        save_figure(figure, paths[-1])
    return paths


def curve(
    axes: Any, rows: Sequence[Row], against: str, measure: str, label: str, colour: Any, marker: str, dash: str = "-"
) -> None:
    """A line of means, in a band of their 95 % intervals."""
    scale = 1000 if measure == "plan_seconds" else 1
    x = [row[against] for row in rows]
    mean = np.array([row[measure] for row in rows], dtype=float) * scale
    width = np.array([row[f"{measure}_ci95"] or 0 for row in rows]) * scale
    axes.plot(x, mean, color=colour, marker=marker, markersize=3.5, linewidth=1.3, linestyle=dash, label=label)
    # On a log scale, an interval that reaches 0 would stretch the axis without end.
    floor = mean / 10 if measure == "plan_seconds" else 0
    axes.fill_between(x, np.maximum(mean - width, floor), mean + width, color=colour, alpha=0.18, linewidth=0)
