"""The soft skeleton, which is differentiable."""

import torch
from torch import Tensor

from .._checks import check_tensor, integer
from .._conditions import required
from .._kernels.soft_skeleton import soft_skeleton
from .._operands import spatial_dims
from .._public import public

# By so much a probability may overshoot.
SLACK = 1e-4


@public()
def skeleton(f: Tensor, iterations: int, dims: int | None = None) -> Tensor:
    """The soft skeleton of Shit et al. (CVPR 2021): what an opening removes, after each erosion.

    It equals MONAI's ``soft_skel``, and is differentiable. It is for probabilities, so it has no
    logarithmic form. The border does not erode, so a constant image gives 0. NaN spreads by a pixel
    at each step. Unlike a thinning, it may break a line where its width changes.

    Args:
        f: bool, or floats in ``[0, 1]``, ``(..., *size)``.
        iterations: the erosions; at least half the width of the thickest structure.
        dims: how many of the last axes are spatial, from 1 to 3.

    Returns:
        A tensor of the shape and the dtype of ``f``.

    Raises:
        ValueError: if ``f`` is not in ``[0, 1]``, or the spatial axes are unclear.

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
    if f.dtype != torch.bool:
        is_beyond = (level < -SLACK) | (level > 1 + SLACK)
        level = required(level, is_beyond, "f must lie in [0, 1]; for a mask pass f > 0")
    found = soft_skeleton(level, iterations, dims)
    if found.requires_grad:
        # NaN then has a gradient of NaN, whichever way that is computed.
        found = found * (1 + 0 * found.detach())
    return found.to(f.dtype)
