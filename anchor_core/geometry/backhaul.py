"""The paper's rule for linking stations of which only the positions are known."""

from __future__ import annotations

import numpy as np

from anchor_core.geometry.distances import parts
from anchor_core.geometry.sizes import check_size


def link_stations(xy: np.ndarray, link_range: float = 500.0) -> list[tuple[int, int]]:
    """Link stations, (n, 2) metres, that are less than `link_range` apart.

    Then join the two largest components by their closest pair until one is left.
    """
    links: list[tuple[int, int]] = []
    for i, point in enumerate(xy):
        near = np.flatnonzero(np.hypot(*(xy[i + 1 :] - point).T) < link_range) + i + 1
        links += [(i, j) for j in near.tolist()]
        check_size(len(xy), len(links))
    # A join only grows the largest component, so the order of the others never changes.
    components = parts(range(len(xy)), links)
    gap, nearest = np.full(len(xy), np.inf), np.zeros(len(xy), dtype=int)
    for joined, following in zip(components, components[1:]):
        for i in joined:
            distance = np.hypot(*(xy - xy[i]).T)
            closer = (distance < gap) | ((distance == gap) & (i < nearest))
            gap[closer], nearest[closer] = distance[closer], i
        _, i, j = min((gap[j], int(nearest[j]), j) for j in following)
        links.append((min(i, j), max(i, j)))
    return links
