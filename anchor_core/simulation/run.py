"""One strategy over one trace: plan each slot with the controller's step, and score it on what then happened."""

from __future__ import annotations

import math
import warnings
from array import array
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from anchor_core.errors import InputError
from anchor_core.placement.objective import objective, percentile, stations
from anchor_core.placement.settings import PlanSettings
from anchor_core.simulation.rounds import Round, rounds
from anchor_core.step import Fleet, Planner
from anchor_core.topology import Topology
from anchor_core.trace import Rows, Trace

MEANS = (
    *("f1", "f2", "f3", "objective", "mean_latency", "p99_latency"),
    *("relocations", "overflow", "open_anchors", "redeployed", "ues"),
)
_BATCHES = 20


def simulate(
    topology: Topology, trace: Trace, settings: PlanSettings, *, shadowing: float = 9.83, max_gap: float = 0.0
) -> dict[str, Any]:
    """The number of scored `slots`, the mean over them of each of `MEANS`, and its 95 % half-width in `ci95`."""
    return trace.stream(lambda chunks: summarise(simulate_slots(topology, chunks, settings, shadowing, max_gap)))


def simulate_slots(
    topology: Topology, trace: Iterable[Rows], settings: PlanSettings, shadowing: float, max_gap: float
) -> Iterator[dict[str, Any]]:
    settings.check(topology)
    played = (each[0] for each in rounds(topology, trace, settings, [settings.seed], shadowing, max_gap))
    return play(topology, checked(played, settings.slot_seconds), settings)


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
        warnings.warn(
            f"{newcomers / ues:.0%} of the UEs in a slot are new and stay on the core; if the trace has fewer "
            "fixes than one a slot, bridge its gaps, such as with --max-gap 120",
            stacklevel=2,
        )


def play(
    topology: Topology, played: Iterable[Round], settings: PlanSettings, clock: Callable[[], float] | None = None
) -> Iterator[dict[str, Any]]:
    """A record for each round but the first. With a `clock`, it has the planner's running time too."""
    planner = Planner(settings.updated({"predictor": "oracle", "model": None}))  # The rounds bring their predictions.
    deployed: list[int] = []
    fleet = None
    for each in played:
        if fleet is None:
            nobody = np.full(len(each.cells), -1)
            fleet = Fleet(each.cells, nobody, expected=nobody)
            continue
        began = clock() if clock else 0.0
        step = planner.step(
            topology, Fleet(fleet.cell, fleet.anchor, expected=fleet.expected, predicted=each.predicted), deployed
        )
        timing = {"plan_seconds": clock() - began} if clock else {}
        anchor = np.append(step.assigned, -1)[each.before]
        latency = topology.latency[each.cells, stations(topology, anchor)]
        sites, decision, anyone = step.sites.tolist(), step.decision, len(latency) > 0
        f1, started = percentile(latency), len(set(sites) - set(deployed))
        yield {
            "slot": each.slot,
            "start": each.start,
            "ues": len(latency),
            "newcomers": int((each.before < 0).sum()),
            "f1": f1 if anyone else None,
            "f2": float(decision.f2),
            "f3": float(decision.f3),
            "objective": objective(topology, settings, f1, decision.f2, decision.f3, len(each.predicted)),
            "mean_latency": float(latency.mean()) if anyone else None,
            "p99_latency": percentile(latency, percent=99) if anyone else None,
            "relocations": int(decision.relocations),
            "overflow": int(step.overflow),
            "open_anchors": len(sites),
            "started": started,
            "stopped": len(set(deployed) - set(sites)),
            "redeployed": started / len(sites) if deployed and sites else None,
            "sites": list(decision.sites),
            **timing,
        }
        deployed = sites
        fleet = Fleet(each.cells, anchor, expected=np.append(step.predicted, -1)[each.before])


def summarise(records: Iterable[dict[str, Any]]) -> dict[str, Any]:
    series: dict[str, array[float]] = {}
    for record in records:
        for name in (*MEANS, "plan_seconds"):
            if name in record:
                values = series.setdefault(name, array("d"))
                if record[name] is not None:
                    values.append(record[name])
    series["later_f2"] = series["f2"][1:]  # In a short trace the first deployment hides all the others.
    return {
        "slots": len(series["f2"]),
        **{name: math.fsum(values) / len(values) if values else None for name, values in series.items()},
        "ci95": {name: half_width(np.array(values)) for name, values in series.items()},
    }


def half_width(values: np.ndarray) -> float | None:
    """Of the mean's 95 % interval. A slot resembles the next, so Student's t is applied to means of runs of slots."""
    from scipy.special import stdtrit

    if len(values) < 2:
        return None
    means = np.array([batch.mean() for batch in np.array_split(values, min(len(values), _BATCHES))])
    return float(stdtrit(len(means) - 1, 0.975) * means.std(ddof=1) / math.sqrt(len(means)))
