"""Tell long thin structures from grain of the same width."""

import math

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import pad

from .. import functional as F
from .. import nn, probes
from .._images import cell_means, enlarged

_CELL = 2
# In cells.
_LENGTH = 11
_STEPS = 12
_WIDEST = 9
_ANGLES = 8


class LineOpening(Module):
    """An opening by reconstruction: what holds a line at some angle stays, with its bends.

    It takes details ``(N, 1, H, W)`` to the dark and the bright ones that stay, ``(N, 2, H, W)``.
    """

    reach = _CELL * (_LENGTH // 2 + _STEPS + 2)

    def __init__(self, learnable: bool) -> None:
        super().__init__()
        self.erosion = nn.Erosion.from_probe(
            line_bank(_LENGTH, _ANGLES).repeat(2, 1, 1, 1),
            groups=2,
            M=math.inf,
            padding_mode="replicate",
            learnable=learnable,
            dtype=torch.get_default_dtype(),
        )

    def _kept(self, cells: Tensor) -> Tensor:
        along = self.erosion(cells).to(cells.dtype)
        return regrown(along.unflatten(1, (2, _ANGLES)).amax(2), cells, _STEPS)

    def forward(self, details: Tensor) -> Tensor:
        cells = cell_means(details, _CELL)
        return enlarged(self._kept(torch.cat([cells, -cells], 1)), _CELL, details)


def ridges(density: Tensor) -> Tensor:
    """The top-hat and the bottom-hat, ``(N, 2, H, W)``. Both are 0 beside a mere edge."""
    cells = cell_means(density, _CELL)
    box = probes.box(_WIDEST, device=density.device)
    return enlarged(F.top_hat(torch.cat([cells, -cells], 1), box, M=math.inf), _CELL, density)


def line_bank(length: int, angles: int, device: torch.device | str | None = None) -> Tensor:
    """Footprints ``(angles, 1, length, length)`` that share half a turn. The length is odd."""
    lines = []
    for turn in range(angles):
        line = probes.line(length, 180 * turn / angles, device=device)
        rows, columns = ((length - side) // 2 for side in line.shape)
        lines.append(pad(line, (columns, columns, rows, rows)))
    return torch.stack(lines)[:, None]


def _dilated(planes: Tensor) -> Tensor:
    if torch.compiler.is_exporting():
        return torch.max_pool2d(planes, 3, 1, 1)  # One node, where ours would take dozens.
    return F.dilation(planes, probes.box(3, device=planes.device), M=math.inf)


def regrown(marker: Tensor, mask: Tensor, steps: int) -> Tensor:
    """``F.reconstruction`` with ``iterations``, which here needs no sort of the values."""
    grown = torch.minimum(marker, mask)
    for _ in range(steps):
        grown = torch.minimum(_dilated(grown), mask)
    return grown
