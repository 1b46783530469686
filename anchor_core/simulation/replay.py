"""Cuts a trace into slots, and attaches each slot's UEs to cells."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from anchor_core.errors import InputError
from anchor_core.mobility.attachment import Attachment
from anchor_core.topology import Topology
from anchor_core.trace import Rows, join, pick

MAX_UES = 1_000_000
_TICK = 1e-6  # Epoch times are not exact to less, and a row on a boundary belongs to the later slot.


class ReplayedSlot(NamedTuple):
    """The arrays without a comment of their own shape are (m,), one entry for each UE present."""

    index: int  # type: ignore[assignment]
    start: float
    rows: Rows  # every row of the slot
    ues: np.ndarray  # codes, ascending
    cells: np.ndarray  # true cells
    xy: np.ndarray  # (m, 2) last known positions
    stated: bool  # whether the cells are the trace's own, and not the radio model's
    time: np.ndarray  # of those positions
    before: np.ndarray  # each UE's place in the previous slot's arrays, or -1 for a newcomer
    arrived: np.ndarray  # codes of the newcomers
    left: np.ndarray  # codes of the previous slot's UEs that are gone


def replay(
    topology: Topology,
    trace: Iterable[Rows],
    *,
    slot_seconds: float = 5.0,
    shadowing: float = 9.83,
    seed: int = 0,
    max_gap: float = 0.0,
    skip_idle: bool = False,
) -> Iterator[ReplayedSlot]:
    """A UE with no row in a slot has left, unless the slot starts at most `max_gap` seconds after its last row.

    `skip_idle` leaves out the empty slots that follow an empty slot.
    """
    replayer = Replayer(functools.cache(lambda: Attachment(topology)), shadowing, seed, max_gap)
    for index, start, rows in slot_rows(trace, slot_seconds, max_gap if skip_idle else math.inf):
        slot = replayer.advance(index, start, rows)
        if rows.cell is not None:  # Those who replay a trace send its positions on, and need a gNB for each cell.
            if not topology.is_cell[slot.cells].all():
                name = topology.ids[slot.cells[topology.is_cell[slot.cells].argmin()]]
                raise InputError(f"the trace has a UE at station {name!r}, which is not a cell; make it one")
            slot = slot._replace(rows=pick(rows, np.isfinite(rows.xy[:, 0])))
        if len(slot.ues) or len(slot.left) or not skip_idle:
            yield slot


def slot_rows(trace: Iterable[Rows], slot_seconds: float, linger: float) -> Iterator[tuple[int, float, Rows]]:
    """Each slot's index, start and rows. A stretch without rows is skipped once `linger` seconds of it have passed."""
    origin, index = None, 0
    parts: list[Rows] = []
    for rows in trace:
        if not len(rows.time):
            continue
        if origin is None:
            origin = float(rows.time[0])
        slots = np.floor((rows.time - origin + _TICK) / slot_seconds)
        cuts = [0, *(np.flatnonzero(np.diff(slots)) + 1).tolist(), len(slots)]
        for first, last in zip(cuts, cuts[1:]):
            following = int(slots[first])
            for passed in range(index, int(min(following, index + linger / slot_seconds + 3))):
                yield passed, origin + passed * slot_seconds, join(parts)
                parts = []
            index = following
            parts.append(pick(rows, slice(first, last)))
    if origin is not None:
        yield index, origin + index * slot_seconds, join(parts)


class Replayer:
    """Who is present and on which cell, carried from slot to slot.

    `attachment` gives the radio model, and is not called for a trace that states the serving cells.
    """

    def __init__(self, attachment: Callable[[], Attachment], shadowing: float, seed: int, max_gap: float) -> None:
        self._attachment = attachment
        self._shadowing, self._max_gap = shadowing, max_gap
        self._rng = np.random.default_rng(seed)
        self._samples = join([])
        self._cells = np.empty(0, dtype=np.int64)

    def advance(self, index: int, start: float, rows: Rows) -> ReplayedSlot:
        old, known = self._samples, rows
        if self._max_gap:
            known = join([pick(old, start - old.time <= self._max_gap + _TICK), rows])
        ues, from_end = np.unique(known.ue[::-1], return_index=True)
        if len(ues) > MAX_UES:
            raise InputError(
                f"the slot at {start:.0f} s has {len(ues):,} UEs, and the limit is {MAX_UES:,}; "
                "check the trace's id and time columns, or keep a part of it"
            )
        samples = pick(known, len(known.ue) - 1 - from_end)
        place = np.searchsorted(old.ue, ues)
        before = np.where(np.append(old.ue, -1)[place] == ues, place, -1)
        cells = np.append(self._cells, -1)[before]
        if (stated := samples.cell) is not None:
            cells = stated
        elif len(ues):
            cells = self._attachment().attach(samples.xy, cells, self._shadowing, self._rng)
        self._samples, self._cells = samples, cells
        left = np.delete(old.ue, before[before >= 0])
        return ReplayedSlot(
            index, start, rows, ues, cells, samples.xy, stated is not None, samples.time, before, ues[before < 0], left
        )
