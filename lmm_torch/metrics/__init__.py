"""Scores of a segmentation, in two or three axes: overlaps, contours, topology and objects.

``Confusion``, ``binary_scores``, ``mean_scores`` and ``roc_curve`` count pixels, and ``Mean`` makes
a torchmetrics ``Metric`` of any of the others. Those take the prediction and the target as class
numbers, ``(N, *size)`` or ``(N, 1, *size)``, with the number of ``classes``. Without ``classes``
they take ``(N, C, *size)`` with a mask in each channel, and these may overlap. They return a score
for each sample and each class or channel, on the maps' device. They share these options:

| option | meaning |
|---|---|
| ``dims`` | the number of spatial axes, if neither the shape nor ``spacing`` tells |
| ``ignore_index`` | the target's value where neither map counts or has a contour |
| ``include_background`` | False leaves out class 0, or the first of several channels |

A class's contour is its pixels that have a side on another class or on the border, as in MONAI. If
an ignored band hides all the contour of an object, as in PASCAL VOC, its inner rim is a contour in
both maps. For centre lines and topology, ignored pixels belong to no class.

| a class that is absent from | distances | overlaps | Betti errors |
|---|---|---|---|
| one of the maps | ``inf`` | 0 | the other map's Betti numbers |
| both | NaN | NaN | NaN |

So ``nanmean`` passes over a class that is rightly absent, and never over one that was missed.
"""

from typing import TYPE_CHECKING, Any

from ._contours import (
    average_surface_distance,
    boundary_iou,
    hausdorff_distance,
    surface_dice,
    surface_scores,
)
from ._objects import match_objects
from ._overlaps import cldice, component_dice, dice
from ._pixels import Confusion, binary_scores, mean_scores, roc_curve
from ._topology import betti_error, betti_matching_error, betti_numbers

if TYPE_CHECKING:
    from ._mean import Mean

__all__ = [
    "Confusion",
    "Mean",
    "average_surface_distance",
    "betti_error",
    "betti_matching_error",
    "betti_numbers",
    "binary_scores",
    "boundary_iou",
    "cldice",
    "component_dice",
    "dice",
    "hausdorff_distance",
    "match_objects",
    "mean_scores",
    "roc_curve",
    "surface_dice",
    "surface_scores",
]


def __getattr__(name: str) -> Any:
    if name != "Mean":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ._mean import Mean  # torchmetrics takes seconds to import.

    return Mean
