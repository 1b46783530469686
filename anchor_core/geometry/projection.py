"""Degrees to metres and back.

pyproj's `aeqd` gives the same metres to within a nanometre. It is not used because it would add 33 MB to the base
install, and 70 ms to each restart of a controller whose stations are in degrees.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

EARTH_RADIUS = 6_371_008.8


@dataclass(frozen=True)
class Projection:
    """Azimuthal equidistant about a centre, on a sphere: x is east and y north, in metres."""

    lat: float
    lon: float

    @classmethod
    def around(cls, lat: ArrayLike, lon: ArrayLike) -> Projection:
        """Centred on the points. Medians ignore stray fixes, and those of sine and cosine cross the date line."""
        angle = np.radians(lon)
        middle = np.degrees(np.arctan2(np.median(np.sin(angle)), np.median(np.cos(angle))))
        return cls(round(float(np.median(np.asarray(lat))), 6), round(float(middle), 6))

    def to_metres(self, lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
        """(m,) degrees each -> (m, 2) metres."""
        phi, centre = np.radians(np.atleast_1d(lat)), np.radians(self.lat)
        turn = np.radians(np.atleast_1d(lon) - self.lon)
        east = np.cos(phi) * np.sin(turn)
        north = np.cos(centre) * np.sin(phi) - np.sin(centre) * np.cos(phi) * np.cos(turn)
        up = np.sin(centre) * np.sin(phi) + np.cos(centre) * np.cos(phi) * np.cos(turn)
        chord = np.hypot(east, north)
        scale = EARTH_RADIUS * np.arctan2(chord, up) / np.maximum(chord, 1e-300)
        return np.column_stack([east * scale, north * scale])

    def to_degrees(self, xy: ArrayLike) -> np.ndarray:
        """(m, 2) metres -> (m, 2) degrees, latitude first."""
        x, y = np.asarray(xy, dtype=float).reshape(-1, 2).T / EARTH_RADIUS
        arc, centre = np.hypot(x, y), np.radians(self.lat)
        shrink = np.sinc(arc / np.pi)
        lat = np.arcsin(np.clip(np.cos(arc) * np.sin(centre) + y * shrink * np.cos(centre), -1, 1))
        turn = np.arctan2(x * shrink, np.cos(centre) * np.cos(arc) - y * shrink * np.sin(centre))
        return np.column_stack([np.degrees(lat), (self.lon + np.degrees(turn) + 180) % 360 - 180])

    def distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Great-circle metres between projected points, (m, 2) each. Unlike the map's, it holds across continents."""
        (lat1, lon1), (lat2, lon2) = np.radians(self.to_degrees(a)).T, np.radians(self.to_degrees(b)).T
        half = np.sin((lat2 - lat1) / 2) ** 2 + np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
        return 2 * EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(half, 1)))


def fits_degrees(xy: np.ndarray) -> np.ndarray:
    """For each of (m, 2) points, whether it could be a longitude and a latitude."""
    return (np.abs(xy[:, 0]) <= 180) & (np.abs(xy[:, 1]) <= 90)
