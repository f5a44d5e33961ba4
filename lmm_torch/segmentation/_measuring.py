"""Measure the objects of a mask."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import pad

from .. import functional as F
from .. import probes
from .._checks.arguments import check_tensor
from ._centre_lines import Array, CentreLine, centre_line


class Measurement(NamedTuple):
    """One object. Lengths are in the unit of ``pixel_size``, and the area in its square.

    Attributes:
        class_number: 1 for a bool mask.
        area: that of its pixels.
        length: of its centre line from tip to tip, with all its branches. For a blob, which has no
            such line, it is the extent along its longest axis.
        mean_width: the area over the length.
        max_width: the diameter of the largest disc within it.
        ends: the tips of its centre line: 2 for a worm, and 0 for a ring or a blob.
        x: of its centroid, from the centre of the first column.
        y: likewise, from that of the first row.
        touches_border: whether the picture may cut it short.
    """

    class_number: int
    area: float
    length: float
    mean_width: float
    max_width: float
    ends: int
    x: float
    y: float
    touches_border: bool


def _extent(rows: Array, columns: Array) -> float:
    points = np.stack([rows - rows.mean(), columns - columns.mean()])
    _, axes = np.linalg.eigh(points @ points.T)
    longest = axes[:, -1]
    # The outermost centres lie half a pixel within the rim, and nearer along a slanted axis.
    return float(np.ptp(longest @ points) + np.abs(longest).max() ** 4)


def _max_width(radius: float, mean_width: float) -> float:
    """A distance runs to the centre of a background pixel, which lies beyond the rim."""
    if radius == 1:  # It is so for widths of both 1 and 2.
        return min(max(mean_width, 1), 2)
    return 2 * radius - 0.5


def _objects_in(mask: Tensor, number: int, pixel_size: float) -> Iterator[Measurement]:
    height, width = mask.shape
    mask = pad(mask, (1, 1, 1, 1))
    objects = F.label(mask, probes.box(3)).numpy()
    thinned = F.thin(mask).numpy()
    radius = F.distance_transform(mask).numpy()
    for _, (rows, columns) in sorted(ndimage.value_indices(objects, ignore_value=0).items()):
        is_central = thinned[rows, columns]
        pixels = set(zip(rows[is_central].tolist(), columns[is_central].tolist(), strict=True))
        line = centre_line(pixels, radius) or CentreLine(_extent(rows, columns), 0)
        mean_width = len(rows) / line.length
        max_width = _max_width(float(radius[rows, columns].max()), mean_width)
        is_inside = rows.min() > 1 and columns.min() > 1
        is_inside = is_inside and rows.max() < height and columns.max() < width
        yield Measurement(
            class_number=number,
            area=len(rows) * pixel_size**2,
            length=line.length * pixel_size,
            mean_width=min(mean_width, max_width) * pixel_size,
            max_width=max_width * pixel_size,
            ends=line.ends,
            x=float(columns.mean() - 1) * pixel_size,
            y=float(rows.mean() - 1) * pixel_size,
            touches_border=not is_inside,
        )


def measure(mask: Tensor, pixel_size: float = 1.0) -> list[Measurement]:
    """The length, width and area of each object, by class and then from the top.

    An object is a piece of one class, connected through corners. Class 0 is the background. To part
    those that touch, measure what ``parted`` gives.

    Args:
        mask: bool or class numbers, ``(H, W)``.
        pixel_size: the side of a pixel, in any unit.

    Examples:
        >>> mask = torch.zeros(20, 60, dtype=torch.bool)
        >>> mask[5:10, 10:50] = True
        >>> (bar,) = segmentation.measure(mask, pixel_size=0.5)
        >>> bar.area, round(bar.length), round(bar.mean_width, 1)
        (50.0, 20, 2.5)
    """
    check_tensor(mask, "mask")
    if not 0 < pixel_size < math.inf:
        raise ValueError(f"pixel_size must be a positive number, got {pixel_size}")
    if mask.is_floating_point():
        raise TypeError(f"mask must be bool or class numbers, got {mask.dtype}; pass mask > 0.5")
    if mask.dim() != 2:
        raise ValueError(f"mask must be one picture (H, W), got {tuple(mask.shape)}")
    mask = mask.cpu()
    if mask.dtype == torch.bool:
        return list(_objects_in(mask, 1, pixel_size))
    numbers = [number for number in mask.unique().tolist() if number]
    return [each for n in numbers for each in _objects_in(mask == n, n, pixel_size)]
