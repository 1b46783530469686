"""Reads a vehicle's name and position from a JSON message: an ETSI CAM, a VDA 5050 state, or named fields."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from datetime import datetime, timezone
from typing import Any

import msgspec

from anchor_core.errors import InputError

Shape = Mapping[str, str]  # For each role, the path to its field, with dots between the keys.
_ETSI_PLACE = "cam.camParameters.basicContainer.referencePosition"


def _cam(name: str, place: str) -> Shape:
    prefix = f"{place}." * bool(place)
    return {"id": name, "time": "timestamp", "lat": f"{prefix}latitude", "lon": f"{prefix}longitude"}


def _vda_5050(place: str, trusted: str) -> Shape:
    return {
        "id": "serialNumber",
        "time": "timestamp",
        "x": f"{place}.x",
        "y": f"{place}.y",
        "trusted": f"{place}.{trusted}",
    }


KNOWN_SHAPES = (
    _cam("message.station_id", "message.basic_container.reference_position"),  # Orange's its-client.
    _cam("stationID", f"fields.{_ETSI_PLACE}"),  # Vanetza-NAP.
    _cam("stationID", ""),  # Its earlier, flat form.
    *(_cam(f"header.{name}", _ETSI_PLACE) for name in ("stationId", "stationID")),  # ETSI's ASN.1, as JSON.
    _vda_5050("agvPosition", "positionInitialized"),  # Versions 1 and 2.
    _vda_5050("mobileRobotPosition", "localized"),  # Version 3.
)


class Unusable(Exception):
    """The text says why, and is the same for every message of that kind."""


def named_shape(text: str) -> Shape:
    """Reads the value of `--fields`."""
    shape = {role.strip(): path.strip() for role, _, path in (item.partition("=") for item in text.split(","))}
    if not all(shape.values()) or set(shape) - {"id", "time"} not in ({"x", "y"}, {"lat", "lon"}) or "id" not in shape:
        raise InputError(
            f"--fields is {text!r}; name id, x and y or lat and lon, and perhaps time: id=car,x=at.x,y=at.y"
        )
    return shape


def read_message(topic: str, payload: bytes, shapes: Sequence[Shape], now: float) -> tuple[str, dict[str, float]]:
    """The vehicle, and its position as the controller takes it. The path `topic.N` is the topic's Nth level, from 0."""
    try:
        message = {"topic": topic.split("/"), **msgspec.json.decode(payload, type=dict)}
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise Unusable("not a JSON object") from None
    for shape in shapes:
        found = {role: _at(message, path) for role, path in shape.items()}
        axes = ("x", "y") if "x" in shape else ("lat", "lon")
        if isinstance(found["id"], (str, int)) and all(found[axis] is not None for axis in axes):
            break
    else:
        raise Unusable("no id and position in a known place")
    if found.get("trusted") is False:
        raise Unusable("the vehicle does not know where it is")
    first, second = (_number(found[axis]) for axis in axes)
    position = {"x": first, "y": second} if "x" in shape else _degrees(first, second)
    return str(found["id"]), {**position, "time": now if found.get("time") is None else _seconds(found["time"])}


def _at(value: Any, path: str) -> Any:
    for key in path.split("."):
        if isinstance(value, list) and key.isdecimal() and int(key) < len(value):
            value = value[int(key)]
        else:
            value = value.get(key) if isinstance(value, dict) else None
    return value


def _number(value: Any, most: float = 1e12) -> float:
    try:
        number = msgspec.convert(value, float, strict=False)
    except msgspec.ValidationError:
        number = math.nan
    if not abs(number) <= most:
        raise Unusable("a field is not a number")
    return number


def _degrees(lat: float, lon: float) -> dict[str, float]:
    """ETSI counts tenths of a millionth of a degree, and says "unavailable" by a value just out of range."""
    if max(abs(lat), abs(lon)) > 1000:
        lat, lon = lat / 1e7, lon / 1e7
    if abs(lat) >= 90 or abs(lon) > 180 or lat == lon == 0:
        raise Unusable("the vehicle does not know where it is")
    return {"lat": lat, "lon": lon}


def _seconds(value: Any) -> float:
    """ISO 8601, or seconds, milliseconds, microseconds or nanoseconds since 1970."""
    try:
        if isinstance(value, str) and "T" in value:
            when = msgspec.convert(value, datetime)
            return when.replace(tzinfo=when.tzinfo or timezone.utc).timestamp()
    except msgspec.ValidationError:
        raise Unusable("a time is not ISO 8601") from None
    seconds = _number(value, 1e20)
    while abs(seconds) > 1e11:
        seconds /= 1000
    return seconds
