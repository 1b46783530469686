"""The user's table of which UE rides in which of SUMO's vehicles."""

from __future__ import annotations

import os
from collections.abc import Sequence

from anchor_core.errors import InputError
from anchor_core.files.columns import Columns
from anchor_core.files.streams import Source
from anchor_core.files.tables import Table
from anchor_core.text.fields import find_columns, identifier

_NAMES = {"vehicle": ("vehicle", "vehicleid"), "ue": ("ue", "ueid", "supi", "imsi")}


def read_vehicle_names(path: str | os.PathLike[str]) -> dict[str, list[str]]:
    """Each vehicle's UEs. A vehicle may carry several, but a UE can be in only one place."""
    table = Table(Source(path), _header, lambda fields: None, "a header that names the columns vehicle and ue")
    riders: dict[str, list[str]] = {}
    lines: dict[str, int] = {}
    for line, fields in table.rows():
        vehicle, ue = (table.value(line, fields, role, identifier) for role in _NAMES)
        if lines.setdefault(ue, line) == line:
            riders.setdefault(vehicle, []).append(ue)
        elif ue not in riders.get(vehicle, ()):
            raise table.error(line, f"UE {ue!r} is in another vehicle on line {lines[ue]}; keep one of the two")
    if not riders:
        raise InputError(f"{path}: the file is empty below its header; list at least one vehicle")
    return riders


def _header(fields: Sequence[str]) -> Columns | None:
    columns = find_columns(fields, _NAMES)
    return columns if len(columns) == len(_NAMES) else None
