"""The body of `POST /v1/positions`, which is most of what the API reads. `_Position` alone says what is accepted."""

from __future__ import annotations

import contextlib
import math
import time
from typing import Annotated

import msgspec
import numpy as np

from anchor_core.projection import Projection
from anchor_core.shapes import mismatch
from ryu_apps.rest import bodies
from ryu_apps.rest.bodies import wrong
from ryu_apps.rest.pacing import paced

_LARGEST = 1e12  # Metres or seconds.
_AT_ONCE = 4 * bodies.READ_AT_ONCE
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


class _Body(msgspec.Struct, forbid_unknown_fields=True):
    positions: list[_Position]


_decode = msgspec.json.Decoder(_Body).decode


def read_positions(data: bytes, projection: Projection | None) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Names, (m,) times and (m, 2) metres. Other keys of a position, such as a feed's `speed`, are ignored."""
    items = _positions(data)
    times = np.array([item.time for item in items])
    xy = np.column_stack([[item.x for item in items], [item.y for item in items]])
    in_degrees = np.flatnonzero(np.isnan(xy).all(axis=1)).tolist()
    degrees = np.array([(items[i].lat, items[i].lon) for i in in_degrees]).reshape(-1, 2)
    xy[in_degrees] = degrees
    if np.isnan(xy).any():
        row, axis = np.argwhere(np.isnan(xy))[0]
        keys = ("lat", "lon") if row in in_degrees and not np.isnan(xy[row]).all() else ("x", "y")
        raise wrong(f"positions[{row}].{keys[axis]}", _WANTED[keys[axis]])
    if in_degrees:
        if projection is None:
            raise wrong(
                f"positions[{in_degrees[0]}].lat", "cannot be placed, as the topology is not in degrees; send x, y", 409
            )
        xy[in_degrees] = projection.to_metres(*degrees.T)
    return [item.ue for item in items], np.where(np.isnan(times), time.time(), times), xy


def _positions(data: bytes) -> list[_Position]:
    """A small, flat, correct body is decoded in one call. Any other is read in pieces, within the API's limits."""
    with contextlib.suppress(ValueError, msgspec.DecodeError, RecursionError):
        items = _decode(data.decode("utf-8-sig")).positions if len(data) <= _AT_ONCE else []
        if items and data.count(b"{") + data.count(b"[") <= len(items) + 2:
            return items
    body = bodies.parse_json(data)
    bodies.only(body, ("positions",), required=("positions",))
    items = []
    try:
        for item in paced(bodies.listed(body, "positions")):
            items.append(msgspec.convert(item, _Position))
    except msgspec.ValidationError as error:
        found, place = mismatch(error), f"positions[{len(items)}]"
        if key := found.missing or "".join(map(str, found.path)):
            raise wrong(f"{place}.{key}", _WANTED[key]) from None
        raise wrong(place, "must be an object") from None
    except UnicodeError:
        raise wrong(f"positions[{len(items)}]", "holds half of a surrogate pair, which is not text") from None
    return items
