"""Morphology on label maps, in which no class ever overwrites another.

A label map ``y`` is a tensor ``(..., *size)`` of integers, bools or whole floats, in which 0 is the
background. Its values may be classes or numbered objects, up to ``2**63 - 1``, and the cost does
not grow with how many there are. Results keep its shape, dtype, device and class, and so the affine
of MONAI's ``MetaTensor``. Pixels of ``ignore_index`` spread nowhere and make no contour, and
nor does the border of the image.
"""

from ._branches import branches
from ._distances import distance, gap_weights
from ._measuring import measure
from ._morphology import (
    boundary,
    expand,
    fill_holes,
    fill_nearest,
    keep_largest,
    remove_small,
    shrink,
    trimap,
)
from ._regions import regions
from ._splitting import parted, split
from ._tables import flat_columns

__all__ = [
    "boundary",
    "branches",
    "distance",
    "expand",
    "fill_holes",
    "fill_nearest",
    "flat_columns",
    "gap_weights",
    "keep_largest",
    "measure",
    "parted",
    "regions",
    "remove_small",
    "shrink",
    "split",
    "trimap",
]
