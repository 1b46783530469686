"""The check that a graph file names each node once, and links only those."""

from __future__ import annotations

from collections.abc import Sequence

from anchor_core.errors import InputError
from anchor_core.graphs.graph import Link
from anchor_core.text.fields import one_spelling, respelling


def checked_links(file: str, ids: Sequence[str], links: Sequence[Link]) -> list[Link]:
    """The links, with their ends spelt as the nodes are."""
    seen: dict[str, int] = {}
    for i, name in enumerate(map(one_spelling, ids), 1):
        if seen.setdefault(name, i) != i:
            raise InputError(f"{file}: duplicate station id {name!r}, nodes {seen[name]} and {i}; rename one")
    spelt, known = respelling(ids), set(ids)
    for i, (a, b, _) in enumerate(links, 1):
        if unknown := {spelt(a), spelt(b)} - known:
            raise InputError(f"{file}: link {i} ends at {min(unknown)!r}, which is not a node; add or correct it")
    return [(spelt(a), spelt(b), link) for a, b, link in links]
