"""Estimators of the contrast. Each ignores ``(+) c``, and grows ``a`` times under ``a (x) f``."""

from torch import Tensor

from .._operands.images import grey_of
from .._operands.scales import cell_means, enlarged, smoothed
from ._estimators import spatial_mean

_CELL = 16
# A cell that lies this many contrasts from the level counts half, and a further one hardly at all.
_FAR = 30.0
_TRIMMINGS = 3
REACH = 4 * _CELL


def less_its_mean(planes: Tensor, cell: int) -> Tensor:
    """Less a blur whose sigma is about ``cell`` pixels."""
    return planes - enlarged(smoothed(cell_means(planes, cell), 2), cell, planes)


def details_of(density: Tensor) -> Tensor:
    """Those of about 3 to 40 pixels. Finer ones depend on the lens and on the noise."""
    return less_its_mean(smoothed(density, 3), _CELL)


def usual_level(cells: Tensor) -> Tensor:
    """Each channel's mean, in units of the contrast, without what is far off, such as a frame."""
    level = spatial_mean(cells)
    for _ in range(_TRIMMINGS):
        distance = grey_of(cells - level).abs() / _FAR
        weights = 1 / (1 + distance.clamp(max=1000) ** 4)
        level = spatial_mean(weights * cells) / spatial_mean(weights)
    return level


def above_floor(contrast: Tensor, floor: float) -> Tensor:
    """What to divide by, so that a smooth picture's last bit of noise is not blown up."""
    return (contrast.square() + floor**2 + 1e-12).sqrt()
