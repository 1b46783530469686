"""Opens a trace's file, or a folder of them, with the format that recognises it."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from anchor_core.errors import InputError
from anchor_core.files.streams import Empty, Source
from anchor_core.files.trace_formats import delimited, gpx, ns2, parquet, sumo_xml
from anchor_core.files.trace_formats.batch import Batch, Hints, Opened, stem

_FORMATS = (parquet, gpx, sumo_xml, ns2)  # The first that recognises a file reads it. Any other file is delimited text.
# What data sets ship beside their traces: notes, cabspotting's index `_cabs.txt` and GeoLife's `labels.txt`.
_NOT_A_TRACE = re.compile(r"(^|/)([._]|readme|licen[cs]e|labels\.txt$|thumbs\.db$|desktop\.ini$)|\.(pdf|md)$", re.I)


def open_file(source: Source | Folder, hints: Hints) -> Opened:
    if isinstance(source, Folder):
        return source.open(hints)
    return next((form.read for form in _FORMATS if form.recognises(source)), delimited.read)(source, hints)


class Folder:
    """Every file in it and below, as one trace. A file that names no vehicle is one, called as the file is."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name, self._root, self.share_read = os.fspath(path), Path(path), 0.0
        found = (each.relative_to(self._root) for each in self._root.rglob("*") if each.is_file())
        self._files = sorted(each for each in found if not _NOT_A_TRACE.search(each.as_posix()))

    def open(self, hints: Hints) -> Opened:
        first = next((opened for _, opened in self._each(hints) if next(opened.batches(), None)), None)
        if first is None:
            raise InputError(f"{self.name}: the folder has no trace in it; put a file for each vehicle there")

        def batches() -> Iterator[Batch]:
            for name, opened in self._each(hints):
                for batch in opened.batches():
                    if _kind(opened) != _kind(first):
                        raise InputError(f"{name}: its times or positions are unlike the first file's; convert it")
                    yield batch

        return first._replace(format=f"a folder of {len(self._files):,} files, {first.format}", batches=batches)

    def digest(self) -> str:
        digest = hashlib.sha256()
        for file in self._files:
            digest.update(os.fsencode(file) + hashlib.sha256((self._root / file).read_bytes()).digest())
        return digest.hexdigest()

    def _each(self, hints: Hints) -> Iterator[tuple[str, Opened]]:
        for number, file in enumerate(self._files):
            self.share_read = number / len(self._files)
            try:
                source = Source(self._root / file, hints.encoding)
            except Empty:  # T-Drive has a file for a taxi that never reported.
                continue
            yield source.name, open_file(source, replace(hints, vehicle=(file.parent / stem(file.name)).as_posix()))


def _kind(opened: Opened) -> tuple[object, ...]:
    return opened.time_style, opened.time_unit, opened.units, "cell" in opened.columns, "x" in opened.columns
