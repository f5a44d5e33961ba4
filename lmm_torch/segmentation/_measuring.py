"""What ``labels.measure`` finds in one picture, as the rows that the commands write."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import labels
from .._kernels.connected.launch import Array
from .._operands import as_label_map
from .._public import public
from ..labels._objects import rows_of


class Measurement(NamedTuple):
    """One object. Lengths are in the unit of ``pixel_size``, and the area in its square.

    Attributes:
        class_number: 1 for a bool mask.
        area: that of its pixels.
        length: of its centre line from tip to tip, with all its branches. For a blob, which has no
            such line, it is the longer side of the smallest rectangle round it.
        mean_width: the area over the length.
        max_width: the diameter of the largest disc within it.
        ends: the tips of its centre line: 2 for a worm, and 0 for a ring or a blob.
        x: of its centroid, from the centre of the first column.
        y: likewise, from that of the first row.
        touches_border: whether the edge of the picture, or of the region, may cut it short.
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


def _spacing_of(pixel_size: float | Sequence[float]) -> Array:
    spacing = np.ravel(pixel_size).astype(float)
    if len(spacing) not in (1, 2) or not ((spacing > 0) & (spacing < math.inf)).all():
        raise ValueError(f"pixel_size must be one positive number or two, got {pixel_size}")
    return np.broadcast_to(spacing, 2)


def _one_picture(mask: Tensor) -> Tensor:
    mask = as_label_map(mask, "mask")
    if mask.dim() != 2:
        raise ValueError(f"mask must be one picture (H, W), got {tuple(mask.shape)}")
    return mask


@public(reads_values=True)
def number_objects(mask: Tensor, *, instances: bool = False) -> Tensor:
    """Each pixel's row in what ``measure`` gives, from 1, and 0 on the background.

    Args:
        mask: bool or class numbers, ``(H, W)``.
        instances: as in ``measure``.

    Returns:
        int32 ``(H, W)``.

    Raises:
        TypeError: if the mask holds numbers that are not whole.
        ValueError: if the mask is not one picture.

    Examples:
        >>> segmentation.number_objects(torch.tensor([[2, 0, 1, 0, 1]]))
        tensor([[3, 0, 1, 0, 2]], dtype=torch.int32)
    """
    return torch.from_numpy(rows_of(_one_picture(mask).numpy(force=True), instances)).to(
        mask.device
    )


@public(reads_values=True, gives_a_map=False)
def measure(
    mask: Tensor,
    pixel_size: float | Sequence[float] = 1.0,
    region: Tensor | None = None,
    *,
    instances: bool = False,
) -> list[Measurement]:
    """The length, width and area of each object, by class and then from the top.

    An object is a connected component of one class, connected through corners. Class 0 is the
    background. Objects that touch are one; to separate round ones, measure what ``labels.split``
    gives. Pinholes, which are far smaller than their object is thick, lessen its area and nothing
    else.

    Args:
        mask: bool or class numbers, ``(H, W)``.
        pixel_size: the side of a pixel, in any unit; or its height and its width.
        region: bool ``(H, W)``, the pixels that count.
        instances: each value is one object, in however many parts, and is its ``class_number``.

    Returns:
        A ``Measurement`` for each object. For a batch, see ``labels.measure``.

    Raises:
        TypeError: if the mask holds numbers that are not whole.
        ValueError: if the mask is not one picture, ``pixel_size`` is not positive, or ``region``
            has another size.

    Examples:
        >>> mask = torch.zeros(20, 60, dtype=torch.bool)
        >>> mask[5:10, 10:50] = True
        >>> (bar,) = segmentation.measure(mask, pixel_size=0.5)
        >>> bar.area, round(bar.length), round(bar.mean_width, 1)
        (50.0, 20, 2.5)
    """
    spacing = _spacing_of(pixel_size).tolist()
    table = labels.measure(_one_picture(mask), spacing, region, instances=instances)
    table["class_number"] = table["label"]
    table["y"], table["x"] = table["centroid"].T
    return list(map(Measurement, *(table[name].tolist() for name in Measurement._fields)))
