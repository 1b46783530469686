"""Whether a trace's first rows bear out what was guessed about it."""

from __future__ import annotations

from collections.abc import Container, Iterator

import numpy as np

from anchor_core.errors import InputError, warn
from anchor_core.files.trace_formats.batch import FILE_NAME, Batch, Opened
from anchor_core.files.trace_formats.roles import NAMES
from anchor_core.geometry.projection import Projection, fits_degrees
from anchor_core.text.fields import find_columns

_SAMPLE_ROWS = 500_000  # No trace has this many vehicles before the first of them reports again.
_TOO_FAST = 340.0  # m/s
_ROAD_SPEED = 70.0  # m/s


def check_ids_repeat(name: str, opened: Opened, batches: Iterator[Batch]) -> None:
    """A column of ids that never come back numbers the rows, or is no id. In a folder it does so anew in each file."""
    if opened.columns.get("id", FILE_NAME) == FILE_NAME or "SUMO" in opened.format:
        return
    seen: dict[bytes, float] = {}
    for batch in batches:
        if any(seen.setdefault(ue, time) != time for ue, time in zip(batch.ids.tolist(), batch.time.tolist())):
            return
        in_folder = not batch.where.startswith(f"{name}, ")
        if len(seen) > _SAMPLE_ROWS or (in_folder and len(np.unique(batch.time)) > 2):
            break
    times = set(seen.values())
    if len(times) > 2 or (len(times) == 2 and len(seen) > 3):
        repeating = [title for title, values in opened.unused.items() if len(set(values)) < len(values)]
        likely = [repeating[i] for i in find_columns(repeating, {"id": NAMES["id"]}).values()]
        raise InputError(
            f"{name}: no id in the column {opened.columns['id']!r} occurs at two times, so it is no vehicle's; "
            f"name the vehicles' column with --columns id={likely[0] if likely else '…'}, or use id={FILE_NAME}"
        )


def _counts_days(time: np.ndarray, ids: np.ndarray, longest: float = 0.1) -> bool:
    """Whether times are serial dates from 1982 to 2064, of which a vehicle's are usually under `longest` apart."""
    if time.min() < 30_000 or time.max() > 60_000 or np.mean(np.abs(time - time.round(3)) > 1e-8) < 0.5:
        return False
    order = np.lexsort((time, ids))
    gaps = np.diff(time[order])[ids[order][1:] == ids[order][:-1]]
    return bool(gaps.any() and np.median(gaps[gaps > 0]) < longest)


def check_not_days(first: Batch) -> None:
    if _counts_days(first.time, first.ids, 0.005):  # As seconds, they would be hundreds of fixes a second.
        raise InputError(
            f"{first.place(0)}: time {first.time[0]} looks like a spreadsheet's count of days; "
            "say so with --time-format days, or that it is seconds with --time-format s"
        )


def check_speeds(name: str, time: np.ndarray, ids: np.ndarray, xy: np.ndarray, cures: list[str]) -> None:
    """Vehicles faster than sound show a wrong unit. `cures` would settle the units that are guesses."""
    if (speed := _usual_speed(time, ids, xy)) > _TOO_FAST:
        said = f"{name}: its vehicles would drive at {speed * 3.6:,.0f} km/h"
        if cures:
            raise InputError(f"{said}, so a unit may be misread; state it with {', and with '.join(cures)}")
        warn(f"{said}; check --columns, --time-format and --trace-units")


def check_first_columns(name: str, time: np.ndarray, ids: np.ndarray, xy: np.ndarray) -> None:
    """With no header, `id time` passes for `time id`, and so does a row's number before its time."""
    if _better_swapped(time, ids, xy):
        raise InputError(
            f"{name}: its rows make more sense as `id time x y` than as `time id x y`; "
            "say which with --columns id=1,time=2 or --columns time=1,id=2"
        )
    if len(time) > 5 and (np.diff(time) == 1).all() and time[0] in (0, 1) and len(set(ids)) > 2:
        raise InputError(f"{name}: its first column seems to number the rows; name them with --columns time=…,id=…")


def _better_swapped(time: np.ndarray, ids: np.ndarray, xy: np.ndarray) -> bool:
    """Whether the ids look like times, and as such would give a road's speeds where the times do not."""
    try:
        numbers = ids.astype(float)
    except ValueError:
        return False
    if (numbers % 1).any() and not (time % 1).any() and _counts_days(numbers, time):
        return True
    speed, epochs = _usual_speed(time, ids, xy), 2e9 > np.median(numbers) > 1e9 > np.median(time)
    return (epochs or speed > _ROAD_SPEED) and 0 < _usual_speed(numbers, time, xy) < np.fmin(speed / 5, _ROAD_SPEED)


def _usual_speed(time: np.ndarray, ids: np.ndarray, xy: np.ndarray) -> float:
    """The median in m/s, between a vehicle's rows. NaN if none has two."""
    order = np.lexsort((time, ids))
    seconds = np.diff(time[order])
    steps = (ids[order][1:] == ids[order][:-1]) & (seconds > 0)
    metres = np.hypot(*np.diff(xy[order], axis=0).T)
    return float(np.median(metres[steps] / seconds[steps])) if steps.any() else np.nan


def mention_serving_cells(name: str, opened: Opened, stations: Container[str]) -> None:
    """The paper's authors' files, and some logs, have the serving station beside the position."""
    titles = list(opened.unused)
    named = [titles[i] for i in find_columns(titles, {"cell": NAMES["cell"]}).values()]
    for title in named or ["6"] * (opened.format.endswith("koln.tr rows") and "6" in titles):
        if opened.unused[title] and all(value in stations for value in opened.unused[title]):
            warn(
                f"{name}: column {title} holds stations' ids and is not used; "
                f"to play those serving cells, with no radio model, add --columns cell={title}"
            )


def guess_units(xy: np.ndarray, projection: Projection | None) -> str:
    """Degrees are in range, close together and finely written; metres near the origin are seldom all three."""
    fits = fits_degrees(xy) | fits_degrees(xy[:, ::-1])
    if fits.mean() < 0.99:
        return "metres"
    fine = np.abs(xy * 100 - np.round(xy * 100)) > 1e-6
    spread = np.ptp(np.percentile(xy, [5, 95], axis=0), axis=0).max()
    return "degrees" if projection or (fine.mean() > 0.25 and spread < 10) else "metres"
