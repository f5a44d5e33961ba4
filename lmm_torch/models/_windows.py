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


def in_windows(function: Callable[[Tensor], Tensor], cells: Tensor) -> Tensor:
    """``function`` takes ``(N, C, h, w)`` to any number of channels at that size."""
    is_open = torch.compiler.is_exporting()
    if not is_open and max(cells.shape[-2:]) <= WINDOW:
        return function(cells)
    down, across = (_axis(length, cells) for length in cells.shape[-2:])

    def of_rows(rows: Tensor) -> Tensor:
        """``(N, C, side, W)``, one row of windows."""
        windows = rows.index_select(3, across.cells).unflatten(3, (across.windows, across.side))
        found = function(windows.movedim(3, 1).flatten(0, 1))
        found = found.unflatten(0, (-1, across.windows)).movedim(1, 3).flatten(3)
        return found @ across.shares.T.to(found.dtype)

    rows = cells.index_select(2, down.cells).unflatten(2, (down.windows, down.side))
    rows = rows.movedim(2, 1).flatten(0, 1)
    # One row at a time bounds the memory, but a graph of open size can hold no loop.
    found = of_rows(rows) if is_open else torch.cat([of_rows(row) for row in rows.split(1)])
    found = found.unflatten(0, (-1, down.windows)).movedim(1, 2).flatten(2, 3)
    return down.shares.to(found.dtype) @ found
