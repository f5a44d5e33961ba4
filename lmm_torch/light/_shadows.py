"""Estimate the light on a flat subject by morphology, which keeps a shadow's edge in its place."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .. import functional as F
from .. import probes
from .._images import cell_means, enlarged, smoothed
from ._estimators import spatial_mean
from ._ground import light_bounds

# Wide things are judged on cells of this many pixels across.
CELL = 8
# From this change of density within a few pixels on, it is an edge that must stay sharp.
_LEAST_EDGE = 0.25
# How far the smoothing reaches, in pixels.
_SMOOTHING = 4
# The least density by which print stands out, if it is to count as bright.
_BRIGHT_PRINT = 0.3


def reach_of(radius: int) -> int:
    return 1 + 3 * radius + _SMOOTHING + 4 * CELL


def _without_details(density: Tensor, radius: int) -> Tensor:
    device = density.device
    calm = F.median(density, probes.box(3, device=device), M=math.inf)
    light = F.opening(calm, probes.disc(radius, device=device), M=math.inf)
    light = F.closing(light, probes.disc(radius // 2, device=device), M=math.inf)
    # The probes leave terraces on a rough surface. They are smoothed, except beside an edge.
    nearby = probes.box(2 * _SMOOTHING + 1, device=device)
    change = F.gradient(light.mean(1, keepdim=True), nearby, M=math.inf)
    is_edge = (change / _LEAST_EDGE - 1).clamp(0, 1)
    smooth = enlarged(smoothed(cell_means(light, 2)), 2, light)
    return torch.lerp(smooth, light, is_edge)


def _sign_of_details(density: Tensor, mean: Callable[[Tensor], Tensor]) -> Tensor:
    """1, or -1 for a picture of bright print on a dark ground."""
    grey = density.detach().mean(1, keepdim=True)
    details = grey - enlarged(smoothed(cell_means(grey, CELL), 2), CELL, grey)
    # Print lies far from the mean on one side only, and a shadow's edge as far on both.
    lopsided = mean(details**3)
    return 1 - 2 * (lopsided < -_BRIGHT_PRINT * mean(details.square())).to(density.dtype)


def opened_light(
    density: Tensor,
    radius: int = 10,
    bounds: Callable[[Tensor], Tensor] = light_bounds,
    mean: Callable[[Tensor], Tensor] = spatial_mean,
) -> Tensor:
    """The light at each pixel of a flat subject with dark details, or with bright print.

    An opening takes out what is thin, and a reconstruction from the border finds the bare
    ground. A figure that a sharp edge outlines all round gets the light of the ground beside it.

    Args:
        density: ``(N, C, H, W)``, as is the result.
        radius: details up to twice as wide are no part of the light.
        bounds: a module passes its ``nn.PictureStatistic``, which still sees the whole picture when
            that is run in tiles.
        mean: as in ``mean_light``.

    Examples:
        >>> density = torch.zeros(1, 1, 40, 40)
        >>> density[..., 10] = 1
        >>> light.opened_light(density).max()
        tensor(0.)
    """
    sign = _sign_of_details(density, mean)
    own = sign * _without_details(sign * density, radius)
    least, most, best = bounds(cell_means(own, CELL)).chunk(3, 1)
    # A patch of light within a shadow has no ground of its own, and must not be lit again.
    ceiling = torch.maximum(own, best[..., :1, :1])
    light = torch.maximum(own, enlarged(least, CELL, own))
    return torch.minimum(torch.minimum(light, ceiling), enlarged(most, CELL, own))
