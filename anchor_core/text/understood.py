"""How a file was understood, in words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def phrases(reading: Mapping[str, Any]) -> dict[str, str]:
    """Each part of a topology's or a trace's `reading` as text. Columns are written as `--columns` takes them."""
    return {
        key.replace("_", " "): value if isinstance(value, str) else ",".join(map("=".join, value.items()))
        for key, value in reading.items()
        if value
    }


def understood(name: str, reading: Mapping[str, Any]) -> str:
    parts = phrases(reading)
    return "; ".join([f"read {name} as {parts.pop('format')}", *(f"{key}: {text}" for key, text in parts.items())])
