"""One field of a table: a column's name, a number, a time or an id, as people and spreadsheets write them.

The parsers raise ValueError with the cause and the cure; the caller adds the place.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timezone

MAX_ID_BYTES = 200
POSITION_NAMES = {
    "x": ("x", "posx", "xpos", "positionx", "xcoord", "xcoordinate", "vehiclex", "easting", "east"),
    "y": ("y", "posy", "ypos", "positiony", "ycoord", "ycoordinate", "vehicley", "northing", "north"),
    "lat": ("lat", "latitude", "gpslat", "gpslatitude"),
    "lon": ("lon", "lng", "long", "longitude", "gpslon", "gpslongitude"),
}
_UNITS = {"m": 1.0, "km": 1e3, "ft": 0.3048, "s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0}
_UNITS.update(dict.fromkeys(("metres", "meters", "seconds", "deg", "degrees", "utc"), 1.0), h=3600.0)
_CLOCK = r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?"
_STAMP = re.compile(
    rf"(?:(\d{{4}})[-/](\d\d?)[-/](\d\d?)|(\d\d?)\.(\d\d?)\.(\d{{4}}))(?:[T ] *{_CLOCK})?"
    r" ?(?:Z|UTC|GMT|([-+])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_ELAPSED = re.compile(rf"(?:(\d+):(?=.*:.*:))?{_CLOCK}")
_GROUPED = re.compile(r"[-+]?\d{1,3}([,. '\u00a0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")


def column_name(title: str) -> tuple[str, float]:
    """A title without case, punctuation or unit, and the factor from that unit to metres or seconds."""
    title = title.strip().lower()
    parts = re.fullmatch(r"(.+?)\s*[(\[]\s*(.*?)\s*[)\]]", title) or re.fullmatch(r"(.+)[_ /](\w+)", title)
    factor = 1.0
    if parts and (parts[2] in _UNITS or title[-1] in ")]"):
        title, factor = parts[1], _UNITS.get(parts[2], 1.0)
    return re.sub(r"[\W_]", "", title), factor


def find_columns(titles: Sequence[str], names: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """The column of each role that has one. A role's earlier names are preferred."""
    plain = [column_name(title)[0] for title in titles]
    found: dict[str, int] = {}
    for role, choices in names.items():
        free = [plain.index(name) for name in choices if name in plain and plain.index(name) not in found.values()]
        if free:
            found[role] = free[0]
    return found


def number(text: str, decimal_comma: bool = False) -> float:
    """A finite number. `decimal_comma` says that the file writes 1,5, which settles what 1,500 means."""
    if decimal_comma and "." in text and re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}", text):
        raise ValueError(f"is {text!r} among decimal commas, where the point could mark thousands; write it without")
    try:
        value = float(text)
    except ValueError:
        value = _written_number(text.strip().lstrip("'").replace("\u2212", "-"), decimal_comma)
    if not math.isfinite(value):
        raise ValueError(f"is {'NaN' if math.isnan(value) else 'infinite'}; give a number or remove the row")
    return value


def _written_number(text: str, decimal_comma: bool) -> float:
    if not text:
        raise ValueError("is empty; give a number or remove the row")
    plain = text
    if grouped := _GROUPED.fullmatch(text):
        if re.fullmatch(r"[-+]?\d+,\d{3}", text):
            if not decimal_comma:
                raise ValueError(f"is {text!r}, where the comma could mark thousands or decimals; write it without")
        else:
            plain = text.replace(grouped[1], "")
    try:
        return float(plain.replace(",", "."))
    except ValueError:
        raise ValueError(f"is {text!r}, not a number; correct it or remove the row") from None


def seconds(text: str, decimal_comma: bool = False) -> float:
    """A number, an ISO 8601 time (UTC unless it says otherwise) as epoch seconds, or [D:]HH:MM:SS."""
    text = text.strip()
    if ":" not in text and not _STAMP.fullmatch(text) and "/" not in text:
        return number(text, decimal_comma)
    if parts := _ELAPSED.fullmatch(text):
        return int(parts[1] or 0) * 86400 + _clock(*parts.groups()[1:])
    try:
        if parts := _STAMP.fullmatch(text):
            year, month, day = map(int, parts.group(1, 2, 3) if parts[1] else parts.group(6, 5, 4))
            offset = _clock(parts[11], parts[12], None) * (-1 if parts[10] == "-" else 1)
            midnight = datetime(year, month, day, tzinfo=timezone.utc).timestamp()
            return midnight + _clock(*parts.group(7, 8, 9)) - offset
    except ValueError:
        pass
    raise ValueError(f"is {text!r}, not a time; write seconds, or ISO 8601 such as 2024-05-23T17:00:00Z")


def _clock(hour: str | None, minute: str | None, second: str | None) -> float:
    return int(hour or 0) * 3600 + int(minute or 0) * 60 + float((second or "0").replace(",", "."))


def identifier(text: str) -> str:
    """An id stays text: 007 is not 7. Only padding and a spreadsheet's ="007" guard come off."""
    text = text.strip()
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    if not text:
        raise ValueError("is empty; give an id or remove the row")
    if len(text) > MAX_ID_BYTES // 4 and len(text.encode()) > MAX_ID_BYTES:
        raise ValueError(f"is longer than the limit of {MAX_ID_BYTES} bytes; shorten it")
    return text
