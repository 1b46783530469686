"""The bounding box that stations and traces are cropped to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from anchor_core.errors import InputError


class Box(NamedTuple):
    """In the file's own coordinates: longitude and latitude, or x and y. Its edges are inside."""

    west: float
    south: float
    east: float
    north: float

    @classmethod
    def parse(cls, given: str | Sequence[float]) -> Box:
        try:
            box = cls(*map(float, given.split(",") if isinstance(given, str) else given))
            if box.west < box.east and box.south < box.north:
                return box
        except (TypeError, ValueError):
            pass
        raise InputError(f"--bbox is {given!r}; give west,south,east,north, such as 6.85,50.85,7.1,51.05")

    def holds(self, x: Any, y: Any) -> Any:
        """For one point, or for arrays of them."""
        return (x >= self.west) & (x <= self.east) & (y >= self.south) & (y <= self.north)

    def nothing_inside(self, what: str, x: float, y: float) -> str:
        return f"no {what} lies inside --bbox, which is west,south,east,north; one is at {x:g},{y:g}"


EARTH = Box(-180, -90, 180, 90)
