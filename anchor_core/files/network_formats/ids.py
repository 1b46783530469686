"""The check that a graph file names each node once, and links only those."""

from __future__ import annotations

from collections.abc import Sequence

from anchor_core.errors import InputError


def check_ids(file: str, ids: Sequence[str], ends: Sequence[Sequence[str]]) -> None:
    seen: dict[str, int] = {}
    for i, name in enumerate(ids, 1):
        if seen.setdefault(name, i) != i:
            raise InputError(f"{file}: duplicate station id {name!r}, nodes {seen[name]} and {i}; rename one")
    for i, pair in enumerate(ends, 1):
        for name in pair:
            if name not in seen:
                raise InputError(f"{file}: link {i} ends at {name!r}, which is not a node; add or correct it")
