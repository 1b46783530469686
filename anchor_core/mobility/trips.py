"""A trace regrouped by vehicle, to ask "what was known then, and what happened next?" of any fix."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from anchor_core.mobility.tracks import DEPTH, History

if TYPE_CHECKING:
    from anchor_core.trace import Rows

MOST_ROWS = 4_000_000
_BLOCK = 1 << 16
_NEAR = 0.2  # A position counts as observed if there is a fix within this share of the horizon.


class Trips:
    """`fixes` (n, 3) of time, x and y, trip after trip and at most one a second; `trip` (n,) numbers them from 0."""

    def __init__(self, fixes: np.ndarray, starts: np.ndarray, share: float = 1.0) -> None:
        """`starts` (n,) marks each trip's first fix. `share` is the part of the trace's vehicles that is here."""
        self.fixes, self.starts, self.share = fixes, starts, share
        self.trip = np.cumsum(starts) - 1
        first = np.flatnonzero(starts)
        self._first, self._last = first[self.trip], np.append(first[1:] - 1, len(fixes) - 1)[self.trip]
        # One rising clock through all trips, so that one search serves them all.
        self._clock = np.cumsum(np.where(starts, 1.0, np.diff(fixes[:, 0], prepend=0.0)))

    def __len__(self) -> int:
        return len(self.fixes)

    @classmethod
    def gather(cls, trace: Iterable[Rows], horizon: float, most_rows: int = MOST_ROWS) -> Trips:
        """A trip ends at a silence of two horizons. Of a long trace, a fixed sample of whole vehicles is kept."""
        parts, held, share = [np.zeros((0, 4))], 0, 1.0
        for rows in trace:
            parts.append(np.column_stack([rows.time, rows.xy, rows.ue])[_lot(rows.ue) < share])
            held += len(parts[-1])
            while held > most_rows:
                share *= 0.7
                parts = [part[_lot(part[:, 3]) < share] for part in parts]
                held = sum(map(len, parts))
        table = np.concatenate(parts)
        table = table[np.lexsort((table[:, 0], table[:, 3]))]
        table = table[(np.diff(np.floor(table[:, 0]), append=np.inf) != 0) | (np.diff(table[:, 3], append=-1) != 0)]
        starts = (np.diff(table[:, 3], prepend=-1) != 0) | (np.diff(table[:, 0], prepend=0) >= max(2 * horizon, 2))
        return cls(table[:, :3].copy(), starts, share)

    @classmethod
    def join(cls, several: Sequence[Trips]) -> Trips:
        return cls(np.concatenate([each.fixes for each in several]), np.concatenate([each.starts for each in several]))

    def history(self, at: np.ndarray, strides: np.ndarray | None = None) -> History:
        """What `Tracks` would hold on receiving the fixes `at` (m,).

        `strides` (m, DEPTH - 1) imitates a thinner feed: how many fixes back each kept one is from the next.
        """
        back = np.zeros((len(at), DEPTH), np.intp)
        back[:, 1:] = np.arange(1, DEPTH) if strides is None else strides.cumsum(axis=1)
        count = (back <= (at - self._first[at])[:, None]).sum(axis=1)
        oldest_first = np.maximum(count[:, None] - 1 - np.arange(DEPTH), 0)
        return History(self.fixes[at[:, None] - np.take_along_axis(back, oldest_first, axis=1)], count)

    def later(self, at: np.ndarray, seconds: float) -> np.ndarray:
        """Where (m, 2) the vehicles were `seconds` after the fixes `at`; NaN where the trace does not tell."""
        clock = self._clock[at] + seconds
        after = np.minimum(np.searchsorted(self._clock, clock - 1e-6), self._last[at])
        before = np.maximum(after - 1, at)
        since, until = clock - self._clock[before], self._clock[after] - clock
        share = since / np.maximum(since + until, 1e-9)
        xy = self.fixes[before, 1:] + share[:, None] * (self.fixes[after, 1:] - self.fixes[before, 1:])
        xy[(until < -1e-6) | (np.minimum(since, until) > _NEAR * seconds)] = np.nan
        return xy

    def samples(self, horizon: float) -> np.ndarray:
        """The fixes whose sequel, `horizon` later, is known."""
        blocks = np.array_split(np.arange(len(self)), len(self) // _BLOCK + 1)
        return np.concatenate([at[np.isfinite(self.later(at, horizon)[:, 0])] for at in blocks])


def _lot(ue: np.ndarray) -> np.ndarray:
    """A number in [0, 1) for each vehicle, evenly spread by the golden ratio."""
    return ue * 0.6180339887498949 % 1
