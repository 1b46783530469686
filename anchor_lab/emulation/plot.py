"""Probe round trips of several runs, side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from anchor_core.figures.saving import save_figure

_COLOURS = ("#d55e00", "#0072b2", "#009e73")


def plot_round_trips(runs: Mapping[str, Sequence[tuple[float, float]]], title: str, path: Path) -> None:
    """Each run has (seconds since the first placement, round trip in seconds) per probe."""
    figure = Figure(figsize=(10, 4), layout="constrained", dpi=110)
    over_time, shares = figure.subplots(1, 2)
    top = 1.0
    for (name, samples), colour in zip(runs.items(), _COLOURS):
        if not samples:
            continue
        sent, milliseconds = np.array(samples).T * [[1], [1000]]
        second = sent.astype(int)
        seconds = np.unique(second)
        low, median, high = np.array([np.percentile(milliseconds[second == s], (10, 50, 90)) for s in seconds]).T
        over_time.fill_between(seconds + 0.5, low, high, color=colour, alpha=0.2, linewidth=0)
        over_time.plot(seconds + 0.5, median, color=colour, label=name)
        label = "{}\n90 %: {:.0f} ms, 99 %: {:.0f} ms".format(name, *np.percentile(milliseconds, (90, 99)))
        shares.plot(np.sort(milliseconds), np.linspace(100, 0, len(sent), endpoint=False), color=colour, label=label)
        top = max(top, 1.15 * float(np.percentile(milliseconds, 99)))
    over_time.set(xlabel="time (s)", ylabel="round trip (ms): median, 10 to 90 %", ylim=(0, top), xmargin=0)
    shares.set(
        xlabel="round trip (ms)", ylabel="probes that took longer (%)", xlim=(0, top), yscale="log", ylim=(0.1, 110)
    )
    shares.yaxis.set_major_formatter("{x:g}")
    for axes in (over_time, shares):
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*shares.get_legend_handles_labels(), loc="outside lower center", ncols=len(runs), frameon=False)
    figure.suptitle(title)
    save_figure(figure, path)
