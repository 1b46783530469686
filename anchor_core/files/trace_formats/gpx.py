"""GPX, read by gpxpy. A track is a vehicle."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Iterator
from datetime import timezone

import numpy as np

from anchor_core.errors import InputError
from anchor_core.files.streams import Source
from anchor_core.files.trace_formats.batch import Batch, Hints, Opened, stem


def recognises(source: Source) -> bool:
    return source.head.startswith(b"<") and bool(re.search(rb"<gpx[\s>]", source.head[:4096]))


def read(source: Source, hints: Hints) -> Opened:
    return Opened("GPX", functools.partial(_batches, source, hints), time_style="date", units="degrees")


def _batches(source: Source, hints: Hints) -> Iterator[Batch]:
    import gpxpy.gpx

    text = re.sub(r"^\s*(<\?xml.*?\?>)?", "", source.text())  # Its declared encoding no longer holds.
    try:
        tracks = [track for track in gpxpy.parse(text).tracks if track.get_points_no()]
    except (gpxpy.gpx.GPXException, ValueError) as error:
        raise InputError(f"{source.name}: not valid GPX ({error}); correct it") from None
    if not tracks:
        raise InputError(f"{source.name}: it has no track; waypoints and routes are not journeys, so record a track")
    names = Counter(track.name for track in tracks)
    for number, track in enumerate(tracks, 1):
        # Devices give all their tracks one name, so in a folder the files' names tell the vehicles apart.
        name = track.name if names[track.name] == 1 and not hints.vehicle else None
        name = name or (hints.vehicle or stem(source.name)) + f"#{number}" * (len(tracks) > 1)
        rows = []
        for point in (point for segment in track.segments for point in segment.points):
            time = point.time and point.time.replace(tzinfo=point.time.tzinfo or timezone.utc)
            rows.append((time.timestamp() if time else np.nan, point.longitude, point.latitude))
        yield Batch.of_one(f"{source.name}, track {number}, point", np.arange(len(rows)) + 1, name, np.array(rows))
