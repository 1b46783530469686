"""A running SUMO, stepped over TraCI, as a stream of vehicle positions."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Container, Generator
from typing import Any

from anchor_core.errors import InputError

Positions = dict[str, dict[str, float]]
_RETRY_SECONDS = 0.2


def drive(
    host: str, port: int, *, wait: float, interval: float, only: Container[str] | None, degrees: bool, order: int | None
) -> Generator[tuple[float, Positions], None, None]:
    """Advance `interval` simulated seconds at a time until the scenario ends; yield its clock and who is where."""
    try:
        import traci
    except ImportError:
        raise InputError('this needs SUMO\'s TraCI client; run `pip install ".[sumo]"` in the checkout') from None

    sumo = _connect(traci, host, port, wait)
    try:
        if order is not None:
            sumo.setOrder(order)
        if degrees and _has_no_projection(sumo):
            raise InputError("SUMO's network has no projection, so it knows no degrees; leave out --geo")
        now, end = sumo.simulation.getTime(), sumo.simulation.getEndTime()
        end = math.inf if end < 0 else end
        while now < end and sumo.simulation.getMinExpectedNumber():
            sumo.simulationStep(min(now + interval, end))
            now = sumo.simulation.getTime()
            positions = _positions(sumo, only, traci.constants)
            if degrees:
                yield now, {name: dict(zip(("lon", "lat"), sumo.simulation.convertGeo(*xy))) for name, xy in positions}
            else:
                yield now, {name: {"x": x, "y": y} for name, (x, y) in positions}
    except (traci.FatalTraCIError, traci.TraCIException, ConnectionError) as error:
        raise InputError(f"SUMO at {host}:{port} stopped before its scenario ended ({error}); see its output") from None
    finally:
        with contextlib.suppress(traci.FatalTraCIError, traci.TraCIException, OSError):
            sumo.close()


def _connect(traci: Any, host: str, port: int, wait: float) -> Any:
    """SUMO listens only once it has loaded its network. traci's own retries would print on standard output."""
    deadline = time.monotonic() + wait
    while True:
        try:
            return traci.connect(port, numRetries=0, host=host)
        except traci.FatalTraCIError:
            if time.monotonic() >= deadline:
                raise InputError(
                    f"no SUMO answers at {host}:{port}; start one with `sumo -c SCENARIO --remote-port {port}`"
                ) from None
            time.sleep(_RETRY_SECONDS)


def _has_no_projection(sumo: Any) -> bool:
    """Without one, SUMO's "degrees" are its metres, shifted."""
    (west, south), (east, north) = (sumo.simulation.convertGeo(metres, metres) for metres in (0.0, 100.0))
    return not max(abs(east - west), abs(north - south)) < 1


def _positions(sumo: Any, only: Container[str] | None, constants: Any) -> list[tuple[str, tuple[float, float]]]:
    """A subscription costs one round trip in a vehicle's life, where asking would cost one every step."""
    known = sumo.vehicle.getAllSubscriptionResults()
    wanted = [name for name in sumo.vehicle.getIDList() if only is None or name in only]
    for name in wanted:
        if name not in known:
            sumo.vehicle.subscribe(name, [constants.VAR_POSITION])
    known = sumo.vehicle.getAllSubscriptionResults()
    positions = ((name, known[name][constants.VAR_POSITION]) for name in wanted)
    return [(name, xy) for name, xy in positions if xy[0] != constants.INVALID_DOUBLE_VALUE]  # Off the road.
