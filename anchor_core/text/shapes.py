"""Where a document departs from its msgspec type, so that a reader can say it in the user's terms."""

from __future__ import annotations

import re
from typing import NamedTuple

import msgspec


class Mismatch(NamedTuple):
    path: list[str | int]  # keys and indices from the top, down to the wrong value or the object that has a wrong key
    missing: str | None  # a key that the object lacks
    unknown: str | None  # a key that it must not have
    expected: str | None  # the JSON type that was wanted, such as "array"


def mismatch(error: msgspec.ValidationError) -> Mismatch:
    """msgspec gives these only as a sentence, such as "Expected `int`, got `str` - at `$.groups[0].count`"."""
    cause, _, place = str(error).partition(" - at `$")

    def named(words: str) -> str | None:
        found = re.match(rf"{words} `([^`]*)`", cause)
        return found[1] if found else None

    path = [key or int(index) for key, index in re.findall(r"\.(\w+)|\[(\d+)\]", place)]
    missing, unknown = named("Object missing required field"), named("Object contains unknown field")
    return Mismatch(path, missing, unknown, named("Expected"))
