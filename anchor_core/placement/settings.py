"""The planner's settings: one set of names for the command line, the INI file and the REST API."""

from __future__ import annotations

import dataclasses
import difflib
import math
import numbers
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from anchor_core.errors import InputError
from anchor_core.placement.strategies import check_strategy_name, load_strategy
from anchor_core.plug_ins import PlugIn

if TYPE_CHECKING:
    from anchor_core.topology import Topology

Weights = tuple[float, float, float]
_LARGEST = 10**12


@dataclasses.dataclass(frozen=True)
class PlanSettings:
    """Values may be given as text. `docs/strategies.md` describes each."""

    anchors: int | None = None
    strategy: str = "steady"
    weights: Weights = (0.5, 0.25, 0.25)
    predictor: str = "lstm"
    model: str | None = None
    slot_seconds: float = 5.0
    seed: int = 0
    use_core: bool = False
    start_cost: float = 1.0
    stop_cost: float = 0.1
    target_latency: float | None = None  # with it, `anchors` is the most that may be used
    site_capacity: int | None = None  # UEs; a site's own `capacity` attribute comes first
    site_throughput: float | None = None  # Mbit/s; a site's own `throughput` attribute comes first
    link_bandwidth: float | None = None  # Mbit/s; a link's own `bandwidth` attribute comes first
    ue_load: float = 0.0  # Mbit/s of a UE whose load is not measured
    max_relocations: int | None = None
    deadline: float | None = None  # seconds
    react: bool = False  # For the controller, whose configuration turns it on. A simulation has its own argument.

    def __post_init__(self) -> None:
        for name, default in _DEFAULTS.items():
            value = getattr(self, name)
            if value is default:
                continue
            unset = default is None and (value is None or (isinstance(value, str) and value.lower() in ("", "none")))
            object.__setattr__(self, name, None if unset else _PARSERS[name](name, value))
        if self.deadline is not None and self.deadline > 86_400:
            raise InputError(f"deadline must be at most a day, 86400 seconds, not {self.deadline:g}")

    def updated(self, changes: Mapping[str, Any]) -> PlanSettings:
        for key in changes:
            if key not in _DEFAULTS:
                close = difflib.get_close_matches(str(key), _DEFAULTS, 1)
                cure = f"did you mean {close[0]}?" if close else f"the settings are {', '.join(_DEFAULTS)}"
                raise InputError(f"there is no setting {key!r}; {cure}")
        return dataclasses.replace(self, **changes) if changes else self

    def to_mapping(self) -> dict[str, Any]:
        return {**dataclasses.asdict(self), "weights": list(self.weights)}

    def may_use_core(self, topology: Topology) -> bool:
        """Whether a plan may leave UEs on the core. `steady` does so unasked, if it knows where the core is."""
        return self.use_core or (self.strategy == "steady" and topology.core_is_located)

    def check(self, topology: Topology) -> None:
        """Refuse settings that cannot be planned with on `topology`."""
        if self.anchors is None and self.target_latency is None and self.strategy != "centralized":
            raise InputError("give the number of anchors (--anchors N), or a latency target (--target-latency X)")
        sites = int(topology.is_site.sum())
        if self.anchors is not None and self.anchors > sites:
            raise InputError(f"anchors is {self.anchors}, but the topology has only {sites} sites; ask for fewer")
        load_strategy(self.strategy)


def _number(name: str, value: Any, kind: str = "a number, 0 or more") -> float:
    try:
        number = float(value) if isinstance(value, (str, numbers.Real)) and not isinstance(value, bool) else math.nan
    except (ValueError, OverflowError):
        number = math.nan
    if not 0 <= number < math.inf:
        raise InputError(f"{name} must be {kind}, not {value!r}")
    if number > _LARGEST:
        raise InputError(f"{name} must be at most {_LARGEST:.0e}, not {value!r}")
    return number


def _positive(name: str, value: Any) -> float:
    number = _number(name, value, "a number above 0")
    if number == 0:
        raise InputError(f"{name} must be a number above 0, not {value!r}")
    return number


def _whole(least: int) -> Callable[[str, Any], int]:
    kind = f"a whole number, {least} or more"

    def parse(name: str, value: Any) -> int:
        number = _number(name, value, kind)
        if number < least or not number.is_integer():
            raise InputError(f"{name} must be {kind}, not {value!r}")
        return int(number)

    return parse


def switch(name: str, value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return word in ("true", "yes", "on", "1")


def _text(name: str, value: Any) -> str:
    if not isinstance(value, (str, os.PathLike)) or not str(value).strip():
        raise InputError(f"{name} must be a name, not {value!r}")
    return str(value).strip()


def _plug_in(name: str, value: Any) -> str:
    return value if isinstance(value, PlugIn) else PlugIn.of(value) if callable(value) else _text(name, value)


def _weights(name: str, value: Any) -> Weights:
    if isinstance(value, str):
        value = value.strip("[]() ").replace(",", " ").split()
    parts = list(value) if hasattr(value, "__iter__") and not isinstance(value, Mapping) else [value]
    given = [_number(f"each of the {name}", part) for part in parts]
    if len(given) == 1 and given[0] <= 1:
        return given[0], (1 - given[0]) / 2, (1 - given[0]) / 2
    if len(given) != 3 or not any(given):
        raise InputError(
            f"{name} must be three numbers that are not all 0, such as 0.5,0.25,0.25, or one α from 0 to 1, "
            f"not {','.join(f'{part:g}' for part in given)!r}"
        )
    return given[0], given[1], given[2]


_DEFAULTS = {field.name: field.default for field in dataclasses.fields(PlanSettings)}
_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    "anchors": _whole(1),
    "strategy": lambda name, value: check_strategy_name(_plug_in(name, value)),
    "weights": _weights,
    "predictor": _plug_in,
    "model": _text,
    "slot_seconds": _positive,
    "seed": _whole(0),
    "use_core": switch,
    "start_cost": _number,
    "stop_cost": _number,
    "target_latency": _number,
    "site_capacity": _whole(0),
    "site_throughput": _number,
    "link_bandwidth": _number,
    "ue_load": _number,
    "max_relocations": _whole(0),
    "deadline": _positive,
    "react": switch,
}
