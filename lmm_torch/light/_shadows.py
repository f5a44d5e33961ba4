"""Estimate the light on a flat subject by morphology, which keeps a shadow's edge in its place."""

import math

import torch
from torch import Tensor

from .. import functional as F
from .. import probes
from .._operands.scales import cell_means, enlarged, smoothed
from ._geodesic import regrown

# Wide things are judged on cells of this many pixels across.
CELL = 8
# In cells: the radius of the paraboloid, and how far a shadow is followed.
_WIDEST = 12
_STEPS = 32
# In density for a cell squared. Soft shadows are less curved than this, and printed figures more.
_CURVATURE = 0.005
# From this density on, what stands out from the light around it is a figure.
_LEAST_FIGURE = 0.1
# From this change of density within a few pixels on, it is an edge that must stay sharp.
_LEAST_EDGE = 0.25
# How far the smoothing reaches, in pixels.
_SMOOTHING = 4


def reach_of(radius: int) -> int:
    return 1 + 3 * radius + _SMOOTHING + CELL * (2 * _WIDEST + _STEPS + 3)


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


def _without_figures(light: Tensor) -> Tensor:
    """A shadow is wide, soft or comes in over the border. Any other dark region is a figure."""
    cells = cell_means(light, CELL)
    paraboloid = probes.paraboloid(_WIDEST, _CURVATURE, device=light.device).to(light.dtype)
    wide = F.opening(cells, paraboloid, M=math.inf)
    is_inner = F.erosion(
        torch.ones_like(cells[:, :1]), probes.box(3, device=light.device), padding_mode="constant"
    )
    seeds = torch.where(is_inner > 0, wide, cells)
    shadows = regrown(seeds, cells, _STEPS)

    depth = (cells - shadows).amax(1, keepdim=True)
    depth = F.dilation(depth, probes.box(3, device=light.device), M=math.inf)
    is_figure = (enlarged(depth, CELL, light) / _LEAST_FIGURE - 1).clamp(0, 1)
    return torch.lerp(light, torch.minimum(light, enlarged(shadows, CELL, light)), is_figure)


def opened_light(density: Tensor, radius: int = 10) -> Tensor:
    """The light at each pixel of a flat subject whose details are dark.

    An opening takes out what is thin, and a reconstruction takes out the figures that light
    surrounds. In the picture's own terms, both are closings.

    Args:
        density: ``(N, C, H, W)``, as is the result.
        radius: dark details up to twice as wide are no part of the light.

    Examples:
        >>> density = torch.zeros(1, 1, 40, 40)
        >>> density[..., 10] = 1
        >>> light.opened_light(density).max()
        tensor(0.)
    """
    return _without_figures(_without_details(density, radius))
