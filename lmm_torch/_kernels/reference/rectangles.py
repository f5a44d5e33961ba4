"""The maximum under a flat probe, as maxima over a few rectangles that cover it.

It writes two images for each rectangle, where the general selection writes one for each tap.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..window import Window

Run = tuple[int, int]


def _runs(points: NDArray[np.bool_]) -> list[Run]:
    """The start and the stop of each stretch of true points."""
    edges = np.flatnonzero(np.diff(points, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _cover(footprint: NDArray[np.bool_]) -> Iterator[tuple[Run, Run, Run]]:
    """Each chord, stretched over all the neighbouring rows that hold it."""
    for z, plane in enumerate(footprint):
        for start, stop in sorted(set(itertools.chain(*map(_runs, plane)))):
            for rows in _runs(plane[:, start:stop].all(1)):
                yield (z, z + 1), rows, (start, stop)


def largest(padded: Tensor, footprint: NDArray[np.bool_], window: Window) -> Tensor:
    """Each channel's maximum under a footprint that is not empty."""
    best = None
    for rectangle in _cover(footprint):
        part = padded
        for axis in (2, 1, 0):
            (start, stop), rate = rectangle[axis], window.rate[axis]
            rest = (footprint.shape[axis] - stop) * rate
            part = part.narrow(2 + axis, start * rate, part.shape[2 + axis] - start * rate - rest)
            part = part.unfold(2 + axis, (stop - start - 1) * rate + 1, window.stride[axis])
            part = part[..., 0] if stop - start == 1 else part[..., ::rate].amax(-1)
        best = part.clone() if best is None else torch.maximum(best, part, out=best)
    assert best is not None
    return best
