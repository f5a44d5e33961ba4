"""Operators that follow connections: filters of whole regions, and the watershed."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import check_tensor, integer
from .._kernels import connected
from .._kernels.connected.components import are_seeded, components, paint
from .._operands import signed
from .._public import public
from ._basic import dilation, erosion
from ._geodesic import reconstruction
from ._neighbourhood import as_volumes, check_mask, connectivity, footprint_for, is_symmetric

_MOST_CLASSES = 32
_LEAST_CHANGES = 0.35


def _seeded(mask: Tensor, seeds: Tensor, footprint: Tensor) -> Tensor:
    """The connected components of a mask that hold a seed."""
    found = components(*as_volumes(mask, footprint))
    are_kept = are_seeded(found, seeds.expand_as(mask))
    return paint(found.runs, are_kept, torch.bool).view(mask.shape)


def _rim(size: torch.Size, footprint: Tensor, device: torch.device) -> Tensor:
    """The pixels that a step of the footprint reaches from outside."""
    rim = torch.zeros(size, dtype=torch.bool, device=device)
    offsets = footprint.nonzero().cpu() - torch.tensor(footprint.shape, device="cpu") // 2
    for axis, (length, steps) in enumerate(zip(size, offsets.T.tolist(), strict=True)):
        first = min(max([0, *steps]), length)
        last = min(-min([0, *steps]), length)
        rim.narrow(axis, 0, first).fill_(True)
        rim.narrow(axis, length - last, last).fill_(True)
    return rim


def _is_a_picture(f: Tensor) -> bool:
    """It has many levels, and changes from pixel to pixel. A label map does not do both."""
    numbers = f.long()
    if len(numbers.unique()) <= _MOST_CLASSES:
        return False
    return bool((numbers.diff() != 0).float().mean() > _LEAST_CHANGES)


def _refuse_lost_classes(f: Tensor, filled: Tensor) -> None:
    numbers = f.long()
    if ((filled.long() != numbers) & (numbers != 0)).any() and not _is_a_picture(f):
        raise ValueError(
            "f may be a label map, in which a class within one of a higher number would be erased; "
            "fill each class with fill_holes(f == number), or for grey levels pass grey=True"
        )


@public(reads_values=True)
def fill_holes(
    f: Tensor, footprint: Tensor | None = None, *, dims: int | None = None, grey: bool = False
) -> Tensor:
    """Raise every valley that the border cannot reach to the level where it would spill.

    Source: Soille, *Morphological Image Analysis*, 2003.

    For a mask it equals ``scipy.ndimage.binary_fill_holes`` with the same structure, and stays on
    its device. Grey levels gain ``(+) c`` with ``f``, and each output is one input value,
    which takes its gradient. A constant image stays as it is, and NaN is a ValueError.

    Args:
        f: bool or grey levels, ``(..., *size)``.
        footprint: how the valleys connect, as in ``reconstruction``. With the default, a hole leaks
            through a corner; ``probes.diamond(1)`` is SciPy's default, which does not.
        dims: how many of the last axes are spatial, if the shape leaves that open.
        grey: integers are grey levels. Otherwise, those that could be a label map are refused if a
            value other than 0 would be raised.

    Returns:
        A tensor of the shape and the dtype of ``f``.

    Raises:
        TypeError: if the footprint is not bool.
        ValueError: if ``f`` holds NaN, it may be a label map that would lose a class, or the
            spatial axes are unclear.

    Examples:
        >>> F.fill_holes(torch.tensor([1.0, 5, 0, 3, 2]))
        tensor([1., 5., 3., 3., 2.])
    """
    footprint = footprint_for(f, footprint, dims)
    if not f.numel():
        return f.clone()
    rim = _rim(f.shape[-footprint.dim() :], footprint, f.device)
    if f.dtype == torch.bool and is_symmetric(footprint):
        return ~_seeded(~f, rim, connectivity(f, footprint, dims))
    if f.dtype == torch.bool:
        return reconstruction(f | ~rim, f, footprint, method="erosion")
    levels = signed(f, "f")
    top = math.inf if f.is_floating_point() else levels.amax()
    marker = torch.where(rim, levels, top)
    filled = reconstruction(marker, levels, footprint, method="erosion", dtype=f.dtype)
    if not (f.is_floating_point() or grey):
        _refuse_lost_classes(f, filled)
    return filled


def _extrema(f: Tensor, footprint: Tensor | None, dims: int | None, sign: int) -> Tensor:
    footprint = connectivity(f, footprint, dims).to("cpu", copy=True)
    footprint[tuple(n // 2 for n in footprint.shape)] = True
    if not f.numel():
        return torch.zeros_like(f, dtype=torch.bool)
    exact = torch.float32 if f.itemsize <= 2 or f.dtype == torch.float32 else torch.float64
    levels = f.detach().cpu().to(exact)  # Not every device has float64.
    extreme: Any = dilation if sign > 0 else erosion
    flat = extreme(levels, footprint, M=math.inf) == levels
    # A plateau is none if it goes on into a pixel that has a neighbour beyond its level.
    slopes = torch.where(flat, -sign * math.inf, levels)
    found = flat ^ _seeded(flat, extreme(slopes, footprint, M=math.inf) == levels, footprint)
    # Reductions of bytes are many times quicker than those of bools.
    images = found.flatten(-footprint.dim())
    return (
        (images & (images.view(torch.uint8).amin(-1, keepdim=True) == 0)).view(f.shape).to(f.device)
    )


@public(reads_values=True)
def regional_maxima(
    f: Tensor, footprint: Tensor | None = None, *, dims: int | None = None
) -> Tensor:
    """True on each plateau whose neighbours are all lower, also at the border.

    It equals ``skimage.morphology.local_maxima``, so a constant image has none. It does not change
    under ``f (+) c``, and goes through the CPU.

    Source: Soille, *Morphological Image Analysis*, 2003.

    Args:
        f: ``(..., *size)``.
        footprint: the bool neighbourhood, with 1 to 3 axes, symmetric about its centre. The
            default is 3 along each spatial axis.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        A bool mask of the shape of ``f``.

    Raises:
        TypeError: if the footprint is not bool.
        ValueError: if ``f`` holds NaN, the footprint is not symmetric, or the spatial axes are
            unclear.

    Examples:
        >>> F.regional_maxima(torch.tensor([2, 2, 1, 3, 3, 4])).int().tolist()
        [1, 1, 0, 0, 0, 1]
    """
    return _extrema(f, footprint, dims, 1)


@public(reads_values=True)
def regional_minima(
    f: Tensor, footprint: Tensor | None = None, *, dims: int | None = None
) -> Tensor:
    """True on each plateau whose neighbours are all higher, also at the border.

    It equals ``skimage.morphology.local_minima``, so a constant image has none. It does not change
    under ``f (+) c``, and goes through the CPU.

    Source: Soille, *Morphological Image Analysis*, 2003.

    Args:
        f: ``(..., *size)``.
        footprint: the bool neighbourhood, with 1 to 3 axes, symmetric about its centre. The
            default is 3 along each spatial axis.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        A bool mask of the shape of ``f``.

    Raises:
        TypeError: if the footprint is not bool.
        ValueError: if ``f`` holds NaN, the footprint is not symmetric, or the spatial axes are
            unclear.

    Examples:
        >>> F.regional_minima(torch.tensor([2, 2, 1, 3, 3, 4])).int().tolist()
        [0, 0, 1, 0, 0, 0]
    """
    return _extrema(f, footprint, dims, -1)


def _area_filter(
    f: Tensor, area: int, footprint: Tensor | None, dims: int | None, sign: int
) -> Tensor:
    area = integer(area, "area", 0)
    volumes, points = as_volumes(f, connectivity(f, footprint, dims))
    if area <= 1 or not f.numel():
        return f.clone()
    if f.dtype == torch.bool:
        found = components(volumes if sign > 0 else ~volumes, points)
        kept = paint(found.runs, found.areas() >= area, torch.bool).view(f.shape)
        return kept if sign > 0 else ~kept
    sources = connected.area_sources(volumes, points, area, sign)
    # torch cannot gather its wider unsigned types, but their bits are moved alike.
    same_bits = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}
    if f.dtype in same_bits:
        bits = volumes.flatten(1).view(same_bits[f.dtype])
        return bits.gather(1, sources).view(f.dtype).view(f.shape)
    return volumes.flatten(1).gather(1, sources).view(f.shape)


@public(reads_values=True)
def area_opening(
    f: Tensor, area: int, footprint: Tensor | None = None, *, dims: int | None = None
) -> Tensor:
    """Level every peak of fewer than ``area`` pixels, whatever its shape (Vincent, 1993).

    It equals ``skimage.morphology.area_opening`` at the same connectivity. Of a mask, it
    drops the small connected components.
    It only compares values, so it commutes with ``(+) c``, and ``f (-) area_opening(f)`` is
    unchanged by exposure. Each output is one input value, which takes its gradient.

    Grey levels go through the CPU. A constant grey image stays as it is, even if it is smaller than
    ``area``.

    Args:
        f: bool or grey levels, ``(..., *size)``.
        area: the fewest pixels that a peak must have to stay.
        footprint: the bool neighbourhood, with 1 to 3 axes, symmetric about its centre. The
            default is 3 along each spatial axis.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        A tensor of the shape and the dtype of ``f``.

    Raises:
        TypeError: if the footprint is not bool.
        ValueError: if ``f`` holds NaN, ``area`` is negative, the footprint is not symmetric, or the
            spatial axes are unclear.

    Examples:
        >>> F.area_opening(torch.tensor([0.0, 9, 1, 5, 7, 0]), 2)
        tensor([0., 1., 1., 5., 5., 0.])
    """
    return _area_filter(f, area, footprint, dims, 1)


@public(reads_values=True)
def area_closing(
    f: Tensor, area: int, footprint: Tensor | None = None, *, dims: int | None = None
) -> Tensor:
    """Fill every valley of fewer than ``area`` pixels, whatever its shape (Vincent, 1993).

    It equals ``skimage.morphology.area_closing`` at the same connectivity. Of a mask, it
    fills the small gaps, also those at the border.
    It only compares values, so it commutes with ``(+) c``, and ``area_closing(f) (-) f`` is
    unchanged by exposure. Each output is one input value, which takes its gradient.

    Grey levels go through the CPU. A constant grey image stays as it is, even if it is smaller than
    ``area``.

    Args:
        f: bool or grey levels, ``(..., *size)``.
        area: the fewest pixels that a valley must have to stay.
        footprint: the bool neighbourhood, with 1 to 3 axes, symmetric about its centre. The
            default is 3 along each spatial axis.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        A tensor of the shape and the dtype of ``f``.

    Raises:
        TypeError: if the footprint is not bool.
        ValueError: if ``f`` holds NaN, ``area`` is negative, the footprint is not symmetric, or the
            spatial axes are unclear.

    Examples:
        >>> F.area_closing(torch.tensor([9.0, 0, 8, 4, 2, 9]), 2)
        tensor([9., 8., 8., 4., 4., 9.])
    """
    return _area_filter(f, area, footprint, dims, -1)


@public(reads_values=True)
def watershed(
    f: Tensor,
    markers: Tensor,
    mask: Tensor | None = None,
    footprint: Tensor | None = None,
    *,
    dims: int | None = None,
) -> Tensor:
    """Flood ``f`` from its markers, from low to high, and give each pixel the first to reach it.

    It equals ``skimage.segmentation.watershed`` at the same connectivity, but for how ties fall. It
    only compares values, so ``f (+) c`` does not change it. It goes through the CPU.

    Source: Meyer, Congrès Reconnaissance des Formes et Intelligence Artificielle, 1991.

    Args:
        f: ``(..., *size)``, with no NaN.
        markers: integers of that shape, above 0 on each marker. ``label`` makes them from a mask.
        mask: bool of that shape, the pixels that may be flooded; by default all.
        footprint: the bool neighbourhood, with 1 to 3 axes, symmetric about its centre. The
            default is 3 along each spatial axis; ``probes.diamond(1)`` is scikit-image's.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        int64 of that shape, and 0 where no marker reaches.

    Raises:
        TypeError: if the markers are not integers, or the mask is not bool.
        ValueError: if ``f`` holds NaN, a marker is negative, the shapes differ, or the spatial axes
            are unclear.

    Examples:
        >>> F.watershed(torch.tensor([0.0, 1, 5, 3, 2]), torch.tensor([1, 0, 0, 0, 2]))
        tensor([1, 1, 1, 2, 2])
    """
    footprint = connectivity(f, footprint, dims)
    check_tensor(markers, "markers")
    if markers.is_floating_point() or markers.dtype == torch.bool:
        raise TypeError(f"markers must be integers, got {markers.dtype}; pass label(markers > 0)")
    if mask is not None:
        check_mask(mask)
    for name, operand in (("markers", markers), ("mask", mask)):
        if operand is not None and operand.shape != f.shape:
            raise ValueError(f"{name} must be {tuple(f.shape)} as f is, got {tuple(operand.shape)}")
    seeds = markers.long()
    if not f.numel():
        return seeds.clone()
    if seeds.amin() < 0:
        raise ValueError("markers must not be negative")
    if mask is not None:
        seeds = torch.where(mask, seeds, -1)
    volumes, points = as_volumes(f, footprint)
    return connected.watershed(volumes, seeds.reshape(volumes.shape), points).view(f.shape)
