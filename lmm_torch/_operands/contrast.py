"""The usual size of a picture's details."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .images import pad_to_multiple

CELL = 8
# A cell with this many times the usual contrast counts half, and a stronger one hardly at all.
_OUTLIER = 4.0
_TRIMMINGS = 4
# Within this factor of the trimmed mean, the plain one stands.
_LEEWAY = 1.2
_TINY = 1e-12
_AXES = (-2, -1)


def cell_contrasts(details: Tensor) -> Tensor:
    return avg_pool2d(pad_to_multiple(details.abs(), CELL), CELL)


def usual_contrast(cells: Tensor) -> Tensor:
    """Their mean, but for outliers: the edge of a black frame would raise it tenfold."""
    mean = cells.mean(_AXES, keepdim=True)
    trimmed = (cells + 0.01 * mean + _TINY).log().mean(_AXES, keepdim=True).exp()
    for _ in range(_TRIMMINGS):
        excess = (cells / (_OUTLIER * trimmed + _TINY)).clamp(max=1000)
        weights = 1 / (1 + excess**4)
        trimmed = (weights * cells).sum(_AXES, keepdim=True) / weights.sum(_AXES, keepdim=True)
    return torch.minimum(mean, _LEEWAY * trimmed)
