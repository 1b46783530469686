"""From any trace file to time-ordered rows in seconds and metres."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from anchor_core.errors import InputError
from anchor_core.files.ordering import Names, Spool, Unsorted, numbered
from anchor_core.files.streams import Source
from anchor_core.files.trace_formats import Batch, read_batches
from anchor_core.projection import Projection, fits_degrees
from anchor_core.topology import Topology
from anchor_core.trace import Rows, Trace, join, pick

__all__ = ["FileTrace", "Rows", "Trace", "read_trace"]

T = TypeVar("T")
MAX_METRES = 1e8
_OVERLAP_ROWS = 200_000  # If none of this many rows is near a station, the rest is not read.


def read_trace(
    path: str | os.PathLike[str],
    *,
    topology: Topology | None = None,
    projection: Projection | None = None,
    units: str | None = None,
    from_time: float = -math.inf,
    until_time: float = math.inf,
) -> FileTrace:
    """Open `koln.tr` rows, CSV, SUMO FCD or Parquet, plain or compressed, in any order of rows.

    With a `topology`, the trace gets its projection and must overlap it. Otherwise degrees are projected with
    `projection`, or about the trace's own start. `units`, "metres" or "degrees", says what x and y are.
    Only rows in [`from_time`, `until_time`) are kept.
    """
    if units not in (None, "metres", "degrees"):
        raise InputError(f"units is {units!r}; use 'metres' or 'degrees'")
    return FileTrace(Source(path), topology, projection, units, (from_time, until_time))


class FileTrace(Trace):
    """Iterating first sorts the file into a temporary one. `stream` tries without, since most files are in order."""

    def __init__(
        self,
        source: Source,
        topology: Topology | None,
        projection: Projection | None,
        units: str | None,
        window: tuple[float, float],
    ) -> None:
        self._names = Names()
        super().__init__(self._sorted, self._names)
        self._source, self._window = source, window
        self._spool: Spool | None = None
        self._position = 0  # of the rows used up; the source reads ahead
        self._area = None if topology is None else _area(topology)
        if topology is not None:
            projection = topology.projection
        first = next(read_batches(source), None)
        if first is None:
            raise InputError(f"{source.name}: the trace is empty; it needs at least one row with a position")
        if _counts_days(first):
            raise InputError(
                f"{source.name}, {first.place(0)}: time {first.time[0]} looks like a spreadsheet's count of days; "
                "format the column as ISO 8601, such as 2024-05-23T17:00:00Z, or write seconds"
            )
        self.units = (
            first.units if first.units == "degrees" else units or first.units or _guess_units(first, projection)
        )
        if topology is not None and (self.units == "degrees") != (projection is not None):
            raise InputError(
                f"{source.name}: the trace is in {self.units} and the stations are in "
                f"{'degrees' if projection else 'metres'}, so they do not overlap; give both in the same units "
                "(sumo --fcd-output.geo writes degrees), or correct the guess with --trace-units or --topology-units"
            )
        self.projection = None
        if self.units == "degrees":
            self.projection = projection or Projection.around(first.xy[:, 1], first.xy[:, 0])
        # Epoch seconds reach 1e11 in the year 5138, so larger times count milli-, micro- or nanoseconds.
        typical = float(np.median(np.abs(first.time)))
        self._ticks = 1e9 if typical > 1e17 else 1e6 if typical > 1e14 else 1e3 if typical > 1e11 else 1.0

    def stream(self, consume: Callable[[Iterable[Rows]], T]) -> T:
        if self._spool is None:
            try:
                return consume(numbered(self._read(), self._names))
            except Unsorted:
                self._names.clear()
        return consume(self)

    def progress(self) -> float:
        return self._spool.given / self._spool.rows if self._spool else self._position / self._source.size

    def digest(self) -> str:
        """Changes with the file's content, and with the options that it is read with."""
        return f"{self._source.digest()} {self.units} {self._window}"

    def _sorted(self) -> Iterator[Rows]:
        if self._spool is None:
            self._spool = Spool(self._read())
        return numbered(self._spool, self._names)

    def _read(self) -> Iterator[Rows]:
        """In the file's order, with ids for codes."""
        count = near = 0
        far: list[Rows] = []  # held back until a row is near, so that a trace of another place is refused at once
        for batch, position in _ahead((batch, self._source.position) for batch in read_batches(self._source)):
            rows = Rows(batch.time / self._ticks, batch.ids, self._metres(batch))
            kept = (rows.time >= self._window[0]) & (rows.time < self._window[1])
            if not kept.any():
                continue
            rows = rows if kept.all() else pick(rows, kept)
            count, example = count + len(rows.time), rows.xy[0]
            if self._area is not None:
                (x, y), ((west, south), (east, north)) = rows.xy.T, self._area
                near += int(np.count_nonzero((x >= west) & (x <= east) & (y >= south) & (y <= north)))
                if not near:
                    far.append(rows)
                    if count >= _OVERLAP_ROWS:
                        break
                    continue
            yield join([*far, rows])
            far, self._position = [], position
        if not count:
            raise InputError(f"{self._source.name}: no row lies between --from-time and --until-time; widen them")
        if self._area is not None and not near:
            away = np.hypot(*(example - self._area.mean(axis=0))) / 1000
            raise InputError(
                f"{self._source.name}: the trace and the stations do not overlap: its rows are about {away:,.0f} km "
                "from their middle; check that both cover the same place, with the same origin and order of axes"
            )
        if self._area is not None and near < count / 2:
            warnings.warn(
                f"{self._source.name}: {1 - near / count:.0%} of the rows are far from any station", stacklevel=2
            )

    def _metres(self, batch: Batch) -> np.ndarray:
        sound = fits_degrees(batch.xy) if self.projection else np.abs(batch.xy) <= MAX_METRES
        if not sound.all():
            row = int(sound.reshape(len(batch.xy), -1).all(axis=1).argmin())
            x, y = batch.xy[row]
            what = f"lon {x}, lat {y}" if self.projection else f"x {x}, y {y}"
            cure = "correct the row or the order of the columns, or set --trace-units"
            raise InputError(f"{self._source.name}, {batch.place(row)}: {what} is not on Earth; {cure}")
        return self.projection.to_metres(batch.xy[:, 1], batch.xy[:, 0]) if self.projection else batch.xy


def _ahead(batches: Iterator[T]) -> Iterator[T]:
    """Read the next batch while this one is used. Decompression and NumPy both let another thread run."""
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = thread.submit(next, batches, None)
            yield batch


def _counts_days(batch: Batch) -> bool:
    """Whether times are serial dates from 1982 to 2064. As seconds, they would be hundreds of fixes a second."""
    time = batch.time
    if time.min() < 30_000 or time.max() > 60_000 or np.mean(np.abs(time - time.round(3)) > 1e-8) < 0.5:
        return False
    order = np.lexsort((time, batch.ids))
    gaps = np.diff(time[order])[batch.ids[order][1:] == batch.ids[order][:-1]]
    return bool(gaps.any() and np.median(gaps[gaps > 0]) < 0.005)


def _guess_units(batch: Batch, projection: Projection | None) -> str:
    """Degrees are in range, close together and finely written; metres near the origin are seldom all three."""
    xy = batch.xy
    fits = fits_degrees(xy) | fits_degrees(xy[:, ::-1])
    if fits.mean() < 0.99:
        return "metres"
    fine = np.abs(xy * 100 - np.round(xy * 100)) > 1e-6
    spread = np.ptp(np.percentile(xy, [5, 95], axis=0), axis=0).max()
    return "degrees" if projection or (fine.mean() > 0.25 and spread < 10) else "metres"


def _area(topology: Topology) -> np.ndarray:
    """The corners, (2, 2) metres, of the box around the cells and their likely reach."""
    if topology.xy is None:
        raise InputError(
            "the topology has no coordinates to attach vehicles by; give its nodes x and y, or lat and lon"
        )
    cells = topology.xy[topology.is_cell]
    reach = max(2000.0, np.ptp(cells, axis=0).max() / math.sqrt(len(cells)))
    return np.array([cells.min(axis=0) - reach, cells.max(axis=0) + reach])
