"""Counts the rows that a file leaves without a position, a time or an end."""

from __future__ import annotations

from anchor_core.errors import InputError, warn


class Gaps:
    """A few such rows are left out, with a warning. Many are a sign of a wrong column, and are refused."""

    def __init__(self, lacking: str) -> None:
        self._lacking, self._first, self.count = lacking, "", 0

    def add(self, place: str, count: int = 1) -> None:
        self._first, self.count = self._first or place, self.count + count

    def settle(self, rows: int) -> None:
        said = f"{self._first}: it has no {self._lacking}, and {self.count:,} of {rows:,} rows are so"
        if self.count > max(2, rows / 3) or self.count == rows > 0:
            raise InputError(f"{said}; fill them in or remove them, or check that the right columns are read")
        if self.count:
            warn(f"{said}; they are left out")
