"""The stem's features where no gradient is wanted, in a fifth of the launches.

Each layer would enter xi-space and leave it again. Here all work on one logarithm of the light,
which is minus the density, so their weights are the heights and erosions become dilations.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _kernels, lip, nn
from .._kernels.border import Border
from .._kernels.dispatch import modes
from .._kernels.terms import Rank, Weights
from .._operands import LUMINANCE_WEIGHTS, float_dtypes, in_unit_range
from ..functional._geometry import Geometry

_M = 256
_FIRST = Rank()


def suits(image: Tensor, layers: Sequence[nn.Morphology]) -> bool:
    """Whether the layers are as the stem built them, with nothing to learn or to record."""
    if not modes.is_eager(image) or not image.numel() or len(layers) < 2:
        return False
    kinds = [nn.TopHat, nn.BottomHat, *[nn.RankMin] * (len(layers) - 2)]
    learns = image.requires_grad or any(layer.weight.requires_grad for layer in layers)
    return not (learns and torch.is_grad_enabled()) and all(
        type(layer) is kind
        and (layer.M, layer.temperature, layer.gate, layer.origin) == (_M, 0, None, None)
        and layer.padding_mode == ("reflect" if kind is nn.RankMin else "ignore")
        and (layer.weight.dtype, layer.weight.device) == (float_dtypes(image)[1], image.device)
        and modes.is_eager(layer.weight)
        and not modes.has_forward_hooks(layer)
        for layer, kind in zip(layers, kinds, strict=True)
    )


def log_light(image: Tensor) -> Tensor:
    """Of each channel, and of the luminance if there are several."""
    if image.is_floating_point():
        x = in_unit_range(image)
        offset = 1 / _M
        slope = 1 - 1 / _M
    else:
        x = lip.from_image(image)
        offset = 1
        slope = -1 / _M
    channels = x.shape[1]
    planes = channels + 1 if channels > 1 else 1
    light = x.new_empty((len(x), planes, *x.shape[2:]))
    torch.add(x.new_full((), offset), x, alpha=slope, out=light[:, :channels])
    if channels == 3:
        red, green, blue, grey = light.unbind(1)
        weights = LUMINANCE_WEIGHTS
        torch.lerp(red, green, weights[1] / (weights[0] + weights[1]), out=grey)
        grey.lerp_(blue, weights[2])
    elif channels > 1:
        torch.mean(light[:, :channels], 1, out=light[:, -1])
    return light.log_()


def _slide(layer: nn.Morphology, v: Tensor, sign: int, rank: Rank = _FIRST) -> Tensor:
    """``sign`` 1 is the layer's erosion, and -1 its dilation."""
    shape = (len(layer.weight), 1, 1, *layer.kernel_size)
    weights = Weights(layer.weight.detach(), layer.support, shape, math.inf, sign < 0)
    geometry = Geometry(2, None, "same", layer.padding_mode, 1, layer.dilation_rate)
    window = geometry.window(v, layer.weight, sign < 0, True)
    v, window = Border(layer.padding_mode).extend(v, window)
    found = _kernels.select_weights(v, weights, window, rank, sign, False)
    return found[0] if found else _kernels.select(v, weights.bank(), window, rank, sign)


def residues(v: Tensor, layers: Sequence[Any]) -> Tensor:
    """The top-hats, the bottom-hats and the differences from the medians, in units of ``M``."""
    top, bottom, *medians = layers
    v = v[:, :, None]
    found = v.new_empty((len(v), len(layers), *v.shape[1:]))
    torch.sub(v, _slide(top, _slide(top, v, 1), -1), out=found[:, 0])
    torch.sub(_slide(bottom, _slide(bottom, v, -1), 1), v, out=found[:, 1])
    found[:, :2].expm1_().neg_()
    for n, median in enumerate(medians, 2):
        torch.sub(_slide(median, v, 1, Rank(median.k)), v, out=found[:, n])
    return found.flatten(1, 3)
