"""The primitives on distances, by ``squares.py`` and the functions of ``connected/distance.py``."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._operands import Steps
from .. import distances
from ..connected import components, distance
from ..connected.launch import share
from ..distances import SLACK, bound_of, reach_of, with_three
from ..memory import empty
from .launch import compiled
from .squares import lower_squares

# Beyond so many pixels, a whole transform is quicker than trying every shift.
_SHORT_REACH = 20
_BLOCK = 2048


def _lines(tensor: Tensor, axis: int) -> Tensor:
    return tensor.view(-1, tensor.shape[axis], tensor.shape[axis:][1:].numel())


def _sweep(function: Any, lines: Tensor, step: float, squares: Tensor, *options: Any) -> None:
    pixels = lines.numpy()
    result = squares.numpy()
    images, _, lanes = lines.shape
    sweep = compiled(function)

    def by_images(part: slice) -> None:
        sweep(pixels[part], step, result[part], *options, 0, lanes)

    def by_lanes(part: slice) -> None:
        sweep(
            pixels, step, result, *options, *(min(256 * n, lanes) for n in (part.start, part.stop))
        )

    if images > 1:
        share(by_images, images, pixels.nbytes)
    else:
        share(by_lanes, math.ceil(lanes / 256), pixels.nbytes)


@distances.squares_to_false.kernel("cpu")
def squares_to_false(mask: Tensor, spacing: Steps) -> Tensor:
    squares = empty(mask, mask.shape, torch.float32)
    if not mask.numel():
        return squares
    first, *others = range(-len(spacing), 0)
    pixels = mask.contiguous().view(torch.uint8)
    _sweep(distance.sweep, _lines(pixels, first), spacing[0], _lines(squares, first))
    for axis in others:
        lower_squares(_lines(squares, axis), spacing[axis] ** 2)
    return squares


@distances.squares_to_another.kernel("cpu")
def squares_to_another(y: Tensor, spacing: Steps) -> Tensor:
    squares = empty(y, y.shape, torch.float32)
    y = y.contiguous()
    for axis in range(-len(spacing), 0) if y.numel() else ():
        is_first = axis == -len(spacing)
        lines = _lines(squares, axis)
        if not is_first:
            lower_squares(lines, spacing[axis] ** 2)
        if is_first or axis < -1:
            _sweep(distance.sweep_values, _lines(y, axis), spacing[axis], lines, is_first)
            continue
        runs = components.runs_of(y.view(1, 1, -1, y.shape[-1]))
        bounds = (runs.bounds.numpy(), runs.firsts.numpy())
        compiled(distance.lower_by_runs)(*bounds, spacing[axis], lines[..., 0].numpy())
    return squares


@distances.carry_nearest.kernel("cpu")
def carry_nearest(
    squares: Tensor, places: Tensor, weight: float, axis: int
) -> tuple[Tensor, Tensor]:
    lower_squares(_lines(squares, axis), weight, _lines(places, axis))
    return squares, places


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
        compiled(function)(images, axes, costs, void, out, part.start, min(part.stop, blocks))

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


@distances.grown.kernel("cpu")
def grown(y: Tensor, limit: float, spacing: Steps, void: int | None) -> Tensor:
    reach = reach_of(y, limit, spacing)
    if max(reach) > _SHORT_REACH:
        return distances.grown.reference(y, limit, spacing, void)
    keys = _keys(y.shape[-len(reach) :], tuple(reach), limit, spacing)
    barred = y.new_tensor(void or 0).numpy()[()]
    return _by_blocks(distance.grow, y, reach, keys, barred, empty(y, y.shape))


def _meet(y: Tensor, limit: float, spacing: Steps, void: int | None, dtype: torch.dtype) -> Tensor:
    voids = y.new_tensor([] if void is None else [void]).numpy()
    weights = with_three([step**2 for step in spacing], 1.0)
    costs = (weights, np.float32(bound_of(limit)))
    result = empty(y, y.shape, dtype)
    return _by_blocks(distance.meet, y, reach_of(y, limit, spacing), costs, voids, result)


@distances.near_another.kernel("cpu")
def near_another(y: Tensor, limit: float, spacing: Steps, void: int | None) -> Tensor:
    return _meet(y, limit, spacing, void, torch.bool)


@distances.to_two_values.kernel("cpu")
def to_two_values(y: Tensor, limit: float, spacing: Steps, void: int | None) -> Tensor:
    return _meet(y, limit, spacing, void, torch.float32)
