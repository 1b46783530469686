"""Slot files: the deployed sites and the groups of UEs to plan for, as JSON."""
# ruff: noqa: UP007, UP045 - msgspec evaluates annotations, and Python 3.9 has no `int | None`.

from __future__ import annotations

import json
import os
from typing import TYPE_CHECKING, Annotated, Any, Optional, Union

import msgspec
import numpy as np

from anchor_core.errors import InputError, placed_in
from anchor_core.files.streams import Source
from anchor_core.placement.slot import CORE, Slot
from anchor_core.text.shapes import Mismatch, mismatch

if TYPE_CHECKING:
    from anchor_core.topology import Topology

VERSION = 1
_MOST = 10**9
_SHAPE = '{"deployed": ["5"], "groups": [{"cell": "12", "anchor": "5", "count": 40}]}'
_WANTED: dict[Any, str] = {
    "cell": "a station's id",
    "anchor": "a station's id, or null",
    "count": f"a whole number from 0 to {_MOST}",
    "load": f"the Mbit/s of one UE, from 0 to {_MOST}",
}


class _Group(msgspec.Struct):
    cell: Union[str, int]
    anchor: Union[str, int, None]
    count: Annotated[float, msgspec.Meta(ge=0, le=_MOST, multiple_of=1)]
    load: Optional[Annotated[float, msgspec.Meta(ge=0, le=_MOST)]] = None


class _SlotFile(msgspec.Struct):
    groups: list[_Group]
    deployed: list[Union[str, int]]


def read_slot(path: str | os.PathLike[str], topology: Topology) -> Slot:
    """Read `{"deployed": [site], "groups": [{"cell", "anchor", "count"}]}`. A group may add `load`, Mbit/s per UE."""
    document = Source(path).parsed(object_pairs_hook=_unrepeated)
    with placed_in(path):
        try:
            return _slot(document, topology)
        except msgspec.ValidationError as error:
            raise InputError(_explained(mismatch(error))) from None


def _unrepeated(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        keys = [key for key, _ in pairs]
        raise InputError(f'"{max(keys, key=keys.count)}" is given twice in one object; keep one')
    return found


def _slot(document: Any, topology: Topology) -> Slot:
    version = document.get("version", VERSION) if isinstance(document, dict) else VERSION
    if version != VERSION and (type(version) is not int or version < 1):
        raise InputError(f'"version" is {json.dumps(version)}; write the number {VERSION}, with no quotes')
    if version > VERSION:
        raise InputError(f"the slot has version {version!r}, and this release reads version {VERSION}; upgrade")
    written = msgspec.convert(document, _SlotFile)
    deployed = {_station(name, topology, '"deployed"') for name in written.deployed}
    groups = [_group(group, f"group {k}", topology, deployed) for k, group in enumerate(written.groups, 1)]
    cell, anchor, count = np.array(groups, dtype=np.int64).reshape(-1, 3).T.copy()
    load = np.array([group.load for group in written.groups], dtype=float)
    return Slot(cell, anchor, count, tuple(sorted(deployed)), None if np.isnan(load).all() else load)


def _group(group: _Group, place: str, topology: Topology, deployed: set[int]) -> tuple[int, int, int]:
    cell, anchor = _station(group.cell, topology, f'{place}, "cell"'), CORE
    if group.anchor is not None and (group.anchor != "core" or "core" in topology.index):
        anchor = _station(group.anchor, topology, f'{place}, "anchor"')
        if anchor not in deployed:
            raise InputError(f'{place}: anchor {group.anchor!r} is not in "deployed"; add it there, or write null')
    return cell, anchor, int(group.count)


def _station(name: str | int, topology: Topology, place: str) -> int:
    if (known := topology.spelt(str(name))) not in topology.index:
        raise InputError(f"{place}: the topology has no station {name!r}; use its ids, such as {topology.ids[0]!r}")
    return topology.index[known]


def _explained(wrong: Mismatch) -> str:
    if "deployed" in (wrong.missing, *wrong.path):
        return '"deployed" must be a list of the sites that run an anchor now, or [] for none'
    if len(wrong.path) < 2:
        return f'no list of "groups"; a slot looks like {_SHAPE}'
    place, key = f"group {int(wrong.path[1]) + 1}", wrong.path[-1]
    if key not in _WANTED:
        return f'{place} needs "cell", "anchor" (null for new UEs) and "count"'
    return f'{place}: "{key}" must be {_WANTED[key]}'
