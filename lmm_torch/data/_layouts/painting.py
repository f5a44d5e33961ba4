"""Paint objects into one label."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from ..._io.decoded import Array

VOID = -1
# Pillow rounds corners to whole pixels, so shapes are drawn as much finer as is cheap.
_FINER = (15, 9, 5, 3)
_MOST_DRAWN = 2**22


class Canvas:
    """Where objects overlap, the smaller lies on top; of two as large, the later."""

    def __init__(self, size: tuple[int, ...]) -> None:
        self.label = np.zeros(size, np.int32)
        self._smallest = np.full(size, np.iinfo(np.int32).max, np.int32)

    def paint(self, mask: NDArray[Any], number: int, top: int = 0, left: int = 0) -> None:
        rows, columns = (np.flatnonzero(mask.any(axis)) for axis in (1, 0))
        if not len(rows):
            return
        mask = mask[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].astype(bool)
        box = np.s_[top + rows[0] : top + rows[-1] + 1, left + columns[0] : left + columns[-1] + 1]
        area = np.count_nonzero(mask)
        wins = mask & (area <= self._smallest[box])
        self.label[box][wins] = number
        self._smallest[box][wins] = area

    def points(self, given: Any, least: int) -> Array:
        """Checked rows of x and y, where a pixel's centre is at a half."""
        points = np.array(given, np.float64).reshape(-1, 2)
        if len(points) < least:
            raise ValueError(f"a shape has {len(points)} points, but needs {least}")
        reach = 2 * max(self.label.shape)
        if not (np.abs(points - np.divide(self.label.shape[::-1], 2)) <= reach).all():
            raise ValueError("a shape's points lie far outside its picture, or are not numbers")
        return points

    def draw(self, kind: str, points: Array, number: int, width: float = 0) -> None:
        """``kind`` is a method of ``ImageDraw``, and ``width`` that of a line."""
        extent = self.label.shape[::-1]
        first = np.floor(points.min(0) - width).clip(0, extent).astype(int)
        size = np.ceil(points.max(0) + width).clip(0, extent).astype(int) - first
        if not size.all():
            return
        finer = next((n for n in _FINER if size.prod() * n**2 <= _MOST_DRAWN), 1)
        picture = Image.new("1", tuple(size * finer))
        options = {"width": round(width * finer)}
        corners = np.floor((points - first) * finer).ravel().tolist()
        getattr(ImageDraw.Draw(picture), kind)(corners, fill=1, **(options if width else {}))
        centres = np.asarray(picture)[finer // 2 :: finer, finer // 2 :: finer]
        self.paint(centres, number, first[1], first[0])
