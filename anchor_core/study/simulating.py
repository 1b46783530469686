"""`simulate`: one strategy over one trace."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from anchor_core.files.results import check_table_path, write_rows
from anchor_core.simulation.moves import Timing
from anchor_core.simulation.run import UeRows, simulate_slots, summarise
from anchor_core.study.scenario import FilePath, amount, check_not_an_input, provenance, scenario
from anchor_core.topology import Topology
from anchor_core.trace import Rows, Trace


@dataclass(frozen=True)
class Run:
    means: dict[str, Any]  # as `simulate --json` prints them
    slots: dict[str, list[Any]] = field(repr=False)  # the columns of `simulate --out`, which pandas takes as they are
    ues: dict[str, list[Any]] | None = field(default=None, repr=False)  # with `per_ue`, those of `simulate --per-ue`

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that give this run again, on the same topology and trace."""
        return self.means["settings"]

    @property
    def version(self) -> str | None:
        return self.means["version"]


def simulate(
    topology: Topology | FilePath,
    trace: Trace | FilePath,
    anchors: int | None = None,
    *,
    strategy: str | Callable[..., Any] = "steady",
    predictor: str | Callable[..., Any] = "lstm",
    react: bool = False,
    start_seconds: float = 0.0,
    move_seconds: float = 0.0,
    per_ue: bool = False,
    out: FilePath | None = None,
    **options: Any,
) -> Run:
    """Play `trace` on `topology`. Keywords are the options of `anchorctl simulate`, with the same defaults.

    `strategy` and `predictor` are names, or the functions that a plug-in would name. Bad input raises `InputError`.
    """
    if out is not None:
        check_table_path(out)
        check_not_an_input(out, topology=topology, trace=trace)
    delays = {"start_seconds": start_seconds, "move_seconds": move_seconds}
    delays = {name: amount(name, value) for name, value in delays.items()}
    planning = {"anchors": anchors, "strategy": strategy, "predictor": predictor}
    network, traffic, settings, play = scenario(topology, trace, {**planning, **options})
    timing = Timing(*delays.values()) if any(delays.values()) else None
    ues: dict[str, list[Any]] = {}

    def add_ues(rows: UeRows) -> None:
        for name, column in rows.named(network, traffic.names).items():
            ues.setdefault(name, []).extend(column)

    def consume(chunks: Iterable[Rows]) -> list[dict[str, Any]]:
        ues.clear()
        how = play.shadowing, play.max_gap, react, timing, add_ues if per_ue else None
        return list(simulate_slots(network, chunks, settings, *how))

    records = traffic.stream(consume)
    if out is not None:
        write_rows(out, records)
    return Run(
        {**summarise(records), "core": network.core, **provenance(settings, play, react=react, **delays)},
        {name: [record[name] for record in records] for name in records[0]},
        ues if per_ue else None,
    )
