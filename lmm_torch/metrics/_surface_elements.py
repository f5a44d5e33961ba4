"""A mask's surface as marching cubes draws it: an element at each corner between its pixels."""

import functools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._kernels import distances
from .._kernels.connected.launch import Array
from .._kernels.surfaces import VOID, distances_between, sealed_in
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


@functools.cache
def _normals(dims: int) -> Array:
    """``(codes, pieces, dims)``. Each is as long as its piece of the surface is large."""
    from skimage.measure import find_contours, marching_cubes  # It is slow to import.

    corners = 2**dims
    normals = np.zeros((2**corners, 4, dims))
    for code in range(1, 2**corners - 1):
        cell = (code >> np.arange(corners) & 1).reshape((2,) * dims).astype(float)
        if dims == 2:
            pieces = np.array([(end - start)[::-1] for start, end in find_contours(cell, 0.5)])
        else:
            # Nikolov et al. draw the surface round the fewer corners.
            cell = cell if cell.sum() <= 4 else 1 - cell
            points, faces, *_ = marching_cubes(cell, 0.5, method="lorensen")
            first, second, third = points[faces.T]
            pieces = np.cross(second - first, third - first) / 2
        normals[code, : len(pieces)] = pieces
    return normals


@functools.lru_cache(maxsize=64)
def element_sizes(steps: Steps) -> Array:
    """The length or the area for each code."""
    return np.linalg.norm(_normals(len(steps)) * np.prod(steps) / steps, axis=2).sum(1)


def _elements(mask: Array, is_hidden: Array | None, steps: Steps) -> tuple[Tensor, Array]:
    """Their places, as rows of z, y and x, and their sizes."""
    codes = corner_codes(mask)
    is_element = (codes != 0) & (codes != 2**2**mask.ndim - 1)
    if is_hidden is not None:
        is_element &= ~is_hidden
    places = np.flatnonzero(is_element)
    axes = np.unravel_index(places, distances.with_three(codes.shape, 1))
    points = np.stack(axes, 1, dtype=np.int32)
    return torch.from_numpy(points), element_sizes(steps)[codes.ravel()[places]]


def _hidden_corners(target: Tensor) -> Array:
    """Those beside an ignored pixel, unless they are all the contour that an object has."""
    void, sealed = (x.numpy(force=True) for x in (target == VOID, sealed_in(target)))
    return (corner_codes(void) != 0) & (corner_codes(sealed) == 0)


def weighted_distances(pair: Pair) -> Iterator[tuple[int, Array, Array]]:
    """Each class with a surface, its elements' distances to the other map's, and their sizes."""
    hidden = _hidden_corners(pair.target) if pair.has_void else None
    steps = distances.with_three(pair.steps, 1.0)
    for number, prediction, target, box in pair.masks():
        corners = tuple(slice(part.start, part.stop + 1) for part in box)
        is_hidden = None if hidden is None else hidden[corners]
        ours, our_sizes = _elements(prediction, is_hidden, pair.steps)
        theirs, their_sizes = _elements(target, is_hidden, pair.steps)
        if len(ours) or len(theirs):
            scratch = torch.from_numpy(np.empty(np.prod(np.add(target.shape, 1)), np.float32))
            there = distances_between(ours, theirs, steps, scratch).numpy()
            back = distances_between(theirs, ours, steps, scratch).numpy()
            yield number, np.concatenate([there, back]), np.concatenate([our_sizes, their_sizes])
