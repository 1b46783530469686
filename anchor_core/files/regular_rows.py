"""Parses the commonest kind of trace, eight characters at a time.

It is ours because reading is much of a simulation's time. For 1.26 million `koln.tr` rows it takes 0.26 s of CPU, where
`numpy.loadtxt` takes 1.07 s and the standard `csv` 2.9 s. `pyarrow.csv` takes 0.40 s, but is 190 MB to install.

It takes ASCII rows with one separator between fields and short plain decimals, and declines anything else.
Its numbers are exactly `float`'s: at most 15 digits and a power of ten are both exact, so their quotient rounds right.
"""

from __future__ import annotations

import numpy as np

_PAD = 64
_U = np.uint64
_EACH = 0x0101010101010101
_FIRST = np.array([(1 << 8 * n) - 1 for n in range(9)], dtype=_U)  # masks of a word's first n characters
_LAST = ~_FIRST[::-1]
_TENS = 10.0 ** np.arange(16)


class Irregular(Exception):
    """The block needs a general parser."""


class RegularRows:
    def __init__(self, block: bytes, separator: str | None, width: int) -> None:
        padded = b"0" * _PAD + block + b"0" * _PAD
        self._text = text = np.frombuffer(padded, dtype=np.uint8)
        self._words = np.ndarray(len(padded) - 7, dtype="<u8", buffer=padded, strides=(1,))  # One at every byte.
        ends = np.flatnonzero((text == ord(separator)) | (text == 10) if separator else text <= 32)
        if len(ends) % width:
            raise Irregular
        marks = np.array([ord(separator or " ")] * (width - 1) + [10], dtype=np.uint8)
        starts = np.append(_PAD, ends[:-1] + 1)
        if not (text[ends].reshape(-1, width) == marks).all() or (not separator and (starts == ends).any()):
            raise Irregular
        self._starts, self._ends = starts.reshape(-1, width), ends.reshape(-1, width)

    def texts(self, column: int) -> np.ndarray:
        start = self._starts[:, column]
        length = self._ends[:, column] - start
        longest = int(length.max())
        if longest > _PAD or (self._text[start] <= 32).any() or (self._text[start + length - 1] <= 32).any():
            raise Irregular
        if not length.all():
            raise Irregular
        words = [self._words[start + at] & _FIRST[np.clip(length - at, 0, 8)] for at in range(0, longest, 8)]
        return np.column_stack(words).astype("<u8", copy=False).view(f"S{8 * len(words)}").ravel()

    def times(self, column: int) -> np.ndarray:
        """Numbers, or epoch seconds for times that are all written like 2008-02-02 15:36:10."""
        start = self._starts[:, column]
        if not (self._ends[:, column] - start == 19).all():
            return self.numbers(column)
        if not all((self._text[start + at] == ord(mark)).all() for at, mark in ((4, "-"), (13, ":"), (16, ":"))):
            raise Irregular
        try:
            return self.texts(column).astype("datetime64[s]").astype(float)
        except ValueError:
            raise Irregular from None

    def numbers(self, column: int) -> np.ndarray:
        start, end = self._starts[:, column], self._ends[:, column]
        negative = self._text[start] == ord("-")
        length = end - start - negative
        if length.max() > 16:
            raise Irregular
        digits, pointed, decimals = self._digits(end, np.minimum(length, 8))
        if length.max() > 8:
            upper, upper_pointed, upper_decimals = self._digits(end - 8, np.maximum(length - 8, 0))
            if (pointed & upper_pointed).any():
                raise Irregular
            digits += upper * np.where(pointed, 10**7, 10**8)
            decimals += (upper_decimals + 8) * upper_pointed
            pointed |= upper_pointed
        if (length <= pointed).any():
            raise Irregular
        values = digits / _TENS[decimals]
        return np.negative(values, out=values, where=negative)

    def _digits(self, end: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of up to eight characters before `end`: their digits' value, whether there is a point, and the decimals."""
        word = (self._words[end - 8] ^ _U(_EACH * ord("0"))) & _LAST[length]
        point = (word >> _U(4)) & _U(_EACH)  # A digit is now 0 to 9, and a point 0x1E.
        word ^= point * _U(0x1E)
        pointed = point != 0
        before = point - pointed
        if ((word + _U(_EACH * 0x76)) & _U(_EACH * 0x80) | word & point * _U(0xFF) | point & before).any():
            raise Irregular
        word += (word & before) * _U(0xFF)  # Close the point's gap, then add up pairs, fours and eights.
        word = (word * _U(10 << 8 | 1) >> _U(8)) & _U(0x00FF00FF00FF00FF)
        word = (word * _U(100 << 16 | 1) >> _U(16)) & _U(0x0000FFFF0000FFFF)
        word = word * _U(10_000 << 32 | 1) >> _U(32)
        return word.view(np.int64), pointed, (point * _U(0x0706050403020100) >> _U(56)).view(np.int64)
