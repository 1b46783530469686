"""Slot files: the deployed sites and the groups of UEs to plan for, as JSON."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from anchor_core.errors import InputError
from anchor_core.placement.slot import CORE, Slot

if TYPE_CHECKING:
    from anchor_core.topology import Topology

VERSION = 1
_MOST = 10**9
_SHAPE = '{"deployed": ["5"], "groups": [{"cell": "12", "anchor": "5", "count": 40}]}'


def read_slot(path: str | os.PathLike[str], topology: Topology) -> Slot:
    """Read `{"deployed": [site], "groups": [{"cell", "anchor", "count"}]}`. A group may add `load`, Mbit/s per UE."""
    content = Path(path).read_bytes()
    try:
        if not content.strip():
            raise InputError(f"the file is empty; a slot looks like {_SHAPE}")
        return _slot(json.loads(content, object_pairs_hook=_unrepeated), topology)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}; a slot is JSON such as {_SHAPE}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8 text; save the slot as UTF-8 JSON") from None
    except RecursionError:
        raise InputError(f"{path}: nested too deeply; a slot looks like {_SHAPE}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _unrepeated(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        keys = [key for key, _ in pairs]
        raise InputError(f'"{max(keys, key=keys.count)}" is given twice in one object; keep one')
    return found


def _slot(document: Any, topology: Topology) -> Slot:
    version = document.get("version", VERSION) if isinstance(document, dict) else VERSION
    if version != VERSION:
        raise InputError(f"the slot has version {version!r}, and this release reads version {VERSION}; upgrade")
    if not isinstance(document, dict) or not isinstance(document.get("groups"), list):
        raise InputError(f'no list of "groups"; a slot looks like {_SHAPE}')
    if not isinstance(document.get("deployed"), list):
        raise InputError('"deployed" must be a list of the sites that run an anchor now, or [] for none')
    deployed = {_station(name, topology, '"deployed"') for name in document["deployed"]}
    groups = [_group(group, f"group {k}", topology, deployed) for k, group in enumerate(document["groups"], 1)]
    cell, anchor, count = (np.array([group[k] for group in groups], dtype=np.int64) for k in range(3))
    load = np.array([group[3] for group in groups], dtype=float)
    return Slot(cell, anchor, count, tuple(sorted(deployed)), None if np.isnan(load).all() else load)


def _group(group: Any, place: str, topology: Topology, deployed: set[int]) -> tuple[int, int, int, float]:
    if not isinstance(group, dict) or not {"cell", "anchor", "count"} <= group.keys():
        raise InputError(f'{place} needs "cell", "anchor" (null for new UEs) and "count"')
    cell = _station(group["cell"], topology, f'{place}, "cell"')
    anchor = CORE
    if group["anchor"] is not None and (group["anchor"] != "core" or "core" in topology.index):
        anchor = _station(group["anchor"], topology, f'{place}, "anchor"')
        if anchor not in deployed:
            raise InputError(f'{place}: anchor {group["anchor"]!r} is not in "deployed"; add it there, or write null')
    count, load = group["count"], group.get("load")
    if not _in_range(count) or count != int(count):
        raise InputError(f'{place}: "count" must be a whole number from 0 to {_MOST}, not {count!r}')
    if load is not None and not _in_range(load):
        raise InputError(f'{place}: "load" must be the Mbit/s of one UE, from 0 to {_MOST}, not {load!r}')
    return cell, anchor, int(count), np.nan if load is None else load


def _in_range(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value <= _MOST


def _station(name: Any, topology: Topology, place: str) -> int:
    if type(name) not in (str, int) or str(name) not in topology.index:
        raise InputError(f"{place}: the topology has no station {name!r}; use its ids, such as {topology.ids[0]!r}")
    return topology.index[str(name)]
