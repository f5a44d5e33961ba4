"""Distances and overlaps of contours."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._kernels import distances
from .._kernels.surfaces import VOID, sealed_off, surface_distances
from .._operands import Spacing, Steps
from .._public import public
from ._maps import checked_pairs

# Cheng et al. take this share of a picture's diagonal.
_BAND = 0.02


def _scores(
    score: Callable[[Tensor, Tensor, int], float],
    guess: Tensor,
    truth: Tensor,
    classes: int,
    *options: Any,
) -> Tensor:
    """``score`` takes the distances both ways, and the class."""
    found = []
    for ours, theirs, steps, has_void in checked_pairs(guess, truth, classes, *options):
        found.append([math.nan] * classes)
        for number, there, back in surface_distances(ours, theirs, classes, steps, has_void):
            found[-1][number] = score(there, back, number)
    return torch.tensor(found, dtype=torch.float32, device=truth.device).view(-1, classes)


def _percentile(values: Tensor, percentile: float) -> float:
    """As ``torch.quantile``, which would sort them all, and refuses many."""
    place = percentile / 100 * (len(values) - 1)
    below = math.floor(place)
    highest = values.topk(len(values) - below, sorted=False).values
    pair = highest.topk(min(2, len(highest)), largest=False).values.tolist()
    return pair[0] + (place - below) * (pair[-1] - pair[0])


@public(reads_values=True, gives_a_map=False)
def hausdorff_distance(
    guess: Tensor,
    truth: Tensor,
    classes: int,
    percentile: float | None = None,
    spacing: Spacing = None,
    *,
    directed: bool = False,
    dims: int | None = None,
    ignore_index: int | None = None,
) -> Tensor:
    """The largest distance from either contour to the other.

    It equals MONAI's ``compute_hausdorff_distance``.

    Args:
        guess: the prediction, as class numbers ``(N, *size)`` or ``(N, 1, *size)``.
        truth: the target, of the same shape.
        classes: the number of classes, the background included.
        percentile: from 0 to 100, taken each way in place of the largest; 95 gives HD95.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        directed: measure only from the prediction to the target.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        ignore_index: the target's value where pixels do not count.

    Returns:
        float32 ``(N, classes)``, in the spacing's unit.

    Raises:
        TypeError: if a map holds numbers that are not whole.
        ValueError: if the maps differ in shape or device, a value is no class, the spatial axes are
            unclear, or an argument is out of range.

    Examples:
        >>> truth = torch.zeros(1, 9, 9, dtype=torch.int64)
        >>> truth[:, 2:5, 2:5] = 1
        >>> metrics.hausdorff_distance(truth.roll(2, 2), truth, 3)[0, 1:]
        tensor([2., nan])
    """
    share = 100 if percentile is None else percentile
    if not isinstance(share, numbers.Real) or not 0 <= share <= 100:
        raise ValueError(f"percentile must be None or from 0 to 100, got {percentile!r}")

    def score(there: Tensor, back: Tensor, _: int) -> float:
        if not (len(there) and len(back)):
            return math.inf
        return max(_percentile(way, share) for way in ([there] if directed else [there, back]))

    return _scores(score, guess, truth, classes, spacing, dims, ignore_index)


@public(reads_values=True, gives_a_map=False)
def average_surface_distance(
    guess: Tensor,
    truth: Tensor,
    classes: int,
    spacing: Spacing = None,
    *,
    symmetric: bool = False,
    dims: int | None = None,
    ignore_index: int | None = None,
) -> Tensor:
    """The mean distance from the prediction's contour to the target's.

    It equals MONAI's ``compute_average_surface_distance``.

    Args:
        guess: the prediction, as class numbers ``(N, *size)`` or ``(N, 1, *size)``.
        truth: the target, of the same shape.
        classes: the number of classes, the background included.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        symmetric: include the distances from the target to the prediction.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        ignore_index: the target's value where pixels do not count.

    Returns:
        float32 ``(N, classes)``, in the spacing's unit.

    Raises:
        TypeError: if a map holds numbers that are not whole.
        ValueError: if the maps differ in shape or device, a value is no class, the spatial axes are
            unclear, or an argument is out of range.

    Examples:
        >>> truth = torch.zeros(1, 9, 9, dtype=torch.int64)
        >>> truth[:, 4, 2:6] = 1
        >>> metrics.average_surface_distance(truth.roll(1, 1), truth, 2, spacing=(3, 1))[0, 1]
        tensor(3.)
    """

    def score(there: Tensor, back: Tensor, _: int) -> float:
        if not (len(there) and len(back)):
            return math.inf
        return (torch.cat([there, back]) if symmetric else there).mean().item()

    return _scores(score, guess, truth, classes, spacing, dims, ignore_index)


@public(reads_values=True, gives_a_map=False)
def surface_dice(
    guess: Tensor,
    truth: Tensor,
    classes: int,
    tolerance: float | Sequence[float] = 1.0,
    spacing: Spacing = None,
    *,
    dims: int | None = None,
    ignore_index: int | None = None,
) -> Tensor:
    """The share of both contours that lies within ``tolerance`` of the other.

    It counts the contours' pixels, and equals MONAI's ``compute_surface_dice``. Nikolov et al.
    (2018) weigh them by area, which gives other values.

    Args:
        guess: the prediction, as class numbers ``(N, *size)`` or ``(N, 1, *size)``.
        truth: the target, of the same shape.
        classes: the number of classes, the background included.
        tolerance: a distance in the spacing's unit, or one for each class.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        ignore_index: the target's value where pixels do not count.

    Returns:
        float32 ``(N, classes)``, from 0 to 1.

    Raises:
        TypeError: if a map holds numbers that are not whole.
        ValueError: if the maps differ in shape or device, a value is no class, the spatial axes are
            unclear, or an argument is out of range.

    Examples:
        >>> truth = torch.zeros(1, 9, 9, dtype=torch.int64)
        >>> truth[:, 4, 2:6] = 1
        >>> metrics.surface_dice(truth.roll(2, 2), truth, 2, tolerance=1)[0, 1]
        tensor(0.7500)
    """
    limits = torch.as_tensor(tolerance, dtype=torch.float32, device="cpu")
    if limits.shape not in ((), (classes,)) or not ((limits >= 0) & limits.isfinite()).all():
        raise ValueError(
            f"tolerance must be a finite number of at least 0, or {classes} such; got {tolerance!r}"
        )

    def score(there: Tensor, back: Tensor, number: int) -> float:
        both = torch.cat([there, back])
        limit = limits[number] if limits.dim() else limits
        return int((both <= limit * distances.SLACK).count_nonzero()) / len(both)

    return _scores(score, guess, truth, classes, spacing, dims, ignore_index)


def _band_of(y: Tensor, distance: float, steps: Steps, outside: int) -> Tensor:
    """Whether another value, or the border, lies within that distance."""
    padded = torch.nn.functional.pad(y.int(), (1, 1) * y.dim(), value=outside)
    return distances.near_another(padded, distance, steps, VOID)[(slice(1, -1),) * y.dim()]


def _hidden_band(truth: Tensor, band: Tensor, distance: float, steps: Steps) -> Tensor:
    """That of the objects whose own band is ignored altogether, measured from their rims."""
    size = distances.with_three(truth.shape, 1)
    sealed = sealed_off((truth != VOID).reshape(size), band.reshape(size)).view(truth.shape)
    return sealed & _band_of(sealed, distance, steps, 0) if sealed.any() else sealed


@public(reads_values=True, gives_a_map=False)
def boundary_iou(
    guess: Tensor,
    truth: Tensor,
    classes: int,
    distance: float | None = None,
    spacing: Spacing = None,
    *,
    dims: int | None = None,
    ignore_index: int | None = None,
) -> Tensor:
    """The IoU of the parts of a class that lie within ``distance`` of its outside.

    What lies beyond the border is outside. Source: Cheng et al., CVPR 2021.

    Args:
        guess: the prediction, as class numbers ``(N, *size)`` or ``(N, 1, *size)``.
        truth: the target, of the same shape.
        classes: the number of classes, the background included.
        distance: Euclidean. By default it is 2% of the image's diagonal, but at least a pixel along
            each axis.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        ignore_index: the target's value where pixels do not count.

    Returns:
        float32 ``(N, classes)``, from 0 to 1.

    Raises:
        TypeError: if a map holds numbers that are not whole.
        ValueError: if the maps differ in shape or device, a value is no class, the spatial axes are
            unclear, or an argument is out of range.

    Examples:
        >>> truth = torch.zeros(1, 9, 9, dtype=torch.int64)
        >>> truth[:, 2:7, 2:7] = 1
        >>> metrics.boundary_iou(truth.roll(1, 2), truth, 2, distance=1)[0, 1]
        tensor(0.3333)
    """
    if distance is not None and not (isinstance(distance, numbers.Real) and distance > 0):
        raise ValueError(f"distance must be None or a positive number, got {distance!r}")
    found = [torch.empty(0, classes, device=getattr(truth, "device", None))]
    for *pair, steps, has_void in checked_pairs(guess, truth, classes, spacing, dims, ignore_index):
        diagonal = math.hypot(*(n * step for n, step in zip(pair[0].shape, steps, strict=True)))
        width = min(distance or max(_BAND * diagonal, *steps), distances.FURTHEST)
        bands = [_band_of(y, width, steps, classes) for y in pair]
        if has_void:
            hidden = _hidden_band(pair[1], bands[1], width, steps)
            bands = [band | hidden for band in bands]
        ours, theirs = (
            torch.where(band, y.int(), classes).flatten()
            for band, y in zip(bands, pair, strict=True)
        )
        first, second, shared = (
            y.bincount(minlength=classes + 1)[:classes]
            for y in (ours, theirs, ours[ours == theirs])
        )
        found.append((shared / (first + second - shared))[None])
    return torch.cat(found).float()
