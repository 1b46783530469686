"""What past prediction errors say about the latencies that a plan will really give.

Two things are learned. Where UEs planned at each cell turned out to be gives a plan's expected latencies. How far
the share of UEs within a bound then fell short of that expectation, through arrivals and chance, gives the margin.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, diags, identity

from anchor_core.placement.costs import least, options, rule_of
from anchor_core.placement.objective import stations
from anchor_core.placement.problem import Choice, Outcome, Problem
from anchor_core.placement.slot import Assignment

SHARE = 0.9
_KEPT = 0.95  # of the counts, from one slot to the next
_TRUST = 10.0  # right predictions credited to each cell, so that one stray UE proves little
_WINDOW = 24  # slots
_UNTESTED = 0.01  # margin and spread of a run that has seen no outcome yet
_MOST = 0.985  # No margin makes up for a tenth of the UEs being new.
_BURST, _BURST_SLOTS = 0.01, 4  # a share of all UEs that strays one way at once; the slots in which that must recur


class Latencies(NamedTuple):
    """A distribution: `share[k]` of the UEs have a latency of at most `value[k]`."""

    value: np.ndarray
    share: np.ndarray

    def within(self, bound: float) -> float:
        below = self.value.searchsorted(bound * (1 + 1e-9), "right")
        return float(self.share[below - 1]) if below else 0.0

    def quantile(self, share: float, spread: float = 0.0) -> float:
        """The latency that `share` of the UEs keep to; its mean, if that share varies with deviation `spread`."""
        if not spread:
            return float(self.value[min(int(self.share.searchsorted(share - 1e-12)), len(self.value) - 1)])
        missed = 0.5 + 0.5 * np.tanh((share - self.share[:-1]) * (0.9 / spread))  # a logistic distribution
        return float(self.value[0] + np.diff(self.value) @ missed)


class Margin:
    """A plan must expect to have `needed` of its UEs within a bound, give or take `spread`, for 90 % to be so."""

    def __init__(self, stations: int) -> None:
        self.needed, self.spread = SHARE, 0.0
        self.strays = identity(stations, format="csr")  # [predicted, true] probabilities
        self._counts = csr_matrix((stations, stations))
        self._shortfalls: deque[float] = deque(maxlen=_WINDOW)
        self._promise: tuple[float, float | None, tuple[np.ndarray, ...]] | None = None
        self._number = -1
        self._bursts: dict[tuple[int, int], tuple[int, int]] = {}  # (predicted, true): the last two slots with such UEs

    @classmethod
    def of(cls, problem: Problem) -> Margin:
        """The run's margin, brought up to date with the last slot's outcome."""
        if "margin" not in problem.memory:
            problem.memory["margin"] = cls(len(problem.topology.ids))
        margin: Margin = problem.memory["margin"]
        if problem.outcome is not None and margin._number != problem.number:
            margin._number = problem.number
            margin._learn(problem, problem.outcome)
        return margin

    @property
    def safe(self) -> float:
        """The expected share at which the percentile keeps to its bound in nearly every slot."""
        return min(self.needed + 2 * self.spread, 1.0)

    def latencies(self, problem: Problem, cell: np.ndarray, station: np.ndarray, count: np.ndarray) -> Latencies:
        """The likely latencies of `count` UEs, predicted in `cell` and anchored at `station`. There must be some."""
        entry, true, ues = self._turning_up(cell, count)
        value = problem.topology.latency[station[entry], true]
        order = value.argsort()
        value, total = value[order], ues[order].cumsum()
        last = np.append(value[1:] > value[:-1] * (1 + 1e-9), True)
        return Latencies(value[last], total[last] / total[-1])

    def expect(self, problem: Problem, assignment: Assignment) -> Latencies:
        return self.latencies(problem, *_entries(problem, assignment))

    def on_target(self, problem: Problem, choice: Choice, target: float) -> float:
        """The share of UEs that `choice` is expected to keep within `target`, after those that stray have reacted."""
        topology, (group, count, site) = problem.topology, choice.assignment
        entry, true, ues = self._turning_up(problem.slot.cell[group], count)
        anchor = site[entry]
        if problem.settings.react and len(strayed := (true != problem.slot.cell[group[entry]]).nonzero()[0]):
            rule, (anchors, at) = rule_of(problem, choice), options(topology, problem.settings, choice.sites)
            table = rule.costs(true[strayed], anchor[strayed], at)
            anchor[strayed] = anchors[least(table, anchors, anchor[strayed], rule.tie)]
        return float(ues @ (topology.latency[true, stations(topology, anchor)] <= target * (1 + 1e-9)) / ues.sum())

    def promise(self, problem: Problem, choice: Choice) -> None:
        """Note the plan that was adopted, to compare it with the next outcome."""
        self._promise, assignment, bound = None, choice.assignment, problem.settings.target_latency
        if problem.outcome is None or not assignment.count.any():
            return
        if bound is None:
            expected = self.expect(problem, assignment)
            bound = expected.quantile(self.needed)
            share = expected.within(bound)
        else:
            share = self.on_target(problem, choice, bound)
        self._promise = bound, share if self._shortfalls else None, _entries(problem, assignment)

    def _turning_up(self, cell: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows of (entry, true cell, expected UEs) for the `count` UEs of each entry that are predicted in `cell`."""
        start, width = self.strays.indptr[cell], np.diff(self.strays.indptr)[cell]
        entry = np.arange(len(cell)).repeat(width)
        place = np.arange(len(entry)) + (start - (width.cumsum() - width))[entry]
        return entry, self.strays.indices[place], count[entry] * self.strays.data[place]

    def _without_bursts(self, latest: csr_matrix) -> csr_matrix:
        """The counts that are believed. A convoy that has once skipped some cells says nothing about the UEs that it
        left behind, yet it would fill the tail for minutes. So a way that many UEs strayed at once is believed only
        from the second time, and only while UEs keep going that way."""
        seen, believed = latest.tocoo(), self._counts.copy()
        heavy = (seen.row != seen.col) & (seen.data > _BURST * seen.data.sum())
        never = (-_WINDOW, -_WINDOW)
        ways = {**dict.fromkeys(zip(seen.row[heavy].tolist(), seen.col[heavy].tolist()), never), **self._bursts}
        self._bursts = {
            way: (times[1], self._number) if latest[way] else times for way, times in ways.items() if believed[way]
        }
        for way, (last_but_one, _) in self._bursts.items():
            if self._number - last_but_one > _BURST_SLOTS:
                believed[way] = 0
        believed.eliminate_zeros()
        return believed

    def _learn(self, problem: Problem, outcome: Outcome) -> None:
        topology, planned = problem.topology, outcome.expected >= 0
        if planned.any():
            cells = outcome.expected[planned], outcome.cell[planned]
            latest = csr_matrix((np.ones(len(cells[0])), cells), shape=self._counts.shape)
            counts = self._counts * _KEPT + latest
            counts.data[counts.data < 0.2] = 0
            counts.eliminate_zeros()
            self._counts = counts
            if problem.settings.target_latency is None:  # A target is better kept with an anchor too many.
                counts = self._without_bursts(latest)
            credited = counts + _TRUST * identity(len(topology.ids), format="csr")
            self.strays = csr_matrix(diags(1 / np.asarray(credited.sum(axis=1)).ravel()) @ credited)
            if self._promise is not None:
                bound, promised, entries = self._promise
                if promised is None:  # The first plan knew no strays, which must not count twice.
                    promised = self.latencies(problem, *entries).within(bound)
                latency = topology.latency[outcome.cell, stations(topology, outcome.anchor)]
                self._shortfalls.append(promised - float(np.mean(latency <= bound * (1 + 1e-9))))
        seen = np.clip(self._shortfalls, -0.1, 0.1)
        usual = float(np.median(seen)) if len(seen) else _UNTESTED
        self.needed = min(SHARE + usual, _MOST)
        # 1.25 times the mean deviation estimates σ, and one burst of arrivals sways it less.
        self.spread = max((1.25 * float(np.abs(seen - usual).sum()) + _UNTESTED) / (len(seen) + 1), 1e-4)


def _entries(problem: Problem, assignment: Assignment) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return problem.slot.cell[assignment.group], stations(problem.topology, assignment.site), assignment.count
