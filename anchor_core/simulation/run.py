"""One strategy over one trace: plan each slot with the controller's step, and score it on what then happened."""

from __future__ import annotations

import math
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from anchor_core.errors import InputError, warn
from anchor_core.placement.objective import keeps_to, objective, percentile, stations
from anchor_core.placement.reaction import OpenSites
from anchor_core.placement.reaction import react as react_to_moves
from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.slot import CORE
from anchor_core.simulation.damper import Damper
from anchor_core.simulation.moves import Moves, Timing
from anchor_core.simulation.rounds import Round, rounds
from anchor_core.step import Fleet, Planner
from anchor_core.topology import Topology
from anchor_core.trace import Rows, Trace

MEANS = (
    *("f1", "f2", "f3", "objective", "mean_latency", "p99_latency"),
    *("relocations", "overflow", "open_anchors", "redeployed", "ues"),
)
OF_MOVES = "relocated", "foreseen", "expecting", "expected_in_vain", "lead_seconds", "wait_seconds"
# Each slot counts by its UEs. In a mean of slots, a night with one vehicle weighs as much as the rush hour.
BY_VEHICLE = {f"{name}_by_vehicle": name for name in ("f1", "mean_latency", "p99_latency")}
ON_TARGET = 0.95  # A latency target counts as met if this share of the slots keeps to it.
_BATCHES = 20


class UeRows(NamedTuple):
    """One slot's UEs as it ends, in (m,) columns."""

    slot: int
    ues: np.ndarray
    cells: np.ndarray
    anchors: np.ndarray
    expected: np.ndarray

    def named(self, topology: Topology, names: Sequence[str]) -> dict[str, list[Any]]:
        ids = np.array([*topology.ids, "core"], object)
        return {
            "slot": [self.slot] * len(self.ues),
            "ue": [names[code] for code in self.ues.tolist()],
            "cell": ids[self.cells].tolist(),
            "anchor": ids[self.anchors].tolist(),
            "latency": topology.latency[self.cells, stations(topology, self.anchors)].tolist(),
            "expected": np.array([*topology.ids, None], object)[self.expected].tolist(),
        }


def simulate(
    topology: Topology, trace: Trace, settings: PlanSettings, *, shadowing: float = 9.83, max_gap: float = 0.0
) -> dict[str, Any]:
    """The number of scored `slots`, the mean over them of each of `MEANS`, and its 95 % half-width in `ci95`."""
    return trace.stream(lambda chunks: summarise(simulate_slots(topology, chunks, settings, shadowing, max_gap)))


def simulate_slots(
    topology: Topology,
    trace: Iterable[Rows],
    settings: PlanSettings,
    shadowing: float,
    max_gap: float,
    react: bool = False,
    timing: Timing | None = None,
    each_slots_ues: Callable[[UeRows], None] | None = None,
) -> Iterator[dict[str, Any]]:
    """With `timing` or `each_slots_ues`, moves are foreseen and take time, and the records count them."""
    settings.check(topology)
    timing = timing or (Timing() if each_slots_ues else None)
    seeded = rounds(topology, trace, settings, [settings.seed], shadowing, max_gap, in_detail=timing is not None)
    played = checked((each[0] for each in seeded), settings.slot_seconds)
    records = play(topology, played, settings, react=react, timing=timing, each_slots_ues=each_slots_ues)
    return records if settings.target_latency is None else _saying_if_missed(records, settings.target_latency, react)


def _saying_if_missed(records: Iterable[dict[str, Any]], target: float, react: bool) -> Iterator[dict[str, Any]]:
    verdicts: Counter[float | None] = Counter()
    for record in records:
        verdicts[record["on_target"]] += 1
        yield record
    met, slots = verdicts[1], verdicts[0] + verdicts[1]
    if met < ON_TARGET * slots:
        cure = "" if react else ", and --react spares UEs the wait for the next plan"
        warn(
            f"the latency target of {target:g} was missed: it was met in only {met} of {slots} slots "
            f"({met / slots:.0%}); `anchorctl size` says what this network can keep{cure}",
        )


def checked(played: Iterable[Round], slot_seconds: float) -> Iterator[Round]:
    """The same rounds, with a word about a trace that is too short or too sparse to say anything."""
    count = ues = newcomers = 0
    for count, each in enumerate(played):
        if count:
            ues, newcomers = ues + len(each.cells), newcomers + int((each.before < 0).sum())
        yield each
    if not count:
        raise InputError(
            f"the trace ends within its first slot of {slot_seconds:g} s, which is not scored; "
            "give a longer trace or a shorter --slot-seconds"
        )
    if newcomers > ues / 2:
        warn(
            f"{newcomers / ues:.0%} of the UEs in a slot are new and stay on the core; if the trace has fewer "
            "rows than one a slot, as GPS fixes and logs of handovers do, bridge its gaps, such as with --max-gap 120",
        )


def play(
    topology: Topology,
    played: Iterable[Round],
    settings: PlanSettings,
    clock: Callable[[], float] | None = None,
    react: bool = False,
    timing: Timing | None = None,
    each_slots_ues: Callable[[UeRows], None] | None = None,
) -> Iterator[dict[str, Any]]:
    """A record for each round but the first. With a `clock`, it has the planner's running time too."""
    coming = iter(played)
    if (first := next(coming, None)) is not None:
        player = Player(topology, settings, first, react, clock, timing)
        for each in coming:
            yield player.play(each)
            if each_slots_ues and player.moves and each.ues is not None:
                each_slots_ues(UeRows(each.slot, each.ues, each.cells, player.moves.anchor, player.moves.expected))


class Player:
    """The anchors and the UEs on them, from round to round. The UEs of `first` start on the core."""

    def __init__(
        self,
        topology: Topology,
        settings: PlanSettings,
        first: Round,
        react: bool = False,
        clock: Callable[[], float] | None = None,
        timing: Timing | None = None,
    ) -> None:
        self._topology, self._settings, self._reacts, self._clock = topology, settings, react, clock
        # The rounds bring the predictions, so the planner needs no predictor.
        self._planner = Planner(settings.updated({"predictor": "oracle", "model": None, "react": react}))
        nobody = np.full(len(first.cells), CORE)
        self.fleet = Fleet(first.cells, nobody, expected=nobody)
        self.deployed: list[int] = []
        self.moves = Moves(topology, settings, timing, first, react) if timing else None
        self._damper = Damper(topology, settings, len(nobody))

    def play(self, each: Round) -> dict[str, Any]:
        """Plan the round, let its UEs react, and score it."""
        topology, fleet, deployed, clock = self._topology, self.fleet, self.deployed, self._clock
        began = clock() if clock else 0.0
        step = self._planner.step(
            topology, Fleet(fleet.cell, fleet.anchor, expected=fleet.expected, predicted=each.predicted), deployed
        )
        timing = {"plan_seconds": clock() - began} if clock else {}
        sites, decision = step.sites.tolist(), step.decision
        planned = np.append(step.assigned, CORE)[each.before]
        f3, relocations, overflow = float(decision.f3), int(decision.relocations), int(step.overflow)
        anchor = planned
        if self._reacts:
            self._damper.follow(each.before)
            spared = [self._damper.damp(each.slot, decision, np.append(fleet.anchor, CORE)[each.before], planned)]
            anchor, reacting = planned.copy(), np.flatnonzero(np.append(fleet.cell, -1)[each.before] != each.cells)
            left = 0
            if self._settings.max_relocations is not None:
                left = int(np.count_nonzero((fleet.anchor != CORE) & (fleet.anchor != step.assigned)))
            reaction = react_to_moves(topology, self._settings, decision, each.cells, anchor, reacting, left=left)
            anchor[reacting] = reaction.assigned
            spared.append(self._damper.damp(each.slot, decision, planned, anchor))
            f3 = max(f3 + reaction.f3 - sum(overhead for overhead, _ in spared), 0.0)
            relocations += reaction.relocations - sum(count for _, count in spared)
            overflow += int((reaction.refused & (each.before[reacting] < 0)).sum())  # The plan has counted the others.
        new_sites, served_at, counts = sorted(set(sites) - set(deployed)), anchor, {}
        if self.moves:
            counts = self.moves.play(each, new_sites, OpenSites(step.sites, decision.rule), planned, anchor)
            served_at = self.moves.anchor
        latency = topology.latency[each.cells, stations(topology, served_at)]
        f1, started, anyone = percentile(latency), len(new_sites), len(latency) > 0
        self.deployed = sites
        self.fleet = Fleet(each.cells, anchor, expected=np.append(step.predicted, -1)[each.before])
        target = self._settings.target_latency
        verdict = {} if target is None else {"on_target": float(keeps_to(f1, target)) if anyone else None}
        return {
            "slot": each.slot,
            "start": each.start,
            "ues": len(latency),
            "newcomers": int((each.before < 0).sum()),
            "f1": f1 if anyone else None,
            "f2": float(decision.f2),
            "f3": f3,
            "objective": objective(topology, self._settings, f1, decision.f2, f3, len(each.predicted)),
            "mean_latency": float(latency.mean()) if anyone else None,
            "p99_latency": percentile(latency, percent=99) if anyone else None,
            "relocations": relocations,
            "overflow": overflow,
            "open_anchors": len(sites),
            "started": started,
            "stopped": len(set(deployed) - set(sites)),
            "redeployed": started / len(sites) if deployed and sites else None,
            "sites": list(decision.sites),
            **verdict,
            **counts,
            **timing,
        }


def summarise(records: Iterable[dict[str, Any]]) -> dict[str, Any]:
    series: dict[str, array[float]] = {}
    present = array("d")
    for record in records:
        if record["ues"]:
            present.append(record["ues"])
        for name in (*MEANS, *OF_MOVES, "on_target", "plan_seconds"):
            if name in record:
                values = series.setdefault(name, array("d"))
                if record[name] is not None:
                    values.append(record[name])
    series["later_f2"] = series["f2"][1:]  # In a short trace the first deployment hides all the others.
    return {
        "slots": len(series["f2"]),
        **{name: math.fsum(values) / len(values) if values else None for name, values in series.items()},
        **{
            key: float(np.average(series[name], weights=present)) if present else None
            for key, name in BY_VEHICLE.items()
        },
        "ci95": {name: half_width(np.array(values)) for name, values in series.items()},
    }


def half_width(values: np.ndarray) -> float | None:
    """Half the mean's 95 % interval. A slot resembles the next, so Student's t is applied to runs of slots."""
    batches = np.array_split(values, min(len(values), _BATCHES)) if len(values) else []
    return student_half_width(np.array([batch.mean() for batch in batches]))


def student_half_width(samples: np.ndarray) -> float | None:
    """Half the 95 % interval for the mean of independent samples, or None for fewer than two."""
    from scipy.special import stdtrit

    if len(samples) < 2:
        return None
    return float(stdtrit(len(samples) - 1, 0.975) * samples.std(ddof=1) / math.sqrt(len(samples)))
