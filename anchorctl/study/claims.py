"""What the paper says, beside what a sweep measured."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

Row = Mapping[str, Any]

_HOPS = 5
_NEEDED = {"overhead-aware": 10, "greedy-average": 10, "greedy-percentile": 10, "static-kmeans": 17, "random": 25}
_REDEPLOYED = {  # the paper's words, and the range that we take them to mean
    "random": ("almost all", 0.8, 1.0),
    "kmeans": ("about 60 %", 0.5, 0.7),
    "kmeans-greedy": ("half", 0.4, 0.6),
    "modularity-greedy": ("half", 0.4, 0.6),
    "greedy-average": ("under 15 %", 0.0, 0.15),
    "greedy-percentile": ("about 5 %", 0.025, 0.075),
    "overhead-aware": ("under 2 %", 0.0, 0.02),
}
_RELOCATION_TIERS = (  # from the least overhead to the most
    ("overhead-aware",),
    ("greedy-average", "greedy-percentile", "static-kmeans"),
    ("kmeans-greedy", "modularity-greedy"),
    ("kmeans",),
    ("random",),
)
_MILLISECONDS = {"overhead-aware": 800, "greedy-percentile": 500, "greedy-average": 100}


class Claim(NamedTuple):
    subject: str
    paper: str
    measured: str
    agrees: bool | None  # None where the two cannot be compared


def compare(by_alpha: Sequence[Row], by_anchors: Sequence[Row], in_hops: bool) -> list[Claim]:
    curves: dict[str, list[Row]] = {}
    for row in by_anchors:
        curves.setdefault(row["strategy"], []).append(row)
    return [*_knee(by_alpha), *_latency(curves, in_hops), *_overheads(curves), *_times(by_alpha, curves)]


def _mean(rows: Sequence[Row], measure: str) -> float:
    values = [row[measure] for row in rows if row[measure] is not None]
    return statistics.fmean(values) if values else math.nan


def _at(rows: Sequence[Row], key: str, value: Any) -> list[Row]:
    return [row for row in rows if row[key] == value]


def _knee(rows: Sequence[Row]) -> Iterator[Claim]:
    alphas = sorted({row["alpha"] for row in rows})
    f1, f3 = ({alpha: _mean(_at(rows, "alpha", alpha), name) for alpha in alphas} for name in ("f1", "f3"))
    low, high = max(zip(alphas, alphas[1:]), key=lambda pair: f1[pair[0]] - f1[pair[1]])
    if f1[low] > f1[high]:
        text = f"between {low:g} and {high:g}, where f1 falls from {f1[low]:.1f} to {f1[high]:.1f}"
        yield Claim("The knee in α", "0.35", text, low >= 0.3 and high <= 0.4)
    else:
        yield Claim("The knee in α", "0.35", "none: latency does not fall with α", False)
    below = max(f3[alpha] for alpha in alphas if alpha < 1 / 3)
    text = f"f3 at most {below:,.0f}, against {f3[0.5]:,.0f} at 0.5"
    yield Claim("Overhead below the knee", "negligible", text, below <= f3[0.5] / 10)
    gain, price = 1 - f1[0.9] / (f1[0.5] or math.nan), f3[0.9] / (f3[0.5] or math.nan) - 1
    text = f"f1 {f1[0.5]:.2f} to {f1[0.9]:.2f}, f3 {f3[0.5]:,.0f} to {f3[0.9]:,.0f}"
    yield Claim("From α = 0.5 to 0.9", "overhead rises more than latency falls", text, price > max(gain, 0))


def _latency(curves: Mapping[str, Sequence[Row]], in_hops: bool) -> Iterator[Claim]:
    core = _mean(curves["centralized"], "f1")
    yield Claim("Latency with the core alone", "over 20 hops", f"{core:.1f}", core > 20 if in_hops else None)
    for name, needed in _NEEDED.items():
        most = curves[name][-1]["anchors"]
        enough = next((row["anchors"] for row in curves[name] if row["f1"] <= _HOPS), None)
        agrees = abs(enough - needed) <= needed / 5 if enough else False if most >= needed * 1.2 else None
        text = str(enough or f"more than {most}")
        if enough != needed and (same := _at(curves[name], "anchors", needed)):
            text += f" ({needed} give {same[0]['f1']:.2f})"
        yield Claim(f"Anchors for {_HOPS} hops: {name}", str(needed), text, agrees if in_hops else None)
    ours, average, tail = (_mean(curves[name], "f1") for name in list(_NEEDED)[:3])
    text = f"{ours:.2f}, against {average:.2f} and {tail:.2f}"
    paper = "in the range of greedy-average and greedy-percentile"
    yield Claim("Latency of overhead-aware", paper, text, ours <= 1.1 * max(average, tail))


def _overheads(curves: Mapping[str, Sequence[Row]]) -> Iterator[Claim]:
    for name, (words, low, high) in _REDEPLOYED.items():
        share = _mean(curves[name], "redeployed")
        known = not math.isnan(share)
        text = f"{100 * share:.1f} %" if known else "too few slots"
        yield Claim(f"Share redeployed each slot: {name}", words, text, low <= share <= high if known else None)
    f3 = {name: _mean(curves[name], "f3") for tier in _RELOCATION_TIERS for name in tier}
    paper = " < ".join(", ".join(tier) for tier in _RELOCATION_TIERS)
    text = " < ".join(f"{name} {f3[name]:,.0f}" for name in sorted(f3, key=f3.__getitem__))
    pairs = zip(_RELOCATION_TIERS, _RELOCATION_TIERS[1:])
    yield Claim("The order of f3", paper, text, all(f3[a] < f3[b] for low, high in pairs for a in low for b in high))


def _times(by_alpha: Sequence[Row], curves: Mapping[str, Sequence[Row]]) -> Iterator[Claim]:
    most = curves["overhead-aware"][-1]["anchors"]
    took = {name: curves[name][-1]["plan_seconds"] * 1000 for name in _MILLISECONDS}
    for name, paper in _MILLISECONDS.items():
        yield Claim(f"Running time: {name}", f"{paper} ms for 30 anchors", f"{took[name]:.1f} ms for {most}", None)
    order = sorted(took, key=took.__getitem__, reverse=True)
    yield Claim("The order of running times", " > ".join(took), " > ".join(order), order == list(took))
    counts = sorted({row["anchors"] for row in by_alpha})
    if len(counts) > 1:
        powers = []
        for alpha in (0.1, 0.5):
            few, many = (
                _mean(_at(_at(by_alpha, "alpha", alpha), "anchors", counts[i]), "plan_seconds") for i in (0, -1)
            )
            powers.append(math.log(many / few) / math.log(counts[-1] / counts[0]) if few and many else math.nan)
        text = f"as N^{powers[0]:.1f} at α = 0.1, and N^{powers[1]:.1f} at 0.5"
        agrees = powers[0] >= 1.5 > powers[1] >= 0.5
        yield Claim("Running time against N", "quadratic below the knee, linear above", text, agrees)
