"""A reconstruction of bounded reach, which therefore tiles and exports."""

import math

import torch
from torch import Tensor

from .. import functional as F
from .. import probes


def regrown(marker: Tensor, mask: Tensor, steps: int) -> Tensor:
    """``F.reconstruction`` with ``iterations``, which here needs no sort of the values."""
    box = probes.box(3, device=mask.device)
    grown = torch.minimum(marker, mask)
    for _ in range(steps):
        grown = torch.minimum(F.dilation(grown, box, M=math.inf), mask)
    return grown
