"""A mask's surface as marching cubes draws it: an element at each corner between its pixels."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._kernels import distances
from .._kernels.connected.launch import Array
from .._kernels.surface_elements import element_sizes
from .._kernels.surfaces import VOID, sealed_in
from .._operands import Steps
from ._maps import Pair


def corner_codes(mask: Array) -> Array:
    """For each corner, the pixels round it as bits, in scan order from the lowest."""
    codes = np.zeros([length + 2 for length in mask.shape], np.uint8)
    codes[(slice(1, -1),) * mask.ndim] = mask
    for step in range(mask.ndim):
        lines = codes.swapaxes(0, -1 - step)
        codes = (lines[:-1] + lines[1:] * np.uint8(1 << (1 << step))).swapaxes(0, -1 - step)
    return codes


def _hidden_corners(target: Tensor) -> Array:
    """Those beside an ignored pixel, unless they are all the contour that an object has."""
    void, sealed = (x.numpy(force=True) for x in (target == VOID, sealed_in(target)))
    return (corner_codes(void) != 0) & (corner_codes(sealed) == 0)


def _area_within(codes: Array, is_far: Array, limit: float, steps: Steps) -> Array:
    """That of the elements within ``limit`` of a corner that is not far, and that of them all."""
    is_element = codes != 0
    squares = distances.squares_to_false(torch.from_numpy(is_far), steps).numpy()
    is_near = squares[is_element] <= min(limit**2, np.finfo(np.float32).max)
    del squares
    sizes = element_sizes(steps, is_symmetric=True)[codes[is_element]]
    return np.array([sizes.sum(where=is_near), sizes.sum()])


def shares_within(pair: Pair, limits: list[float]) -> Iterator[tuple[int, float]]:
    """For each class with a surface, how much of both maps' lies near the other's."""
    hidden = _hidden_corners(pair.target) if pair.has_void else None
    full = 2**2 ** len(pair.steps) - 1
    for number, prediction, target, box in pair.masks():
        ours, theirs = corner_codes(prediction), corner_codes(target)
        for codes in (ours, theirs):
            codes *= codes != full
            if hidden is not None:
                codes *= ~hidden[tuple(slice(part.start, part.stop + 1) for part in box)]
        limit = limits[pair.column(number)]
        there = _area_within(ours, theirs == 0, limit, pair.steps)
        near, whole = there + _area_within(theirs, ours == 0, limit, pair.steps)
        if whole:
            yield number, near / whole
