"""Geodesic reconstruction, and the filters built on it."""

from typing import Unpack

import torch
from torch import Tensor

from .._checks import check_choice, check_tensor, integer
from .._conditions import required
from .._kernels.dispatch import modes
from .._kernels.reconstruction import reconstruct
from .._operands import float_dtypes, signed, spatial_dims
from .._public import public, reading_values
from ._filters import closing, opening
from ._integers import check_dtype, kept_exact, within
from ._neighbourhood import as_volumes, footprint_for
from ._plan import Options


@public()
def reconstruction(
    marker: Tensor,
    mask: Tensor,
    footprint: Tensor | None = None,
    *,
    method: str = "dilation",
    iterations: int | None = None,
    dtype: torch.dtype | None = None,
    dims: int | None = None,
) -> Tensor:
    """Dilate ``marker`` under ``mask``, or erode it above ``mask``, until nothing changes.

    It only compares values, so it is the same for every ``M`` and commutes with ``(+) c``.
    Each output is one input value, which takes its gradient; memory does not grow with the steps.

    Source: Vincent, IEEE Transactions on Image Processing, 1993.

    Args:
        marker: ``(..., *size)``. Where it is beyond ``mask`` it is clipped first.
        mask: of the same shape, which is also the result's.
        footprint: the bool neighbourhood, with 1 to 3 axes. By default it is 3 along each.
        method: ``"dilation"`` or ``"erosion"``.
        iterations: a fixed number of steps. Needed for export, vmap and ``fullgraph``, and on a
            GPU to avoid host syncs.
        dtype: of the result; an integer one keeps integer images exact.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        A tensor of the mask's shape: floats, or bool for two masks, unless ``dtype`` is given.

    Raises:
        TypeError: if the footprint is not bool.
        ValueError: if the shapes differ, a value is NaN, the footprint is empty, the spatial axes
            are unclear, or an export has no ``iterations``.

    Examples:
        >>> mask = torch.tensor([5.0, 7, 3, 8, 0, 9])
        >>> F.reconstruction(torch.tensor([0.0, 6, 0, 0, 0, 0]), mask)
        tensor([5., 6., 3., 3., 0., 0.])
    """
    check_tensor(marker, "marker")
    check_tensor(mask, "mask")
    check_choice(method, "method", ("dilation", "erosion"))
    if marker.shape != mask.shape:
        shapes = f"{tuple(marker.shape)} and {tuple(mask.shape)}"
        raise ValueError(f"marker and mask must have the same shape, got {shapes}")
    if footprint is None:
        footprint = torch.ones(
            (3,) * spatial_dims(mask, dims), dtype=torch.bool, device=mask.device
        )
    footprint = footprint_for(mask, footprint, dims, "mask").to(mask.device)
    if not (footprint.numel() and mask.shape[-footprint.dim() :].numel()):
        raise ValueError(
            "footprint and mask must have at least one pixel along each spatial axis; got "
            f"{tuple(footprint.shape)} and {tuple(mask.shape)}"
        )
    operands = (marker, mask, footprint, 1 if method == "dilation" else -1, dtype)
    if iterations is None:
        return reading_values(_reconstructed, *operands, None)
    return _reconstructed(*operands, integer(iterations, "iterations", 0))


def _reconstructed(
    marker: Tensor,
    mask: Tensor,
    footprint: Tensor,
    sign: int,
    dtype: torch.dtype | None,
    iterations: int | None,
) -> Tensor:
    if iterations is None and (modes.is_traced() or mask.is_meta):
        raise ValueError("iterations must be given to export a reconstruction")
    for operand in (marker, mask):
        check_dtype(dtype, operand.dtype, True)
    marker = within(marker, dtype)
    mask = within(mask, dtype)
    if dtype is None:
        binary = marker.dtype == mask.dtype == torch.bool
        dtype = torch.bool if binary else float_dtypes(marker, mask)[0]
        marker = kept_exact(marker, dtype)
        mask = kept_exact(mask, dtype)
    pair = signed(torch.stack([marker.to(dtype), mask.to(dtype)]), "mask")
    if pair.is_floating_point():
        pair = required(pair, pair.isnan().any(), "marker and mask must not hold NaN")
    volumes, points = as_volumes(pair, footprint)
    result = reconstruct(volumes.unflatten(0, (2, len(volumes) // 2)), points, sign, iterations)
    result = required(result, ~footprint.any(), "footprint has an empty support; it needs a point")
    return result.view(mask.shape).to(dtype)


def _by_reconstruction(
    f: Tensor,
    b: Tensor,
    footprint: Tensor | None,
    iterations: int | None,
    options: Options,
    method: str,
) -> Tensor:
    if options.get("padding", "same") != "same" or options.get("stride", 1) != 1:
        raise ValueError("reconstruction needs every pixel: padding must be 'same' and stride 1")
    operands = (f, b, footprint, iterations, options, method)
    return (
        reading_values(_from_filter, *operands) if iterations is None else _from_filter(*operands)
    )


def _from_filter(
    f: Tensor,
    b: Tensor,
    footprint: Tensor | None,
    iterations: int | None,
    options: Options,
    method: str,
) -> Tensor:
    marker = (opening if method == "dilation" else closing)(f, b, **options)
    axes = b.dim()
    if options.get("groups") is not None:
        axes -= 2
        f = f.repeat_interleave(b.shape[0] // f.shape[-axes - 1], -axes - 1)
    if footprint is None:
        footprint = torch.ones((3,) * axes, dtype=torch.bool, device=f.device)
    return reconstruction(
        marker, f, footprint, method=method, iterations=iterations, dtype=options.get("dtype")
    )


@public()
def opening_by_reconstruction(
    f: Tensor,
    b: Tensor,
    footprint: Tensor | None = None,
    *,
    iterations: int | None = None,
    **options: Unpack[Options],
) -> Tensor:
    """Reconstruct ``f`` from its opening: small peaks go, and all other contours stay.

    Source: Vincent, IEEE Transactions on Image Processing, 1993.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups=C``, a depthwise bank ``(multiple
            of C, 1, *kernel)``.
        footprint: the bool neighbourhood of the reconstruction; by default full connectivity.
        iterations: as in ``reconstruction``.
        **options: the [shared options][lmm_torch.functional], but for ``padding`` and ``stride``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty, or an option is invalid. If ``M`` matters and is not given, also for an image
            that has not been put on the LIP scale.

    Examples:
        >>> f, b = torch.tensor([0.0, 0, 9, 0, 5, 5, 5, 0]), probes.box([3])
        >>> F.opening_by_reconstruction(f, b)
        tensor([0., 0., 0., 0., 5., 5., 5., 0.])
    """
    return _by_reconstruction(f, b, footprint, iterations, options, "dilation")


@public()
def closing_by_reconstruction(
    f: Tensor,
    b: Tensor,
    footprint: Tensor | None = None,
    *,
    iterations: int | None = None,
    **options: Unpack[Options],
) -> Tensor:
    """Reconstruct ``f`` from its closing: small valleys go, and all other contours stay.

    Source: Vincent, IEEE Transactions on Image Processing, 1993.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups=C``, a depthwise bank ``(multiple
            of C, 1, *kernel)``.
        footprint: the bool neighbourhood of the reconstruction; by default full connectivity.
        iterations: as in ``reconstruction``.
        **options: the [shared options][lmm_torch.functional], but for ``padding`` and ``stride``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty, or an option is invalid. If ``M`` matters and is not given, also for an image
            that has not been put on the LIP scale.

    Examples:
        >>> f, b = torch.tensor([9.0, 9, 0, 9, 4, 4, 4, 9]), probes.box([3])
        >>> F.closing_by_reconstruction(f, b)
        tensor([9., 9., 9., 9., 4., 4., 4., 9.])
    """
    return _by_reconstruction(f, b, footprint, iterations, options, "erosion")
