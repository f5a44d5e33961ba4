"""The short way through a layer that selects once, and through a hat.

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
from .._checks import check_bound, integer
from .._conditions import check_grey_levels, may_read
from .._kernels import hats
from .._kernels.dispatch import autograd, modes
from .._kernels.terms import Rank, Weights
from .._kernels.window import Window
from ..functional._geometry import Geometry

_SIGNS = {F.dilation: 1, F.rank_max: 1, F.erosion: -1, F.rank_min: -1}
HATS = {F.top_hat: 1, F.bottom_hat: -1}
_FLOATS = (torch.float32, torch.float64)


@functools.lru_cache(maxsize=256, typed=True)
def _settled(
    given: torch.Size,
    stored: torch.Size,
    is_reflected: bool,
    k: int,
    M: float,
    groups: int,
    *geometry: Any,
) -> tuple[tuple[int, ...], tuple[int, ...], Window, Rank] | None:
    """The image's and the bank's five axes, the window and the rank; None for an odd input."""
    axes = len(stored) - 2
    if len(given) != len(stored) or given[1] != groups * stored[1] or not given.numel():
        return None
    check_bound(M)
    shapes = [(*shape[:2], *(1,) * (3 - axes), *shape[2:]) for shape in (given, stored)]
    image, bank = (torch.empty((), device="meta").expand(shape) for shape in shapes)
    window = Geometry(axes, *geometry).window(image, bank, is_reflected, False)
    return shapes[0], shapes[1], window, Rank(integer(k, "k", 1))


def layout_of(f: Tensor) -> torch.memory_format:
    if f.dim() >= 4 and f.shape[1] > 1 and f.stride(1) == 1:
        return torch.channels_last if f.dim() == 4 else torch.channels_last_3d
    return torch.contiguous_format


def _laid_out_like(f: Tensor, values: Tensor) -> Tensor:
    result = values.view(*values.shape[:2], *values.shape[7 - f.dim() :])
    # Detached, so that autograd does not take it for a view.
    return result.contiguous(memory_format=layout_of(f)).detach()


def _takes_the_short_way(layer: Any, f: Tensor) -> bool:
    weight = layer.weight
    if layer.temperature or layer.padding_mode != "ignore" or layer.gate is not None:
        return False
    if f.dtype != weight.dtype or f.dtype not in _FLOATS:
        return False
    if not f.device == weight.device == layer.support.device:
        return False
    return modes.is_eager(f, weight) and (f.is_cpu or not may_read(f))


def _select(
    layer: Any, f: Tensor, sign: int, is_reflected: bool, M: float, groups: int
) -> Tensor | None:
    weight = layer.weight
    geometry = (layer.origin, layer.padding, "ignore", layer.stride, layer.dilation_rate)
    k = layer._ranks()[0]
    try:
        settled = _settled(f.shape, weight.shape, is_reflected, k, M, groups, *geometry)
    except TypeError:  # An option is a list, which cannot be remembered.
        return None
    if settled is None:
        return None
    shape, bank_shape, window, rank = settled
    image = f.detach().view(shape)
    weights = Weights(weight, layer.support, bank_shape, M, is_reflected)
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


def _hat(layer: Any, f: Tensor, sign: int) -> Tensor | None:
    """A top-hat (``sign`` 1) or a bottom-hat (-1): two selections on logarithms of light."""
    keeps_size = layer.padding == "same" and layer.stride == 1
    if layer.M == math.inf or not keeps_size:
        return None
    check_grey_levels(f, layer.M, "f")
    light = hats.log_light(f, layer.M)
    halfway = _select(layer, light, sign, sign < 0, math.inf, layer.groups)
    if halfway is None:
        return None
    filtered = _select(layer, halfway, -sign, sign > 0, math.inf, layer.out_channels)
    if filtered is None:
        return None
    if layer.out_channels > layer.in_channels:
        light = light.unsqueeze(2).expand(-1, -1, len(layer.weight) // layer.groups, *f.shape[2:])
        light = light.flatten(1, 2)
    darker, brighter = (light, filtered) if sign > 0 else (filtered, light)
    residue = hats.lost_light(darker, brighter, layer.M)
    return residue.contiguous(memory_format=layout_of(f))


def result_of(layer: Any, f: Tensor) -> Tensor | None:
    """The layer's result, or None if it must go the general way."""
    if modes.is_traced():
        return None
    operator = type(layer)._operator
    if operator in _SIGNS and _takes_the_short_way(layer, f):
        sign = _SIGNS[operator]
        return _select(layer, f, sign, sign > 0, layer.M, layer.groups)
    if operator in HATS and _takes_the_short_way(layer, f):
        return _hat(layer, f, HATS[operator])
    return None
