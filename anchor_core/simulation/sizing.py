"""Which sites a latency target needs over a trace, and how few anchors would do if they may move."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from anchor_core.errors import InputError
from anchor_core.placement.anchor_count import least_passing
from anchor_core.placement.objective import keeps_to
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.cover import Cover
from anchor_core.simulation.rounds import Round
from anchor_core.simulation.run import play
from anchor_core.topology import Topology

_FEW_NEWCOMERS, _MANY_NEWCOMERS = 0.02, 0.1  # Above a tenth, they are the 90th percentile.
_SETTLED_SLOTS = 3
_MOST_TRIES = 16  # simulations of fixed deployments with one number of anchors
# A longer search gains a few points of cover, so it is made only where a rough one covers between these shares of UEs.
_HOPELESS, _AMPLE = 0.83, 0.93
_NEARLY = 0.1  # Sites that miss by this share of the slots may be a poor start, and others are tried.
_TIGHTER = (0.85, 0.7)  # shares of the target


class Trial(NamedTuple):
    """A run with a fixed number of anchors. The arrays have an entry for each scored slot that has UEs."""

    anchors: int
    start: np.ndarray  # seconds
    f1: np.ndarray
    met: float  # the share of these slots in which f1 keeps to the target
    open_share: dict[str, float]  # of the slots in which each site ran an anchor, most first

    @property
    def sites(self) -> list[str]:
        """The sites that ran an anchor in every slot, which in a fixed deployment is all of them."""
        return [site for site, share in self.open_share.items() if share == 1]


class Sizing(NamedTuple):
    answer: Trial | None  # the fewest sites that meet the target without ever changing, if any do
    trials: list[Trial]  # the best fixed deployment found for each number of anchors, from 0
    moving: Trial | None  # the fewest anchors that meet it if they may move; `answer`, where moving saves none
    demand: np.ndarray  # (stations,) mean UEs in each cell


def size(
    topology: Topology,
    rounds: Callable[[], Iterable[Round]],
    settings: PlanSettings,
    target: float,
    share: float,
    react: bool = True,
) -> Sizing:
    """The fewest anchors, up to `settings.anchors`, that keep the 90th percentile to `target` in `share` of the slots.

    `rounds` plays the trace from its start. Every answer was seen to meet the target in a simulation.
    """
    most = settings.anchors or int(topology.is_site.sum())
    runs = _Runs(topology, rounds, settings.updated({"target_latency": None}), target, share, react)
    if runs.passes(on_core := runs.fixed(0)):
        return Sizing(on_core, [on_core], on_core, runs.cover.demand)
    guess = min(runs.cover.guess(target), most)
    answer = runs.fewest(runs.fixed, guess, most)
    moving = runs.fewest(runs.moving, guess, answer.anchors - 1 if answer else most)
    for part in (0.25, 0.5, 0.75, 1.5):  # The neighbourhood shows what more or fewer anchors would buy.
        runs.fixed(min(max(round((answer.anchors if answer else guess) * part), 1), most))
    trials = sorted(runs.fixed_trials.values(), key=lambda trial: trial.anchors)
    answer = next(filter(runs.passes, trials), None)  # A heuristic may do better with fewer.
    moving = min(filter(None, (answer, moving)), key=lambda trial: trial.anchors, default=None)
    return Sizing(answer, trials, moving, runs.cover.demand)


class _Runs:
    """The simulations that sizing asks for. Each is made once."""

    def __init__(
        self,
        topology: Topology,
        rounds: Callable[[], Iterable[Round]],
        settings: PlanSettings,
        target: float,
        share: float,
        react: bool,
    ) -> None:
        self._topology, self._rounds, self._settings = topology, rounds, settings
        self._target, self._share, self._react = target, share, react
        self.cover = Cover(topology, settings, itertools.islice(rounds(), 1, None))
        self.fixed_trials = {0: self._run(topology, 0, strategy="centralized")}
        self._moving_trials: dict[int, Trial] = {}

    def passes(self, trial: Trial) -> bool:
        return trial.met >= self._share - 1e-12

    def fewest(self, trial: Callable[[int], Trial], guess: int, most: int) -> Trial | None:
        def passes(anchors: int) -> bool:
            return self.passes(trial(anchors))

        # Asking the most at once spares the climb to it when the target is out of reach.
        within_reach = most > 0 and any(passes(min(anchors, most)) for anchors in (guess, 2 * guess, most))
        found = least_passing(passes, min(guess, most), most) if within_reach else None
        return trial(found) if found else None

    def moving(self, anchors: int) -> Trial:
        if anchors not in self._moving_trials:
            self._moving_trials[anchors] = self._run(self._topology, anchors)
        return self._moving_trials[anchors]

    def fixed(self, anchors: int) -> Trial:
        if anchors not in self.fixed_trials:
            self.fixed_trials[anchors] = self._best_fixed(anchors)
        return self.fixed_trials[anchors]

    def _best_fixed(self, anchors: int) -> Trial:
        """The best cover at the target may miss it, since sites have capacities and a UE is not always on its nearest
        anchor. Then the sites that the strategy used most are tried, tighter covers, and exchanges from the best."""
        cover, target = self.cover, self._target
        rough = cover.rough(anchors, target)
        covered = np.quantile(cover.covered(rough, target), 1 - self._share)
        if covered < _HOPELESS:
            return self._on(rough)
        if covered > _AMPLE and self.passes(trial := self._on(rough)):
            return trial
        first = cover.improved(rough, target)
        tried = {first.tobytes(): self._on(first)}

        def better(candidates: Iterable[np.ndarray], than: Trial) -> Iterator[Trial]:
            for sites in candidates:
                if sites.tobytes() not in tried and len(tried) < _MOST_TRIES and self._could_pass(sites):
                    trial = tried[sites.tobytes()] = self._on(sites)
                    if trial.met > than.met:
                        yield trial

        best = tried[first.tobytes()]
        if not self.passes(best) and cover.met(first, target).mean() >= self._share - _NEARLY:
            used = self._indices(list(self.moving(anchors).open_share)[:anchors])
            tighter = [cover.improved(first, target * part) for part in _TIGHTER if self._could_pass(first)]
            others = [cover.improved(used, target), used, *tighter]
            best = max(better(others, best), key=lambda trial: trial.met, default=best)
            while not self.passes(best):
                if (step := next(better(cover.neighbours(self._indices(best.sites), target), best), None)) is None:
                    break
                best = step
        return best

    def _could_pass(self, sites: np.ndarray) -> bool:
        return bool(self.cover.met(sites, self._target).mean() >= self._share - 1e-12)

    def _indices(self, names: list[str]) -> np.ndarray:
        return np.array(sorted(self._topology.index[name] for name in names), np.int64)

    def _on(self, sites: np.ndarray) -> Trial:
        return self._run(self._topology.restricted(sites=[self._topology.ids[site] for site in sites]), len(sites))

    def _run(self, topology: Topology, anchors: int, **changes: str) -> Trial:
        settings = self._settings.updated({"anchors": anchors or None, **changes})
        return _trial(anchors, play(topology, self._rounds(), settings, react=self._react), self._target)


def warm_up(newcomers: np.ndarray) -> int:
    """How many of a trace's first slots to pass over, from each slot's share of newcomers, (slots,).

    A simulation that starts empty fills for a while, and so does a sparse trace. No number of anchors helps those
    slots, whose newcomers are on the core, and sites that were chosen for their few UEs would be kept.
    """
    if len(newcomers) < 2:
        return 0
    settled = newcomers[1:] <= np.clip(2 * np.median(newcomers[len(newcomers) // 2 :]), _FEW_NEWCOMERS, _MANY_NEWCOMERS)
    # The slot before the first settled ones is played but not scored, like any trace's first.
    return next((slot for slot in range(len(settled) * 3 // 4) if settled[slot : slot + _SETTLED_SLOTS].all()), 0)


def _trial(anchors: int, records: Iterable[dict], target: float) -> Trial:
    start, f1 = [], []
    sites: Counter[str] = Counter()
    for record in records:
        if record["f1"] is not None:
            start.append(record["start"])
            f1.append(record["f1"])
            sites.update(record["sites"])
    if not f1:
        raise InputError("no UE is present after the trace's first slot; give a longer trace")
    met = sum(keeps_to(each, target) for each in f1) / len(f1)
    open_share = {site: count / len(f1) for site, count in sites.most_common()}
    return Trial(anchors, np.array(start), np.array(f1), met, open_share)


def held(trial: Trial, share: float) -> float:
    """The least target that the run keeps to in `share` of its slots."""
    return float(np.sort(trial.f1)[max(int(np.ceil(share * len(trial.f1) - 1e-9)), 1) - 1])
