"""The paper's rule for turning a map into a mask: a fixed fraction of the area, then cleaned."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from .. import functional as F
from .. import probes
from .._operands import round_half_away

Mask = NDArray[np.bool_]


def lowest_fraction(values: Tensor, fov: Tensor, area: float, piece_side: float) -> Mask:
    """The lowest ``area`` of the field of view, without pieces under ``piece_side**2`` pixels."""
    heights: Any = values.detach().cpu().numpy()
    region = fov.cpu().numpy()
    inside = heights[region]
    count = min(round_half_away(area * len(inside)), len(inside) - 1)
    # Points tied at the threshold are all left out, so an even picture has no vessels.
    valleys = region & (heights < np.partition(inside, count)[count])
    pieces, _ = ndimage.label(valleys, np.ones((3, 3)))
    large = np.bincount(pieces.ravel()) >= round_half_away(piece_side**2)
    return valleys & large[pieces]


def fill_thin_holes(mask: Mask, fov: Tensor) -> Tensor:
    """Fill each 4-connected hole that one 3x3 dilation would close entirely."""
    holes, count = ndimage.label(~mask)
    covered = F.dilation(torch.from_numpy(mask), probes.box(3)).numpy()
    stays_open = np.zeros(count + 1, bool)
    for outside in (holes[~covered], holes[[0, -1]], holes[:, [0, -1]]):
        stays_open[outside] = True
    return torch.from_numpy(mask | ~stays_open[holes]).to(fov.device) & fov
