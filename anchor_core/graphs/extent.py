"""The part of a network that placement is about: its cells and sites.

Idle switches, the way to a distant core, and the number of links in a span are left out of every measure here, so
that they change no decision.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_REMOTE = 2.0  # Cells are remote if they are over this many times as far from the centre as any nearer cell.


class Extent(NamedTuple):
    """Where every link is 1 and every station a cell and a site, these are the paper's scales."""

    stations: int  # how many stations are a cell, a site or both
    diameter: float  # the largest latency between two of them, or 1 if that is 0
    spacing: float  # the median latency from one of them to the next


def measure(latency: np.ndarray, counted: np.ndarray) -> Extent:
    """`counted` (stations,) marks the cells and sites. It goes row by row, as a copy of the matrix can take 200 MB."""
    rows = (latency[station, counted] for station in counted.nonzero()[0])
    furthest, nearest = np.array([(row.max(), row.min(initial=np.inf, where=row > 0)) for row in rows]).T
    if not furthest.any():
        return Extent(len(furthest), 1.0, 1.0)
    return Extent(len(furthest), float(furthest.max()), float(np.median(nearest)))


def centre(latency: np.ndarray, counted: np.ndarray) -> int:
    """The station with the least total latency to the `counted` ones. Among equals it is the first counted one."""
    total = latency @ counted.astype(float)
    least = total <= total.min() * (1 + 1e-12)
    return int((least & counted if (least & counted).any() else least).argmax())


def without_remote(latency: np.ndarray, is_cell: np.ndarray) -> np.ndarray:
    """The cells, ascending, but for a minority that lies far beyond all the others."""
    cells = is_cell.nonzero()[0]
    distance = latency[centre(latency, is_cell), cells]
    outer = np.sort(distance)[len(cells) // 2 :]
    before_a_gap = outer[:-1][(outer[1:] > _REMOTE * outer[:-1] * (1 + 1e-9)) & (outer[:-1] > 0)]
    return cells[distance <= before_a_gap.min(initial=np.inf)]


def spans(links: Sequence[tuple[int, int, float]], counted: np.ndarray) -> list[tuple[int, int]]:
    """The pairs of stations that are neighbours. An idle switch counts only where three or more spans meet in it."""
    beside: list[set[int]] = [set() for _ in counted]
    pairs = dict.fromkeys((i, j) for i, j, _ in links)
    for i, j in pairs:
        beside[i].add(j)
        beside[j].add(i)
    idle = (~counted).nonzero()[0].tolist()
    while idle:
        switch = idle.pop()
        if counted[switch] or len(beside[switch]) > 2:
            continue
        ends, beside[switch] = sorted(beside[switch]), set()
        for end in ends:
            del pairs[min(switch, end), max(switch, end)]
            beside[end] = beside[end].union(ends) - {switch, end}
        if len(ends) == 2:
            pairs[ends[0], ends[1]] = None
        idle += ends
    return list(pairs)
