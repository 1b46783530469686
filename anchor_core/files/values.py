"""Whole columns, of text or of Parquet, as numbers, times, ids and points. PyArrow does the parsing."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from anchor_core.files.times import is_pattern, time_style
from anchor_core.text.fields import MAX_ID_BYTES, MISSING, identifier, number, one_spelling

Way = Callable[[Any], np.ndarray]

_NOT_A_TIME = "not a time; write seconds or ISO 8601, or give a --time-format such as '%d/%m/%Y %H:%M:%S'"
_CLOCK = r"^(?:(?P<d>\d+):)??(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d(?:\.\d+)?))?$"
POINT = r"(?i)^(?:SRID=\d+;)?POINT\s*Z?\s*\(\s*(?P<a>\S+?),?\s+(?P<b>\S+)(?:\s+\S+)?\s*\)$"
# What turns the other spellings that can mean only one time into ISO 8601, which is all that PyArrow casts.
_TO_ISO = (
    (r"^(\d{4})(\d\d)(\d\d) ", r"\1-\2-\3 "),
    (r"[T ]00:00(:00)?(\.0+)? (\d)", r" \3"),  # A date at midnight, joined to its clock.
    (r"^(\d\d?)\.(\d\d?)\.(\d{4})|^(\d{4})/(\d\d?)/(\d\d?)", r"\3\4-\2\5-\1\6"),
    (r"(?i) ?(Z|UTC|GMT)$", ""),
    (r"(?i)[T ] *(\d\d?:)", r" \1"),
    (r"-(\d)\b", r"-0\1"),
    (r" (\d):", r" 0\1:"),
    (r"[.,](\d{1,6})\d*", r".\1"),
    (r"^([\d-]{10})$", r"\1 00:00"),
    (r" ([-+])", r"\1"),
    (r"( [\d:.]+)$", r"\1Z"),
)


class BadValue(Exception):
    """Its arguments are the row, and the cause with the cure."""


def numbers(column: Any, decimal_comma: bool = False) -> np.ndarray:
    """NaN where a value is missing."""

    def with_commas(text: Any) -> np.ndarray:
        if pc.any(pc.match_substring(text, ".")).as_py():  # A point may then mark thousands.
            raise ValueError
        return _floats(pc.replace_substring(text, ",", "."))

    def written(text: Any) -> np.ndarray:
        return np.array([np.nan if each is None else number(each, decimal_comma) for each in text.to_pylist()])

    parse = with_commas if decimal_comma else _floats
    return _converted(column, [parse, lambda text: parse(_tidy(text))], written)


def times(column: Any, style: str, time_format: str | None, decimal_comma: bool = False) -> np.ndarray:
    """Seconds, or numbers in their own unit. NaN where a value is missing."""
    if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
        return _seconds(column)
    if style == "number":
        return numbers(column, decimal_comma)
    column = column.cast(pa.string())
    if time_format and is_pattern(time_format):
        cause = f"which --time-format {time_format!r} does not fit; correct either"
        return _converted(column, [], lambda text: _by_pattern(text, time_format), cause)
    if style == "clock":
        return _converted(column, [], _clock_times, _NOT_A_TIME)
    return _converted(column, [_iso(None), _iso("UTC")], _respelt, _NOT_A_TIME)


def seconds(text: str) -> float:
    """One number, clock time or date."""
    if (style := time_style(text.strip(), None)) == "number":
        return number(text)
    try:
        return float(times(pa.array([text]), style, None)[0])
    except BadValue as error:
        raise ValueError(error.args[1]) from None


def identifiers(column: Any) -> np.ndarray:
    """UTF-8 bytes. Those in ASCII, with no blank or quote, need no tidying."""
    text = column.cast(pa.string())
    shortest, longest = (end.as_py() for end in pc.min_max(pc.binary_length(text)).values())
    if not text.null_count and 0 < shortest <= longest <= MAX_ID_BYTES:
        width = -(-longest // 8) * 8
        padded = pc.ascii_rpad(text, width=width, padding="\0").buffers()[2].to_pybytes()
        if padded.isascii() and not any(mark in padded for mark in b'" \t'):
            return np.frombuffer(padded, f"S{width}", len(text))

    def written(text: Any) -> np.ndarray:
        return np.array([identifier(one_spelling(each or "")).encode() for each in text.to_pylist()])

    return _converted(text, [], written, tidy=False)


def points(column: Any) -> np.ndarray:
    """(m, 2) the numbers of POINT(a b), in their written order."""
    cause = "not POINT(a b); correct it, or name the position's columns with --columns"
    return _converted(column, [], lambda text: np.column_stack(list(map(_floats, _parts(text, POINT)))), cause)


def joined(dates: Any, clocks: Any) -> Any:
    """Missing where either is."""
    texts, longest = [column.cast(pa.string()) for column in (dates, clocks)], max(map(len, MISSING))
    parts = [text if (pc.min(pc.binary_length(text)).as_py() or 0) > longest else _tidy(text) for text in texts]
    return pc.binary_join_element_wise(*parts, " ")


def _converted(column: Any, plain: list[Way], general: Way, cause: str | None = None, tidy: bool = True) -> np.ndarray:
    """By the first `plain` way that takes every value, or else by the `general` one, once for each distinct value."""
    for way in plain:
        with contextlib.suppress(ValueError, pa.ArrowNotImplementedError):
            way(column[:1])  # PyArrow is slow to fail on many values.
            return way(column)
    distinct = column.cast(pa.string()).dictionary_encode(null_encoding="encode")
    text, indices = _tidy(distinct.dictionary) if tidy else distinct.dictionary, distinct.indices.to_numpy()
    try:
        return general(text)[indices]
    except ValueError as error:
        good, bad, said = 0, len(text), str(error)
    while bad - good > 1:  # The first bad value lies between the two, and is found by halving.
        middle = (good + bad) // 2
        try:
            general(text[good:middle])
            good = middle
        except ValueError:
            bad = middle
    raise BadValue(int((indices == good).argmax()), f"is {text[good].as_py()!r}, {cause}" if cause else said)


def _tidy(column: Any) -> Any:
    text = pc.utf8_trim_whitespace(column.cast(pa.string()))
    return pc.if_else(pc.is_in(pc.ascii_lower(text), pa.array(MISSING)), pa.scalar(None, pa.string()), text)


def _floats(column: Any) -> np.ndarray:
    column = column.cast(pa.float64(), safe=False)
    # `to_numpy` imports pandas where that is installed, which takes longer than reading most traces.
    values = column.to_numpy(zero_copy_only=False) if column.null_count else np.from_dlpack(column)
    if np.isinf(values).any():
        raise ValueError
    return values


def _parts(text: Any, pattern: str) -> list[Any]:
    parts = pc.extract_regex(text, pattern)
    if parts.null_count > text.null_count:
        raise ValueError
    return parts.flatten()


def _seconds(column: Any) -> np.ndarray:
    ticks = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[column.type.unit]
    if column.null_count:
        filled = column.view(pa.int64()).fill_null(0).view(column.type)
        return np.where(column.is_null().to_numpy(zero_copy_only=False), np.nan, _seconds(filled))
    count: np.ndarray = np.from_dlpack(column.view(pa.int64()))
    whole = count // ticks  # A float cannot hold an epoch's nanoseconds.
    return whole + (count - whole * ticks) / ticks


def _iso(zone: str | None) -> Way:
    return lambda text: _seconds(text.cast(pa.timestamp("ns", zone)))


def _respelt(text: Any) -> np.ndarray:
    for spelling, iso in _TO_ISO:
        text = pc.replace_substring_regex(text, spelling, iso)
    return _seconds(text.cast(pa.timestamp("us", "UTC")))


def _clock_times(text: Any) -> np.ndarray:
    parts = _parts(pc.replace_substring(text, ",", "."), _CLOCK)
    return np.column_stack([_floats(pc.ascii_lpad(part, 1, "0")) for part in parts]) @ [86400, 3600, 60, 1]


def _by_pattern(text: Any, pattern: str) -> np.ndarray:
    """PyArrow's `strptime` lacks %f, and differs from Python's in the ways that are made up for here."""
    fraction: Any = 0.0
    if pattern == "%H%M%S":  # As a number, 09:30:00 has lost its first zero.
        text = pc.ascii_lpad(text, 6, "0")
    if "%f" in pattern:
        head, _, tail = pattern.partition("%f")
        before = f".{{{len(datetime(2000, 10, 10).strftime(head))}}}" if head[-2:-1] == "%" else ".*[.,:]"
        first, digits, last = _parts(text, rf"^(?P<a>{before})(?P<f>\d+)(?P<b>.*)$")
        text, pattern = pc.binary_join_element_wise(first, last, ""), head + tail
        fraction = _floats(pc.binary_join_element_wise("0", digits, "."))
    if not re.search("%[YyFDcx]", pattern):  # A pattern with no year counts from 0.
        text, pattern = pc.binary_join_element_wise("1970", text, " "), f"%Y {pattern}"
    if "%Z" in pattern:  # It would pass over any zone's name.
        text, pattern = pc.replace_substring(text, "GMT", "UTC"), pattern.replace("%Z", "UTC")
    parsed = pc.strptime(text, pattern, "s")
    if "%d" in pattern and "%z" not in pattern:  # It takes 30 February for a day in March.
        early = text.filter(pc.less(pc.day(parsed), 4))
        days = pc.second(pc.strptime(early, pattern.replace("%S", "%M").replace("%d", "%S"), "s"))
        if pc.any(pc.greater(days, 3)).as_py():
            raise ValueError
    return _seconds(parsed) + fraction
