"""The body of `POST /v1/positions`, which is most of what the API reads. `_Position` alone says what is accepted."""

from __future__ import annotations

import math
import time
from typing import Annotated, Any

import msgspec
import numpy as np

from anchor_core.geometry.projection import Projection
from ryu_apps.rest import bodies
from ryu_apps.rest.bodies import wrong
from ryu_apps.rest.pacing import paced

_LARGEST = 1e12  # Metres or seconds.
_WANTED = {
    "ue": "must be text",
    "time": f"must be a finite number of seconds, at most {_LARGEST:g}",
    **dict.fromkeys("xy", f"must be a finite number of metres, at most {_LARGEST:g}"),
    "lat": "must be a number of degrees from -90 to 90",
    "lon": "must be a number of degrees from -180 to 180",
}
_Amount = Annotated[float, msgspec.Meta(ge=-_LARGEST, le=_LARGEST)]


class _Position(msgspec.Struct, gc=False):
    """No bound admits NaN, so here it means absent."""

    ue: str
    time: _Amount = math.nan
    x: _Amount = math.nan
    y: _Amount = math.nan
    lat: Annotated[float, msgspec.Meta(ge=-90, le=90)] = math.nan
    lon: Annotated[float, msgspec.Meta(ge=-180, le=180)] = math.nan


def read_positions(body: dict[str, Any], projection: Projection | None) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The names, times (m,) and metres (m, 2). Other keys, such as a feed's `speed`, are ignored."""
    bodies.only(body, ("positions",), required=("positions",))
    given = list(bodies.listed(body, "positions", _Position, _WANTED))
    names = [one.ue for one in given]
    table = np.fromiter(((one.time, one.x, one.y, one.lat, one.lon) for one in paced(given)), (float, 5), len(given))
    times, xy = table[:, 0], table[:, 1:3]
    times[np.isnan(times)] = time.time()
    if not np.isnan(xy).any():
        return names, times, xy
    in_degrees = np.flatnonzero(np.isnan(xy[:, 0]) & np.isnan(xy[:, 1])).tolist()
    xy[in_degrees] = degrees = table[in_degrees, 3:]
    if np.isnan(xy).any():
        row, axis = np.argwhere(np.isnan(xy))[0]
        keys = ("lat", "lon") if row in in_degrees and not np.isnan(xy[row]).all() else ("x", "y")
        raise wrong(f"positions[{row}].{keys[axis]}", _WANTED[keys[axis]])
    if projection is None:
        raise wrong(
            f"positions[{in_degrees[0]}].lat", "cannot be placed, as the topology is not in degrees; send x, y", 409
        )
    xy[in_degrees] = projection.to_metres(*degrees.T)
    return names, times, xy
