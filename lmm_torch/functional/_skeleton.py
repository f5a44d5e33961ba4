"""The soft skeleton, which is differentiable."""

import math

import torch
from torch import Tensor

from .. import probes
from .._checks import check_tensor, integer
from .._operands import spatial_dims
from .._public import public
from ._basic import dilation, erosion


@public()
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
    level = f.to(torch.promote_types(f.dtype, torch.float32))
    return soft_skeleton(level, iterations, dims).to(f.dtype)


def soft_skeleton(
    level: Tensor, iterations: int, dims: int, counts: Tensor | None = None
) -> Tensor:
    """Pixels that do not count are as those beyond the border."""
    cross = probes.diamond(1, dims, device=level.device)
    box = probes.box((3,) * dims, device=level.device)

    def outside_as(value: float, planes: Tensor) -> Tensor:
        return planes if counts is None else torch.where(counts, planes, value)

    found = None
    for _ in range(iterations + 1):
        # This erosion serves both the opening of this level and the next level.
        eroded = outside_as(0, erosion(outside_as(1, level), cross, M=math.inf))
        ridge = (level - dilation(eroded, box, M=math.inf)).relu_()
        if found is not None:
            ridge = found + torch.addcmul(ridge, found, ridge, value=-1).relu_()
        level = eroded
        found = ridge
    return ridge
