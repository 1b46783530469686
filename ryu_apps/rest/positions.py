"""The body of `POST /v1/positions`, which is most of what the API reads. `_Position` alone says what is accepted."""

from __future__ import annotations

import math
import re
import struct
import time
from collections.abc import Iterable, Iterator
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
_PIECE = 3000  # Octets.
_SPACE = b" \t\r\n"
_HEAD = re.compile(rb' *\{ *"positions" *: *\['.replace(b" ", b"[%b]" % _SPACE))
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


_decode = msgspec.json.Decoder(list[_Position]).decode
_pack = struct.Struct("q3d").pack


def read_positions(data: bytes, projection: Projection | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The names' hashes (m,), times (m,) and metres (m, 2). Other keys, such as a feed's `speed`, are ignored."""
    try:
        hashes, times, xy, degrees = _columns(_plain_pieces(data))
    except (ValueError, msgspec.DecodeError, RecursionError):
        hashes, times, xy, degrees = _columns([_checked(data)])
    times[np.isnan(times)] = time.time()
    if not np.isnan(xy).any():
        return hashes, times, xy
    in_degrees = np.flatnonzero(np.isnan(xy[:, 0]) & np.isnan(xy[:, 1])).tolist()
    xy[in_degrees] = degrees
    if np.isnan(xy).any():
        row, axis = np.argwhere(np.isnan(xy))[0]
        keys = ("lat", "lon") if row in in_degrees and not np.isnan(xy[row]).all() else ("x", "y")
        raise wrong(f"positions[{row}].{keys[axis]}", _WANTED[keys[axis]])
    if projection is None:
        raise wrong(
            f"positions[{in_degrees[0]}].lat", "cannot be placed, as the topology is not in degrees; send x, y", 409
        )
    xy[in_degrees] = projection.to_metres(*degrees.T)
    return hashes, times, xy


def _columns(pieces: Iterable[list[_Position]]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Hashes, times, metres, and the degrees of those positions that have neither x nor y."""
    packed, degrees = [], []
    for items in pieces:
        packed.append(b"".join([_pack(hash(item.ue), item.time, item.x, item.y) for item in items]))
        if math.isnan(sum(memoryview(packed[-1]).cast("d")[2::4])):
            degrees += [(one.lat, one.lon) for one in items if one.x != one.x and one.y != one.y]
    table = np.frombuffer(bytearray().join(packed)).reshape(-1, 4)
    return table[:, 0].view(np.int64), table[:, 1], table[:, 2:], np.array(degrees).reshape(-1, 2)


def _plain_pieces(data: bytes) -> Iterator[list[_Position]]:
    """Of a small, flat, correct body, fifty or so at a time. For any other it raises.

    Beside a large fleet, that is twice as fast as all at once: new objects fill gaps all over the heap, and few at a
    time fill the same ones, which stay in the cache. A cut inside a string leaves a piece that is not JSON.
    """
    head = _HEAD.match(data)
    end = data.rfind(b"]")
    if not head or len(data) > _AT_ONCE or data[end + 1 :].strip(_SPACE) != b"}":
        raise ValueError
    at = head.end()
    while at <= end:
        cut = data.find(b"},", at + _PIECE, end) + 1 or end
        piece, at = data[at:cut], cut + 1
        items = _decode(f"[{piece.decode()}]")
        if piece.count(b"{") != len(items) or b"[" in piece or not items:
            raise ValueError
        yield items


def _checked(data: bytes) -> list[_Position]:
    """Any body, within the API's limits. Other green threads get their turns meanwhile."""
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
