"""The short way through a layer that selects once.

On a small input the general way is nearly all Python: checks of options that have not changed, and
an autograd node for each step from weight to heights. On a GPU each of those is also a launch.
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from .. import _kernels
from .. import functional as F
from .._checks.arguments import check_bound, check_grey_levels, integer, may_read
from .._kernels.dispatch import autograd, modes
from .._kernels.rank import Rank
from .._kernels.weights import Weights
from .._kernels.window import Window
from .._operands.geometry import Geometry

_SIGNS = {F.dilation: 1, F.rank_max: 1, F.erosion: -1, F.rank_min: -1}
_FLOATS = (torch.float32, torch.float64)


@functools.lru_cache(maxsize=256, typed=True)
def _settled(
    given: torch.Size, stored: torch.Size, sign: int, k: int, M: float, groups: int, *geometry: Any
) -> tuple[tuple[int, ...], tuple[int, ...], Window, Rank] | None:
    """The image's and the bank's five axes, the window and the rank; None for an odd input."""
    axes = len(stored) - 2
    if len(given) != len(stored) or given[1] != groups * stored[1] or not given.numel():
        return None
    check_bound(M)
    shapes = [(*shape[:2], *(1,) * (3 - axes), *shape[2:]) for shape in (given, stored)]
    image, bank = (torch.empty((), device="meta").expand(shape) for shape in shapes)
    window = Geometry(axes, *geometry).window(image, bank, sign > 0, False)
    return shapes[0], shapes[1], window, Rank(integer(k, "k", 1))


def _laid_out_like(f: Tensor, values: Tensor) -> Tensor:
    result = values.view(*values.shape[:2], *values.shape[7 - f.dim() :])
    if f.dim() >= 4 and f.shape[1] > 1 and f.stride(1) == 1:
        layout = torch.channels_last if f.dim() == 4 else torch.channels_last_3d
        return result.contiguous(memory_format=layout).detach()
    return result.contiguous().detach()  # So that autograd does not take it for a view.


def select(layer: Any, f: Tensor) -> Tensor | None:
    """The layer's result, or None if it must go the general way."""
    sign = None if modes.is_traced() else _SIGNS.get(type(layer)._operator)
    if not sign or layer.temperature or layer.padding_mode != "ignore" or layer.gate is not None:
        return None
    weight = layer.weight
    M = layer.M
    if f.dtype != weight.dtype or f.dtype not in _FLOATS or f.device != weight.device:
        return None
    if not modes.is_eager(f, weight) or (not f.is_cpu and may_read(f)):
        return None
    geometry = (layer.origin, layer.padding, "ignore", layer.stride, layer.dilation_rate)
    k = layer._ranks()[0]
    try:
        settled = _settled(f.shape, weight.shape, sign, k, M, layer.groups, *geometry)
    except TypeError:  # An option is a list, which cannot be remembered.
        return None
    if settled is None:
        return None
    shape, bank_shape, window, rank = settled
    image = f.detach().view(shape)
    weights = Weights(weight, layer.support, bank_shape, M, sign > 0)
    wants_grad = torch.is_grad_enabled() and (f.requires_grad or weight.requires_grad)
    found = _kernels.select_weights(image, weights, window, rank, sign, wants_grad)
    if found is None:
        return None
    if M != math.inf and window.stride + window.rate != (1,) * 6:
        check_grey_levels(f, M, "f")  # The kernel may not have seen every pixel.
    result = _laid_out_like(f, found[0])
    if not wants_grad:
        return result
    asked = (shape, weights, window, sign)
    return autograd.SelectedByWeights.apply(f, weight, (result, *found[1:]), asked)
