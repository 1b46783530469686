"""One field of a table: a column's name, a number or an id, as people and spreadsheets write them.

The parsers raise ValueError with the cause and the cure; the caller adds the place.
"""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence

from anchor_core.errors import InputError

MAX_ID_BYTES = 200
MISSING = ("", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "\\n")  # How tools write no value, in lower case.
POSITION_NAMES = {
    "x": ("x", "posx", "xpos", "positionx", "xcoord", "xcoordinate", "vehiclex", "easting", "east", "personx"),
    "y": ("y", "posy", "ypos", "positiony", "ycoord", "ycoordinate", "vehicley", "northing", "north", "persony"),
    "lat": ("lat", "latitude", "gpslat", "gpslatitude"),
    "lon": ("lon", "lng", "long", "longitude", "gpslon", "gpslongitude"),
}
_METRES = {
    **dict.fromkeys(("m", "metre", "meter"), 1.0),
    **dict.fromkeys(("km", "kilometre", "kilometer"), 1e3),
    **dict.fromkeys(("cm", "centimetre", "centimeter"), 1e-2),
    **dict.fromkeys(("mm", "millimetre", "millimeter"), 1e-3),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
    **dict.fromkeys(("mi", "mile"), 1609.344),
}
SECONDS = {
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("ms", "msec", "milli", "millisecond"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "micro", "microsecond"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nano", "nanosecond"), 1e-9),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
}
_DEGREES = dict.fromkeys(("deg", "degree", "°", "dd"), 1.0)
_UNITS = {"time": SECONDS, "lat": _DEGREES, "lon": _DEGREES, "x": {**_METRES, **_DEGREES}, "y": {**_METRES, **_DEGREES}}
_SUFFIXES = {*_METRES, *SECONDS, *_DEGREES, "utc"}
# What stands in brackets without being a unit: a datum, a direction or a time scale.
_REMARK = re.compile(r"wgs|epsg|utm|etrs|decimal|east|north|^(lat|lon|[nexy]$)|local|utc|gmt|unix|epoch|posix")
_NUMBER = re.compile(r"[-+\u2212]?([\d.,]*\d\.?(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?\d{1,3}([,. '\u00a0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")


@functools.lru_cache(maxsize=1024)
def column_name(title: str) -> tuple[str, str]:
    """A title without case, punctuation or unit, and that unit."""
    title, unit = title.strip().lower(), ""
    parts = re.fullmatch(r"(.+?)\s*[(\[]\s*(.*?)\s*[)\]]", title) or re.fullmatch(
        r"(.+?)(?:[_ ]in)?[_ /]([^\W_]+)", title
    )
    if parts and (title[-1] in ")]" or {parts[2], parts[2].removesuffix("s")} & _SUFFIXES):
        title, unit = parts.groups()
    return re.sub(r"[\W_]", "", title), unit


def unit_factor(title: str, role: str) -> float | None:
    """From the unit in a column's title to metres, degrees or seconds. None for a unit that we do not know."""
    unit, known = column_name(title)[1], _UNITS[role]
    if unit[:1].isdigit():  # A multiple, such as "100 ms".
        return None
    for word in re.findall(r"[^\W_]+|°", unit):
        if factor := known.get(word) or known.get(word.removesuffix("s") if len(word) > 2 else ""):
            return factor
    return 1.0 if not unit or _REMARK.search(unit) else None


def scale_of(title: str, role: str, settled: object, cure: str) -> float:
    """As `unit_factor`, but an unknown unit is refused, unless the user has `settled` that."""
    if (factor := unit_factor(title, role)) is None and not settled:
        raise InputError(f"we do not know the unit {column_name(title)[1]!r} of {title!r}; {cure}")
    return factor or 1.0


def find_columns(titles: Sequence[str], names: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """The column of each role that has one. A role's earlier names are preferred."""
    plain = [column_name(title)[0] for title in titles]
    found: dict[str, int] = {}
    for role, choices in names.items():
        free = [plain.index(name) for name in choices if name in plain and plain.index(name) not in found.values()]
        if free:
            found[role] = free[0]
    return found


def is_number(text: str) -> bool:
    """Whether a field is meant as a number, even if `number` will refuse it."""
    return bool(_NUMBER.fullmatch(text))


def rough(text: str) -> float:
    """A field's number, to recognise a format by. NaN if it has none."""
    try:
        return float(text.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return math.nan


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


def one_spelling(name: str) -> str:
    """Windows writes ü as one character and macOS as two, and text from the web has no-break spaces.

    A station's id is only compared in this form. It is kept as written, since stored states and inventories name it.
    """
    return unicodedata.normalize("NFC", name).replace("\xa0", " ").replace("\u200b", "")


def plain_name(name: str) -> str:
    """As `one_spelling`, and 12 for 12.0, which pandas writes in a column that has had a gap."""
    return one_spelling(name).removesuffix(".0")


def respelling(names: Iterable[str]) -> Callable[[str], str]:
    """A function that spells a name as `names` do, if they have it."""
    known = dict.fromkeys(names)
    loose = {plain_name(name): name for name in known}
    return lambda name: name if name in known else loose.get(plain_name(name), name)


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


def flag(value: object) -> bool | None:
    """A yes or no as files spell it, or None if it is neither."""
    return {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}.get(str(value).lower())
