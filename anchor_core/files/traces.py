"""Reads any trace file into time-ordered rows in seconds and metres."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from anchor_core.errors import InputError, own_keywords, warn
from anchor_core.files import trace_doubts
from anchor_core.files.gaps import Gaps
from anchor_core.files.ordering import Names, Spool, Unsorted, numbered
from anchor_core.files.streams import Source
from anchor_core.files.times import Clock, Midnight
from anchor_core.files.trace_formats.batch import Batch, Hints
from anchor_core.files.trace_formats.opening import Folder, open_file
from anchor_core.geometry.box import EARTH, Box
from anchor_core.geometry.projection import Projection, fits_degrees
from anchor_core.text.fields import respelling
from anchor_core.topology import Topology
from anchor_core.trace import Rows, Trace, pick

T = TypeVar("T")
_PLANE = Box(-1e8, -1e8, 1e8, 1e8)  # metres
_OVERLAP_ROWS = 200_000  # If none of this many rows is near a station, the rest is not read.
_MIDNIGHT = (
    "the clock times seem to pass midnight; give them a date, or use --time-format overnight, "
    "or --time-format clock if they are all of one day"
)


@own_keywords(trace_units="units")
def read_trace(
    path: str | os.PathLike[str],
    *,
    topology: Topology | None = None,
    projection: Projection | None = None,
    units: str | None = None,
    from_time: float | str = -math.inf,
    until_time: float | str = math.inf,
    columns: str | Mapping[str, str | int] | None = None,
    time_format: str | None = None,
    bbox: str | Sequence[float] | None = None,
    encoding: str | None = None,
) -> FileTrace:
    """Open a file or a folder in any format of `docs/files.md`. The result's `reading` says how it was understood.

    With a `topology`, the trace gets its projection and must overlap it; `simulate` sees to that by itself. Otherwise
    degrees are projected with `projection`, or about the trace's own start. `units`, "metres" or "degrees", says what
    x and y are. `columns` gives a role's title, or its number from 1. `time_format` is a unit or a `strptime` pattern.
    Only rows in [`from_time`, `until_time`) and in `bbox` (west, south, east, north) are kept. `encoding` is
    that of text which is not Unicode.
    """
    hints = Hints(units, from_time, until_time, columns, time_format, bbox, encoding)
    return FileTrace(Folder(path) if os.path.isdir(path) else Source(path, encoding), topology, projection, hints)


class FileTrace(Trace):
    """Iterating first sorts the file into a temporary one. `stream` tries without, since most files are in order."""

    def __init__(
        self, files: Source | Folder, topology: Topology | None, projection: Projection | None, hints: Hints
    ) -> None:
        self._names = Names()
        super().__init__(self._sorted, self._names)
        self._files, self._topology, self._hints, self.name = files, topology, hints, files.name
        self._spool: Spool | None = None
        self._rebound: FileTrace | None = None
        self.left_out = 0  # the rows with no time or position, once the file has been read
        self.stations: dict[str, int] = dict(topology.index) if topology else {}  # what the rows' cells index
        self.units: str | None = None
        self.projection: Projection | None = None
        self._opened = opened = open_file(files, hints)
        if not opened.columns and (hints.columns or hints.time_format):
            raise InputError(f"{self.name}: this is {opened.format}; leave out --columns and --time-format")
        first = next(batches := self._batches(), None)
        if first is None:
            raise InputError(f"{self.name}: the trace is empty; it needs at least one row with a position")
        self._clock = Clock(opened.time_style, opened.time_unit, hints.time_format, first.time, first.place(0))
        self.has_positions, self.has_cells = first.xy is not None, first.cells is not None
        self._area = _area(topology) if topology and not self.has_cells else None
        units = "serving cells, no positions"
        if first.xy is not None:
            units = self._settle_units(first.xy, topology.projection if topology else projection)
        elif hints.bbox and not topology:
            raise InputError(f"{self.name}: it has serving cells and no positions, so --bbox has nothing to crop")
        self.reading = {"format": opened.format, "columns": opened.columns, "time": self._clock.reading, "units": units}
        self._doubt(first, batches)

    def __repr__(self) -> str:
        return f"<Trace of {self.name}: {self.reading}>"

    def on(self, topology: Topology | None, **changes: Any) -> FileTrace:
        """The same file among these stations, which give it their projection. `changes` are those of `read_trace`."""
        hints = replace(self._hints, **changes)
        for trace in (self, self._rebound):
            if trace and trace._topology is topology and trace._hints == hints:
                return trace
        self._rebound = FileTrace(self._files, topology, None, hints)
        return self._rebound

    def stream(self, consume: Callable[[Iterable[Rows]], T]) -> T:
        if self._spool is None:
            try:
                return consume(numbered(self._read(), self._names))
            except Unsorted:
                self._names.clear()
        return consume(self)

    def progress(self) -> float:
        return self._spool.given / self._spool.rows if self._spool else self._files.share_read

    def digest(self) -> str:
        """Changes with the file's content, and with the options that it is read with."""
        return f"{self._files.digest()} {self._hints} {self.reading}"

    def _settle_units(self, xy: np.ndarray, projection: Projection | None) -> str:
        """Sets `units` and `projection`, and says how they were found."""
        evidence = {
            "as the file says": self._opened.units,
            "as stated": self._hints.units,
            "as the file suggests": self._opened.likely_units,
            "by their values": trace_doubts.guess_units(xy, projection),
        }
        how, self.units = next((how, units) for how, units in evidence.items() if units)
        if self._topology and self._topology.xy is not None and (self.units == "degrees") != (projection is not None):
            raise InputError(
                f"{self.name}: the trace is in {self.units} and the stations are in "
                f"{'degrees' if projection else 'metres'}, so they do not overlap; give both in the same units "
                "(sumo --fcd-output.geo writes degrees), or correct the guess with --trace-units or --topology-units"
            )
        if self.units == "degrees":
            middle = np.reshape(self._hints.bbox, (2, 2)) if self._hints.bbox else xy
            self.projection = projection or Projection.around(middle[:, 1], middle[:, 0])
        return f"{self.units}, {how}"

    def _doubt(self, first: Batch, others: Iterator[Batch]) -> None:
        opened, hints = self._opened, self._hints
        if opened.time_style == "number" and not hints.time_format:
            trace_doubts.check_not_days(first)
        if first.xy is not None and (self.projection is None or fits_degrees(first.xy).all()):
            fixes = first.only(np.flatnonzero(first.xy.any(axis=1))) if self.projection else first
            time, xy = self._clock.seconds(fixes.time), self._metres(fixes, np.isfinite(fixes.time))
            if opened.format.endswith("koln.tr rows") and not hints.columns.keys() & {"time", "id"}:
                trace_doubts.check_first_columns(self.name, time, fixes.ids, xy)
            guesses = {
                "--trace-units metres or --trace-units degrees": self.reading["units"] == "degrees, by their values",
                "a --time-format such as s, min or h": self._clock.is_guess,
            }
            trace_doubts.check_speeds(self.name, time, fixes.ids, xy, [cure for cure in guesses if guesses[cure]])
        if "id" not in hints.columns:
            trace_doubts.check_ids_repeat(self.name, opened, itertools.chain([first], others))
        if self._topology and not self.has_cells:
            trace_doubts.mention_serving_cells(self.name, opened, self._topology.index)

    def _batches(self) -> Iterator[Batch]:
        """Without the rows that have no time or position. A receiver that has no fix gives 0°, 0°."""
        gaps, rows = Gaps("time or position"), 0
        for batch in self._opened.batches():
            rows, lacking = rows + len(batch.time), np.isnan(batch.time)
            if batch.xy is not None:
                lacking |= np.isnan(batch.xy[:, 0] + batch.xy[:, 1])
                if self.projection and not self._hints.bbox:
                    lacking |= (batch.xy[:, 0] == 0) & (batch.xy[:, 1] == 0)
            if lacking.any():
                gaps.add(batch.place(lacking.argmax()), int(lacking.sum()))
                batch = batch.only(~lacking)
            if len(batch.time):
                yield batch
        self.left_out = gaps.count
        gaps.settle(rows)

    def _sorted(self) -> Iterator[Rows]:
        if self._spool is None:
            self._spool = Spool(self._read())
        return numbered(self._spool, self._names)

    def _read(self) -> Iterator[Rows]:
        """In the file's order, with ids for codes."""
        count = near = 0
        for rows in self._kept():
            count += len(rows.time)
            near += int(np.count_nonzero(self._area.holds(*rows.xy.T))) if self._area else len(rows.time)
            if not near and count >= _OVERLAP_ROWS:
                break
            yield rows
        if self._area and not near:
            away = np.hypot(*(rows.xy[0] - np.reshape(self._area, (2, 2)).mean(axis=0))) / 1000
            raise InputError(
                f"{self.name}: the trace and the stations do not overlap: its rows are about {away:,.0f} km "
                "from their middle; check that both cover the same place, with the same origin and order of axes"
            )
        if near < count / 2:
            warn(f"{self.name}: {1 - near / count:.0%} of the rows are far from any station; see --bbox")

    def _kept(self) -> Iterator[Rows]:
        """The rows in the window and the box."""
        hints, box = self._hints, self._hints.bbox
        midnight = Midnight() if self._opened.time_style == "clock" and not hints.time_format else None
        nothing: str | None = "no row lies between --from-time and --until-time; widen them"
        for batch in self._batches():
            if midnight and (row := midnight.jumps_back(batch.time, batch.ids)) is not None:
                raise InputError(f"{batch.place(row)}: {_MIDNIGHT}")
            time = self._clock.seconds(batch.time)
            kept = (time >= hints.from_time) & (time < hints.until_time)
            if box and batch.xy is not None and kept.any():
                kept &= box.holds(*batch.xy.T)
                nothing = nothing and box.nothing_inside("row", *batch.xy[0])
            where = self._metres(batch, kept)
            if batch.cells is not None:
                cells = self._cells(batch, batch.cells, kept)
                where, kept = np.column_stack([where, cells]), kept & (cells >= 0)
            if kept.any():
                rows, nothing = Rows(time, batch.ids, where), None
                yield rows if kept.all() else pick(rows, kept)
        if midnight and midnight.split():
            raise InputError(f"{self.name}: {_MIDNIGHT}")
        if nothing:
            raise InputError(f"{self.name}: {nothing}")

    def _metres(self, batch: Batch, kept: np.ndarray) -> np.ndarray:
        """Refuses a `kept` row that is not on Earth."""
        if batch.xy is None:
            return np.full((len(kept), 2), np.nan)
        if (wrong := kept & ~(EARTH if self.projection else _PLANE).holds(*batch.xy.T)).any():
            x, y = batch.xy[wrong.argmax()]
            what = f"lon {x}, lat {y}" if self.projection else f"x {x}, y {y}"
            cure = "correct the row, crop it away with --bbox, or set --columns or --trace-units"
            raise InputError(f"{batch.place(wrong.argmax())}: {what} is not on Earth; {cure}")
        return self.projection.to_metres(batch.xy[:, 1], batch.xy[:, 0]) if self.projection else batch.xy

    def _cells(self, batch: Batch, written: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """(m,) stations, and -1 for one that the box has cropped away. With no topology, they count up as they come."""
        distinct, which = np.unique(written, return_inverse=True)
        names = list(map(respelling(self.stations), map(bytes.decode, distinct)))
        for name in () if self._topology else names:
            self.stations.setdefault(name, len(self.stations))
        cells = np.array([self.stations.get(name, -1) for name in names])[which]
        if self._topology and not self._hints.bbox and (unknown := kept & (cells < 0)).any():
            raise InputError(
                f"{batch.place(unknown.argmax())}: the topology has no station {names[which[unknown.argmax()]]!r}; "
                f"a serving cell must be one of its ids, such as {self._topology.ids[0]!r}"
            )
        return cells


def _area(topology: Topology) -> Box:
    """The box, in metres, around the cells and their likely reach."""
    if topology.xy is None:
        raise InputError(
            "the topology has no coordinates to attach vehicles by; give its nodes x and y, or lat and lon, "
            "or use a trace of serving cells"
        )
    cells = topology.xy[topology.is_cell]
    reach = max(2000.0, np.ptp(cells, axis=0).max() / math.sqrt(len(cells)))
    return Box(*(cells.min(axis=0) - reach), *(cells.max(axis=0) + reach))
