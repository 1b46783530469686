"""The planner's settings while the controller runs: the file's, with changes made over REST on top."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from anchor_core.placement.settings import PlanSettings
from anchor_core.step import Planner
from anchor_core.topology import Topology

Overrides = dict[str, list[Any]]  # For each setting, the configured value that was overridden, and the new one.


def planner_for(
    topology: Topology, configured: PlanSettings, overrides: Mapping[str, Any]
) -> tuple[Planner, Overrides]:
    """The later word wins: an override lapses once the configuration changes the same setting."""
    base = configured.to_mapping()
    standing = {key: [was, value] for key, (was, value) in overrides.items() if base[key] == was and was != value}
    settings = configured.updated({key: value for key, (_, value) in standing.items()})
    settings.check(topology)
    return Planner(settings), standing


def overridden(configured: PlanSettings, overrides: Overrides, changes: Mapping[str, Any]) -> Overrides:
    base, parsed = configured.to_mapping(), configured.updated(changes).to_mapping()
    return {**overrides, **{key: [base[key], parsed[key]] for key in changes}}
