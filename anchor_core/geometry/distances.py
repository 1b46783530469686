"""Distances between all pairs of a graph's nodes."""

from __future__ import annotations

import numpy as np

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
