"""A label file as whole numbers.

A pixel's *code* is its grey level, its colour packed above ``COLOUR``, or ``CLEAR``. A *value* is
how a user spells a code.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .files import PathLike

Array = NDArray[Any]
Value = int | str
TRANSPARENT = "transparent"
OTHER = "other"
COLOUR = 1 << 30
CLEAR = -(1 << 30)
_IN_NO_FILE = CLEAR - 1
_GREY = 0x010101


def code_of(value: Value) -> int:
    if not isinstance(value, str):
        return value
    if value == TRANSPARENT:
        return CLEAR
    if value == OTHER:
        return _IN_NO_FILE
    packed = int(value[1:], 16)
    blue = packed & 255
    return blue if packed == blue * _GREY else COLOUR | packed


def value_of(code: int, as_colour: bool) -> Value:
    if code == CLEAR:
        return TRANSPARENT
    if code >= COLOUR:
        return f"#{code - COLOUR:06x}"
    return f"#{code * _GREY:06x}" if as_colour else code


def spelt(codes: Iterable[int]) -> str:
    """For a message."""
    return ", ".join(str(value_of(code, as_colour=False)) for code in codes)


def rgb_of(codes: Any) -> Array:
    """``(n, 3)`` floats. What is transparent counts as black."""
    codes = np.asarray(codes, np.int64)[:, None]
    colours = (codes >> [16, 8, 0]) & 255
    greys = np.where(codes == CLEAR, 0, codes)
    return np.where(codes >= COLOUR, colours, greys).astype(float)


class Survey(NamedTuple):
    """A label file without its pixels."""

    path: PathLike
    used: Array  # The codes, rising.
    counts: Array
    # "exact"; "soft" for two tones that blend; "blurred" for more tones that do.
    edges: str
    palette: dict[int, int] | None  # The code of each index in use.
    pieces: int = 0  # The connected pieces of all codes but the lowest, if they were counted.
    nodata: int | None = None  # As a TIFF declares it, if that value is in use.
    is_thin: bool = False  # Whether all but the commonest value is long and thin, if asked.

    def among(self, values: Iterable[Value]) -> Array:
        """Which of the codes in use have these values. In a palette file, a number is an index."""
        codes = []
        for value in values:
            if self.palette is not None and not isinstance(value, str):
                codes.append(self.palette.get(value, _IN_NO_FILE))
            else:
                codes.append(code_of(value))
        return np.isin(self.used, codes)


class LabelFile(NamedTuple):
    survey: Survey
    codes: Array
    indices: Array | None
