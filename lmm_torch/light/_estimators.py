"""Estimators of the light and of the contrast.

All take densities. Under ``(+) c`` the first kind darkens by ``c``, and the second does not change.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .. import functional as F
from .. import probes
from .._images import cell_means, enlarged, grey_of, pad_to_multiple, smoothed
from .._public import public

MEDIAN_SIDE = 5
# The picture is padded by half the scale, so a wider one needs a picture that is wider too.
_WIDEST_SCALE = 2048
# Beyond any density.
_FAR = 1e4
# The change of density within a few pixels from which on it is an edge and no ramp.
_LEAST_STEP = 45 / 256


def spatial_mean(planes: Tensor) -> Tensor:
    return planes.mean((-2, -1), keepdim=True)


@public(gives_a_map=False)
def mean_light(
    density: Tensor,
    region: Tensor | None = None,
    mean: Callable[[Tensor], Tensor] = spatial_mean,
) -> Tensor:
    """The density of each channel's mean light, ``(N, C, 1, 1)``. Black areas hardly move it.

    Args:
        density: ``(N, C, H, W)``.
        region: bool ``(N, 1, H, W)``, the pixels that count. An empty one gives 0.
        mean: averages over a picture. A module passes its ``AdaptiveAvgPool2d(1)``, which still
            sees the whole picture when that is run in tiles.

    Returns:
        Densities ``(N, C, 1, 1)``.

    Examples:
        >>> level = light.mean_light(light.to_density(torch.tensor([[[[0.2, 0.6]]]])))
        >>> light.from_density(level)
        tensor([[[[0.4000]]]])
    """
    transmittance = (-density).exp()
    if region is None:
        return -mean(transmittance).log()
    area = mean(region.to(density.dtype))
    inside = mean(torch.where(region, transmittance, 0)) / area.clamp(min=1e-20)
    return -torch.where(area > 0, inside, 1).log()


def _median(density: Tensor, rate: int, region: Tensor | None) -> Tensor:
    """Points outside the region vote high and low in turn, and so cancel."""
    if region is not None:
        height, width = density.shape[-2:]
        rows = torch.arange(height, device=density.device) // rate % 2
        columns = torch.arange(width, device=density.device) // rate % 2
        votes = torch.where(rows[:, None] == columns, _FAR, -_FAR).to(density.dtype)
        density = torch.where(region, density, votes)
    box = probes.box(MEDIAN_SIDE, device=density.device)
    middle = F.median(density, box, M=math.inf, dilation_rate=rate, padding_mode="reflect")
    if region is None:
        return middle
    # On a sliver of the region the votes may not cancel. The whole picture's level then stands.
    return torch.where(middle.abs() < _FAR, middle, 0)


def _outside_as(value: float, density: Tensor, region: Tensor | None) -> Tensor:
    return density if region is None else torch.where(region, density, value)


@public()
def median_light(density: Tensor, scale: int, region: Tensor | None = None) -> Tensor:
    """The light at each pixel, by median filters, which keep a shadow's edge sharp.

    Args:
        density: ``(N, C, H, W)``, as is the result.
        scale: the filter's width in pixels. Details under half as wide are no part of the light.
        region: bool ``(N, 1, H, W)``, the pixels that count. Where too few do, the light is taken
            as 0, so subtract ``mean_light`` first.

    Returns:
        Densities ``(N, C, H, W)``.

    Raises:
        ValueError: if ``scale`` is too large for the picture.

    Examples:
        >>> density = torch.zeros(1, 1, 20, 20)
        >>> density[..., 10] = 1
        >>> light.median_light(density, 16).max()
        tensor(0.)
    """
    if scale > _WIDEST_SCALE and scale > min(density.shape[-2:]):
        limit = max(_WIDEST_SCALE, min(density.shape[-2:]))
        raise ValueError(f"scale must be at most {limit} pixels for this picture, got {scale}")
    wide = scale // (MEDIAN_SIDE - 1)
    narrow = max(wide // 4, 1)
    # The wide, sparse median does the work, and the narrow one calms its output.
    light = _median(density, wide, region)
    light = _median(light, narrow, region)

    # Details tip the vote beside a shadow, which shifts its edge and would leave a halo. So within
    # the range of the light nearby, which is wide only there, the picture itself has the last word.
    box = probes.box(4 * narrow + 1, device=density.device)
    low = F.erosion(_outside_as(_FAR, light, region), box, M=math.inf)
    high = F.dilation(_outside_as(-_FAR, light, region), box, M=math.inf)
    snapped = _median(density, 1, region).clamp(low, high)
    edge = ((high - low) / _LEAST_STEP - 1).clamp(0, 1)
    return _outside_as(0, torch.lerp(light, snapped, edge), region)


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


# A cell with less contrast is as good as blank, like a frame or a burnt-out sky.
_BLANK = 2e-4
_REWEIGHTINGS = 4


def median_contrast(cells: Tensor) -> Tensor:
    """About the median of those that are not blank, by means that ONNX has too (Weiszfeld's)."""
    logs = (cells + 1e-6).log()
    counts = cells / (cells + _BLANK) + _TINY
    weights = counts
    for _ in range(1 + _REWEIGHTINGS):
        middle = (weights * logs).sum(_AXES, keepdim=True) / weights.sum(_AXES, keepdim=True)
        weights = counts / ((logs - middle).abs() + 0.1)
    return middle.exp()


_CELL = 16
# A cell that lies this many contrasts from the level counts half, and a further one hardly at all.
_OUTLYING = 30.0
_LEVEL_TRIMMINGS = 3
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
    for _ in range(_LEVEL_TRIMMINGS):
        distance = grey_of(cells - level).abs() / _OUTLYING
        weights = 1 / (1 + distance.clamp(max=1000) ** 4)
        level = spatial_mean(weights * cells) / spatial_mean(weights)
    return level


def above_floor(contrast: Tensor, floor: float) -> Tensor:
    """What to divide by, so that a smooth picture's last bit of noise is not blown up."""
    return (contrast.square() + floor**2 + 1e-12).sqrt()
