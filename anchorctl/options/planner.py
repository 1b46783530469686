"""The planner's flags, shared by every command that plans."""

from __future__ import annotations

import argparse
from collections.abc import Collection
from typing import Any

from anchor_core.placement.settings import PlanSettings
from anchor_core.placement.strategies import STRATEGIES

_FLAGS = {
    "anchors": ("N", "number of edge anchors; with --target-latency, the most to use"),
    "strategy": (
        "NAME",
        f"{', '.join(STRATEGIES)}, or package.module:function (default: steady; overhead-aware for `plan`)",
    ),
    "weights": ("W1,W2,W3", "of latency, deployment and relocation, or one α (default: 0.5,0.25,0.25)"),
    "predictor": ("NAME", "lstm (default), velocity, last, package.module:function, or in simulation oracle"),
    "model": ("FILE", "an LSTM from `anchorctl train` (default: the one shipped)"),
    "slot_seconds": ("S", "length of a slot (default: 5)"),
    "seed": ("SEED", "of every random draw (default: 0)"),
    "use_core": ("", "let any strategy leave UEs on the core anchor, as steady does"),
    "start_cost": ("A", "overhead of starting an anchor (default: 1)"),
    "stop_cost": ("B", "overhead of stopping an anchor (default: 0.1)"),
    "target_latency": ("X", "use as few anchors as keep the 90th percentile of one-way latency at or below X"),
    "site_capacity": ("UES", "most UEs on a site that has no `capacity` attribute"),
    "site_throughput": ("MBIT", "most Mbit/s through a site that has no `throughput` attribute"),
    "link_bandwidth": ("MBIT", "most Mbit/s on a link that has no `bandwidth` attribute"),
    "ue_load": ("MBIT", "Mbit/s of a UE whose load is not measured (default: 0)"),
    "max_relocations": ("UES", "most UEs to take off their anchor in one slot"),
    "deadline": ("S", "time for swap, tail-aware and optimal to search (default: a third of a slot)"),
}
_REACT = "give a UE that arrives or hands over its cheapest open anchor at once, and not at the next slot"


def add_plan_options(parser: argparse.ArgumentParser, without: Collection[str] = ()) -> None:
    """Add a flag per setting, but for those named in `without`. A flag that is not given is None."""
    group = parser.add_argument_group("planning")
    for name, (metavar, text) in _FLAGS.items():
        if name not in without:
            kind: dict[str, Any] = {"metavar": metavar} if metavar else {"action": "store_const", "const": True}
            group.add_argument(f"--{name.replace('_', '-')}", help=text, **kind)
    parser.set_defaults(plan_flags=[name for name in _FLAGS if name not in without])


def add_live_plan_options(parser: argparse.ArgumentParser) -> None:
    """For the commands that run a controller, which reacts unless it is told not to."""
    add_plan_options(parser)
    parser.add_argument("--react", action=argparse.BooleanOptionalAction, help=f"{_REACT} (default: on)")
    parser.set_defaults(plan_flags=[*_FLAGS, "react"])


def plan_changes(args: argparse.Namespace) -> dict[str, Any]:
    """The settings that the command line gave, checked and as JSON values."""
    given = {name: getattr(args, name) for name in args.plan_flags if getattr(args, name) is not None}
    parsed = PlanSettings().updated(given).to_mapping()
    return {name: parsed[name] for name in given}


def plan_settings(args: argparse.Namespace) -> PlanSettings:
    return PlanSettings().updated(plan_changes(args))


def add_react_option(parser: Any, default: bool = False) -> None:
    """Adds `--react`. Most commands have it off by default, so that their results are the paper's."""
    text = f"{_REACT} (default: {'on' if default else 'off'})"
    parser.add_argument("--react", action=argparse.BooleanOptionalAction, default=default, help=text)
