"""Bytes to text, for every file that people write."""

from __future__ import annotations

import math
import re

from anchor_core.errors import InputError, warn

# In order of preference. UTF-16 and UTF-32 match only with a byte-order mark, and Latin-1 matches anything.
_UNICODE = ["utf_8", "utf_32", "utf_16"]
_ENCODINGS = [*_UNICODE, "cp1252", "cp1250", "cp1251", "latin_1"]
_GARBLED = 0.2  # The library's own limit on its measure of mess.


def encoding_of(data: bytes, name: str, stated: str | None = None) -> str:
    """Unicode is known by its bytes. Any other encoding is `stated`, or else it is a guess, which is warned of.

    The guess is the first code page that does not look garbled. The library's own ranking is made for prose, and
    misreads half of all short tables of Western names. chardet does better, but on Python 3.9 it is under the LGPL.
    """
    # Imported late: its log handlers, if made before eventlet patches threading, raise at the controller's exit.
    from charset_normalizer import from_bytes

    matches = from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    garbled = {each: match.chaos > _GARBLED for match in matches for each in match.could_be_from_charset}
    best = min(garbled, key=lambda each: (each not in _UNICODE and garbled[each], _ENCODINGS.index(each)))
    if best in _UNICODE:
        return best
    if not stated:
        words = ", ".join(re.findall(r"\w*[^\0-\x7f][^\0-@]*", data.decode(best))[:3])[:80]
        warn(f"{name} is not UTF-8, and is read as {best}: {words!r}; if that is wrong, --encoding overrides it")
    return stated or best


def check_encoding(stated: str | None) -> None:
    try:
        "".encode(stated or "utf_8")
    except LookupError:
        raise InputError(f"--encoding is {stated!r}; use a name that Python knows, such as cp1250 or gbk") from None


def decode(data: bytes, name: str = "the file") -> str:
    """The text, without a byte-order mark."""
    return data.decode(encoding_of(data, name)).removeprefix("\ufeff")
