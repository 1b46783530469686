"""`forecast`: score the predictors on a trace."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from anchor_core.errors import InputError, warn
from anchor_core.mobility.fading import Faded
from anchor_core.mobility.lstm import Model, read_model
from anchor_core.mobility.places import Places
from anchor_core.mobility.predictors import PREDICTORS, Predictor, last, load_predictor, velocity
from anchor_core.mobility.scoring import handover_scores, position_errors
from anchor_core.mobility.trips import Trips
from anchor_core.simulation.moves import Timing, expectation_scores
from anchor_core.simulation.replay import replay
from anchor_core.simulation.rounds import rounds, without_positions
from anchor_core.simulation.run import checked, play, simulate
from anchor_core.study.progress import QUIET, Progress
from anchor_core.study.scenario import FilePath, Scenario, network_of, planning_and_play, provenance, trace_of
from anchor_core.topology import Topology
from anchor_core.trace import Rows, Trace

_CELLS_ALONE = "cells"


def forecast(
    topology: Topology | FilePath | None = None,
    trace: Trace | FilePath | None = None,
    *,
    progress: Progress = QUIET,
    **options: Any,
) -> dict[str, Any]:
    """What `anchorctl forecast --json` prints. Keywords are its options, with the same defaults.

    The `trace` alone gives errors in metres. A `topology` adds handovers, and `anchors` the plans and expected sites.
    `predictor` is a name or a function, which is scored beside ours.
    """
    if trace is None:
        raise InputError("give the trace to score, as in forecast(trace=…)")
    settings, how = planning_and_play(options)
    network = None if topology is None else network_of(topology, options)
    traffic = trace_of(trace, network, options)
    has_positions, model = getattr(traffic, "has_positions", True), read_model(settings.model)
    if network is None and getattr(traffic, "projection", None) and len(model.places.keys):
        warn("the model's junctions are not used: add the topology that it was trained with")
        model = Model(model.horizon, model.weights, Places.none())
    settings = settings.updated({"slot_seconds": options.get("slot_seconds", model.horizon)})
    planning = settings.anchors is not None or settings.target_latency is not None
    if planning:
        if network is None:
            raise InputError("the objective needs the stations too; add --topology")
        settings.check(network)
    elif not has_positions:
        raise InputError("the trace has only serving cells, so only expected sites can be scored: add --anchors")
    predictors: dict[str, Predictor] = {"lstm": model, "velocity": velocity, "last": last}
    if settings.predictor not in (*predictors, "oracle"):
        predictors[settings.predictor] = load_predictor(settings.predictor)

    result = _positions(traffic, settings.slot_seconds, predictors, progress) if has_positions else {}
    if network is not None:
        given = Scenario(network, Faded(traffic, network, how.fading) if how.fading else traffic, settings, how)
        names = [name for name in predictors if has_positions or name not in PREDICTORS]
        if has_positions:
            result.update(_handovers(given, predictors, progress))
        if has_positions and planning:
            result["objective"] = {name: _objective(given, name, progress) for name in (*names, "oracle")}
        if planning:
            foreseers = (_CELLS_ALONE, *(name for name in names if name != "last"))
            result["expectations"] = {name: _expectations(given, name, progress) for name in foreseers}
    return {**result, **provenance(settings, how)}


def _positions(trace: Trace, horizon: float, predictors: dict[str, Predictor], progress: Progress) -> dict[str, Any]:
    with progress.reading(trace) as watched:
        trips = watched.stream(lambda chunks: Trips.gather(chunks, horizon))
        samples = trips.samples(horizon)
        if not len(samples):
            raise InputError(
                f"{getattr(trace, 'name', 'the trace')}: no row has another of the same vehicle {horizon:g} s later; "
                "give a longer trace, or set --slot-seconds to a multiple of the time between its rows"
            )
        errors = position_errors(trips, samples, horizon, predictors)
    return {"horizon": horizon, "samples": len(samples), "share_of_vehicles": trips.share, "rmse": errors}


def _handovers(given: Scenario, predictors: dict[str, Predictor], progress: Progress) -> dict[str, Any]:
    topology, trace, settings, how = given
    horizon = settings.slot_seconds
    options: dict[str, Any] = {
        "slot_seconds": horizon,
        "shadowing": how.shadowing,
        "seed": settings.seed,
        "max_gap": how.max_gap,
    }
    with progress.reading(trace) as watched:
        return watched.stream(
            lambda chunks: handover_scores(
                topology, replay(topology, chunks, skip_idle=True, **options), horizon, predictors
            )
        )


def _objective(given: Scenario, name: str, progress: Progress) -> float:
    topology, trace, settings, how = given
    settings = settings.updated({"predictor": name, "model": settings.model if name == "lstm" else None})
    with progress.reading(trace) as watched:
        return simulate(topology, watched, settings, shadowing=how.shadowing, max_gap=how.max_gap)["objective"]


def _expectations(given: Scenario, name: str, progress: Progress) -> dict[str, Any]:
    """With reacting, as in the controller. The cells alone are what a core without a position feed would give it."""
    topology, trace, settings, how = given
    predictor = "last" if name == _CELLS_ALONE else name
    settings = settings.updated({"predictor": predictor, "model": settings.model if name == "lstm" else None})

    def scores(chunks: Iterable[Rows]) -> dict[str, Any]:
        seeded = rounds(topology, chunks, settings, [settings.seed], how.shadowing, how.max_gap, in_detail=True)
        played = checked((each[0] for each in seeded), settings.slot_seconds)
        played = without_positions(played) if name == _CELLS_ALONE else played
        return expectation_scores(list(play(topology, played, settings, react=True, timing=Timing())))

    with progress.reading(trace) as watched:
        return watched.stream(scores)
