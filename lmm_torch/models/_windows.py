"""Apply a function to overlapping windows of a map, and blend the results.

Attention costs the square of its tokens, and a transformer has only seen so many at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._kernels.window import ceil_div

# In cells. A map of up to this side is one window.
WINDOW = 48
_OVERLAP = 8


class _Axis(NamedTuple):
    windows: int
    side: int
    # The map's cell at each place of each window, one window after another.
    cells: Tensor
    # ``(length, windows * side)``: each cell's share of each of those places.
    shares: Tensor


def _axis(length: int, like: Tensor) -> _Axis:
    """The fewest windows of one size. Each fades out towards its ends."""
    stretch: Any = torch.sym_max(length - _OVERLAP, 1)
    count = ceil_div(stretch, WINDOW - _OVERLAP)
    side = ceil_div(length + (count - 1) * _OVERLAP, count)
    places = torch.arange(side, device=like.device)
    starts = torch.arange(count, device=like.device) * (side - _OVERLAP)
    cells = (starts.clamp(max=length - side)[:, None] + places).flatten()
    fade = torch.minimum(places + 1, side - places).repeat(count)
    weights = (torch.arange(length, device=like.device)[:, None] == cells) * fade.to(like.dtype)
    return _Axis(count, side, cells, weights / weights.sum(1, keepdim=True))


def _one_by_one(cut: _Axis, axis: int, each: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Blends ``each`` of the windows along one axis, in the memory of one and of the result."""
    total: Any = None
    shares = cut.shares.sum(0).view(cut.windows, cut.side, *[1] * (3 - axis))
    for own, share in zip(cut.cells.split(cut.side), shares, strict=True):
        found = each(x.index_select(axis, own))
        if total is None:
            shape = list(found.shape)
            shape[axis] = x.shape[axis]
            total = found.new_zeros(shape)
        total.index_add_(axis, own, found * share.to(found.dtype))
    return total


def _all_at_once(cut: _Axis, axis: int, each: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The same for a graph of open size, which can hold no loop."""
    batch = x.index_select(axis, cut.cells).unflatten(axis, (cut.windows, cut.side))
    found = each(batch.movedim(axis, 1).flatten(0, 1))
    found = found.unflatten(0, (-1, cut.windows)).movedim(1, axis).flatten(axis, axis + 1)
    shares = cut.shares.to(found.dtype)
    return shares @ found if axis == 2 else found @ shares.T


def in_windows(function: Callable[[Tensor], Tensor], cells: Tensor) -> Tensor:
    """``function`` takes ``(N, C, h, w)`` to any number of channels at that size."""
    is_open = torch.compiler.is_exporting()
    if not is_open and max(cells.shape[-2:]) <= WINDOW:
        return function(cells)
    down, across = (_axis(length, cells) for length in cells.shape[-2:])

    def along(axis: int, each: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        blend = _all_at_once if is_open else _one_by_one
        return blend((down, across)[axis - 2], axis, each, x)

    return along(2, lambda row: along(3, function, row), cells)
