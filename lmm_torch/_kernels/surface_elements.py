"""The surface that marching cubes draws round a corner, for each arrangement of its pixels.

An arrangement's *code* has a bit for each of those pixels, in scan order from the lowest.
"""

import functools

import numpy as np

from .._operands import Steps
from .connected.launch import Array

_MOST_PIECES = 12


@functools.cache
def _normals(dims: int, is_symmetric: bool) -> Array:
    """``(codes, pieces, dims)``. Each is as long as its piece of the surface is large."""
    from skimage.measure import find_contours, marching_cubes  # It is slow to import.

    corners = 2**dims
    normals = np.zeros((2**corners, _MOST_PIECES, dims))
    for code in range(1, 2**corners - 1):
        cell = (code >> np.arange(corners) & 1).reshape((2,) * dims).astype(float)
        if dims == 2:
            pieces = np.array([(end - start)[::-1] for start, end in find_contours(cell, 0.5)])
        else:
            if is_symmetric and cell.sum() > 4:
                cell = 1 - cell
            points, faces, *_ = marching_cubes(
                cell, 0.5, method="lorensen" if is_symmetric else "lewiner"
            )
            first, second, third = points[faces.T]
            pieces = np.cross(second - first, third - first) / 2
        normals[code, : len(pieces)] = pieces
    return normals


@functools.lru_cache(maxsize=64)
def element_sizes(steps: Steps, is_symmetric: bool) -> Array:
    """The length or the area for each code.

    In Nikolov et al., a mask and its background have one surface, which ``is_symmetric``. The other
    is that of scikit-image.
    """
    return np.linalg.norm(_normals(len(steps), is_symmetric) * np.prod(steps) / steps, axis=2).sum(
        1
    )
