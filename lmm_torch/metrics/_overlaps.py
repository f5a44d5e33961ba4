"""clDice, the overlap of centre lines."""

import math

import torch
from skimage.morphology import skeletonize
from torch import Tensor

from .._public import public
from ._maps import checked_pairs


def _share_inside(mask: Tensor, other: Tensor) -> float:
    """Of the mask's skeleton, in the other mask."""
    inside = other.numpy()[skeletonize(mask.numpy())]
    return float(inside.mean()) if inside.size else 0.0


def cldice_of(found: Tensor, true: Tensor) -> float:
    if not (found.any() or true.any()):
        return math.nan
    precision = _share_inside(found, true)
    recall = _share_inside(true, found)
    return 2 * precision * recall / (precision + recall) if precision + recall else 0.0


@public(reads_values=True, gives_a_map=False)
def cldice(
    guess: Tensor,
    truth: Tensor,
    classes: int,
    *,
    dims: int | None = None,
    ignore_index: int | None = None,
) -> Tensor:
    """clDice, the Dice of centre lines, in which a thin vessel counts as much as a wide one.

    It is the harmonic mean of two shares: that of the prediction's skeleton which lies in the
    target, and that of the target's skeleton which lies in the prediction.

    Source: Shit et al., CVPR 2021.

    Args:
        guess: the prediction, as class numbers ``(N, *size)`` or ``(N, 1, *size)``.
        truth: the target, of the same shape.
        classes: the number of classes, the background included.
        dims: the number of spatial axes, if the shape does not tell.
        ignore_index: the target's value where pixels do not count.

    Returns:
        float32 ``(N, classes)``, from 0 to 1.

    Raises:
        TypeError: if a map holds numbers that are not whole.
        ValueError: if the maps differ in shape or device, a value is no class, or the spatial axes
            are unclear.

    Examples:
        >>> metrics.cldice(torch.eye(5)[None], torch.eye(5)[None], 2)[0, 1]
        tensor(1.)
    """
    found = [
        [cldice_of((ours == number).cpu(), (theirs == number).cpu()) for number in range(classes)]
        for ours, theirs, *_ in checked_pairs(guess, truth, classes, None, dims, ignore_index)
    ]
    return torch.tensor(found, dtype=torch.float32, device=truth.device).view(-1, classes)
