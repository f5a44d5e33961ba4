"""The selection in operations that ONNX has."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ..terms import Rank
from ..window import Window

# It writes two images for each rectangle, where the general selection writes one for each tap.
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


# It takes one row of the probe at a time, so the graph grows with the probe's side, not its area.
def _rows(padded: Tensor, bank: Tensor, window: Window) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield pixels and heights that broadcast to ``(N, groups, out // groups, *size, taps)``."""
    depth, *kernel = bank.shape[1:]
    groups = padded.shape[1] // depth

    def under(axis: int, tap: int) -> slice:
        # Counting from the end keeps the image's size out of the graph.
        rest = (kernel[axis] - 1 - tap) * window.rate[axis]
        return slice(tap * window.rate[axis], -rest or None, window.stride[axis])

    columns = torch.stack([padded[..., under(2, x)] for x in range(kernel[2])], -1)
    columns = columns.unflatten(1, (groups, 1, depth)).movedim(3, -2).flatten(-2)
    for z, y in itertools.product(range(kernel[0]), range(kernel[1])):
        heights = bank[:, :, z, y].reshape(groups, -1, 1, 1, 1, depth * kernel[2])
        yield columns[:, :, :, under(0, z), under(1, y)], heights


def select(image: Tensor, bank: Tensor, window: Window, rank: Rank, sign: int) -> Tensor:
    """The values of ``selection.select``."""
    margins, k = window.torch_padding(), rank.k
    best = []
    for pixels, heights in _rows(pad(image * sign, margins, value=-math.inf), bank, window):
        absorbed = (pixels == -math.inf) | (heights == -math.inf)
        terms = torch.where(absorbed, -math.inf, pixels + heights)
        if k == 1:
            best.append(terms.amax(-1, keepdim=True))
        else:
            best.append(terms.topk(min(k, terms.shape[-1])).values)
    finalists = torch.cat(best, -1).flatten(1, 2)
    if k == 1:
        return finalists.amax(-1) * sign
    inside = _rows(pad(torch.ones_like(image), margins), bank, window)
    counts = [(pixels * (heights != -math.inf)).sum(-1) for pixels, heights in inside]
    points = torch.stack(counts).sum(0).flatten(1, 2).long()
    ranked = finalists.topk(min(k, finalists.shape[-1])).values
    return ranked.gather(-1, rank.among(points)[..., None] - 1)[..., 0] * sign
