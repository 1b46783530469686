"""Which column holds what: by the names that we know, and as the user says with `--columns`."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

from anchor_core.errors import InputError
from anchor_core.text.fields import column_name

Columns = dict[str, int]
Stated = Mapping[str, str]  # For a role, a column's title or its number from 1.

# The ways to give a position, in order of preference. `lonlat` and `latlon` are one column, such as POINT(7.1 50.9).
POSITIONS = (("lon", "lat"), ("x", "y"), ("lonlat",), ("latlon",))
_OTHER_NAMES = {"ue": "id", "vehicle": "id", "from": "source", "to": "target", "latitude": "lat", "longitude": "lon"}

STATION_ROLES = ("id", "x", "y", "lat", "lon", "site", "cell", "capacity", "throughput")
LINK_ROLES = ("source", "target", "latency", "bandwidth")
_OWNERS = ("station", "site", "bs", "node", "tower", "cell", "gnb", "enb", "enodeb", "basestation")
ID_NAMES = ("id", *(f"{owner}id" for owner in _OWNERS), "station", "name", *_OWNERS, "stationname", "sitename", "label")
_ENDS = ("source", "from", "src"), ("target", "to", "dst", "dest", "destination")
END_NAMES = {
    "source": (*(end + noun for noun in ("", "id", "node") for end in _ENDS[0]), "node1", "nodea", "sitea", "u", "a"),
    "target": (*(end + noun for noun in ("", "id", "node") for end in _ENDS[1]), "node2", "nodeb", "siteb", "v", "b"),
}


def stated_columns(given: str | Mapping[str, str | int] | None, roles: Collection[str], option: str) -> Stated:
    pairs = [part.partition("=")[::2] for part in given.split(",")] if isinstance(given, str) else (given or {}).items()
    stated: dict[str, str] = {}
    for key, column in pairs:
        role, column = _OTHER_NAMES.get(key.strip().lower(), key.strip().lower()), str(column).strip()
        if role not in roles or column in ("", "0") or role in stated:
            raise InputError(
                f"{option}: cannot use {key}={column}; write ROLE=TITLE or ROLE=NUMBER, counted from 1, "
                f"at most once for each of {', '.join(roles)}"
            )
        if column in stated.values():
            raise InputError(f"{option} names the column {column!r} twice; give each role its own")
        stated[role] = column
    return stated


def overlaid(found: Columns, stated: Stated, fields: Sequence[str], titled: bool) -> Columns | None:
    """`found` with the user's word on top, and one way to give a position. None if `fields` lack a stated column."""
    chosen = {}
    for role, column in stated.items():
        if column.isdecimal():
            at = [int(column) - 1] if int(column) <= len(fields) else []
        else:
            at = [i for i, title in enumerate(fields) if title.strip().lower() == column.lower()]
            at = at or [i for i, title in enumerate(fields) if column_name(title)[0] == column_name(column)[0] != ""]
        if not at or not (titled or column.isdecimal()):
            return None
        chosen[role] = at[0]
    columns = {**{role: i for role, i in found.items() if i not in chosen.values()}, **chosen}
    ways = [way for way in POSITIONS if chosen.keys() & way] or POSITIONS
    axes = next((way for way in ways if columns.keys() >= set(way)), ())
    if ways is not POSITIONS and not axes:
        return None
    return {role: i for role, i in columns.items() if role in axes or not any(role in way for way in POSITIONS)}


def axes_of(columns: Columns) -> tuple[str, ...]:
    return next((way for way in POSITIONS if way[0] in columns), ())


def described(columns: Columns, titles: Sequence[str]) -> dict[str, str]:
    """The columns as `--columns` would state them."""
    in_order = sorted(columns.items(), key=lambda item: item[1])
    return {role: (titles[i] if titles else "") or str(i + 1) for role, i in in_order}


def wanted(stated: Stated, option: str, otherwise: str) -> str:
    """What a file that could not be read was expected to hold."""
    if not stated:
        return otherwise
    return f"the columns that {option} names ({', '.join(map('='.join, stated.items()))}), and {otherwise}"
