"""A trace's times as seconds: by `--time-format`, by the file's word, or by a guess that the values must bear out."""

from __future__ import annotations

import contextlib
import re
from datetime import datetime

import numpy as np

from anchor_core.errors import InputError
from anchor_core.text.fields import SECONDS, column_name, is_number, unit_factor

DATE = re.compile(r"\d{1,4}([-/. ])(\d\d?|[A-Za-z]{3,9})\1\d{1,4}")
_DAY = 86_400.0
_SPREADSHEET_EPOCH = 25_569  # 1970-01-01, in a spreadsheet's count of days.
_UNITS = {
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
    "min": "minutes",
    "h": "hours",
}
FORMATS = (*_UNITS, "days", "clock", "overnight")
# By their number of digits. As epoch milliseconds these would all lie before 1980 or after 2500.
_PACKED = {14: ("%Y%m%d%H%M%S",), 12: ("%Y%m%d%H%M", "%y%m%d%H%M%S"), 17: ("%Y%m%d%H%M%S%f",)}


def has_clock(text: str) -> bool:
    """Whether a field is a time of day, with or without a date in any spelling."""
    return bool(re.search(r"^\d\d?:\d\d:\d\d([.,]\d+)?$|\d[ T]+\d\d?:\d\d", text))


def is_pattern(time_format: str | None) -> bool:
    return "%" in (time_format or "")


def time_style(example: str, time_format: str | None) -> str:
    """One of "number", "clock" and "date"."""
    if time_format and is_pattern(time_format):
        return "date" if any(f"%{letter}" in time_format for letter in "djcx") else "clock"
    if not example or is_number(example) or not any(mark in example[1:] for mark in ":-/."):
        return "number"
    return "clock" if ":" in example[:3] else "date" if ":" in example or example.count(".") != 1 else "number"


def time_unit(title: str) -> float | None:
    """The seconds in one unit, if the column's title has one."""
    factor = unit_factor(title, "time")
    return factor if factor != 1 or column_name(title)[1] in ("s", "sec", "second", "seconds") else None


class Clock:
    """Turns the times that a format gives into seconds. `first` are the file's first, at `place`."""

    def __init__(self, style: str, unit: float | None, stated: str | None, first: np.ndarray, place: str) -> None:
        self._ticks, self._stated = 1.0, stated
        self.is_guess = style == "number" and not stated and unit is None
        if stated and not is_pattern(stated) and style != ("clock" if stated in ("clock", "overnight") else "number"):
            raise InputError(f"{place}: the times are {style}s, which --time-format {stated} is not for; leave it out")
        if style == "date" or is_pattern(stated):
            self.reading = stated or "dates, UTC unless they have an offset"
        elif style == "clock":
            self.reading = "clock times, " + ("from noon to noon" if stated == "overnight" else "of one day")
        elif stated == "days":
            self.reading = "a spreadsheet's days"
        else:
            self._ticks = 1 / SECONDS[stated] if stated else _guess_ticks(first, unit, place)
            name = next((name for key, name in _UNITS.items() if np.isclose(SECONDS[key] * self._ticks, 1)), "ticks")
            self._ticks = float(round(self._ticks)) if self._ticks > 1 else self._ticks
            self.reading = name + " since 1970" * bool(np.median(first) / self._ticks > 1e8)

    def seconds(self, time: np.ndarray) -> np.ndarray:
        if self._stated == "days":
            return ((time - _SPREADSHEET_EPOCH) * _DAY).round(3)
        if self._stated == "overnight":
            return np.where(time < _DAY / 2, time + _DAY, time)
        return time / self._ticks


def _guess_ticks(first: np.ndarray, unit: float | None, place: str) -> float:
    if unit is None and (pattern := _packed(first)):
        raise InputError(
            f"{place}: time {first[0]:.0f} looks like the digits of a date or a clock; "
            f"read it with --time-format {pattern}, or say that it is a number with --time-format s or ms"
        )
    # Epoch seconds reach 1e11 in the year 5138, so larger times count milli-, micro- or nanoseconds.
    typical = float(np.median(np.abs(first))) * (unit or 1)
    return (1e9 if typical > 1e17 else 1e6 if typical > 1e14 else 1e3 if typical > 1e11 else 1.0) / (unit or 1)


def _packed(times: np.ndarray) -> str | None:
    """The pattern that whole numbers are the digits of, if they seem to be."""
    if (times % 1).any() or times.min() < 0:
        return None
    distinct = np.unique(times)
    texts = [f"{time:.0f}" for time in distinct[:: len(distinct) // 100 + 1]]
    for pattern in _PACKED.get(len(texts[0]), ()):
        with contextlib.suppress(ValueError):
            if all(1980 <= datetime.strptime(text, pattern).year < 2100 for text in texts):
                return pattern
    # HHMMSS skips 40 at each full minute and 4,040 at each hour, and seconds do not.
    gaps, crosses = np.diff(distinct), np.diff(distinct // 100) > 0
    clocklike = distinct[-1] < 240_000 and (distinct % 100 < 60).all() and (distinct // 100 % 100 < 60).all()
    if clocklike and crosses.any() and not crosses.all():
        within, across = gaps[~crosses].max(), gaps[crosses].min() % 4000
        return "%H%M%S" if 0 < across - 40 <= within < across else None
    return None


class Midnight:
    """Watches clock times with no date, in the file's order, for signs that they pass midnight."""

    def __init__(self) -> None:
        self._hours = np.zeros(24, dtype=bool)
        self._recent = np.empty(0), np.empty(0, dtype="S1")

    def jumps_back(self, time: np.ndarray, ids: np.ndarray) -> int | None:
        """The first of these rows that is more than half a day before its vehicle's row above it."""
        self._hours[(time[(time >= 0) & (time < _DAY)] // 3600).astype(int)] = True
        (earlier, their_ids), self._recent = self._recent, (time, ids)
        time, ids = np.append(earlier, time), np.append(their_ids, ids)
        order = ids.argsort(kind="stable")
        jumps = order[1:][(np.diff(time[order]) < -_DAY / 2) & (ids[order][1:] == ids[order][:-1])]
        # In a shuffled file, every vehicle jumps back all the time.
        shuffled = np.mean(np.diff(time[order]) < 0) > 0.3 if len(time) > 20 else False
        return max(int(jumps.min()) - len(earlier), 0) if len(jumps) and not shuffled else None

    def split(self) -> bool:
        """Whether the rows so far lie on both sides of midnight, with a long silence between."""
        busy = np.flatnonzero(self._hours)
        return bool(len(busy) > 1 and busy[0] <= 1 and busy[-1] >= 22 and np.diff(busy).max() > 8)
