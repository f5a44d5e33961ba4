"""Targets and weights for training on objects that touch."""

import math
import numbers

import torch
from torch import Tensor

from .. import functional as F
from .._kernels import distances
from .._kernels.connected import components
from .._operands import Spacing, Steps, by_spacing
from .._public import public
from ._maps import LabelMap, groups_of

# Beyond so many sigmas a weight is under 1e-7.
_FARTHEST = 5.7
_FIRST_REACH = 16


def _past_ignored(y: Tensor, steps: Steps, void: int) -> Tensor:
    """The whole transform cannot pass over a value, so the search widens until all are found."""
    is_object = (y != 0) & (y != void)
    diagonal = math.hypot(*(n * step for n, step in zip(y.shape[::-1], steps[::-1], strict=False)))
    limit = _FIRST_REACH * min(steps)
    while True:
        found = distances.to_two_values(y, limit, steps, void).masked_fill_(~is_object, 0)
        if limit >= diagonal or found.isfinite().all():
            return found
        limit *= 2


def _over_maxima(found: Tensor, given: LabelMap) -> Tensor:
    runs = components.runs_of(given.volumes)
    groups, samples, _ = groups_of(runs)
    highest = components.highest(runs, groups, len(samples), found)
    is_zero = found == 0
    found.div_(components.paint(runs, highest[groups], found.dtype).view(found.shape))
    # An object that fills its image is infinitely far from another value.
    return found.nan_to_num_(nan=1).masked_fill_(is_zero, 0)


@public(reads_values=True)
def distance(
    y: Tensor,
    spacing: Spacing = None,
    *,
    normalize: bool = False,
    dims: int | None = None,
    ignore_index: int | None = None,
) -> Tensor:
    """The Euclidean distance within each object to the nearest pixel of another value.

    Objects that touch stay apart, which makes it a target for nets that must separate them. It
    equals ``edt.edt``. The border is no other value, so an object that fills its image gets inf.

    Args:
        y: a label map ``(..., *size)``.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        normalize: divide by each value's maximum in its image, so that every object peaks at 1.
        ignore_index: a value that is no contour, and gets 0. Long distances are then slow.

    Returns:
        float32 of the same shape, and 0 on the background.

    Raises:
        TypeError: if ``y`` holds numbers that are not whole.
        ValueError: if the spatial axes are unclear, or an argument is out of range.

    Examples:
        >>> labels.distance(torch.tensor([0, 1, 1, 1, 2, 2, 0]))
        tensor([0., 1., 2., 1., 1., 1., 0.])
    """
    given = LabelMap.of(y, spacing, dims, ignore_index)
    void = given.void
    if not y.numel():
        return given.y.float()
    if void is not None and (given.y == void).any():
        found = by_spacing(lambda y, steps: _past_ignored(y, steps, void), given.spacings, given.y)
    else:
        found = distances.root_of(by_spacing(distances.squares_to_another, given.spacings, given.y))
    return _over_maxima(found, given) if normalize else found


@public(reads_values=True)
def gap_weights(
    y: Tensor,
    sigma: float = 5.0,
    spacing: Spacing = None,
    *,
    dims: int | None = None,
    ignore_index: int | None = None,
) -> Tensor:
    """Weights that make a loss mind the narrow gaps between objects.

    On the background they are ``exp(-(d1 + d2)^2 / (2 sigma^2))``, with the distances to the
    nearest object and to the next. The U-Net weighs a pixel's loss by ``1 + 10 * gap_weights(y)``.
    The cost grows with ``sigma``, and not with the number of objects.

    Source: Ronneberger et al., MICCAI 2015.

    Args:
        y: ``(..., *size)``, in which each value but 0 is one object. In a bool mask, each connected
            component is.
        sigma: the width of the gaps that count, in the spacing's unit.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        ignore_index: a value that is no object, and gets 0.

    Returns:
        float32 of the same shape, from 0 to 1, and 0 on the objects.

    Raises:
        TypeError: if ``y`` holds numbers that are not whole.
        ValueError: if the spatial axes are unclear, or an argument is out of range.

    Examples:
        >>> labels.gap_weights(torch.tensor([1, 0, 2, 0]), sigma=2.0)
        tensor([0.0000, 0.6065, 0.0000, 0.1353])
    """
    if not isinstance(sigma, numbers.Real) or not 0 < sigma < math.inf:
        raise ValueError(f"sigma must be a positive number, got {sigma!r}")
    given = LabelMap.of(y, spacing, dims, ignore_index)
    objects = given.without_ignored
    if y.dtype == torch.bool:
        objects = F.label(objects, dims=given.dims, dtype=torch.int32)
    widths = given._replace(y=objects, void=0).within(
        distances.to_two_values, _FARTHEST * sigma, torch.float32
    )
    # The exponential of a very low number takes a slow way.
    is_unweighted = (given.y != 0) | (widths > _FARTHEST * sigma)
    exponents = widths.div_(sigma).clamp_(max=_FARTHEST).square_().div_(-2)
    return exponents.exp_().masked_fill_(is_unweighted, 0)
