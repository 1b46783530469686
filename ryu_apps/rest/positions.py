"""The body of `POST /v1/positions`, which is most of what the API reads.

`_checked` defines what is accepted, and names the wrong field. `_decoded` reads the usual body several times as fast,
and leaves to it whatever it is unsure of. A test holds the two together.
"""

from __future__ import annotations

import math
import time
from typing import Any

import msgspec
import numpy as np

from anchor_core.projection import Projection
from ryu_apps.rest import bodies
from ryu_apps.rest.bodies import wrong
from ryu_apps.rest.pacing import paced

_LARGEST = 1e12  # Metres or seconds.
_AT_ONCE = 4 * bodies.READ_AT_ONCE

_Table = tuple[list[str], np.ndarray, list[int]]  # Names; (m, 3) time and two coordinates; the rows in degrees.


class _Position(msgspec.Struct, gc=False):
    """JSON has no NaN, so here it means absent."""

    ue: str
    time: float = math.nan
    x: float = math.nan
    y: float = math.nan
    lat: float = math.nan
    lon: float = math.nan


class _Body(msgspec.Struct, forbid_unknown_fields=True):
    positions: list[_Position]


_decode = msgspec.json.Decoder(_Body).decode


def read_positions(data: bytes, projection: Projection | None) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Names, (m,) times and (m, 2) metres. Other keys of a position, such as a feed's `speed`, are ignored."""
    now = time.time()
    names, table, in_degrees = _decoded(data, now) or _checked(data, now)
    if in_degrees:
        if projection is None:
            raise wrong(
                f"positions[{in_degrees[0]}].lat", "cannot be placed, as the topology is not in degrees; send x, y", 409
            )
        table[in_degrees, 1:] = projection.to_metres(table[in_degrees, 1], table[in_degrees, 2])
    return names, table[:, 0], table[:, 1:]


def _decoded(data: bytes, now: float) -> _Table | None:
    try:
        items = _decode(data.decode("utf-8-sig")).positions if len(data) <= _AT_ONCE else []
    except (ValueError, msgspec.DecodeError, RecursionError):
        return None
    if not items or data.count(b"{") + data.count(b"[") > len(items) + 2:  # Something may be nested in them.
        return None
    table = np.array([[item.time for item in items], [item.x for item in items], [item.y for item in items]])
    table[0, np.isnan(table[0])] = now
    in_degrees = np.isnan(table[1:]).all()
    if in_degrees:
        table[1:] = [item.lat for item in items], [item.lon for item in items]
    if not (np.abs(table.T) <= ((_LARGEST, 90, 180) if in_degrees else _LARGEST)).all():
        return None
    return [item.ue for item in items], table.T, list(range(len(items))) if in_degrees else []


def _checked(data: bytes, now: float) -> _Table:
    body = bodies.parse_json(data)
    bodies.only(body, ("positions",), required=("positions",))
    items = bodies.listed(body, "positions")
    names, in_degrees = [], []
    rows: list[float] = []
    for i, item in enumerate(paced(items)):
        if type(item) is not dict:
            raise wrong(f"positions[{i}]", "must be an object")
        keys = ("lat", "lon") if "x" not in item and "y" not in item and ("lat" in item or "lon" in item) else "xy"
        name = item.get("ue")
        row: tuple[Any, ...] = item.get("time", now), item.get(keys[0]), item.get(keys[1])
        if type(name) is not str:
            raise wrong(f"positions[{i}].ue", "must be text")
        for value in row:
            if (type(value) is not float and type(value) is not int) or not -_LARGEST <= value <= _LARGEST:
                key = next(key for key, other in zip(("time", *keys), row) if other is value)
                raise wrong(f"positions[{i}].{key}", f"must be a finite number of {_unit(key)}, at most {_LARGEST:g}")
        if keys != "xy":
            if abs(row[1]) > 90 or abs(row[2]) > 180:
                raise wrong(f"positions[{i}].{'lat' if abs(row[1]) > 90 else 'lon'}", "is not on the globe")
            in_degrees.append(i)
        names.append(name)
        rows += row
    return names, np.array(rows, float).reshape(-1, 3), in_degrees


def _unit(key: str) -> str:
    return {"time": "seconds", "x": "metres", "y": "metres"}.get(key, "degrees")
