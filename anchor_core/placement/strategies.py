"""The table of strategies. Each is imported on first use, so that none pays for another's libraries."""

from __future__ import annotations

import importlib
import re
from collections.abc import Callable
from typing import Any

from anchor_core.errors import InputError
from anchor_core.plug_ins import PlugIn, load_plug_in

Strategy = Callable[..., Any]
"""Takes a `Problem`. Returns sites, and every UE goes to its nearest, or a pair or a `Choice` that assigns too."""

STRATEGIES = {
    "steady": "steady:steady",
    "overhead-aware": "greedy:overhead_aware",
    "centralized": "baselines:centralized",
    "static-kmeans": "baselines:static_kmeans",
    "random": "baselines:random",
    "greedy-percentile": "baselines:greedy_percentile",
    "greedy-average": "baselines:greedy_average",
    "kmeans": "baselines:kmeans",
    "kmeans-greedy": "baselines:kmeans_greedy",
    "modularity-greedy": "baselines:modularity_greedy",
    "swap": "swap:swap",
    "tail-aware": "tail_aware:tail_aware",
    "optimal": "optimal:optimal",
}


def check_strategy_name(name: str) -> str:
    if name not in STRATEGIES and not isinstance(name, PlugIn) and not re.fullmatch(r"\w+(\.\w+)*:\w+", name):
        raise InputError(
            f"there is no strategy {name!r}; choose from {', '.join(STRATEGIES)}, "
            "or name your own as package.module:function"
        )
    return name


def load_strategy(name: str) -> Strategy:
    if name in STRATEGIES:
        module, function = STRATEGIES[name].split(":")
        return getattr(importlib.import_module(f"anchor_core.placement.{module}"), function)
    return load_plug_in("strategy", check_strategy_name(name))
