"""The picture for `anchorctl sweep`: the objective and its three terms, with a line for each strategy and variant."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from anchor_core.figures.paper import COLOURS, MARKERS, Row, curve
from anchor_core.figures.saving import plain, save_figure
from anchor_core.study.seeds import AXES

_PANELS = {
    "objective": "objective",
    "f1": "90th-percentile latency $f_1$ ({unit})",
    "f2": "deployment overhead $f_2$",
    "f3": "relocation overhead $f_3$ (UE-hops)",
}
_DASHES = ("-", "--", ":", "-.")
_PAGE_INCHES = 7.16  # The width of IEEE's two columns.


def draw(means: Sequence[Row], unit: str, path: Path) -> None:
    """Against the number of anchors, or else against α. If neither varies, each setting is a bar."""
    varying = [axis for axis in AXES if len({row[axis] for row in means}) > 1]
    against = next((axis for axis in ("anchors", "alpha") if axis in varying), None)
    naming = [axis for axis in AXES if axis == "strategy" or (axis in varying and axis != against)]
    lines: dict[tuple[Any, ...], list[Row]] = {}
    for row in means:
        lines.setdefault(tuple(row[axis] for axis in naming), []).append(row)
    # A colour for each strategy and a dash for each variant. With one strategy, the variants get the colours.
    strategies, variants = (list(dict.fromkeys(key[part] for key in lines)) for part in (slice(1), slice(1, None)))
    figure = Figure(figsize=(_PAGE_INCHES, 5.2 + 0.11 * len(lines)), dpi=150, layout="constrained")
    for axes, (measure, title) in zip(figure.subplots(2, 2).flat, _PANELS.items()):
        for i, (key, rows) in enumerate(lines.items()):
            strategy, variant = strategies.index(key[:1]), variants.index(key[1:])
            colour = COLOURS[(strategy if len(strategies) > 1 else variant) % len(COLOURS)]
            label = plain(", ".join(map(_words, naming, key)))
            if against:
                style = colour, MARKERS[i % len(MARKERS)], _DASHES[variant % len(_DASHES)]
                curve(axes, sorted(rows, key=lambda row: row[against]), against, measure, label, *style)
            else:
                mean, width = (np.array(rows[0][name], dtype=float) for name in (measure, f"{measure}_ci95"))
                hatch = ("", "//", "..", "xx")[variant % 4]
                axes.bar(i, mean, yerr=width, capsize=3, color=colour, edgecolor="white", hatch=hatch, label=label)
        axes.set(ylim=(0, None), xlabel={"anchors": "anchors", "alpha": "α, the weight of latency"}.get(against or ""))
        axes.set_title(title.format(unit=unit), fontsize="medium", loc="left")
        if against != "alpha":
            axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True) if against else ticker.NullLocator())
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    seeds = means[0]["seeds"]
    note = f"means per slot, with 95 % intervals over {seeds} seeds" if seeds > 1 else "means per slot, of one seed"
    handles = axes.get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=2, frameon=False, title=note, fontsize="small")
    save_figure(figure, path)


def _words(axis: str, value: Any) -> str:
    if axis == "react":
        return "reacting" if value else "not reacting"
    return f"α = {value:g}" if axis == "alpha" else str(value)
