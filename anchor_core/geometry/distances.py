"""Which of a graph's nodes are connected, and the distances between them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
_SMALL = 400  # Nodes. Up to here Floyd–Warshall is done before SciPy is imported, which a restart would wait for.


def distances(size: int, ends: tuple[np.ndarray, ...], weights: np.ndarray) -> np.ndarray:
    """(size, size), and infinite where there is no path. Links go both ways, are distinct, and weigh more than 0."""
    if size > _SMALL:
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import dijkstra

        return dijkstra(csr_matrix((weights, [end.astype(np.int32) for end in ends]), (size, size)), directed=False)
    found, through = np.full((size, size), np.inf), np.empty((size, size))
    found[ends] = found[ends[::-1]] = weights
    np.fill_diagonal(found, 0)
    for row in found:
        np.minimum(found, np.add(row[:, None], row, out=through), out=found)
    return found


def parts(nodes: Iterable[T], links: Iterable[Sequence[Any]]) -> list[set[T]]:
    """The connected parts, largest first, and among equals the one with the earliest node.

    NetworkX or SciPy would do, but either import would add over 100 ms to every restart of the controller.
    """
    part = {node: {node} for node in nodes}
    for a, b, *_ in links:
        small, large = sorted((part[a], part[b]), key=len)
        if small is not large:
            large |= small
            part.update(dict.fromkeys(small, large))
    return sorted({id(each): each for each in part.values()}.values(), key=len, reverse=True)
