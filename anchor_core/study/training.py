"""`train`: fit the LSTM to traces."""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Sequence
from typing import Any

from anchor_core.errors import InputError
from anchor_core.files.streams import replacing
from anchor_core.mobility.examples import Roughness
from anchor_core.mobility.lstm import read_model
from anchor_core.mobility.towns import generated_trips
from anchor_core.mobility.trips import MOST_ROWS, Trips
from anchor_core.study.progress import QUIET, Progress
from anchor_core.study.scenario import FilePath, check_not_an_input, network_of, planning_and_play, trace_of, version
from anchor_core.topology import Topology
from anchor_core.trace import Trace

_FEWEST_SAMPLES = 100
_ANY_FEED = Roughness(thinned=0.55, noisy=0.12, young=0.1)
_TRUST_IN_GENERATED = 0.6  # Real cities differ from the generated ones: a full correction overshoots there.


def train(
    topology: Topology | FilePath | None = None,
    trace: Trace | FilePath | Sequence[Trace | FilePath] | None = None,
    *,
    out: FilePath,
    generated: bool = False,
    epochs: int = 10,
    no_places: bool = False,
    progress: Progress = QUIET,
    **options: Any,
) -> dict[str, Any]:
    """Write a model to `out`, and return what `anchorctl train --json` prints. Keywords are its options.

    `trace` is one or a list. The `topology` is needed only to learn junctions from a trace in degrees.
    """
    settings, _ = planning_and_play(options)
    horizon = settings.slot_seconds
    given: list[Any] = [] if trace is None else list(trace) if isinstance(trace, (list, tuple)) else [trace]
    if bool(given) == generated:
        raise InputError("give either a trace to learn from, as in train(trace=…), or --generated")
    if epochs < 1:
        raise InputError(f"--epochs is {epochs}; give 1 or more")
    for each in given or [None]:
        check_not_an_input(out, trace=each, topology=topology)
    if importlib.util.find_spec("torch") is None:
        raise InputError('training needs PyTorch; run `pip install ".[train]"` in the checkout')
    network = None if topology is None else network_of(topology, options)
    traces = [trace_of(each, network, options) for each in given]

    with replacing(out) as scratch:
        trips, on_the_map = (
            (generated_trips(settings.seed), False) if generated else _read(traces, network, horizon, progress)
        )
        samples = len(trips.samples(horizon))
        if samples < _FEWEST_SAMPLES:
            names = ", ".join(getattr(each, "name", "the trace") for each in traces) or "the generated towns"
            raise InputError(
                f"{names}: only {samples} rows have another of the same vehicle "
                f"{horizon:g} s later, and training needs {_FEWEST_SAMPLES}; give a longer trace, or set "
                "--slot-seconds to a multiple of the time between its rows"
            )
        from anchor_core.mobility.training import train as fit

        with progress.bar(total=epochs, desc="training", unit="epoch") as shown:
            model = fit(
                trips,
                horizon,
                epochs=epochs,
                seed=settings.seed,
                learn_places=on_the_map and not no_places,
                roughness=_ANY_FEED if generated else Roughness(),
                start=None if generated else read_model(),
                on_epoch=shown.update,
            )
        if generated:
            model = model.hedged(_TRUST_IN_GENERATED)
        scratch.write_bytes(model.to_bytes())
    used = {"slot_seconds": horizon, "seed": settings.seed, "epochs": epochs, "no_places": no_places}
    result = {"model": os.fspath(out), "horizon": horizon, "samples": samples, "epochs": epochs}
    return {
        **result,
        "places": len(model.places.keys),
        "settings": {**used, "generated": generated},
        "version": version(),
    }


def _read(traces: Sequence[Trace], topology: Topology | None, horizon: float, progress: Progress) -> tuple[Trips, bool]:
    """The trips, and whether their metres are the ones that the model will later be given."""
    parts = []
    for trace in traces:
        if not getattr(trace, "has_positions", True):
            name = getattr(trace, "name", "the trace")
            raise InputError(
                f"{name}: it has serving cells and no positions, which a predictor needs; give another trace"
            )
        with progress.reading(trace) as watched:
            parts.append(watched.stream(lambda chunks: Trips.gather(chunks, horizon, MOST_ROWS // len(traces))))
    return Trips.join(parts), topology is not None or not any(getattr(trace, "projection", None) for trace in traces)
