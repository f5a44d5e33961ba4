"""Euclidean distances in masks and label maps: by kernels on a CPU, and else in plain torch.

Each function works on the last axes of a tensor, one for each step of ``spacing``.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._operands import Steps
from . import parabolic
from .connected import distance
from .connected.launch import has_kernels, kernel, share
from .dispatch import modes
from .dispatch.backends import implementation
from .memory import empty

# A distance that equals its limit counts, however the two are rounded.
SLACK = 1 + 1e-6
# Beyond so many pixels, a whole transform is quicker than trying every shift.
_SHORT_REACH = 20
_BLOCK = 2048
# Beyond any picture at any spacing, and its square is still a float.
FURTHEST = 1e30


def _lines(tensor: Tensor, axis: int) -> Tensor:
    return tensor.view(-1, tensor.shape[axis], tensor.shape[axis:][1:].numel())


def _sweep(mask: Tensor, step: float, squares: Tensor) -> None:
    pixels = mask.view(torch.uint8).numpy()
    result = squares.numpy()
    images, _, lanes = mask.shape
    sweep = kernel(distance.sweep)

    def by_images(part: slice) -> None:
        sweep(pixels[part], step, result[part], 0, lanes)

    def by_lanes(part: slice) -> None:
        sweep(pixels, step, result, *(min(256 * n, lanes) for n in (part.start, part.stop)))

    if images > 1:
        share(by_images, images, pixels.size)
    else:
        share(by_lanes, math.ceil(lanes / 256), pixels.size)


def _at_zeros(mask: Tensor, far: float) -> Tensor:
    return torch.zeros(mask.shape, dtype=torch.float32, device=mask.device).masked_fill_(mask, far)


def squares_to_false(mask: Tensor, spacing: Steps) -> Tensor:
    """The squared distance to the nearest false pixel: an erosion by a paraboloid."""
    axes = range(-len(spacing), 0)
    if not (mask.numel() and modes.is_eager(mask) and has_kernels(mask)):
        u = _at_zeros(mask, -math.inf)
        for axis in axes if mask.numel() else ():
            u = parabolic.filter_along(u, u.new_full((), spacing[axis] ** 2), 1, axis)
        return u.contiguous().abs_()
    squares = empty(mask, mask.shape, torch.float32)
    _sweep(_lines(mask.contiguous(), axes[0]), spacing[0], _lines(squares, axes[0]))
    for axis in axes[1:]:
        implementation(mask).lower_squares(_lines(squares, axis), spacing[axis] ** 2)
    return squares


def root_of(squares: Tensor) -> Tensor:
    """In place."""
    if not modes.is_plain(squares):
        return squares.sqrt_()
    np.sqrt(squares.numpy(), out=squares.numpy())  # torch takes a slow way for every 0.
    return squares


def nearest_false(mask: Tensor, spacing: Steps) -> tuple[Tensor, Tensor]:
    """Those squares, and that pixel's flat place in its image.

    Of equally near pixels it takes SciPy's, if the steps' squares are exact, as whole numbers are.
    """
    size = mask.shape[-len(spacing) :]
    if size.numel() >= 2**31:
        raise ValueError(f"an image of {tuple(size)} is too large for indices")
    squares = _at_zeros(mask, math.inf)
    places = torch.arange(size.numel(), dtype=torch.int32, device=mask.device)
    places = places.view(size).expand(mask.shape).contiguous()
    for axis in range(-len(spacing), 0) if mask.numel() else ():
        weight = spacing[axis] ** 2
        if has_kernels(mask):
            implementation(mask).lower_squares(_lines(squares, axis), weight, _lines(places, axis))
            continue
        lines = squares.movedim(axis, -1).reshape(-1, size[axis])
        weights = lines.new_full((len(lines),), weight)
        (sources,) = implementation(lines).parabola_sources(-lines, weights)
        steps = sources - torch.arange(size[axis], device=mask.device)
        shape = squares.movedim(axis, -1).shape
        squares = (lines.gather(1, sources) + weight * steps.square()).view(shape).movedim(-1, axis)
        places = places.gather(axis, sources.view(shape).movedim(-1, axis))
    return squares.contiguous(), places.contiguous()


def from_nearest(y: Tensor, is_unknown: Tensor, spacing: Steps) -> tuple[Tensor, Tensor]:
    """The squared distance to the nearest known pixel, and its value."""
    squares, places = nearest_false(is_unknown, spacing)
    axis = -len(spacing)
    return squares, y.flatten(axis).gather(-1, places.flatten(axis).long()).view(y.shape)


def _bound_of(limit: float) -> float:
    return min(limit**2 * SLACK, torch.finfo(torch.float32).max)


def _reach(y: Tensor, limit: float, spacing: Steps) -> list[int]:
    size = y.shape[-len(spacing) :]
    pairs = zip(size, spacing, strict=True)
    return [int(min(limit * SLACK / step, length - 1)) for length, step in pairs]


def with_three(numbers: Any, absent: float) -> tuple[Any, ...]:
    """A picture's first axis counts as z, so that its rows can be cut into blocks."""
    return (*numbers[:-1], *[absent] * (3 - len(numbers)), numbers[-1])


def _by_blocks(
    function: Any, y: Tensor, reach: list[int], costs: Any, void: Any, result: Tensor
) -> Tensor:
    """A block is a plane of a volume, or some rows of a picture."""
    depth, height, width = with_three(y.shape[-len(reach) :], 1)
    reaches = with_three(reach, 0)
    plane = height * width
    block = plane if reaches[1] else plane * min(math.ceil(_BLOCK / plane), depth)
    axes = (block, width, (plane, width, 1), reaches)
    images = y.contiguous().view(-1, depth * plane).numpy()
    out = result.view(images.shape).numpy()
    blocks = len(images) * math.ceil(images.shape[1] / block)

    def work(part: slice) -> None:
        kernel(function)(images, axes, costs, void, out, part.start, min(part.stop, blocks))

    share(work, blocks, images.size * (1 + sum(reach) // 2))
    return result


@functools.lru_cache(maxsize=32)
def _keys(size: tuple[int, ...], reach: tuple[int, ...], limit: float, spacing: Steps) -> Any:
    """For ``distance.grow``. Of equal squares the earlier pixel has the lower key, as in SciPy."""
    shifts = [np.arange(-n, n + 1) for n in with_three(reach, 0)]
    _, height, width = with_three(size, 1)
    z, y, x = np.meshgrid(*shifts, indexing="ij")
    codes = 1 << z.size.bit_length()
    offsets = np.resize(((z * height + y) * width + x).ravel("F"), codes)
    squares = [(n * step) ** 2 for n, step in zip(shifts, with_three(spacing, 1), strict=True)]
    highest = sum(each.max() for each in squares) or 1
    are_whole = all((each % 1 == 0).all() for each in squares) and (highest + 1) * codes < 2**24
    scale = 1 if are_whole else 2.0 ** math.floor(math.log2(2**52 / codes / highest))
    costs = np.zeros((3, max(map(len, shifts))), np.float32 if are_whole else np.float64)
    for axis, each in enumerate(squares):
        names = np.arange(len(each)) * math.prod(map(len, shifts[:axis]))
        costs[axis, : len(each)] = np.rint(each * scale) * codes + names
    last = math.floor(min(limit**2 * SLACK, 2 * highest) * scale)
    return costs, costs.dtype.type((last + 1) * codes), offsets


def grown(y: Tensor, limit: float, spacing: Steps, void: int | None) -> Tensor:
    """Zeros take the nearest other value within ``limit``. ``void`` neither spreads nor changes."""
    reach = _reach(y, limit, spacing)
    if has_kernels(y) and max(reach) <= _SHORT_REACH:
        keys = _keys(y.shape[-len(reach) :], tuple(reach), limit, spacing)
        barred = y.new_tensor(void or 0).numpy()[()]
        return _by_blocks(distance.grow, y, reach, keys, barred, empty(y, y.shape))
    is_background = y == 0
    squares, nearest = from_nearest(y, is_background | (y == (void or 0)), spacing)
    is_reached = squares.isfinite() & (squares <= _bound_of(limit))
    return torch.where(is_background & is_reached, nearest, y)


def _meet_in_torch(y: Tensor, limit: float, spacing: Steps, void: int | None) -> Tensor:
    is_void = torch.zeros_like(y, dtype=torch.bool) if void is None else y == void
    best = _at_zeros(is_void, math.inf)
    state = (best, torch.full_like(best, math.inf), y)
    for axis, reach in enumerate(_reach(y, limit, spacing), -len(spacing)):
        before = state
        state = tuple(each.clone() for each in before)  # type: ignore[assignment]
        for shift in (*range(-reach, 0), *range(1, reach + 1)):
            length = y.shape[axis] - abs(shift)
            old, second, held = (each.narrow(axis, max(-shift, 0), length) for each in state)
            new, behind, value = (each.narrow(axis, max(shift, 0), length) for each in before)
            cost = (shift * spacing[axis]) ** 2
            new = new + cost
            loser = torch.maximum(old, new).masked_fill_(value == held, math.inf)
            second.copy_(second.minimum(behind + cost).minimum(loser))
            held.copy_(torch.where(new < old, value, held))
            old.copy_(old.minimum(new))
    return state[1].isfinite() & (state[1] <= _bound_of(limit)) & ~is_void


def near_another(y: Tensor, limit: float, spacing: Steps, void: int | None) -> Tensor:
    """Whether a pixel of another value lies within ``limit``. ``void`` is no value."""
    if not has_kernels(y):
        return _meet_in_torch(y, limit, spacing, void)
    voids = y.new_tensor([] if void is None else [void]).numpy()
    weights = with_three([step**2 for step in spacing], 1.0)
    bound = np.float32(_bound_of(limit))
    result = empty(y, y.shape, torch.bool)
    return _by_blocks(distance.meet, y, _reach(y, limit, spacing), (weights, bound), voids, result)
