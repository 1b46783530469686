"""Results for people, or as JSON."""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from anchor_core.text.printable import printable
from anchor_core.text.understood import phrases


def show(args: argparse.Namespace, result: Mapping[str, Any], text: str | None = None) -> None:
    """Print `result` as JSON if asked to, else `text`, else a line per key."""
    if args.json:
        print(json.dumps(result, allow_nan=False))
    elif text is not None:
        print(text)
    else:
        print(table([(key.replace("_", " "), value) for key, value in result.items()]))


def show_file(args: argparse.Namespace, result: Mapping[str, Any], reading: Mapping[str, Any]) -> None:
    """A file's summary, and how the file was understood."""
    figures = [(key.replace("_", " "), value) for key, value in result.items()]
    text = f"{table(figures)}\n\nunderstood as\n{table((f'  {key}', text) for key, text in phrases(reading).items())}"
    show(args, {**result, "reading": reading}, text)


def table(rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> str:
    lines = [[_cell(value) for value in row] for row in ([header, *rows] if header else rows)]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}" if abs(value) < 1e6 else f"{value:.0f}"
    if isinstance(value, (list, tuple)):
        return " ".join(map(_cell, value))
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_cell(item)}" for key, item in value.items())
    return "-" if value is None else printable(str(value))


def slice_text(snssai: dict[str, Any] | None) -> str | None:
    """An S-NSSAI of the API as it is typed: 1, or 1-000001."""
    return "-".join(map(str, snssai.values())) if snssai else None
