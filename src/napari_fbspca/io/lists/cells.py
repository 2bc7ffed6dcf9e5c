"""Columns of many rows of text, read without making a string of every value.

NumPy's `loadtxt` takes twice as long, which is most of the wait for a list of a million rows.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_fbspca.core.types import Array

_WINDOW = 16  # characters; float64 holds any number of fewer digits exactly
_MARGIN = " " * _WINDOW
_POWERS = np.array([10**power for power in range(_WINDOW)], float)
_WIDE_SPACE = re.compile(r"[^\S\0-\x7f]")
_SPACE, _NEWLINE, _ZERO, _POINT, _MINUS = b" \n0.-"


@dataclass(frozen=True, eq=False)
class Cells:
    text: str  # after `_MARGIN`
    codes: Array  # a byte for each character
    ends: Array  # of each value in the text, row after row
    width: int

    @classmethod
    def of(cls, values: Sequence[str], width: int) -> Self:
        text = _MARGIN + " ".join(values)
        ends = _WINDOW - 1 + np.cumsum([len(value) + 1 for value in values])
        return cls(text, _codes(text), ends, width)

    @classmethod
    def between_spaces(cls, rows: Sequence[str], width: int) -> Self | None:
        """Of stripped rows; None if one has quotes, a comment, or another number of values."""
        text = "\n".join([_MARGIN, *rows, ""])
        if any(mark in text for mark in "'\"#") or (
            not text.isascii() and _WIDE_SPACE.search(text)
        ):
            return None
        codes = _codes(text)
        is_space = codes <= _SPACE
        ends = np.flatnonzero(is_space[1:] > is_space[:-1]) + 1
        if len(ends) != len(rows) * width or np.any(codes[ends[width - 1 :: width]] != _NEWLINE):
            return None
        return cls(text, codes, ends, width)

    def words(self, place: int, rows: Array | slice = slice(None)) -> list[str]:
        cells, text = np.arange(place, len(self.ends), self.width)[rows], self.text
        starts, ends = np.where(cells, self.ends[cells - 1], 0).tolist(), self.ends[cells].tolist()
        return [text[start:end].lstrip() for start, end in zip(starts, ends, strict=True)]

    def decimals(self, place: int) -> Array:
        """As `float` reads the likes of -12.5; NaN for any other value."""
        windows = sliding_window_view(self.codes, _WINDOW).view(f"V{_WINDOW}")[:, 0]
        tails = windows[self.ends[place :: self.width] - _WINDOW].view(np.uint8)
        codes = tails.reshape(-1, _WINDOW).T[::-1].copy()  # the last characters first
        inside = codes > _SPACE
        for later, earlier in pairwise(inside):
            earlier &= later
        codes *= inside
        is_digit, is_point = codes - _ZERO < 10, codes == _POINT
        negative = np.any((codes[:-1] == _MINUS) & ~inside[1:], axis=0)
        digits, points, length = (m.sum(0, np.uint8) for m in (is_digit, is_point, inside))
        is_plain = (digits + points + negative == length) & (digits > 0) & (points < 2)
        # The point is read as a zero, which is then taken out.
        whole, unit = _POWERS @ ((codes - _ZERO) * is_digit), (_POWERS @ is_point).clip(1)
        whole -= 9 * points * unit * np.floor(whole / (10 * unit))
        return np.where(is_plain & ~inside[-1], np.where(negative, -whole, whole) / unit, np.nan)


def _codes(text: str) -> Array:
    return np.frombuffer(text.encode("ascii", "replace"), np.uint8)
