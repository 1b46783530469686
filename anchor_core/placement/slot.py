"""What the planner is given and what it answers. Stations are indices into `topology.ids`."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from anchor_core.errors import InputError

CORE = -1
"""In place of a site: the core anchor. A UE there has no anchor yet, as far as the planner is concerned."""


@dataclass(frozen=True, eq=False)
class Slot:
    """The UEs to plan for, in groups that share a predicted cell and a current anchor."""

    cell: np.ndarray  # (groups,)
    anchor: np.ndarray  # (groups,) a site, or -1 for UEs that are new or on the core
    count: np.ndarray  # (groups,) UEs
    deployed: Sequence[int] = ()  # the sites that run an anchor now
    load: np.ndarray | None = None  # (groups,) Mbit/s of each UE of the group; NaN where the `ue_load` setting applies

    def __post_init__(self) -> None:
        """Lists will do for the arrays."""
        for name in ("cell", "anchor", "count"):
            object.__setattr__(self, name, _whole_numbers(name, getattr(self, name)))
        if self.load is not None:
            object.__setattr__(self, "load", np.asarray(self.load, dtype=float))
        if len({column.shape for column in (self.cell, self.anchor, self.count, self.load) if column is not None}) > 1:
            raise InputError("a slot's cell, anchor, count and load must be equally long, with an entry for each group")

    def check(self, stations: int) -> None:
        """Refuse what cannot be planned on a topology of so many stations."""
        for name, values, least in (("cell", self.cell, 0), ("anchor", self.anchor, CORE)):
            if len(values) and not least <= values[values.argmin()] <= values[values.argmax()] < stations:
                raise InputError(f"a slot's {name} holds indices into topology.ids, from {least} to {stations - 1}")
        if not all(map(range(stations).__contains__, self.deployed)):
            raise InputError(f"a slot's deployed holds indices into topology.ids, from 0 to {stations - 1}")
        if len(self.count) and self.count[self.count.argmin()] < 0:
            raise InputError("a slot's count holds numbers of UEs, 0 or more")


def _whole_numbers(name: str, given: Any) -> np.ndarray:
    if isinstance(given, np.ndarray) and given.dtype.kind == "i" and given.ndim == 1:
        return given
    values = np.array([CORE if value is None and name == "anchor" else value for value in given])
    if values.ndim != 1 or values.dtype.kind not in "iuf" or (values % 1 != 0).any():
        cure = "" if name == "count" else "; topology.index[id] gives a station's"
        raise InputError(f"a slot's {name} must be a list of whole numbers, not {reprlib.repr(given)}{cure}")
    return values.astype(np.int64)


class Assignment(NamedTuple):
    """Entry `k` puts `count[k]` UEs of `group[k]` on `site[k]`. Entries are ordered by group; a group may have many."""

    group: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    site: np.ndarray

    @classmethod
    def whole(cls, slot: Slot, site: np.ndarray) -> Assignment:
        """Each group on one site, `site` (groups,)."""
        return cls(np.arange(len(site)), slot.count, site)

    @classmethod
    def tidy(cls, group: np.ndarray, count: np.ndarray, site: np.ndarray) -> Assignment:
        """From entries in any order, which may be empty or repeat."""
        empty = np.bincount(group, count)[group] == 0
        kept, site = (count > 0) | empty, np.where(empty, CORE, site)  # A group without UEs keeps one entry.
        width = int(site.max(initial=0)) + 2
        keys, entry = np.unique(group[kept] * width + site[kept] + 1, return_inverse=True)
        return cls(keys // width, np.bincount(entry, count[kept], len(keys)).astype(np.int64), keys % width - 1)

    def spread(self, group: np.ndarray, count: np.ndarray) -> Assignment:
        """The same assignment for finer groups: finer group `k` has `count[k]` UEs of this one's `group[k]`."""
        order = group.argsort(kind="stable")
        fine, coarse = count[order].cumsum(), self.count.cumsum()
        ends = np.union1d(fine, coarse)
        empty = (count == 0).nonzero()[0]
        return Assignment.tidy(
            np.append(order[fine.searchsorted(ends)], empty),
            np.append(np.diff(ends, prepend=0), count[empty]),
            np.append(self.site[coarse.searchsorted(ends)], np.full(len(empty), CORE)),
        )


def grouped(
    stations: int, cell: np.ndarray, anchor: np.ndarray, deployed: Sequence[int], count: np.ndarray | None = None
) -> tuple[Slot, np.ndarray]:
    """The slot of these UEs (`count` of each, or one), and the group of each. Counting is faster than sorting."""
    used = np.bincount(anchor + 1, minlength=1) > 0
    anchors = used.nonzero()[0] - 1
    width = max(len(anchors), 1)
    key = cell * width + (used.cumsum() - 1)[anchor + 1]
    rows = np.bincount(key, minlength=stations * width)
    keys = rows.nonzero()[0]
    number = np.empty(len(rows), dtype=np.int64)
    number[keys] = np.arange(len(keys))
    group = number[key]
    total = rows[keys] if count is None else np.bincount(group, count, len(keys)).astype(np.int64)
    return Slot(keys // width, anchors[keys % width], total, tuple(map(int, deployed))), group


class Rule(NamedTuple):
    """How a strategy ranks the open anchors for one UE."""

    costs: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # (cell, anchor, stations) -> (UEs, stations)
    tie: float  # costs this close are equal
    draining: Sequence[int] = ()  # open sites that take no new UE


@dataclass(frozen=True, eq=False)
class Decision:
    """A plan for one slot, scored on the predicted cells. The three terms are undivided."""

    sites: list[str]  # station ids, in the topology's order
    site_indices: np.ndarray
    assignment: Assignment
    f1: float  # 90th percentile of latency
    f2: float  # deployment overhead
    f3: float  # relocation overhead
    objective: float
    mean_latency: float
    relocations: int  # UEs that go from one edge anchor to another
    overflow: int = 0  # UEs sent to the core because a limit left no site for them
    bound: float | None = None  # from `optimal`: no plan has a lower objective
    rule: Rule | None = field(default=None, repr=False)  # for UEs that react before the next plan
