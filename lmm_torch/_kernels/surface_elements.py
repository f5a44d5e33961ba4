"""The surface that marching cubes draws round a corner, for each arrangement of its pixels.

An arrangement's *code* has a bit for each of those pixels, in scan order from the lowest.
"""

import functools

import numpy as np

from .._operands import Steps
from .connected.launch import Array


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
