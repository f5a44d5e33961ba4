"""The first weights of a layer.

A hard maximum trains only the taps that win. So every initialisation keeps the taps of a probe
within a few grey levels of each other, where each wins somewhere in an ordinary image.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._operands import as_heights, float_dtypes

NAMES = ("random", "flat", "paraboloid")
_TAP_SPREAD = 0.02
_CHANNEL_SPREAD = 0.25
_FEATURE_SPREAD = 2.0
_PARABOLOID_DEPTH = 0.05


def unit_offsets(kernel_size: Sequence[int], device: torch.device | None = None) -> Tensor:
    """Offsets from the centre, ``(axes, *kernel_size)``, where 1 is the longest half-side."""
    axes = [torch.arange(n, device=device) - n // 2 for n in kernel_size]
    return torch.stack(torch.meshgrid(axes, indexing="ij")) / max(max(kernel_size) // 2, 1)


def _likings(weight: Tensor, axes: int, M: float) -> Tensor:
    """Without a liking for some inputs, all outputs of a group would start as the same maximum."""
    liking = weight.new_empty(weight.shape[:-axes]).uniform_(0, _CHANNEL_SPREAD)
    liking -= liking.amax(-1, keepdim=True)
    if M == math.inf:
        # The maximum of many features is much the same everywhere, so each output starts on one.
        outputs, inputs = (torch.arange(n, device=weight.device) for n in liking.shape[-2:])
        is_own = outputs[:, None] % len(inputs) == inputs
        liking = torch.where(is_own, 0, _FEATURE_SPREAD * (liking / _CHANNEL_SPREAD - 0.5))
    return liking.view(*liking.shape, *[1] * axes)


def fill(weight: Tensor, axes: int, name: str, M: float) -> None:
    weight.zero_()
    if name == "flat":
        return
    if name == "random":
        weight.uniform_(-_TAP_SPREAD, 0)
    else:
        weight -= _PARABOLOID_DEPTH * unit_offsets(
            weight.shape[-axes:], weight.device
        ).square().sum(0)
    weight += _likings(weight, axes, M)


def stack_probes(parts: Sequence[Tensor], channel_axes: int) -> Tensor:
    """Stack probes as heights, growing smaller ones around their centres."""
    shapes = [tuple(part.shape) for part in parts]
    alike = len({(len(shape), shape[:channel_axes]) for shape in shapes}) == 1
    if not alike or not 1 <= len(shapes[0]) - channel_axes <= 3:
        raise ValueError(
            "b must be a probe of 1 to 3 axes or a bank (out, in // groups, *kernel), and several "
            f"must be alike; got {', '.join(map(str, shapes))}"
        )
    dtype = float_dtypes(*parts)[0]
    full = [max(lengths) for lengths in zip(*shapes, strict=True)]
    stack = torch.full((len(parts), *full), -math.inf, dtype=dtype, device=parts[0].device)
    for target, part in zip(stack, parts, strict=True):
        starts = [total // 2 - n // 2 for total, n in zip(full, part.shape, strict=True)]
        middle = tuple(slice(at, at + n) for at, n in zip(starts, part.shape, strict=True))
        target[middle] = as_heights(part.detach())
    return stack
