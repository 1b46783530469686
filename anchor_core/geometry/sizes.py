"""How large a network may be."""

from __future__ import annotations

from anchor_core.errors import InputError

MAX_STATIONS = 5_000  # Two dense matrices of this size take 400 MB.
MAX_LINKS = 250_000


def check_size(stations: int, links: int = 0) -> None:
    if stations == 0:
        raise InputError("there are no stations; list at least one")
    if stations > MAX_STATIONS:
        raise InputError(
            f"there are more stations than the limit of {MAX_STATIONS:,}; keep one operator, or one city with --bbox"
        )
    if links > MAX_LINKS:
        raise InputError(f"there are more links than the limit of {MAX_LINKS:,}; use fewer, or a shorter --link-range")
