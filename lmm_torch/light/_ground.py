"""Find the bare ground of a flat subject, and from it the light under its figures.

The ground is what can be reached from the border without crossing a sharp edge. A shadow comes in
over the border or is soft, so it is ground; a printed figure is outlined all round, so it is not.
Each step scans whole rows or columns, so a fixed number of them serves a picture of any size.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from .._kernels.dispatch import modes

# How often a way from the border may turn from a row to a column and back.
_ROUNDS = 24
# A step of this density between two cells is an edge, unless it is part of a wider slope.
_LEAST_STEP = 0.05
# Beside an edge, one side changes by less than this much of it.
_CALM = 0.3
_OUTLINE_STEP = 0.2
# The densities at which the picture is cut into pieces.
_LEVELS = 14
_LEVEL_STEP = 0.1
# What has under a tenth of the light is black, and not in a shadow.
_DEEPEST = 2.3
# A shadow's channels differ by at most the first number, plus the second times its depth.
_TINT = (0.2, 0.4)
# The light to aim for is a mean in which each place weighs by this power of its brightness.
PREFERENCE = 8
# In cells: how far from the ground a shadow's edge may lie.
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
    """Each connected piece gets its highest mark."""
    for _ in range(_ROUNDS):
        before = marks
        for stretches in (in_rows, in_columns):
            highest = torch.zeros_like(marks).scatter_reduce(-1, stretches, marks, "amax")
            marks = highest.gather(-1, stretches).mT.contiguous()
        if modes.is_readable(marks) and torch.equal(marks, before):
            break
    return marks


def _ground_of(cells: Tensor) -> Tensor:
    """1 on the ground, and 0 elsewhere."""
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


def _before(cells: Tensor, ground: Tensor) -> tuple[Tensor, Tensor]:
    """The last cell of ground in its row up to each cell, and the nearness of that, or 0."""
    passed = ground.cumsum(-1).long()
    places = torch.ones_like(ground).cumsum(-1)
    slots = pad(torch.zeros_like(ground), (0, 1))
    found = slots.scatter_add(-1, passed, places * ground).gather(-1, passed)
    levels = cells.gather(-1, (found - 1).clamp(min=0).long().expand_as(cells))
    return levels, found.sign() / (places - found + 0.5)


def _bridged(cells: Tensor, ground: Tensor) -> tuple[Tensor, Tensor]:
    """Interpolates along the rows. The weight is high where both ends have the same light."""
    left, to_left = _before(cells, ground)
    right, to_right = (each.flip(-1) for each in _before(cells.flip(-1), ground.flip(-1)))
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
    """Whether a cell's tone could be that of the ground in some light."""
    shade = cells - _best_light(cells)
    depth = shade.mean(1, keepdim=True).abs()
    tint = shade.amax(1, keepdim=True) - shade.amin(1, keepdim=True)
    return (tint < _TINT[0] + _TINT[1] * depth) & (depth < _DEEPEST)


def light_bounds(cells: Tensor) -> Tensor:
    """The least and the most density that the light can have in each cell, and the best light.

    ``cells`` is ``(N, C, h, w)``, the densities without their details. The result has ``3 C``.
    """
    ground = _ground_of(cells.detach())
    best = _best_light(cells, ground)
    across, by_rows = _bridged(cells, ground)
    down, by_columns = (each.mT for each in _bridged(cells.mT, ground.mT))
    total = by_rows + by_columns + _TINY
    light = (across * by_rows + down * by_columns + best * _TINY) / total
    side = 2 * _EDGE_REACH + 1
    least = -max_pool2d(-light, side, 1, _EDGE_REACH)
    most = max_pool2d(light, side, 1, _EDGE_REACH)
    return torch.cat([least, most, best.expand_as(light)], 1)
