"""Operators whose probe is a paraboloid over the whole picture, at one cost for any width."""

import math
from typing import Any

from torch import Tensor

from .._checks import check_tensor
from .._conditions import refuse, required, with_bound
from .._kernels import isomorphism
from .._kernels.parabolic import filter_along
from .._operands import grey_operands, spatial_dims
from .._public import public


def _weight_of(width: Tensor | float, like: Tensor, dims: int) -> Tensor:
    width = width.to(like) if isinstance(width, Tensor) else like.new_full((), width)
    is_valid = (width >= 1e-18) & (width < math.inf)
    width = required(width, ~is_valid, "width must be a finite number from 1e-18 on")
    sizes = zip(reversed(width.shape), reversed(like.shape[:-dims] + (1,) * dims), strict=False)
    if width.dim() > like.dim() or any(size not in (1, full) for size, full in sizes):
        raise ValueError(
            f"width must broadcast to f with one value for each image, as (C, 1, 1) does; got "
            f"{tuple(width.shape)} for {tuple(like.shape)}"
        )
    return width.square().reciprocal()


def _filter(
    f: Tensor, width: Tensor | float, dims: int | None, M: float | None, signs: tuple[int, ...]
) -> Tensor:
    """A dilation for each 1 in ``signs``, and an erosion for each -1."""
    check_tensor(f, "f")
    dims = spatial_dims(f, dims)
    f, M = with_bound(f, M)
    dtype, grey = grey_operands(M, f=f)
    weight = _weight_of(width, grey, dims)
    u = isomorphism.xi(grey, M)
    for sign in signs:
        # A paraboloid is the dilation of one parabola for each axis.
        for axis in range(-1, -dims - 1, -1):
            u = filter_along(u, weight, sign, axis)
    if u.numel():
        # One NaN has reached every pixel by now, and so the first.
        first: Any = (..., *[0] * dims)
        refuse(lambda: u[first].isnan(), u, "f must not hold NaN")
    return isomorphism.xi_inverse(u.contiguous(), M).to(dtype)


@public()
def parabolic_dilation(
    f: Tensor, width: Tensor | float, dims: int | None = None, M: float | None = None
) -> Tensor:
    """A dilation by the heights ``-(|d| / width)**2`` in xi-space. It commutes with ``(+) c``.

    Source: van den Boomgaard and Smeulders, IEEE Transactions on PAMI, 1994.

    Args:
        f: grey levels, ``(..., *size)``, which is also the result's shape.
        width: where the paraboloid has fallen by 1 in xi-space: a number, or a tensor that may
            learn and that broadcasts to ``f``, with one value for all the pixels of an image.
        dims: how many of the last axes are spatial, if the shape leaves that open.
        M: the level of black, by default 256; ``math.inf`` gives the classical operator.

    Returns:
        Grey levels of the shape of ``f``.

    Raises:
        ValueError: if ``f`` holds NaN, a grey level is above ``M``, ``width`` is not positive or
            does not broadcast, or the spatial axes are unclear.

    Examples:
        >>> F.parabolic_dilation(torch.tensor([0.0, 0, 5, 0]), 1, dims=1, M=math.inf)
        tensor([1., 4., 5., 4.])
    """
    return _filter(f, width, dims, M, (1,))


@public()
def parabolic_erosion(
    f: Tensor, width: Tensor | float, dims: int | None = None, M: float | None = None
) -> Tensor:
    """An erosion by the heights ``-(|d| / width)**2`` in xi-space. It commutes with ``(+) c``.

    Source: van den Boomgaard and Smeulders, IEEE Transactions on PAMI, 1994.

    Args:
        f: grey levels, ``(..., *size)``, which is also the result's shape.
        width: where the paraboloid has fallen by 1 in xi-space: a number, or a tensor that may
            learn and that broadcasts to ``f``, with one value for all the pixels of an image.
        dims: how many of the last axes are spatial, if the shape leaves that open.
        M: the level of black, by default 256; ``math.inf`` gives the classical operator.

    Returns:
        Grey levels of the shape of ``f``.

    Raises:
        ValueError: if ``f`` holds NaN, a grey level is above ``M``, ``width`` is not positive or
            does not broadcast, or the spatial axes are unclear.

    Examples:
        >>> F.parabolic_erosion(torch.tensor([9.0, 9, 1, 9]), 1, dims=1, M=math.inf)
        tensor([5., 2., 1., 2.])
    """
    return _filter(f, width, dims, M, (-1,))


@public()
def parabolic_opening(
    f: Tensor, width: Tensor | float, dims: int | None = None, M: float | None = None
) -> Tensor:
    """The surface that a paraboloid traces from below: a rolling ball's background.

    Source: van den Boomgaard and Smeulders, IEEE Transactions on PAMI, 1994.

    Args:
        f: grey levels, ``(..., *size)``, which is also the result's shape.
        width: where the paraboloid has fallen by 1 in xi-space: a number, or a tensor that may
            learn and that broadcasts to ``f``, with one value for all the pixels of an image.
        dims: how many of the last axes are spatial, if the shape leaves that open.
        M: the level of black, by default 256; ``math.inf`` gives the classical operator.

    Returns:
        Grey levels of the shape of ``f``.

    Raises:
        ValueError: if ``f`` holds NaN, a grey level is above ``M``, ``width`` is not positive or
            does not broadcast, or the spatial axes are unclear.

    Examples:
        >>> F.parabolic_opening(torch.tensor([1.0, 1, 9, 1]), 1, dims=1, M=math.inf)
        tensor([1., 1., 2., 1.])
    """
    return _filter(f, width, dims, M, (-1, 1))


@public()
def parabolic_closing(
    f: Tensor, width: Tensor | float, dims: int | None = None, M: float | None = None
) -> Tensor:
    """The surface that a paraboloid traces from above.

    Source: van den Boomgaard and Smeulders, IEEE Transactions on PAMI, 1994.

    Args:
        f: grey levels, ``(..., *size)``, which is also the result's shape.
        width: where the paraboloid has fallen by 1 in xi-space: a number, or a tensor that may
            learn and that broadcasts to ``f``, with one value for all the pixels of an image.
        dims: how many of the last axes are spatial, if the shape leaves that open.
        M: the level of black, by default 256; ``math.inf`` gives the classical operator.

    Returns:
        Grey levels of the shape of ``f``.

    Raises:
        ValueError: if ``f`` holds NaN, a grey level is above ``M``, ``width`` is not positive or
            does not broadcast, or the spatial axes are unclear.

    Examples:
        >>> F.parabolic_closing(torch.tensor([9.0, 9, 1, 9]), 1, dims=1, M=math.inf)
        tensor([9., 9., 8., 9.])
    """
    return _filter(f, width, dims, M, (1, -1))
