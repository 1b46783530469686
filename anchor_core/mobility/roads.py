"""A made-up road network: a warped street grid with arterials, expressways and traffic lights."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra

_DESTINATIONS = 160
_MOST_JUNCTIONS_ACROSS = 90


class Roads:
    """Junctions at `xy` (n, 2) metres, and one-way road pieces from `tail` to `head`, each with its reverse."""

    def __init__(self, radius: float, block: float, rng: np.random.Generator, lights: float = 0.3) -> None:
        """A town of `radius` metres, with a junction every `block` metres; `lights` is the share that has signals."""
        across = int(np.clip(2 * radius / block, 6, _MOST_JUNCTIONS_ACROSS))
        column, row = np.divmod(np.arange(across**2), across)
        plan = np.column_stack([column, row]) * 2 / (across - 1) - 1
        xy = plan * (0.6 + 0.4 * np.hypot(*plan.T))[:, None]  # Blocks are shortest downtown.
        xy += 0.05 * np.sin(5 * plan[:, ::-1] + rng.uniform(0, 2 * np.pi, 2))
        self.xy: np.ndarray = radius * (xy + rng.normal(0, 0.16 / across, xy.shape))

        east, north = np.flatnonzero(column < across - 1), np.flatnonzero(row < across - 1)
        tail, head = np.concatenate([east, north]), np.concatenate([east + across, north + 1])
        line = np.concatenate([row[east], column[north]])
        limit = np.select([line % 24 == 10, line % 12 == 4, line % 3 == 1], [30.0, 19.4, 13.9], 8.3)
        in_town = np.hypot(*plan.T) <= 1.1
        built = in_town[tail] & in_town[head] & ((limit > 9) | (rng.random(len(tail)) < 0.8))
        self.tail: np.ndarray = np.concatenate([tail[built], head[built]])
        self.head: np.ndarray = np.concatenate([head[built], tail[built]])
        self.limit: np.ndarray = np.tile(limit[built], 2)
        self.runs_north: np.ndarray = np.tile((head - tail == 1)[built], 2)
        span = self.xy[self.head] - self.xy[self.tail]
        self.length: np.ndarray = np.hypot(*span.T)
        self.direction: np.ndarray = span / self.length[:, None]

        self.has_light: np.ndarray = rng.random(across**2) < lights
        self.has_light[self.head[self.limit > 25]] = False
        self.cycle: np.ndarray = rng.uniform(30, 90, across**2)
        self.phase: np.ndarray = rng.random(across**2)
        self._route(rng)

    def _route(self, rng: np.random.Generator) -> None:
        """Fill `towards` (destinations, junctions): the next piece of the fastest route, or -1 at its end."""
        size = len(self.xy)
        seconds = self.length / self.limit * np.tile(rng.uniform(1, 1.5, len(self.tail) // 2), 2)
        graph = csr_matrix((seconds, (self.tail, self.head)), shape=(size, size))
        part = connected_components(graph)[1]
        self.junctions: np.ndarray = np.flatnonzero(part == np.bincount(part).argmax())
        self.destinations: np.ndarray = rng.permutation(self.junctions)[:_DESTINATIONS]
        onward = dijkstra(graph, indices=self.destinations, return_predecessors=True)[1]
        self.towards: np.ndarray = np.full(onward.shape, -1, np.int32)
        destination, piece = np.nonzero(onward[:, self.tail] == self.head)
        self.towards[destination, self.tail[piece]] = piece

    def is_red(self, pieces: np.ndarray, now: float) -> np.ndarray:
        """Whether the light at the end of each piece bars the way."""
        junction = self.head[pieces]
        turn = (now / self.cycle[junction] + self.phase[junction] + 0.5 * self.runs_north[pieces]) % 1
        return self.has_light[junction] & (turn < 0.5)
