"""Take the shadows off a flat subject: find its bare background, and from that the light."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import AdaptiveAvgPool2d
from torch.nn.functional import max_pool2d, pad

from .. import functional as F
from .. import probes
from .._checks import integer
from .._images import cell_means, enlarged, intensities, smoothed
from .._kernels.dispatch import modes
from .._public import public
from ..nn import PictureStatistic
from ._density import Correction
from ._estimators import spatial_mean

# The background is what can be reached from the border without crossing a sharp edge. A shadow
# comes in
# over the border or is soft, so it is background; a printed figure is outlined all round, so it is
# not.
# Each step scans whole rows or columns, so a fixed number of them serves a picture of any size.
# How often a way from the border may turn from a row to a column and back.
_ROUNDS = 24
# A step of this density between two cells is an edge, unless it is part of a wider slope.
_LEAST_STEP = 0.05
# Beside an edge, one side changes by less than this much of it.
_CALM = 0.3
_OUTLINE_STEP = 0.2
# The densities at which the picture is cut into components.
_LEVELS = 14
_LEVEL_STEP = 0.1
# What has under a tenth of the light is black, and not in a shadow.
_DEEPEST = 2.3
# A shadow's channels differ by at most the first number, plus the second times its depth.
_TINT = (0.2, 0.4)
# The light to aim for is a mean in which each place weighs by this power of its brightness.
PREFERENCE = 8
# In cells: how far from the background a shadow's edge may lie.
_EDGE_REACH = 2
_TINY = 1e-20


def _steps(cells: Tensor) -> Tensor:
    """The sharp step before each cell of a row, or 0 where it is a part of a wider slope."""
    length = cells.shape[-1]
    padded = pad(cells, (4, 3, 0, 0), "replicate")

    def change(first: int, last: int) -> Tensor:
        ends = (padded.narrow(-1, 4 + offset, length) for offset in (first, last))
        return torch.sub(*ends).abs().amax(1, keepdim=True)

    calmer_side = torch.minimum(change(-4, -2), change(1, 3))
    return change(-1, 0) * (calmer_side < _CALM * change(-2, 1))


def _stretches(inside: Tensor, is_edge: Tensor | None) -> Tensor:
    """Numbers the stretches of each row that lie inside, and that no edge parts."""
    is_parted = ~(inside & inside.roll(1, -1))
    numbers = (is_parted if is_edge is None else is_parted | is_edge).long().cumsum(-1)
    return numbers - numbers[..., :1]


def _spread(marks: Tensor, in_rows: Tensor, in_columns: Tensor) -> Tensor:
    """Each connected component gets its highest mark."""
    for _ in range(_ROUNDS):
        before = marks
        for stretches in (in_rows, in_columns):
            highest = torch.zeros_like(marks).scatter_reduce(-1, stretches, marks, "amax")
            marks = highest.gather(-1, stretches).mT.contiguous()
        if modes.is_readable(marks) and torch.equal(marks, before):
            break
    return marks


def _background_of(cells: Tensor) -> Tensor:
    """1 on the background, and 0 elsewhere."""
    across = _steps(cells)
    down = _steps(cells.mT)
    border = max_pool2d(pad(torch.zeros_like(across), (1, 1, 1, 1), value=1), 3, 1)
    is_plain = _is_plain(cells)
    in_rows = _stretches(is_plain, across > _LEAST_STEP)
    in_columns = _stretches(is_plain.mT, down > _LEAST_STEP)
    reached = _spread(border * is_plain, in_rows, in_columns)

    # A photograph's outline has gaps where it is as light as the paper. So whatever is darker
    # than all around it, and holds an edge, is a figure too.
    depth = (cells - _best_light(cells, reached)).mean(1, keepdim=True)
    levels = torch.arange(0.5, _LEVELS, device=cells.device).view(-1, 1, 1) * _LEVEL_STEP
    is_darker = depth > levels
    is_outline = max_pool2d(torch.maximum(across, down.mT), 3, 1, 1) > _OUTLINE_STEP
    marks = torch.maximum(2 * border, is_outline.to(border.dtype)) * is_darker
    marks = _spread(marks, _stretches(is_darker, None), _stretches(is_darker.mT, None))
    return reached * ~(marks == 1).any(1, keepdim=True)


def _before(cells: Tensor, background: Tensor) -> tuple[Tensor, Tensor]:
    """The last cell of background in its row up to each cell, and the nearness of that, or 0."""
    passed = background.cumsum(-1).long()
    places = torch.ones_like(background).cumsum(-1)
    slots = pad(torch.zeros_like(background), (0, 1))
    found = slots.scatter_add(-1, passed, places * background).gather(-1, passed)
    levels = cells.gather(-1, (found - 1).clamp(min=0).long().expand_as(cells))
    return levels, found.sign() / (places - found + 0.5)


def _bridged(cells: Tensor, background: Tensor) -> tuple[Tensor, Tensor]:
    """Interpolates along the rows. The weight is high where both ends have the same light."""
    left, to_left = _before(cells, background)
    right, to_right = (each.flip(-1) for each in _before(cells.flip(-1), background.flip(-1)))
    nearness = to_left + to_right
    bridge = (left * to_left + right * to_right) / (nearness + _TINY)
    discord = (left - right).abs().mean(1, keepdim=True) * (to_left * to_right).sign()
    is_open = 1 - (to_left * to_right).sign()
    return bridge, nearness / (discord + is_open + _LEAST_STEP).square()


def _best_light(cells: Tensor, weights: Tensor | float = 1.0) -> Tensor:
    """That of the best-lit places, ``(N, C, 1, 1)``."""
    weights = (weights + math.ulp(1.0)) * (-PREFERENCE * cells.mean(1, keepdim=True)).exp()
    total = weights.sum((-2, -1), keepdim=True)
    return (weights * cells).sum((-2, -1), keepdim=True) / total


def _is_plain(cells: Tensor) -> Tensor:
    """Whether a cell's tone could be that of the background in some light."""
    shade = cells - _best_light(cells)
    depth = shade.mean(1, keepdim=True).abs()
    tint = shade.amax(1, keepdim=True) - shade.amin(1, keepdim=True)
    return (tint < _TINT[0] + _TINT[1] * depth) & (depth < _DEEPEST)


def light_bounds(cells: Tensor) -> Tensor:
    """The least and the most density that the light can have in each cell, and the best light.

    ``cells`` is ``(N, C, h, w)``, the densities without their details. The result has ``3 C``.
    """
    background = _background_of(cells.detach())
    best = _best_light(cells, background)
    across, by_rows = _bridged(cells, background)
    down, by_columns = (each.mT for each in _bridged(cells.mT, background.mT))
    total = by_rows + by_columns + _TINY
    light = (across * by_rows + down * by_columns + best * _TINY) / total
    side = 2 * _EDGE_REACH + 1
    least = -max_pool2d(-light, side, 1, _EDGE_REACH)
    most = max_pool2d(light, side, 1, _EDGE_REACH)
    return torch.cat([least, most, best.expand_as(light)], 1)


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
    denoised = F.median(density, probes.box(3, device=device), M=math.inf)
    light = F.opening(denoised, probes.disc(radius, device=device), M=math.inf)
    light = F.closing(light, probes.disc(radius // 2, device=device), M=math.inf)
    # The probes leave terraces on a rough surface. They are smoothed, except beside an edge.
    nearby = probes.box(2 * _SMOOTHING + 1, device=device)
    change = F.gradient(light.mean(1, keepdim=True), nearby, M=math.inf)
    is_edge = (change / _LEAST_EDGE - 1).clamp(0, 1)
    smooth = enlarged(smoothed(cell_means(light, 2)), 2, light)
    return torch.lerp(smooth, light, is_edge)


def _sign_of_details(density: Tensor, mean: Callable[[Tensor], Tensor]) -> Tensor:
    """1, or -1 for a picture of bright print on a dark background."""
    grey = density.detach().mean(1, keepdim=True)
    details = grey - enlarged(smoothed(cell_means(grey, CELL), 2), CELL, grey)
    # Print lies far from the mean on one side only, and a shadow's edge as far on both.
    lopsided = mean(details**3)
    return 1 - 2 * (lopsided < -_BRIGHT_PRINT * mean(details.square())).to(density.dtype)


@public()
def opened_light(
    density: Tensor,
    radius: int = 10,
    bounds: Callable[[Tensor], Tensor] = light_bounds,
    mean: Callable[[Tensor], Tensor] = spatial_mean,
) -> Tensor:
    """The light at each pixel of a flat subject with dark details, or with bright print.

    An opening takes out what is thin, and a reconstruction from the border finds the bare
    background. A figure that a sharp edge outlines all round gets the light of the background
    beside it.

    Args:
        density: ``(N, C, H, W)``, as is the result.
        radius: details up to twice as wide are no part of the light.
        bounds: a module passes its ``nn.PictureStatistic``, which still sees the whole picture when
            that is run in tiles.
        mean: as in ``mean_light``.

    Returns:
        Densities ``(N, C, H, W)``.

    Examples:
        >>> density = torch.zeros(1, 1, 40, 40)
        >>> density[..., 10] = 1
        >>> light.opened_light(density).max()
        tensor(0.)
    """
    sign = _sign_of_details(density, mean)
    own = sign * _without_details(sign * density, radius)
    least, most, best = bounds(cell_means(own, CELL)).chunk(3, 1)
    # A patch of light within a shadow has no background of its own, and must not be lit again.
    ceiling = torch.maximum(own, best[..., :1, :1])
    light = torch.maximum(own, enlarged(least, CELL, own))
    return torch.minimum(torch.minimum(light, ceiling), enlarged(most, CELL, own))


_WIDEST_RADIUS = 256
# A shade of this density is half removed. Fainter ones are the subject's own.
_FAINT = 0.07
_DIM = 0.5


class Deshadow(Correction):
    """Returns a flat subject, such as pavement, a page or a part, as it would look in even light.

    It finds the light by ``opened_light``, and brings every place to that of the best-lit ones by
    ``(-)``. So it needs no calibration, a hard edge leaves no halo, and it commutes with
    ``f (+) c``. A wide dark region counts as a shadow if it is soft or comes in over the border,
    and as a figure if a sharp edge outlines it all round. So it is not for scenes.

    Shapes: ``(N, C, H, W)`` or ``(C, H, W)``, uint8, uint16 or float in ``[0, 1]``, to floats in
    ``[0, 1]`` of that shape.

    Args:
        radius: details up to twice as wide are always kept, and so are shadows that thin.

    Raises:
        ValueError: if an argument is out of range, the image has another shape or number of
            channels, or a float image lies far outside ``[0, 1]``.

    Examples:
        >>> page = torch.full((1, 64, 64), 0.8)
        >>> page[..., 32:] = 0.2
        >>> light.Deshadow()(page).min().round(decimals=2)
        tensor(0.8000)
    """

    multiple = CELL

    def __init__(self, radius: int = 10) -> None:
        super().__init__()
        self.radius = integer(radius, "radius", 1)
        if radius > _WIDEST_RADIUS:
            raise ValueError(f"radius must be at most {_WIDEST_RADIUS} pixels, got {radius}")
        self.reach = reach_of(self.radius)
        self.mean = AdaptiveAvgPool2d(1)
        self.bounds = PictureStatistic(light_bounds, is_map=True)

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build it again, as a model file stores them."""
        return {"radius": self.radius}

    def estimate(self, density: Tensor) -> Tensor:
        """The density of the light at each pixel. A subclass may find it in another way."""
        return opened_light(density, self.radius, self.bounds, self.mean)

    def _shade(self, light: Tensor) -> Tensor:
        """The density by which each place is less lit than the best ones."""
        lit = self.estimate(-light.log())
        weight = (-PREFERENCE * lit.mean(1, keepdim=True)).exp()
        best = self.mean(weight * lit) / self.mean(weight)
        shade = lit - best
        depth = shade.mean(1, keepdim=True).square()
        return shade * (depth / (depth + _FAINT**2))

    def _correct(self, light: Tensor) -> Tensor:
        gain = self._shade(light).exp()
        return light * gain

    @public()
    def forward(self, image: Tensor) -> Tensor:
        if getattr(image, "dtype", None) != torch.uint16:
            return super().forward(image)
        # Black is taken as one level of 8 bits, which would drown a dim picture of 16.
        image = intensities(image)
        gain = (_DIM / image.amax((-3, -2, -1), keepdim=True)).clamp(1, 256)
        corrected = super().forward(image * gain)
        return corrected / gain.to(corrected.dtype)

    def extra_repr(self) -> str:
        return f"radius={self.radius}"
