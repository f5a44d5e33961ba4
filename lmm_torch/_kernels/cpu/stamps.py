"""Stamps that do not overlap are one sum, along whole rows of the output."""

import math

import torch
from torch import Tensor

from .. import stamps as primitive
from ..memory import empty


def _is_ordinary(values: Tensor, M: float) -> bool:
    if not values.numel():
        return False
    lowest, highest = values.detach().aminmax()
    return bool(lowest > -math.inf) and bool(highest < M)


def _side_by_side(f: Tensor, stamps: Tensor, M: float) -> Tensor:
    """``stamps`` is ``(out, *stride)``."""
    axes = stamps.dim() - 1
    rows = f.repeat_interleave(len(stamps) // f.shape[-axes - 1], -axes - 1)
    rows = rows.repeat_interleave(stamps.shape[-1], -1)
    stamps = stamps.tile(f.shape[-1])
    for axis in range(axes - 1):
        rows = rows.unsqueeze(-2 - 2 * axis)
        stamps = stamps.unsqueeze(-3 - 2 * axis)
    sums = empty(rows, torch.broadcast_tensors(rows, stamps)[0].shape).copy_(stamps)
    sums = sums.add_(rows) if M == math.inf else sums.addcmul_(rows, 1 - stamps / M).clamp_(max=M)
    for axis in range(axes - 1):
        sums = sums.flatten(-3 - axis, -2 - axis)
    return sums


@primitive.stamp.kernel("cpu")
def stamp(f: Tensor, phases: Tensor, M: float, temperature: float) -> Tensor:
    axes = phases.dim() // 2 - 1
    are_apart = phases.shape[axes + 1 :].numel() == 1
    if are_apart and _is_ordinary(f, M) and _is_ordinary(phases, M):
        return _side_by_side(f, phases.flatten(axes), M)
    return primitive.stamp.reference(f, phases, M, temperature)
