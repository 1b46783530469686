"""Bytes to text, for every file that people write."""

from __future__ import annotations

import math

# In order of preference. UTF-16 and UTF-32 match only with a byte-order mark, and Latin-1 matches anything.
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252", "latin_1"]


def decode(data: bytes) -> str:
    """The text, without a byte-order mark.

    The library's own ranking is made for prose: it misread or refused 546 of 4,000 short tables of accented names.
    """
    # Imported late: its log handlers, if made before eventlet patches threading, raise at the controller's exit.
    from charset_normalizer import from_bytes

    matches = from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    return str(min(matches, key=lambda match: _ENCODINGS.index(match.encoding)))
