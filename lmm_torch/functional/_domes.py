"""Peaks and valleys, measured from their own surroundings."""

import math

import torch
from torch import Tensor

from .._checks import check_bound, check_tensor
from .._conditions import check_grey_levels, required, with_bound
from .._kernels import isomorphism
from .._kernels.residues import difference
from .._operands import grey_operands
from .._public import public
from ._geodesic import reconstruction
from ._neighbourhood import connectivity


def _dome(
    f: Tensor,
    h: Tensor | float,
    footprint: Tensor | None,
    M: float | None,
    dims: int | None,
    sign: int,
) -> Tensor:
    check_tensor(f, "f")
    f, M = with_bound(f, M)
    dtype, f, h = grey_operands(M, f=f, h=h)
    h = required(h, ~((h >= 0) & (h < M)), f"h must be at least 0 and below M={M:g}")
    if torch.broadcast_shapes(f.shape, h.shape) != f.shape:
        raise ValueError(f"h must broadcast to f, got {tuple(h.shape)} for {tuple(f.shape)}")
    if not f.numel():
        return f.to(dtype).clone()
    u = isomorphism.xi(f, M)
    height = isomorphism.xi(h, M, precise=True).to(f.device)
    if sign > 0:
        residue = difference(u, reconstruction(u - height, u, footprint, dims=dims))
    else:
        residue = difference(
            reconstruction(u + height, u, footprint, method="erosion", dims=dims), u
        )
    return isomorphism.xi_inverse(residue, M).to(dtype)


@public(reads_values=True)
def h_dome(
    f: Tensor,
    h: Tensor | float,
    footprint: Tensor | None = None,
    M: float | None = None,
    *,
    dims: int | None = None,
) -> Tensor:
    """``f (-) reconstruction(f (-) h, f)``: the tops of the peaks, up to ``h`` (Vincent, 1993).

    It does not change under ``f (+) c``, and has gradients in ``f`` and in ``h``. A constant image
    gives ``h`` everywhere, and a pixel at ``M`` gives 0.

    Args:
        f: grey levels, ``(..., *size)``, which is also the result's shape.
        h: from 0 to below ``M``: a number, or a tensor that broadcasts to ``f``.
        footprint: as in ``reconstruction``.
        M: the level of black, by default 256; ``math.inf`` gives the classical operator.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        Grey levels of the shape of ``f``.

    Raises:
        TypeError: if the footprint is not bool.
        ValueError: if ``f`` holds NaN, a grey level is above ``M``, ``h`` is out of range or does
            not broadcast, or the spatial axes are unclear.

    Examples:
        >>> F.h_dome(torch.tensor([0.0, 9, 1, 2, 0]), 3, M=math.inf)
        tensor([0., 3., 0., 1., 0.])
    """
    return _dome(f, h, footprint, M, dims, 1)


@public(reads_values=True)
def h_basin(
    f: Tensor,
    h: Tensor | float,
    footprint: Tensor | None = None,
    M: float | None = None,
    *,
    dims: int | None = None,
) -> Tensor:
    """``reconstruction(f (+) h, f) (-) f``: the floors of the valleys, up to ``h`` (Vincent, 1993).

    It does not change under ``f (+) c``, and has gradients in ``f`` and in ``h``. A constant image
    gives ``h`` everywhere, and a pixel at ``M`` gives 0.

    Args:
        f: grey levels, ``(..., *size)``, which is also the result's shape.
        h: from 0 to below ``M``: a number, or a tensor that broadcasts to ``f``.
        footprint: as in ``reconstruction``.
        M: the level of black, by default 256; ``math.inf`` gives the classical operator.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        Grey levels of the shape of ``f``.

    Raises:
        TypeError: if the footprint is not bool.
        ValueError: if ``f`` holds NaN, a grey level is above ``M``, ``h`` is out of range or does
            not broadcast, or the spatial axes are unclear.

    Examples:
        >>> F.h_basin(torch.tensor([9.0, 0, 8, 7, 9]), 3, M=math.inf)
        tensor([0., 3., 0., 1., 0.])
    """
    return _dome(f, h, footprint, M, dims, -1)


def _moved(f: Tensor, h: float, M: float, sign: int) -> Tensor:
    """``f (-) h`` or ``f (+) h``, with one rounding at most, so that equal levels stay equal."""
    if M == math.inf:
        return f - sign * h
    return (f - h) * M / (M - h) if sign > 0 else (f * (M - h) + h * M) / M


def _h_extrema(
    f: Tensor, h: float, footprint: Tensor | None, M: float | None, dims: int | None, sign: int
) -> Tensor:
    footprint = connectivity(f, footprint, dims)
    f, M = with_bound(f, M)
    check_bound(M)
    if not 0 < h < M:
        raise ValueError(f"h must lie between 0 and M={M:g}, got {h}")
    is_small = not f.is_floating_point() and f.itemsize <= 2 and float(h).is_integer()
    levels = f.detach().cpu().to(torch.float32 if is_small and M == math.inf else torch.float64)
    check_grey_levels(levels, M, "f")
    if not f.numel():
        return torch.zeros_like(f, dtype=torch.bool)
    marker = sign * _moved(levels, float(h), M, sign)
    levels = sign * levels
    is_unraised = reconstruction(marker, levels, footprint) == marker
    lowest = levels.amin(list(range(-footprint.dim(), 0)), keepdim=True)
    # A level that absorbs h, such as black, is its own marker.
    return (is_unraised & (marker >= lowest) & (levels > lowest)).to(f.device)


@public(reads_values=True)
def h_maxima(
    f: Tensor,
    h: float,
    footprint: Tensor | None = None,
    M: float | None = None,
    *,
    dims: int | None = None,
) -> Tensor:
    """True on each regional maximum from which every way to a higher one falls by ``h`` or more.

    It is exact on integers, which ``h_dome(f, h) >= h`` is not, and unchanged by ``f (+) c``. With
    ``M=math.inf`` it equals ``skimage.morphology.h_maxima``, so an image whose range is under ``h``
    has none. It goes through the CPU.

    Source: Soille, *Morphological Image Analysis*, 2003.

    Args:
        f: grey levels, ``(..., *size)``, with no NaN.
        h: a LIP difference, above 0 and below ``M``.
        footprint: as in ``regional_maxima``.
        M: the level of black, by default 256; ``math.inf`` gives the classical operator.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        A bool mask of the shape of ``f``.

    Raises:
        TypeError: if the footprint is not bool.
        ValueError: if ``f`` holds NaN, a grey level is above ``M``, ``h`` is out of range, or the
            spatial axes are unclear.

    Examples:
        >>> F.h_maxima(torch.tensor([0, 9, 1, 4, 2, 3, 0]), 3, M=math.inf).int().tolist()
        [0, 1, 0, 1, 0, 0, 0]
    """
    return _h_extrema(f, h, footprint, M, dims, 1)


@public(reads_values=True)
def h_minima(
    f: Tensor,
    h: float,
    footprint: Tensor | None = None,
    M: float | None = None,
    *,
    dims: int | None = None,
) -> Tensor:
    """True on each regional minimum from which every way to a lower one rises by ``h`` or more.

    It is exact on integers, which ``h_basin(f, h) >= h`` is not, and unchanged by ``f (+) c``. With
    ``M=math.inf`` it equals ``skimage.morphology.h_minima``, so an image whose range is under ``h``
    has none. It goes through the CPU.

    Source: Soille, *Morphological Image Analysis*, 2003.

    Args:
        f: grey levels, ``(..., *size)``, with no NaN.
        h: a LIP difference, above 0 and below ``M``.
        footprint: as in ``regional_minima``.
        M: the level of black, by default 256; ``math.inf`` gives the classical operator.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        A bool mask of the shape of ``f``.

    Raises:
        TypeError: if the footprint is not bool.
        ValueError: if ``f`` holds NaN, a grey level is above ``M``, ``h`` is out of range, or the
            spatial axes are unclear.

    Examples:
        >>> F.h_minima(torch.tensor([9, 0, 8, 5, 7, 6, 9]), 3, M=math.inf).int().tolist()
        [0, 1, 0, 1, 0, 0, 0]
    """
    return _h_extrema(f, h, footprint, M, dims, -1)
