"""Rounds on disk, so that a sweep reads and predicts once and any number of runs replay the result."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np

from anchor_core.errors import InputError
from anchor_core.simulation.rounds import Round

VERSION = 1  # A tape's name is a digest that includes this, so that no other version ever opens it.
_HEAD = struct.Struct("<qdIII")


def write_round(file: IO[bytes], each: Round) -> None:
    # `before` mostly counts up by one, so its differences shrink to almost nothing.
    columns = each.predicted.astype("<i2"), each.cells.astype("<i2"), np.diff(each.before, prepend=0).astype("<i4")
    body = zlib.compress(b"".join(column.tobytes() for column in columns), 1)
    file.write(_HEAD.pack(each.slot, each.start, len(each.predicted), len(each.cells), len(body)) + body)


def read_rounds(file: IO[bytes]) -> Iterator[Round]:
    while head := file.read(_HEAD.size):
        try:
            slot, start, planned, present, size = _HEAD.unpack(head)
            body = zlib.decompress(file.read(size))
        except (struct.error, zlib.error):
            raise InputError(f"{getattr(file, 'name', 'a tape')} is damaged; delete it and run again") from None
        cells = np.frombuffer(body, "<i2", planned + present).astype(np.int64)
        before = np.frombuffer(body, "<i4", present, 2 * (planned + present)).cumsum(dtype=np.int64)
        yield Round(slot, start, cells[:planned], cells[planned:], before)
