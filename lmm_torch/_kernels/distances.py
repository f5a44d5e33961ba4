"""Euclidean distances in masks and label maps.

Each function works on the last axes of a tensor, one for each step of ``spacing``.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._operands import Steps
from . import parabolic
from .dispatch import modes
from .dispatch.backends import Composite, Primitive

# A distance that equals its limit counts, however the two are rounded.
SLACK = 1 + 1e-6
# Beyond any picture at any spacing, and its square is still a float.
FURTHEST = 1e30


def at_zeros(mask: Tensor, far: float) -> Tensor:
    return torch.zeros(mask.shape, dtype=torch.float32, device=mask.device).masked_fill_(mask, far)


@Composite
def squares_to_false(mask: Tensor, spacing: Steps) -> Tensor:
    """The squared distance to the nearest false pixel: an erosion by a paraboloid."""
    u = at_zeros(mask, -math.inf)
    for axis in range(-len(spacing), 0) if mask.numel() else ():
        u = parabolic.filter_along(u, u.new_full((), spacing[axis] ** 2), 1, axis)
    return u.contiguous().abs_()


def root_of(squares: Tensor) -> Tensor:
    """In place."""
    if not modes.is_plain(squares):
        return squares.sqrt_()
    np.sqrt(squares.numpy(), out=squares.numpy())  # torch takes a slow way for every 0.
    return squares


@Primitive
def carry_nearest(
    squares: Tensor, places: Tensor, weight: float, axis: int
) -> tuple[Tensor, Tensor]:
    """One axis of ``nearest_false``. It may overwrite its operands."""
    shape = squares.movedim(axis, -1).shape
    lines = squares.movedim(axis, -1).reshape(-1, shape[-1])
    sources = parabolic.parabola_sources(-lines, lines.new_full((len(lines),), weight))
    steps = sources - torch.arange(shape[-1], device=squares.device)
    nearest = lines.gather(1, sources) + weight * steps.square()
    places = places.gather(axis, sources.view(shape).movedim(-1, axis))
    return nearest.view(shape).movedim(-1, axis), places


def nearest_false(mask: Tensor, spacing: Steps) -> tuple[Tensor, Tensor]:
    """Those squares, and that pixel's flat place in its image.

    Of equally near pixels it takes SciPy's, if the steps' squares are exact, as whole numbers are.
    """
    size = mask.shape[-len(spacing) :]
    if size.numel() >= 2**31:
        raise ValueError(f"an image of {tuple(size)} is too large for indices")
    squares = at_zeros(mask, math.inf)
    places = torch.arange(size.numel(), dtype=torch.int32, device=mask.device)
    places = places.view(size).expand(mask.shape).contiguous()
    for axis in range(-len(spacing), 0) if mask.numel() else ():
        squares, places = carry_nearest(squares, places, spacing[axis] ** 2, axis)
    return squares.contiguous(), places.contiguous()


def from_nearest(y: Tensor, is_unknown: Tensor, spacing: Steps) -> tuple[Tensor, Tensor]:
    """The squared distance to the nearest known pixel, and its value."""
    squares, places = nearest_false(is_unknown, spacing)
    axis = -len(spacing)
    return squares, y.flatten(axis).gather(-1, places.flatten(axis).long()).view(y.shape)


def bound_of(limit: float) -> float:
    return min(limit**2 * SLACK, torch.finfo(torch.float32).max)


def reach_of(y: Tensor, limit: float, spacing: Steps) -> list[int]:
    size = y.shape[-len(spacing) :]
    pairs = zip(size, spacing, strict=True)
    return [int(min(limit * SLACK / step, length - 1)) for length, step in pairs]


def with_three(numbers: Any, absent: float) -> tuple[Any, ...]:
    """A picture's first axis counts as z, so that its rows can be cut into blocks."""
    return (*numbers[:-1], *[absent] * (3 - len(numbers)), numbers[-1])


@Primitive
def grown(y: Tensor, limit: float, spacing: Steps, void: int | None) -> Tensor:
    """Zeros take the nearest other value within ``limit``. ``void`` neither spreads nor changes."""
    is_background = y == 0
    squares, nearest = from_nearest(y, is_background | (y == (void or 0)), spacing)
    is_reached = squares.isfinite() & (squares <= bound_of(limit))
    return torch.where(is_background & is_reached, nearest, y)


def _two_nearest(y: Tensor, limit: float, spacing: Steps, void: int | None) -> tuple[Tensor, ...]:
    """The squared distances to the nearest value and to the next one, and where ``void`` is."""
    is_void = torch.zeros_like(y, dtype=torch.bool) if void is None else y == void
    best = at_zeros(is_void, math.inf)
    state = (best, torch.full_like(best, math.inf), y)
    for axis, reach in enumerate(reach_of(y, limit, spacing), -len(spacing)):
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
    return state[0], state[1].masked_fill_(state[1] > bound_of(limit), math.inf), is_void


@Primitive
def near_another(y: Tensor, limit: float, spacing: Steps, void: int | None) -> Tensor:
    """Whether a pixel of another value lies within ``limit``. ``void`` is no value."""
    _, second, is_void = _two_nearest(y, limit, spacing, void)
    return second.isfinite() & ~is_void


@Primitive
def to_two_values(y: Tensor, limit: float, spacing: Steps, void: int | None) -> Tensor:
    """The sum of the distances to the two nearest values, if both lie within ``limit``; or inf."""
    first, second, _ = _two_nearest(y, limit, spacing, void)
    return first.sqrt_().add_(second.sqrt_())


@Primitive
def squares_to_another(y: Tensor, spacing: Steps) -> Tensor:
    """The squared distance to the nearest pixel of another value, and 0 on the background.

    A way through another value's pixels is never the shortest. So each axis is eroded as for a
    mask, and then held to the distance along that axis alone.
    """
    squares = at_zeros(y != 0, math.inf)
    for axis in range(-len(spacing), 0) if y.numel() else ():
        weight = squares.new_full((), spacing[axis] ** 2)
        squares = parabolic.filter_along(-squares, weight, 1, axis).abs()
        for way in ([], [axis]):
            lines = y.flip(way).movedim(axis, -1)
            places = torch.arange(lines.shape[-1], dtype=torch.float32, device=y.device)
            is_start = (lines != lines.roll(1, -1)) & (places > 0)
            starts = torch.where(is_start, places, -math.inf).cummax(-1).values
            along = (weight * (places + 1 - starts).square()).movedim(-1, axis).flip(way)
            squares = squares.minimum(along)
    return squares.contiguous()
