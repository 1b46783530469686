"""Reads any trace file into time-ordered rows in seconds and metres."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np

from anchor_core.errors import InputError, own_keywords, warn
from anchor_core.files import trace_doubts
from anchor_core.files.columns import Stated, stated_columns
from anchor_core.files.gaps import Gaps
from anchor_core.files.ordering import Names, Spool, Unsorted, numbered
from anchor_core.files.times import Clock, Midnight, check_time_format
from anchor_core.files.trace_formats.batch import FILE_NAME, Batch, Hints
from anchor_core.files.trace_formats.opening import Folder, OneFile
from anchor_core.files.trace_formats.roles import ROLES
from anchor_core.files.values import seconds
from anchor_core.geometry.box import Box
from anchor_core.geometry.projection import Projection, fits_degrees
from anchor_core.topology import Topology
from anchor_core.trace import Rows, Trace, join, pick

__all__ = ["FileTrace", "Rows", "Trace", "read_trace"]

T = TypeVar("T")
MAX_METRES = 1e8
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
    options = {
        "units": units,
        "from_time": from_time,
        "until_time": until_time,
        "columns": columns,
        "time_format": time_format,
        "bbox": bbox,
        "encoding": encoding,
    }
    return FileTrace(Folder(path) if os.path.isdir(path) else OneFile(path, encoding), topology, projection, options)


class _Options(NamedTuple):
    units: str | None
    window: tuple[float, float]
    columns: Stated
    time_format: str | None
    bbox: Box | None

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> _Options:
        if given["units"] not in (None, "metres", "degrees"):
            raise InputError(f"units is {given['units']!r}; use 'metres' or 'degrees'")
        check_time_format(given["time_format"])
        try:
            start, end = (
                float(time) if isinstance(time, numbers.Real) else seconds(str(time))
                for time in (given["from_time"], given["until_time"])
            )
        except ValueError:
            raise InputError("from_time and until_time must be seconds, or ISO 8601 times") from None
        columns = stated_columns(given["columns"], ROLES, "--columns")
        box = None if given["bbox"] is None else Box.parse(given["bbox"])
        return cls(given["units"], (start, end), columns, given["time_format"], box)


class FileTrace(Trace):
    """Iterating first sorts the file into a temporary one. `stream` tries without, since most files are in order."""

    def __init__(
        self,
        files: OneFile | Folder,
        topology: Topology | None,
        projection: Projection | None,
        given: Mapping[str, Any],
    ) -> None:
        self._names = Names()
        super().__init__(self._sorted, self._names)
        self._files, self._topology, self._given, self.name = files, topology, given, files.name
        self._options = options = _Options.checked(given)
        self._spool: Spool | None = None
        self._rebound: FileTrace | None = None
        self._share = 0.0  # of the rows used up; the file is read ahead
        self._opened = opened = files.open(
            Hints(options.columns, options.time_format, options.units, given["encoding"])
        )
        if not opened.columns and (options.columns or options.time_format):
            raise InputError(
                f"{files.name}: this is {opened.format}, and no table; leave out --columns and --time-format"
            )
        self.left_out = 0  # the rows with no time or position, once the file has been read
        first = next(self._batches(), None)
        if first is None:
            raise InputError(f"{files.name}: the trace is empty; it needs at least one row with a position")
        if opened.time_style == "number" and not options.time_format:
            trace_doubts.check_not_days(first)
        self._clock = Clock(opened.time_style, opened.time_unit, options.time_format, first.time, first.place(0))
        self.has_positions, self.has_cells = first.xy is not None, first.cells is not None
        self.stations: dict[str, int] = dict(topology.index) if topology else {}  # what the rows' cells index
        self.units: str | None = None
        self.projection: Projection | None = None
        self._area = _area(topology) if topology and not self.has_cells else None
        units = "serving cells, no positions"
        if first.xy is not None:
            units = self._settle_units(first.xy, topology.projection if topology else projection)
        elif options.bbox and not topology:
            raise InputError(
                f"{files.name}: it has serving cells and no positions, so there is nothing for --bbox to crop"
            )
        self.reading = {"format": opened.format, "columns": opened.columns, "time": self._clock.reading, "units": units}
        self._doubt(first)

    def __repr__(self) -> str:
        return f"<Trace of {self._files.name}: {self.reading}>"

    def on(self, topology: Topology | None, **changes: Any) -> FileTrace:
        """The same file among these stations, which give it their projection. `changes` are those of `read_trace`."""
        given = {**self._given, **changes}
        for trace in (self, self._rebound):
            if trace and trace._topology is topology and trace._options == _Options.checked(given):
                return trace
        self._rebound = FileTrace(self._files, topology, None, given)
        return self._rebound

    def stream(self, consume: Callable[[Iterable[Rows]], T]) -> T:
        if self._spool is None:
            try:
                return consume(numbered(self._read(), self._names))
            except Unsorted:
                self._names.clear()
        return consume(self)

    def progress(self) -> float:
        return self._spool.given / self._spool.rows if self._spool else self._share

    def digest(self) -> str:
        """Changes with the file's content, and with the options that it is read with."""
        _, window, *others = self._options
        return f"{self._files.digest()} {self.units} {window} {others} {self.reading} {self._given['encoding']}"

    def _settle_units(self, xy: np.ndarray, projection: Projection | None) -> str:
        """Sets `units` and `projection`, and says how they were found."""
        opened, topology, stated = self._opened, self._topology, self._options.units
        self.units = opened.units or stated or opened.likely_units or trace_doubts.guess_units(xy, projection)
        if topology and topology.xy is not None and (self.units == "degrees") != (projection is not None):
            raise InputError(
                f"{self._files.name}: the trace is in {self.units} and the stations are in "
                f"{'degrees' if projection else 'metres'}, so they do not overlap; give both in the same units "
                "(sumo --fcd-output.geo writes degrees), or correct the guess with --trace-units or --topology-units"
            )
        if self.units == "degrees":
            box = self._options.bbox
            middle = np.reshape(box, (2, 2)) if box else xy
            self.projection = projection or Projection.around(middle[:, 1], middle[:, 0])
        how = (
            "as stated"
            if stated and not opened.units
            else "as the file suggests"
            if opened.likely_units
            else "by their values"
        )
        return f"{self.units}, {'as the file says' if opened.units else how}"

    def _doubt(self, first: Batch) -> None:
        name, opened, stated = self._files.name, self._opened, self._options.columns
        if first.xy is not None and (self.projection is None or fits_degrees(first.xy).all()):
            xy = self.projection.to_metres(first.xy[:, 1], first.xy[:, 0]) if self.projection else first.xy
            unlabelled = opened.format.endswith("koln.tr rows") and not stated.keys() & {"time", "id"}
            trace_doubts.check_speeds(
                name,
                self._clock.seconds(first.time),
                first.ids,
                xy,
                unlabelled,
                self.reading["units"] == "degrees, by their values",
            )
        guessed = (
            opened.columns.get("id", FILE_NAME) != FILE_NAME and "id" not in stated and "SUMO" not in opened.format
        )
        if guessed and not trace_doubts.repeats(first):
            trace_doubts.check_ids_repeat(name, opened, self._batches())
        if self._topology and not self.has_cells:
            trace_doubts.mention_serving_cells(name, opened, self._topology.index)

    def _batches(self) -> Iterator[Batch]:
        """Without the rows that have no time or position."""
        gaps, rows = Gaps("time or position"), 0
        for batch in self._opened.batches():
            rows, lacking = rows + len(batch.time), np.isnan(batch.time)
            if batch.xy is not None:
                lacking |= np.isnan(batch.xy[:, 0] + batch.xy[:, 1])
            if lacking.any():
                gaps.add(batch.place(int(lacking.argmax())), int(lacking.sum()))
                batch = batch.only(np.flatnonzero(~lacking))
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
        far: list[Rows] = []  # held back until a row is near, so that a trace of another place is refused at once
        for rows, share in self._kept():
            count, example = count + len(rows.time), rows.xy[0]
            if self._area is not None:
                near += int(np.count_nonzero(self._area.holds(*rows.xy.T)))
                if not near:
                    far.append(rows)
                    if count >= _OVERLAP_ROWS:
                        break
                    continue
            yield join([*far, rows])
            far, self._share = [], share
        name = self._files.name
        if self._area is not None and not near:
            away = np.hypot(*(example - np.reshape(self._area, (2, 2)).mean(axis=0))) / 1000
            raise InputError(
                f"{name}: the trace and the stations do not overlap: its rows are about {away:,.0f} km "
                "from their middle; check that both cover the same place, with the same origin and order of axes"
            )
        if self._area is not None and near < count / 2:
            warn(f"{name}: {1 - near / count:.0%} of the rows are far from any station; see --bbox")

    def _kept(self) -> Iterator[tuple[Rows, float]]:
        """The rows in the window and the box, and how much of the file they use up."""
        (start, end), box, name = self._options.window, self._options.bbox, self._files.name
        midnight = Midnight() if self._opened.time_style == "clock" and not self._options.time_format else None
        zeros = ""
        nothing: str | None = f"{name}: no row lies between --from-time and --until-time; widen them"
        for batch, share in _ahead((batch, self._files.share_read()) for batch in self._batches()):
            if midnight and (row := midnight.jumps_back(batch.time, batch.ids)) is not None:
                raise InputError(f"{batch.place(row)}: {_MIDNIGHT}")
            time = self._clock.seconds(batch.time)
            kept = (time >= start) & (time < end)
            if box and batch.xy is not None and kept.any():
                kept &= box.holds(*batch.xy.T)
                nothing = nothing and f"{name}: {box.nothing_inside('row', *batch.xy[0])}"
            if (
                self.projection
                and batch.xy is not None
                and not zeros
                and (at_zero := kept & ~batch.xy.any(axis=1)).any()
            ):
                zeros = (
                    f"{batch.place(int(at_zero.argmax()))}: 0, 0 is likely a missing fix; crop such rows with --bbox"
                )
                warn(zeros)
            where = self._metres(batch, kept)
            if batch.cells is not None:
                cells = self._cells(batch, batch.cells, kept)
                where, kept = np.column_stack([where, cells]), kept & (cells >= 0)
            if kept.any():
                rows, nothing = Rows(time, batch.ids, where), None
                yield rows if kept.all() else pick(rows, kept), share
        if midnight and midnight.split():
            raise InputError(f"{name}: {_MIDNIGHT}")
        if nothing:
            raise InputError(nothing)

    def _metres(self, batch: Batch, kept: np.ndarray) -> np.ndarray:
        if batch.xy is None:
            return np.full((len(kept), 2), np.nan)
        sound = fits_degrees(batch.xy) if self.projection else np.abs(batch.xy) <= MAX_METRES
        if not sound.all() and (wrong := kept & ~sound.reshape(len(kept), -1).all(axis=1)).any():
            x, y = batch.xy[wrong.argmax()]
            what = f"lon {x}, lat {y}" if self.projection else f"x {x}, y {y}"
            cure = "correct the row, crop it away with --bbox, or set --columns or --trace-units"
            raise InputError(f"{batch.place(int(wrong.argmax()))}: {what} is not on Earth; {cure}")
        return self.projection.to_metres(batch.xy[:, 1], batch.xy[:, 0]) if self.projection else batch.xy

    def _cells(self, batch: Batch, written: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """(m,) stations, and -1 for one that the box has cropped away. With no topology, they count up as they come."""
        distinct, which = np.unique(written, return_inverse=True)
        names = [name.decode() for name in distinct]
        if self._topology is None:
            for name in names:
                self.stations.setdefault(name, len(self.stations))
        # pandas writes 12 as 12.0 in a column that has had a gap.
        cells = np.array([self.stations.get(name, self.stations.get(name.removesuffix(".0"), -1)) for name in names])[
            which
        ]
        if self._topology and not self._options.bbox and (unknown := kept & (cells < 0)).any():
            row = int(unknown.argmax())
            raise InputError(
                f"{batch.place(row)}: the topology has no station {names[which[row]]!r}; "
                f"a serving cell must be one of its ids, such as {self._topology.ids[0]!r}"
            )
        return cells


def _ahead(batches: Iterator[T]) -> Iterator[T]:
    """Read the next batch while this one is used. Decompression, PyArrow and NumPy let another thread run."""
    thread = ThreadPoolExecutor(1)
    try:
        coming = thread.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = thread.submit(next, batches, None)
            yield batch
    finally:
        thread.shutdown(wait=False)  # After an error the collector may close this in that very thread.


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
