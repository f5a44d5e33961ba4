"""The selection in operations that ONNX has."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ..dispatch import modes
from ..terms import Rank
from ..window import Window

# It writes two images for each rectangle, where the general selection writes one for each tap.
Run = tuple[int, int]
# The axis of the taps in a row's terms.
TAPS = 3
_MOST_IN_A_NETWORK = 64
# It stands in for infinity, to which a height of -inf could not be added.
HUGE = 1e38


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


class _Rows:
    """One row of the probe at a time, so the graph grows with the probe's side, not its area.

    A row's terms are ``(N, groups, out // groups, taps, *size)``, over all rows of the padded
    image. It is quicker to reduce them first, and then to cut out those under that row.
    """

    def __init__(self, bank: Tensor, channels: int, window: Window) -> None:
        self.depth, *self.kernel = bank.shape[1:]
        self.groups = channels // self.depth
        self.window = window
        self.places = list(itertools.product(*map(range, self.kernel[:2])))

    def _under(self, axis: int, tap: int) -> slice:
        # Counting from the end keeps the image's size out of the graph.
        rate = self.window.rate[axis]
        rest = (self.kernel[axis] - 1 - tap) * rate
        return slice(tap * rate, -rest or None, self.window.stride[axis])

    def columns(self, image: Tensor, beyond: float) -> Tensor:
        padded = pad(image, self.window.torch_padding(), value=beyond)
        columns = torch.stack([padded[..., self._under(2, x)] for x in range(self.kernel[2])], 2)
        return columns.flatten(1, 2).unflatten(1, (self.groups, 1, -1))

    def heights(self, bank: Tensor) -> Sequence[Tensor]:
        by_row = bank.permute(2, 3, 0, 1, 4)
        return by_row.reshape(
            len(self.places), self.groups, len(bank) // self.groups, -1, 1, 1, 1
        ).unbind()

    def aligned(self, by_row: Iterable[Tensor]) -> Tensor:
        pairs = zip(by_row, self.places, strict=True)
        return torch.cat(
            [part[..., self._under(0, z), self._under(1, y), :] for part, (z, y) in pairs], TAPS
        )


def _highest(terms: Tensor, temperature: Tensor | None) -> Tensor:
    highest = terms.amax(TAPS, keepdim=True)
    if temperature is None:
        return highest
    shares = ((terms - highest.clamp(min=-HUGE)) / temperature).exp()
    return highest + temperature * shares.sum(TAPS, keepdim=True).log()


def select(
    image: Tensor,
    bank: Tensor,
    window: Window,
    rank: Rank,
    sign: int,
    temperature: Tensor | None = None,
) -> Tensor:
    """The values of ``selection.select``, or with a temperature those of ``soft.soften``."""
    rows = _Rows(bank, image.shape[1], window)
    columns = rows.columns((image * sign).clamp(max=HUGE), -math.inf)
    heights = rows.heights(bank.clamp(max=HUGE))
    if rank.k == 1:
        found = _highest(
            rows.aligned(_highest(columns + row, temperature) for row in heights), temperature
        )
    else:
        inside = rows.columns(torch.ones_like(image), 0)
        counts = rows.aligned(
            (inside * (row > -math.inf)).sum(TAPS, keepdim=True) for row in heights
        )
        points = counts.sum(TAPS)
        place = rank.among(points.flatten(1, 2).long()).view_as(points).unsqueeze(TAPS) - 1
        # The k largest of a row are all that a hard result needs.
        most = rank.k if temperature is None else bank[0].numel()
        finalists = rows.aligned(
            columns + row if most >= row.shape[2] else _largest_few(columns + row, most)
            for row in heights
        )
        ranked = _largest_few(finalists, most)
        if temperature is None:
            found = ranked.gather(TAPS, place)
        else:
            order = torch.arange(most, device=image.device).view(-1, 1, 1, 1)
            found = _highest(ranked.masked_fill(order < place, -math.inf), temperature)
    return found.masked_fill(found > HUGE / 2, math.inf).flatten(1, TAPS) * sign


def _largest_few(terms: Tensor, count: int) -> Tensor:
    count = min(count, terms.shape[TAPS])
    if terms.shape[TAPS] <= _MOST_IN_A_NETWORK and not modes.needs_portable(1):
        return torch.ops.lmm_torch.largest_few(terms, count)
    return terms.topk(count, TAPS).values


def weighted_mean(image: Tensor, bank: Tensor, alpha: Tensor, window: Window) -> Tensor:
    """As ``smooth.weighted_mean``: the mean of each row's, weighted by its total."""
    rows = _Rows(bank, image.shape[1], window)
    is_absent = bank == -math.inf
    alpha = alpha.reshape(rows.groups, -1, 1, 1, 1, 1)
    columns = rows.columns(image, 0)
    # The border is the same for every group.
    outside = rows.columns(torch.zeros_like(image[:1]), -math.inf)[:, :1]
    holes = rows.heights(torch.zeros_like(bank).masked_fill(is_absent, -math.inf))

    def merged(terms: Tensor, exponents: Tensor) -> tuple[Tensor, Tensor]:
        pivot = exponents.amax(TAPS, keepdim=True)
        weights = (exponents - pivot.clamp(min=-HUGE)).exp()
        total = weights.sum(TAPS, keepdim=True).clamp(min=1)
        return (weights * terms).sum(TAPS, keepdim=True) / total, pivot + total.log()

    by_row = []
    for row, absent in zip(rows.heights(bank.masked_fill(is_absent, 0)), holes, strict=True):
        terms = columns + row
        by_row.append(merged(terms, terms * alpha + absent + outside))
    return merged(*map(rows.aligned, zip(*by_row, strict=True)))[0].flatten(1, TAPS)
