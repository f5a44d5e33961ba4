"""Operators on masks: labelling, distances, patterns and skeletons."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import probes
from .._checks import check_tensor, integer
from .._kernels import connected, parabolic
from .._operands import as_footprint, check_implied, spatial_dims
from ._basic import dilation, erosion
from ._neighbourhood import as_volumes, check_eager, check_mask, connectivity


def label(mask: Tensor, footprint: Tensor | None = None, *, dims: int | None = None) -> Tensor:
    """Number the connected pieces in scan order, from 1 in each image; the background is 0.

    It equals ``scipy.ndimage.label`` with the same structure, and goes through the CPU. An empty
    mask gives zeros, and one that is all true gives ones.

    Source: Rosenfeld and Pfaltz, Journal of the ACM, 1966.

    Args:
        mask: bool ``(..., *size)``.
        footprint: the bool neighbourhood, with 1 to 3 axes, symmetric about its centre. The
            default is 3 along each spatial axis.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        int64 of the mask's shape.

    Examples:
        >>> F.label(torch.tensor([True, True, False, True]))
        tensor([1, 1, 0, 2])
    """
    check_mask(mask)
    found = connected.pieces(*as_volumes(mask, connectivity(mask, footprint, dims, "mask")))
    return found.painted(found.numbers(), torch.int64).view(mask.shape).to(mask.device)


def distance_transform(
    mask: Tensor, spacing: Sequence[float] | None = None, *, dims: int | None = None
) -> Tensor:
    """The exact Euclidean distance from each pixel to the nearest false one.

    It equals ``scipy.ndimage.distance_transform_edt``. On a CPU the method is
    Felzenszwalb and Huttenlocher's (Theory of Computing, 2012). What lies beyond the border is not
    false, so an image that is all true gives ``inf``.

    Args:
        mask: bool ``(..., *size)``.
        spacing: the size of a pixel along each of the last 1 to 3 axes; by default 1.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        float32 of the mask's shape.

    Examples:
        >>> F.distance_transform(torch.tensor([False, True, True, True, False]), [0.5])
        tensor([0.0000, 0.5000, 1.0000, 0.5000, 0.0000])
    """
    check_mask(mask)
    check_eager(mask)
    if spacing is None:
        spacing = (1,) * spatial_dims(mask, dims)
    steps = tuple(spacing) if hasattr(spacing, "__len__") else ()
    are_sizes = all(isinstance(n, (numbers.Real, Tensor)) and 1e-12 <= n <= 1e12 for n in steps)
    if not (are_sizes and 1 <= len(steps) <= min(mask.dim(), 3)):
        raise ValueError(
            "spacing must hold a number from 1e-12 to 1e12 for each of 1 to 3 axes; got "
            f"{spacing!r} for {tuple(mask.shape)}"
        )
    check_implied(dims, len(steps), "spacing")
    return parabolic.distances(mask, tuple(map(float, steps)))


def signed_distance(
    mask: Tensor, spacing: Sequence[float] | None = None, *, dims: int | None = None
) -> Tensor:
    """``distance_transform(~mask) - distance_transform(mask)``: negative inside the mask.

    An empty mask gives ``inf``, and one that is all true ``-inf``.

    Source: Osher and Sethian, Journal of Computational Physics, 1988.

    Args:
        mask: bool ``(..., *size)``.
        spacing: the size of a pixel along each of the last 1 to 3 axes; by default 1.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Examples:
        >>> F.signed_distance(torch.tensor([False, False, True, True]), [1])
        tensor([ 2.,  1., -1., -2.])
    """
    check_mask(mask)
    return distance_transform(~mask, spacing, dims=dims) - distance_transform(
        mask, spacing, dims=dims
    )


def thin(mask: Tensor, dims: int | None = None) -> Tensor:
    """Peel a mask down to lines one pixel wide, with all its pieces, holes and tunnels.

    Pieces connect through corners. The end of a line stays, and so does the wall of a cavity. What
    lies beyond the border is false. It goes through the CPU.

    Source: Rosenfeld, Information and Control 29, 1975; in 3-D, Bertrand and Malandain, Pattern
    Recognition Letters 15, 1994.

    Args:
        mask: bool ``(..., *size)``, as is the result.
        dims: how many of the last axes are spatial, 2 or 3.

    Examples:
        >>> F.thin(torch.ones(3, 7, dtype=torch.bool)).sum(1).tolist()
        [0, 7, 0]
    """
    check_mask(mask)
    check_eager(mask)
    dims = spatial_dims(mask, dims, least=2)
    return connected.thinned(mask, dims) if mask.numel() else mask.clone()


def hit_or_miss(mask: Tensor, hit: Tensor, miss: Tensor) -> Tensor:
    """Where every point of ``hit`` is true and every point of ``miss`` is false (Serra, 1982).

    It equals ``scipy.ndimage.binary_hit_or_miss``: what lies beyond the border is false. A
    footprint with no point asks for nothing.

    Args:
        mask: bool ``(..., *size)``, as is the result.
        hit: a bool footprint of 1 to 3 axes.
        miss: another, of as many axes.

    Examples:
        >>> alone = torch.tensor([False, True, False])
        >>> F.hit_or_miss(torch.tensor([True, False, True, True]), alone, ~alone)
        tensor([ True, False, False, False])
    """
    check_mask(mask)
    hit = as_footprint(hit, "hit")
    miss = as_footprint(miss, "miss")
    if hit.dim() != miss.dim():
        raise ValueError(f"hit and miss must have as many axes, got {hit.dim()} and {miss.dim()}")
    pixels = mask.float()
    outside: Any = {"M": math.inf, "padding_mode": "constant"}
    lowest = pixels.new_ones(())
    highest = pixels.new_zeros(())
    if mask.numel() and (torch.compiler.is_compiling() or hit.any()):
        lowest = erosion(pixels, hit, **outside)
    if mask.numel() and (torch.compiler.is_compiling() or miss.any()):
        # A dilation reflects its footprint, and a pattern must not be reflected.
        origin = [(n - 1) // 2 for n in miss.shape]
        highest = dilation(pixels, miss.flip(list(range(miss.dim()))), origin=origin, **outside)
    return (lowest > highest).expand_as(mask).contiguous()


def skeleton(f: Tensor, iterations: int, dims: int | None = None) -> Tensor:
    """The soft skeleton of Shit et al. (CVPR 2021): what an opening removes, after each erosion.

    It equals MONAI's ``soft_skel``, and is differentiable. It is for probabilities, so it has no
    logarithmic form. The border does not erode, so a constant image gives 0. NaN spreads by a pixel
    at each step. Unlike a thinning, it may break a line where its width changes.

    Args:
        f: bool, or floats in ``[0, 1]``, ``(..., *size)``. The result has its shape and dtype.
        iterations: the erosions; at least half the width of the thickest structure.
        dims: how many of the last axes are spatial, from 1 to 3.

    Examples:
        >>> F.skeleton(torch.tensor([0.0, 1, 1, 1, 1, 1, 0]), 3, dims=1)
        tensor([0., 0., 0., 1., 0., 0., 0.])
    """
    check_tensor(f, "f")
    iterations = integer(iterations, "iterations", 0)
    dims = spatial_dims(f, dims)
    if not f.numel():
        return f.clone()
    cross = probes.diamond(1, dims, device=f.device)
    box = probes.box((3,) * dims, device=f.device)
    level = f.to(torch.promote_types(f.dtype, torch.float32))
    found = None
    for _ in range(iterations + 1):
        # This erosion serves both the opening of this level and the next level.
        eroded = erosion(level, cross, M=math.inf)
        ridge = (level - dilation(eroded, box, M=math.inf)).relu_()
        if found is not None:
            ridge = found + torch.addcmul(ridge, found, ridge, value=-1).relu_()
        level = eroded
        found = ridge
    return ridge.to(f.dtype)
