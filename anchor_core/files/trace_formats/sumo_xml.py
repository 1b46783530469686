"""SUMO's floating car data as XML. Vehicles are read, and persons are not."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterator
from xml.parsers import expat

import numpy as np

from anchor_core.errors import InputError, warn
from anchor_core.files.streams import CutOff, Source
from anchor_core.files.trace_formats.batch import Batch, Hints, Opened
from anchor_core.files.values import seconds
from anchor_core.text.fields import identifier, number, one_spelling


def recognises(source: Source) -> bool:
    return source.head.startswith(b"<")


def read(source: Source, hints: Hints) -> Opened:
    """The opening comment suggests the units. SUMO writes `geo` there even for a network with no projection."""
    units = None
    if re.search(rb'<fcd-output.geo value="(true|1|yes|on)"', source.head, re.IGNORECASE):
        units = "degrees"
    elif b"<fcd-output value=" in source.head and re.search(rb' x="-?\d+\.\d\d"', source.head):
        units = "metres"
    return Opened("SUMO FCD", functools.partial(_batches, source), time_unit=1.0, likely_units=units)


def _batches(source: Source) -> Iterator[Batch]:
    parser = expat.ParserCreate("utf-8" if source.wide else None)
    rows: list[tuple[float, bytes, float, float, int]] = []
    now: float | None = None
    root = None

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal now, root
        line, key = parser.CurrentLineNumber, ""
        root = root or tag
        if root != "fcd-export":
            raise InputError(f"{source.name}: this XML is <{root}>, not a trace; write one with sumo --fcd-output")
        try:
            if tag == "timestep":
                now = seconds(attributes[(key := "time")])
            elif tag == "vehicle" and now is not None:
                name = identifier(one_spelling(attributes[(key := "id")])).encode()
                rows.append((now, name, number(attributes[(key := "x")]), number(attributes[(key := "y")]), line))
        except KeyError:
            raise InputError(f"{source.name}, line {line}: <{tag}> has no {key}; have sumo write it") from None
        except ValueError as error:
            raise InputError(f"{source.name}, line {line}: {key} {error}") from None

    parser.StartElementHandler = start
    block = b""
    try:
        for block in itertools.chain(source.blocks(), [b""]):
            parser.Parse(block if parser.CurrentByteIndex > 0 else block.lstrip(), not block)
            if rows:
                time, ids, x, y, lines = map(np.array, zip(*rows))
                rows.clear()
                yield Batch(f"{source.name}, line", lines, time, ids, np.column_stack([x, y]))
    except (expat.ExpatError, CutOff) as error:
        if root is None or (isinstance(error, expat.ExpatError) and block):
            line = parser.CurrentLineNumber
            raise InputError(f"{source.name}, line {line}: not valid XML ({error}); correct it") from None
        warn(f"{source.name} is cut off at line {parser.CurrentLineNumber}, in the step at {now} s; read up to there")
    except LookupError as error:
        raise InputError(f"{source.name}: {error}; save it as UTF-8") from None
