"""BonnMotion's own `.movements`: a line of `time x y` waypoints for each node. We ask for its ns-2 form."""

from __future__ import annotations

from collections.abc import Sequence

from anchor_core.files.trace_formats.dialect import rough
from anchor_core.text.fields import is_number

REFUSAL = (
    "this looks like BonnMotion's waypoints, a line of `time x y` triples for each node; export it as ns-2 mobility "
    "with `bm NSFile`. If its rows are `time id x y`, say so with --columns time=1,id=2,x=3,y=4"
)


def resembles(rows: Sequence[Sequence[str]]) -> bool:
    """Whether a table's first rows all begin at one time, and go on at later ones in every third or fourth field."""
    if len({row[0] for row in rows}) > 1 or not all(is_number(field) for row in rows for field in row):
        return False
    lengths = {len(row) for row in rows}
    if lengths <= {6, 8} and not all("." in row[1] for row in rows):  # Whole numbers there are the vehicles' ids.
        return False

    def waypoints(size: int) -> bool:
        times = [list(map(rough, row[::size])) for row in rows]
        rising = all(earlier <= later for each in times for earlier, later in zip(each, each[1:]))
        return rising and max(lengths) > size and not any(length % size for length in lengths)

    # A long run of rows at one time, as wide as the authors' files, is only a large city's first second.
    return (len(rows) < 200 or lengths not in ({6}, {8}, {9})) and (waypoints(3) or waypoints(4))
