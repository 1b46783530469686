"""The time of the event that is being handled. The caller supplies it: nothing here reads a real clock."""

from __future__ import annotations

from anchor_core.pfcp import values

SKEW_SECONDS = 1.0  # Clocks that differ by less count as equal, since PFCP's times are whole seconds.


class Clock:
    """`now` is monotonic. Calendar time is derived from it, so a system clock that jumps moves no timer."""

    def __init__(self, now: float, unix_time: float) -> None:
        self.now = now
        self._unix_offset = unix_time - now

    def set(self, now: float) -> None:
        self.now = now

    @property
    def unix_time(self) -> float:
        return self.now + self._unix_offset

    def stamp(self) -> int:
        """The time as PFCP writes it, in whole seconds since 1900."""
        return values.number(values.time_stamp(self.unix_time))
