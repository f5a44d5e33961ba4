"""Grow, shrink and clean label maps."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import integer
from .._kernels import distances
from .._kernels.connected import components
from .._operands import Spacing, Steps, as_label_map, by_spacing, void_in
from .._public import public
from ..functional._neighbourhood import check_mask, implied_dims
from ._maps import LabelMap, check_size, groups_of


def _can_hold(dtype: torch.dtype, value: int) -> bool:
    whole = torch.int64 if dtype.is_floating_point or dtype == torch.uint64 else dtype
    if void_in(torch.empty(0, dtype=whole, device="cpu"), value) is None:
        return False
    return torch.tensor(value, device="cpu").to(dtype).item() == value


@public(reads_values=True)
def expand(
    y: Tensor,
    distance: float | None = None,
    spacing: Spacing = None,
    *,
    dims: int | None = None,
    ignore_index: int | None = None,
) -> Tensor:
    """Grow each object into the background, without overwriting another.

    Each background pixel takes the nearest other value within ``distance``. It equals
    ``skimage.segmentation.expand_labels``, but for ties at a spacing such as 0.7. See also
    ``shrink``.

    Args:
        y: a label map ``(..., *size)``.
        distance: in the spacing's unit. If it is not given, only a pixel's direct neighbours are
            within reach.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        ignore_index: a value that is neither an object nor background, and stays as it is.

    Returns:
        A label map with the shape and the dtype of ``y``.

    Raises:
        TypeError: if ``y`` holds numbers that are not whole.
        ValueError: if the spatial axes are unclear, or an argument is out of range.

    Examples:
        >>> labels.expand(torch.tensor([0, 0, 1, 2, 0, 0, 0, 3]))
        tensor([0, 1, 1, 2, 2, 0, 3, 3])
    """
    given = LabelMap.of(y, spacing, dims, ignore_index)
    if given.void == 0:
        return y.clone()
    return given.within(distances.grown, distance, y.dtype).to(y.dtype)


@public(reads_values=True)
def boundary(
    y: Tensor,
    distance: float | None = None,
    spacing: Spacing = None,
    *,
    dims: int | None = None,
    ignore_index: int | None = None,
) -> Tensor:
    """Mark the pixels that have another value within ``distance``.

    That is a band on both sides of each contour. By default it equals
    ``skimage.segmentation.find_boundaries``. Its cost grows with the distance.

    Args:
        y: a label map ``(..., *size)``.
        distance: in the spacing's unit. If it is not given, only a pixel's direct neighbours are
            within reach.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        ignore_index: a value that is neither an object nor background, and stays as it is.

    Returns:
        A bool mask with the shape of ``y``.

    Raises:
        TypeError: if ``y`` holds numbers that are not whole.
        ValueError: if the spatial axes are unclear, or an argument is out of range.

    Examples:
        >>> labels.boundary(torch.tensor([0, 0, 1, 1, 1, 2])).int()
        tensor([0, 1, 1, 0, 1, 1], dtype=torch.int32)
    """
    given = LabelMap.of(y, spacing, dims, ignore_index)
    return given.within(distances.near_another, distance, torch.bool)


@public(reads_values=True)
def shrink(
    y: Tensor,
    distance: float | None = None,
    spacing: Spacing = None,
    *,
    dims: int | None = None,
    ignore_index: int | None = None,
) -> Tensor:
    """Erode each object by a ball.

    Pixels within ``distance`` of another value become background. See also ``expand``.

    Args:
        y: a label map ``(..., *size)``.
        distance: in the spacing's unit. If it is not given, only a pixel's direct neighbours are
            within reach.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        ignore_index: a value that is neither an object nor background, and stays as it is.

    Returns:
        A label map with the shape and the dtype of ``y``.

    Raises:
        TypeError: if ``y`` holds numbers that are not whole.
        ValueError: if the spatial axes are unclear, or an argument is out of range.

    Examples:
        >>> labels.shrink(torch.tensor([0, 1, 1, 1, 2, 2, 2]))
        tensor([0, 0, 1, 0, 0, 2, 2])
    """
    band = boundary(y, distance, spacing, dims=dims, ignore_index=ignore_index)
    return as_label_map(y).masked_fill(band, 0).to(y.dtype)


@public(reads_values=True)
def trimap(
    y: Tensor,
    distance: float | None = None,
    spacing: Spacing = None,
    *,
    dims: int | None = None,
    ignore_index: int = 255,
) -> Tensor:
    """Set the ``boundary`` to ``ignore_index``, so that a loss skips uncertain contours.

    Args:
        y: a label map ``(..., *size)``.
        distance: in the spacing's unit. If it is not given, only a pixel's direct neighbours are
            within reach.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        ignore_index: the value that the band gets. Pixels that have it already make no contour.

    Returns:
        A label map with the shape and the dtype of ``y``; uint8 for a bool mask.

    Raises:
        TypeError: if ``y`` holds numbers that are not whole.
        ValueError: as for ``boundary``, or if the dtype cannot hold ``ignore_index``.

    Examples:
        >>> labels.trimap(torch.tensor([0, 0, 1, 1]))
        tensor([  0, 255, 255,   1])
    """
    values = LabelMap.of(y, spacing, dims, None).y
    dtype = torch.uint8 if y.dtype == torch.bool else y.dtype
    if not _can_hold(dtype, ignore_index):
        raise ValueError(f"{dtype} cannot hold ignore_index={ignore_index}; pass y.long()")
    band = boundary(y, distance, spacing, dims=dims, ignore_index=ignore_index)
    return values.masked_fill(band, ignore_index).to(dtype)


@public(reads_values=True)
def fill_nearest(
    y: Tensor,
    where: Tensor | None = None,
    spacing: Spacing = None,
    *,
    dims: int | None = None,
    ignore_index: int | None = None,
) -> Tensor:
    """Give unknown pixels the value of the nearest known one. If none is known, they stay.

    Args:
        y: a label map ``(..., *size)``.
        where: a bool mask of the unknown pixels, shaped as ``y``. By default they are those of
            ``ignore_index``, or without that the background.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        ignore_index: a value that never counts as known.

    Returns:
        A label map with the shape and the dtype of ``y``.

    Raises:
        TypeError: if ``y`` holds numbers that are not whole, or ``where`` is not bool.
        ValueError: if the spatial axes are unclear, or the shapes differ.

    Examples:
        >>> labels.fill_nearest(torch.tensor([0, 255, 255, 2]), ignore_index=255)
        tensor([0, 0, 2, 2])
    """
    given = LabelMap.of(y, spacing, dims, ignore_index)
    is_void = torch.zeros_like(given.y, dtype=torch.bool)
    if given.void is not None:
        is_void = given.y == given.void
    if where is None:
        where = given.y == 0 if ignore_index is None else is_void
    check_mask(where, "where")
    if where.shape != y.shape:
        raise ValueError(f"where must be {tuple(y.shape)} as y is, got {tuple(where.shape)}")

    def filled(y: Tensor, where: Tensor, is_void: Tensor, steps: Steps) -> Tensor:
        squares, nearest = distances.from_nearest(y, where | is_void, steps)
        return torch.where(where & squares.isfinite(), nearest, y)

    return by_spacing(filled, given.spacings, given.y, where, is_void).to(y.dtype)


@public(reads_values=True)
def keep_largest(
    y: Tensor,
    count: int = 1,
    *,
    classes: Sequence[int] | None = None,
    together: bool = False,
    footprint: Tensor | None = None,
    spacing: Spacing = None,
    dims: int | None = None,
    ignore_index: int | None = None,
) -> Tensor:
    """Keep the largest connected components of each value, and make the rest background.

    Of equally large ones, the first in scan order is kept. See also ``remove_small``.

    Args:
        y: a label map ``(..., *size)``.
        count: how many to keep, of each value in each image.
        classes: the values to clean; the others stay whole. By default all are cleaned.
        together: take those values as one object, such as an organ and its tumour, as nnU-Net's
            post-processing does.
        footprint: the bool neighbourhood by which pixels connect; by default through corners too.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        ignore_index: a value that is neither an object nor background, and stays as it is.

    Returns:
        A label map with the shape and the dtype of ``y``.

    Raises:
        TypeError: if ``y`` holds numbers that are not whole.
        ValueError: if the spatial axes are unclear, or an argument is out of range.

    Examples:
        >>> labels.keep_largest(torch.tensor([1, 0, 1, 1, 2, 0, 2]))
        tensor([0, 0, 1, 1, 2, 0, 0])
        >>> labels.keep_largest(torch.tensor([1, 2, 0, 1, 3, 0, 3]), classes=[1, 2], together=True)
        tensor([1, 2, 0, 0, 3, 0, 3])
    """
    count = integer(count, "count", 1)
    given = LabelMap.of(y, spacing, implied_dims(footprint, dims), ignore_index)
    if classes is None and not together:
        return _largest(given, count, footprint).to(y.dtype)
    is_chosen = _among(given, classes)
    chosen = is_chosen.byte() if together else given.y * is_chosen
    kept = _largest(given._replace(y=chosen, void=None), count, footprint)
    return given.y.masked_fill(is_chosen & (kept == 0), 0).to(y.dtype)


def _among(given: LabelMap, classes: Sequence[int] | None) -> Tensor:
    """Where the map holds one of these values; by default any but 0. What is ignored is none."""
    if classes is None:
        return (given.y != 0) & (given.y != (given.void or 0))
    is_chosen = torch.zeros_like(given.y, dtype=torch.bool)
    for number in np.ravel(classes.tolist() if isinstance(classes, Tensor) else classes).tolist():
        value = void_in(given.y, integer(number, "each of classes", 1))
        if value is not None and value != given.void:
            is_chosen |= given.y == value
    return is_chosen


def _largest(given: LabelMap, count: int, footprint: Tensor | None) -> Tensor:
    found = given.components_by(footprint)
    is_first = found.roots == torch.arange(len(found.roots), device=given.y.device)
    firsts = is_first.nonzero()[:, 0]
    firsts = firsts[found.areas()[firsts].argsort(descending=True, stable=True)]
    groups, order = groups_of(found.runs)[0][firsts].sort(stable=True)
    ranks = torch.arange(len(groups), device=given.y.device) - torch.searchsorted(groups, groups)
    are_kept = torch.zeros_like(is_first)
    are_kept[firsts[order]] = ranks < count
    return given.only(found.runs, are_kept[found.roots])


@public(reads_values=True)
def remove_small(
    y: Tensor,
    min_area: float,
    spacing: Spacing = None,
    *,
    footprint: Tensor | None = None,
    dims: int | None = None,
    ignore_index: int | None = None,
) -> Tensor:
    """Turn small connected components into background.

    Args:
        y: a label map ``(..., *size)``.
        min_area: the least area or volume that stays, in the spacing's unit.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        footprint: the bool neighbourhood by which pixels connect; by default through corners too.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        ignore_index: a value that is neither an object nor background, and stays as it is.

    Returns:
        A label map with the shape and the dtype of ``y``.

    Raises:
        TypeError: if ``y`` holds numbers that are not whole.
        ValueError: if the spatial axes are unclear, or an argument is out of range.

    Examples:
        >>> labels.remove_small(torch.tensor([1, 0, 1, 1, 2]), 2)
        tensor([0, 0, 1, 1, 0])
    """
    check_size(min_area, "min_area")
    given = LabelMap.of(y, spacing, implied_dims(footprint, dims), ignore_index)
    found = given.components_by(footprint)
    areas = found.areas() * given.steps_of(found.runs.samples).prod(1)
    return given.only(found.runs, areas >= min_area * (1 - 1e-12)).to(y.dtype)


@public(reads_values=True)
def fill_holes(
    y: Tensor,
    max_area: float = math.inf,
    spacing: Spacing = None,
    *,
    dims: int | None = None,
    ignore_index: int | None = None,
) -> Tensor:
    """Fill the background that a connected component encloses with that component's value.

    If several enclose it, the innermost fills it. Objects connect through corners, and the
    background through sides. Other values within a hole stay, and count towards its area.

    Args:
        y: a label map ``(..., *size)``.
        max_area: the largest area or volume of a hole that is filled, in the spacing's unit.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        ignore_index: a value that is neither an object nor background, and stays as it is.

    Returns:
        A label map with the shape and the dtype of ``y``.

    Raises:
        TypeError: if ``y`` holds numbers that are not whole.
        ValueError: if the spatial axes are unclear, or an argument is out of range.

    Examples:
        >>> ring = torch.tensor([[1, 1, 1, 1], [1, 0, 2, 1], [1, 1, 1, 1]])
        >>> labels.fill_holes(ring)[1]
        tensor([1, 1, 2, 1])
    """
    check_size(max_area, "max_area")
    given = LabelMap.of(y, spacing, dims, ignore_index)
    if given.void == 0 or not y.numel():
        return y.clone()
    runs, owners, pixels = components.holes(given.volumes, given.dims, given.void)
    values: Any = runs.values
    is_hole = values == 0
    if max_area < math.inf:
        is_hole &= pixels * given.steps_of(runs.samples).prod(1) <= max_area * (1 + 1e-12)
    filled = torch.where(is_hole, owners, values, out=owners)
    return components.paint(runs, filled, given.y.dtype).view(y.shape).to(y.dtype)
