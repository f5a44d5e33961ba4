"""Which points of a layer's box belong to its probes.

``ranks`` says how many points each of the operator's probes needs.
"""

import math

import torch
from torch import Tensor

from .._checks import check_tensor, require

_SMALLEST_KEPT_GATE = 0.01
_KNEE = 0.1


def _by_probe(points: Tensor, ranks: tuple[int, ...], out_channels: int) -> Tensor:
    return points.reshape(len(ranks), out_channels, -1)


def check_support(
    support: Tensor, shape: tuple[int, ...], ranks: tuple[int, ...], out_channels: int
) -> None:
    check_tensor(support, "support")
    sizes = zip(reversed(support.shape), reversed(shape), strict=False)
    fits = support.dim() <= len(shape) and all(n in (1, full) for n, full in sizes)
    if support.dtype != torch.bool or not fits:
        raise ValueError(
            f"support must be a bool tensor that broadcasts to {shape}, got {support.dtype} "
            f"of shape {tuple(support.shape)}"
        )
    points = _by_probe(support.expand(shape), ranks, out_channels).sum(2)
    require(points > 0, "support must hold at least one point of every probe")
    for count, k in zip(points, ranks, strict=True):
        require(count >= k, f"k must be 1 to the size of the support, got {k}")


def openness(gate: Tensor, support: Tensor, ranks: tuple[int, ...], out_channels: int) -> Tensor:
    """The gates, 0 where closed, with as many held open as each probe needs."""
    gates = _by_probe(gate.masked_fill(~support, -math.inf), ranks, out_channels)
    last = [gates[part].detach().topk(k).values[:, -1:] for part, k in enumerate(ranks)]
    lift = (_SMALLEST_KEPT_GATE - torch.stack(last)).relu()
    return (gates + lift).relu().reshape(gate.shape)


def leaky_log(gate: Tensor) -> Tensor:
    """For the gradient, a closed gate is merely a low point, so that it can open again."""
    return gate.clamp(min=_KNEE).log() + (gate - _KNEE).clamp(max=0)
