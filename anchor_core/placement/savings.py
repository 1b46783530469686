"""For `steady`: what each exchange of a running site for another would have saved, and when that pays for it.

An overhead is paid once, and latency in every slot. So each possible exchange has an account, to which every slot adds
the latency that the exchange would have saved, or from which it takes what it would have lost. No account falls below
0. The exchange is made when its account covers its price.

Amounts are latency summed over UEs. None is scaled by the size of the network, so its unused parts change nothing.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from anchor_core.placement.costs import options
from anchor_core.placement.exchange import Effort, Exchange
from anchor_core.placement.objective import percentile
from anchor_core.placement.problem import Deadline, Problem

KEPT = 0.5 ** (1 / 12)  # of an account from slot to slot. It halves in 12, so a slight saving never pays.
_PAYBACK = 8  # Relocations must be earned this many times, so that four slots in the next cell move no anchor.
_TAIL_FROM = 80  # the percentile beyond which latency counts twice
_FADING = 0.5 ** (1 / 60)  # Going back to a site just stopped costs twice the price. The extra halves in 60 slots.
_AHEAD = 6  # slots for which the present saving is taken to last, when the best site to go to is chosen
_ROUNDING = 1e-9  # Amounts that differ by less than this share are equal.


class Accounts(NamedTuple):
    """The arrays are never changed, so a trial or a preview can share them."""

    sites: np.ndarray
    saved: np.ndarray  # (sites, stations) by putting that station in that site's place
    stopped: np.ndarray  # (stations,) 1 for a site that has just been stopped, fading to 0

    @classmethod
    def empty(cls, stations: int) -> Accounts:
        return cls(np.empty(0, np.int64), np.empty((0, stations)), np.zeros(stations))

    def carried_to(self, sites: np.ndarray) -> Accounts:
        """The accounts a slot later, when `sites` run."""
        saved = (sites[:, None] == self.sites) * KEPT @ self.saved
        stopped = self.stopped * _FADING
        stopped[self.sites] = 1
        stopped[sites] = 0
        return Accounts(sites, saved, stopped)


class Demand:
    """The cells that have UEs, as a table of what one UE's latency counts for on each station.

    The objective counts the 90th percentile, which a lower mean may well raise. So latency counts twice where it
    passes the 80th percentile that the running sites give, and passing a latency target costs that much again.
    """

    def __init__(self, problem: Problem, ues: np.ndarray, running: np.ndarray) -> None:
        """`ues` is (stations,)."""
        self._problem, self.cells = problem, ues.nonzero()[0]
        self.ues = ues[self.cells]
        stations = options(problem.topology, problem.settings, running)[1]
        nearest = problem.topology.latency[stations].min(axis=0)[self.cells]
        self._tail = percentile(nearest, np.rint(self.ues * 100), _TAIL_FROM) if len(running) else math.inf

    def take(self, indices: np.ndarray, axis: int) -> np.ndarray:
        """Some rows or some columns of the (cells, stations) table."""
        latency, target = self._problem.topology.latency, self._problem.settings.target_latency
        part = latency.take(indices, 0).take(self.cells, 1).T if axis else latency.take(self.cells[indices], 0)
        counted = part - self._tail
        np.add(part, np.maximum(counted, 0, out=counted), out=counted)
        return counted + target * (part > target * (1 + _ROUNDING)) if target else counted

    def on(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The table's columns for `sites`, and for the core if UEs may stay there; and the station of each column."""
        stations = options(self._problem.topology, self._problem.settings, sites)[1]
        return self.take(stations, 1), stations

    def avoidable(self, sites: np.ndarray) -> float:
        """The latency that the UEs have on `sites`, and would not have if every site ran."""
        problem = self._problem
        allowed = np.zeros(len(problem.topology.ids), bool)
        allowed[options(problem.topology, problem.settings, problem.candidates)[1]] = True
        least = 0.0
        if len(away := (~allowed[self.cells]).nonzero()[0]):
            least = self.ues[away] @ self.take(away, 0).min(axis=1, initial=np.inf, where=allowed)
        return float(self.ues @ self.on(sites)[0].min(axis=1) - least)


def price(problem: Problem, avoidable: float, relocating: np.ndarray | float, stopped: np.ndarray) -> np.ndarray:
    """The latency that a change must have saved. `relocating` is its `f3`, and `stopped` that of the site it starts.

    Starting one anchor and stopping another is weighed against one anchor's share of the `avoidable` latency.
    """
    settings, (w1, w2, w3) = problem.settings, problem.settings.weights
    both = (settings.start_cost + settings.stop_cost) / (max(settings.start_cost, settings.stop_cost) or 1)
    overheads = w2 * both * avoidable / problem.anchors + w3 * _PAYBACK * relocating
    damped = overheads * (1 + stopped)
    return damped / w1 if w1 else damped + np.inf


def after_exchanges(problem: Problem, demand: Demand, accounts: Accounts) -> Accounts:
    """Book this slot's savings, and make every exchange that is now paid for."""
    closed = np.full(len(accounts.stopped), np.inf)
    closed[problem.candidates] = 0
    table, stations = demand.on(accounts.sites)
    on_core = table[:, -1] if len(stations) > len(accounts.sites) else np.full(len(table), np.inf)
    unlimited = Effort(math.inf, Deadline(math.inf), len(closed))
    search = Exchange(demand, demand.ues, closed, on_core, accounts.sites, unlimited)
    saving, avoidable = search.savings(), demand.avoidable(accounts.sites)
    saved, stopped = np.maximum(accounts.saved + saving, 0), accounts.stopped.copy()
    noise, least_price = _ROUNDING * search.total, price(problem, avoidable, 0.0, np.zeros(()))
    for _ in accounts.sites:
        places = ((saving.max(axis=1) > noise) & (saved.max(axis=1) > least_price)).nonzero()[0]
        if not len(places):
            break
        entering = first_best(np.where(saving[places] > noise, saved[places] + _AHEAD * saving[places], 0))
        cost = price(
            problem, avoidable, _relocating(problem, demand, search.sites, places, entering), stopped[entering]
        )
        paid = saved[places, entering] > cost * (1 + _ROUNDING)
        if not paid.any():
            break
        best = first_best(saving[places, entering] * paid)
        place = places[best]
        stopped[search.sites[place]] = 1
        search.exchange(place, entering[best])
        # Other exchanges were credited for the same UEs. Each keeps the share of its account that it still earns.
        before, saving = saving, search.savings()
        saved *= np.divide(saving, before, out=np.zeros_like(saved), where=before > noise).clip(0, 1)
        saved[place] = 0
    order = search.sites.argsort()
    return Accounts(search.sites[order], saved[order], stopped)


def first_best(values: np.ndarray) -> np.ndarray:
    """Along the last axis, where the first of the largest values is. Rounding decides no tie."""
    best = values.max(axis=-1, keepdims=True)
    return (values >= best - _ROUNDING * np.abs(best)).argmax(axis=-1)


def _relocating(
    problem: Problem, demand: Demand, sites: np.ndarray, places: np.ndarray, entering: np.ndarray
) -> np.ndarray:
    """The `f3` of each exchange of `sites[places]` for `entering`, if every UE is and stays on its nearest anchor."""
    table, stations = demand.on(sites)
    cells, nearest = np.arange(len(table)), first_best(-table)
    first, table[cells, nearest] = table[cells, nearest], np.finfo(float).max / 2
    runner_up = first_best(-table)
    displaced = nearest[:, None] == places
    otherwise = np.where(displaced, table[cells, runner_up, None], first[:, None])
    old = stations[nearest, None]
    new = np.where(displaced, stations[runner_up, None], old)
    new = np.where(demand.take(entering, 1) < otherwise * (1 - _ROUNDING), entering, new)
    return demand.ues @ problem.topology.latency[old, new]
