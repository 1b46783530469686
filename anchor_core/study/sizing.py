"""`size`: how many anchors, and where, for a 90th percentile of at most X over a trace."""

from __future__ import annotations

import itertools
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from anchor_core.errors import InputError, warn
from anchor_core.figures.saving import check_figure_path
from anchor_core.simulation import sizing
from anchor_core.simulation.rounds import Round, rounds
from anchor_core.simulation.run import checked
from anchor_core.simulation.sizing import Sizing, held
from anchor_core.simulation.tape import read_rounds, write_round
from anchor_core.study.progress import QUIET, Progress
from anchor_core.study.scenario import FilePath, amount, provenance, scenario
from anchor_core.topology import Topology
from anchor_core.trace import Rows, Trace


def size(
    topology: Topology | FilePath,
    trace: Trace | FilePath,
    target_latency: float,
    *,
    share: float = 0.95,
    warm_up: int | None = None,
    react: bool = True,
    plot: FilePath | None = None,
    progress: Progress = QUIET,
    **options: Any,
) -> dict[str, Any]:
    """What `anchorctl size --json` prints. Keywords are its options, with the same defaults.

    `anchors` in the result is None if no deployment meets the target.
    """
    target = amount("target_latency", target_latency)
    check_options(share, plot)
    network, traffic, settings, play = scenario(topology, trace, {**options, "target_latency": target})
    if settings.strategy == "centralized":
        raise InputError(
            "centralized runs no edge anchor; leave --strategy out, and the answer is 0 if the core suffices"
        )
    settings.check(network)

    with tempfile.TemporaryFile() as tape:

        def record(chunks: Iterable[Rows]) -> list[tuple[int, float]]:
            """Each round's place on the tape, and its share of newcomers."""
            tape.seek(0)
            tape.truncate()  # An unsorted trace is read a second time.
            seeded, marks = rounds(network, chunks, settings, [settings.seed], play.shadowing, play.max_gap), []
            for each in checked((each[0] for each in seeded), settings.slot_seconds):
                marks.append((tape.tell(), (each.before < 0).sum() / max(len(each.before), 1)))
                write_round(tape, each)
            return marks

        def replay() -> Iterator[Round]:
            tape.seek(places[skipped])
            total = len(places) - skipped
            with progress.bar(iterable=read_rounds(tape), total=total, desc=f"run {next(runs)}", unit="slot") as shown:
                yield from shown

        with progress.reading(traffic) as watched:
            (places, newcomers), runs = zip(*watched.stream(record)), itertools.count()
        skipped = sizing.warm_up(np.array(newcomers)) if warm_up is None else warm_up
        if not 0 <= skipped < len(places) - 1:
            raise InputError(f"--warm-up is {skipped}; give 0 to {len(places) - 2}, which leaves a slot to score")
        found = sizing.size(network, replay, settings, target, share, react)

    crowded = np.mean(np.array(newcomers[skipped + 1 :]) > 0.1)
    if crowded > 1 - share and not react:
        warn(
            f"in {crowded:.0%} of the slots over a tenth of the UEs are new, and wait on the core whatever the number "
            "of anchors; use --react, or see --max-gap and --warm-up"
        )
    result = {**_result(found, target, share), "strategy": str(settings.strategy), "core": network.core}
    result.update(warm_up=skipped, **provenance(settings, play, react=react, share=share, warm_up=warm_up))
    if plot:
        from anchor_core.figures.size_plot import draw

        draw(network, found, target, share, verdict(result), Path(plot))
    return result


def check_options(share: float, plot: FilePath | None) -> None:
    """Refuses these before any file is read."""
    if not 0 < amount("share", share) <= 1:
        raise InputError(f"--share must be above 0 and at most 1, such as 0.95, not {share:g}")
    if plot:
        check_figure_path(Path(plot))


def _result(found: Sizing, target: float, share: float) -> dict[str, Any]:
    answer, moving = found.answer, found.moving
    return {
        "target_latency": target,
        "share": share,
        "slots": len(found.trials[0].f1),
        "anchors": answer.anchors if answer else None,
        "met": answer.met if answer else None,
        "sites": answer.sites if answer else [],
        "moving_anchors": moving.anchors if moving else None,
        "moving_met": moving.met if moving else None,
        "open_share": moving.open_share if moving else {},
        "runs": [
            {"anchors": trial.anchors, "met": trial.met, "f1": float(trial.f1.mean()), "held": held(trial, share)}
            for trial in found.trials
        ],
    }


def verdict(result: dict[str, Any]) -> str:
    target, anchors = f"the 90th percentile at or below {result['target_latency']:g}", result["anchors"]
    if anchors is not None:
        who = {0: "0 anchors: the core alone keeps", 1: "1 anchor keeps"}.get(anchors, f"{anchors} anchors keep")
        return f"{who} {target} in {result['met']:.1%} of {result['slots']} slots{', and never move' * (anchors > 1)}."
    best = min(result["runs"], key=lambda each: each["held"])
    return (
        f"No {result['runs'][-1]['anchors']} fixed sites were found that keep {target} in "
        f"{result['share'] * 100:g}% of slots. The lowest target met is {best['held']:g}, with {best['anchors']}."
    )
