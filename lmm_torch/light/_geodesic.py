"""A reconstruction of bounded reach, which therefore tiles and exports."""

import math

import torch
from torch import Tensor

from .. import functional as F
from .. import probes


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
