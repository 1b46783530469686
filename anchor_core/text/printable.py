"""Text for a log or a terminal."""

from __future__ import annotations

import re

# Control characters, Unicode's line breaks and overrides of direction, and halves of surrogate pairs.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Escapes, as Python would, each character that could end a line or command a terminal."""
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], text)
