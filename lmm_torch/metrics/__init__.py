"""Scores of a segmentation, in two or three axes.

``Confusion``, ``binary_scores``, ``mean_scores`` and ``roc_curve`` count pixels. Each of the others
takes two maps of class numbers ``(N, *size)`` or ``(N, 1, *size)``, the prediction and the target.
It returns a score for each sample and class on their device, with class 0 first.

A class's contour is its pixels that have a side on another class or on the border, as in MONAI.
Where the target is ``ignore_index``, neither map counts or has a contour. But if an ignored band
hides all the contour of an object, as in PASCAL VOC, its inner rim is a contour in both maps.

| a class with no contour in | distances | overlaps |
|---|---|---|
| one of the maps | ``inf`` | 0 |
| both | NaN | NaN |

So ``nanmean`` passes over a class that is rightly absent, and never over one that was missed.
"""

from ._contours import average_surface_distance, boundary_iou, hausdorff_distance, surface_dice
from ._overlaps import cldice
from ._pixels import Confusion, binary_scores, mean_scores, roc_curve

__all__ = [
    "Confusion",
    "average_surface_distance",
    "binary_scores",
    "boundary_iou",
    "cldice",
    "hausdorff_distance",
    "mean_scores",
    "roc_curve",
    "surface_dice",
]
