"""Path openings, which keep what is long however it bends."""

import math

import torch
from torch import Tensor

from .._checks import check_tensor, integer
from .._kernels.dispatch import modes
from .._kernels.reconstruction import places_of
from .._operands import signed, spatial_dims
from .._public import public
from ._basic import dilation


def _cones(dims: int, device: torch.device) -> list[Tensor]:
    """For each orientation, the steps that a path may take: ahead, or a little to one side."""
    axes = torch.meshgrid([torch.arange(-1, 2, device=device)] * dims, indexing="ij")
    steps = torch.stack(axes, -1).view(-1, dims)
    ahead = steps[: len(steps) // 2, None]
    is_near = ((steps - ahead).abs() <= 1).all(2)
    advances = ((steps == ahead) & (ahead != 0)).any(2)
    return list((is_near & advances).view(-1, *(3,) * dims))


def _along_paths(f: Tensor, length: int, cone: Tensor) -> Tensor:
    """The best path through a pixel joins one that ends there and one that starts there."""

    def longer(best: Tensor, steps: Tensor) -> Tensor:
        return torch.minimum(dilation(best, steps, M=math.inf, dtype=f.dtype), f)

    ending = [f]
    for _ in range(length - 1):
        ending.append(longer(ending[-1], cone))
    backwards = cone.flip(list(range(cone.dim())))
    starting = f
    found = ending.pop()
    while ending:
        starting = longer(starting, backwards)
        found = torch.maximum(found, torch.minimum(starting, ending.pop()))
    return found


def _opened(f: Tensor, length: int, dims: int) -> Tensor:
    first, *others = _cones(dims, f.device)
    found = _along_paths(f, length, first)
    for cone in others:
        found = torch.maximum(found, _along_paths(f, length, cone))
    return found


def _path_filter(f: Tensor, length: int, dims: int | None, sign: int) -> Tensor:
    check_tensor(f, "f")
    dims = spatial_dims(f, dims)
    longest = sum(f.shape[-dims:]) - dims + 1
    if not f.numel():
        return f.clone()
    if integer(length, "length", 1) > longest:
        raise ValueError(f"no path of {length} pixels fits in an image of {tuple(f.shape[-dims:])}")
    if f.dtype in (torch.bool, torch.uint8):
        return _opened(f, length, dims).clone() if sign > 0 else ~_opened(~f, length, dims)
    learns = f.requires_grad and torch.is_grad_enabled() and not modes.is_exporting_onnx()
    if f.is_floating_point() and not learns:
        return sign * _opened(sign * f, length, dims)
    # Each value stands as its place in the order, so that a result names its own source.
    ordered, places = places_of(f if learns else signed(f, "f"), sign)
    if not learns:
        return ordered[_opened(places, length, dims).long()].to(f.dtype)
    sources = _opened(places.masked_fill(f.isnan(), math.nan), length, dims)
    return ordered[sources.nan_to_num(0).long()].masked_fill(sources.isnan(), math.nan)


@public()
def path_opening(f: Tensor, length: int, dims: int | None = None) -> Tensor:
    """Level every peak that no path of ``length`` pixels runs through.

    A path keeps to one of 4 orientations, or 13 in a volume, and may bend by 45 degrees to either
    side at each step. It lies within the image. The operator only compares values, so it commutes
    with ``(+) c``, and each output is one input value, which takes its gradient. Time and
    memory grow with ``length``.

    Source: Heijmans, Buckley and Talbot, Journal of Mathematical Imaging and Vision 22, 2005.

    Args:
        f: bool or grey levels, ``(..., *size)``.
        length: in pixels.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        A tensor of the shape and the dtype of ``f``.

    Raises:
        ValueError: if no path of ``length`` pixels fits in the image, or the spatial axes are
            unclear.

    Examples:
        >>> F.path_opening(torch.tensor([1.0, 9, 1, 5, 7, 6]), 3, dims=1)
        tensor([1., 1., 1., 5., 5., 5.])
    """
    return _path_filter(f, length, dims, 1)


@public()
def path_closing(f: Tensor, length: int, dims: int | None = None) -> Tensor:
    """Fill every valley that no path of ``length`` pixels runs through.

    A path keeps to one of 4 orientations, or 13 in a volume, and may bend by 45 degrees to either
    side at each step. It lies within the image. The operator only compares values, so it commutes
    with ``(+) c``, and each output is one input value, which takes its gradient. Time and
    memory grow with ``length``.

    Source: Heijmans, Buckley and Talbot, Journal of Mathematical Imaging and Vision 22, 2005.

    Args:
        f: bool or grey levels, ``(..., *size)``.
        length: in pixels.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        A tensor of the shape and the dtype of ``f``.

    Raises:
        ValueError: if no path of ``length`` pixels fits in the image, or the spatial axes are
            unclear.

    Examples:
        >>> F.path_closing(torch.tensor([9.0, 1, 9, 5, 3, 4]), 3, dims=1)
        tensor([9., 9., 9., 5., 5., 5.])
    """
    return _path_filter(f, length, dims, -1)
