"""The terms of a selection: which of them is taken, and how they are made."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import threshold

# Quantiles are whole numbers of these parts, so that every back end rounds alike.
PARTS = 10**9
NO_QUANTILE = -1
OWN_QUANTILES = -2


class Rank(NamedTuple):
    """The k-th largest, or the last one where fewer points are left.

    ``per_probe`` gives each output channel its own rank, and ``quantile`` makes the rank follow the
    number of points. ``k`` then bounds those. With ``OWN_QUANTILES``, ``per_probe`` holds a
    quantile for each channel, which may stay on a device.
    """

    k: int = 1
    per_probe: Tensor | None = None
    quantile: int = NO_QUANTILE

    def among(self, points: Tensor) -> Tensor:
        """The rank, from 1, for counts of points shaped ``(N, out, D, H, W)``."""
        own: Any = None if self.per_probe is None else self.per_probe.view(-1, 1, 1, 1)
        if self.quantile != NO_QUANTILE:
            wanted = points * (self.quantile if own is None else own) // PARTS + 1
        elif own is not None:
            wanted = own
        else:
            return points.clamp(1, self.k)
        return torch.minimum(wanted, points).clamp(min=1)


def quantile_rank(quantile: int, points: Any) -> Any:
    return min(points * quantile // PARTS + 1, points)


# With ``t = 1 - b/M``, ``f (+) b`` is ``t f + b`` and ``-(f (-) b)`` is ``(-f + b) / t``. A black
# pixel counts as infinite. Every back end multiplies and adds the same numbers, so ties fall alike.
class Grey(NamedTuple):
    """The operands of a selection on grey levels, which its gradients depend on."""

    image: Tensor
    bank: Tensor
    M: float


def affine(bank: Tensor, sign: int, M: float) -> tuple[Tensor, Tensor]:
    """The scales and the heights. A height above M becomes NaN."""
    light = (M - bank) * (1 / M)
    scales = torch.where((light > 0) & (light < math.inf), light, 1)
    scales = scales if sign > 0 else scales.reciprocal()
    return scales, as_terms(bank, M) if sign > 0 else as_terms(bank, M) * scales


def as_terms(grey: Tensor, M: float) -> Tensor:
    return torch.where(grey > M, math.nan, grey).masked_fill(grey == M, math.inf)


def per_height(scales: Tensor, sign: int) -> Tensor:
    """A result's derivative in its height, over the transmittance of its pixel."""
    return torch.ones_like(scales) if sign > 0 else -scales * scales


def heights_of(density: Tensor, M: float) -> Tensor:
    """Grey levels from optical densities, with no NaN in the gradient where they overflow."""
    if M == math.inf:
        return density
    overflow = max(math.log(M), 0) - math.log(torch.finfo(density.dtype).max)
    return threshold(density, overflow, -math.inf).neg().expm1() * -M


class Weights(NamedTuple):
    """``weight`` and ``support`` have 1 to 3 spatial axes, and ``shape`` is the bank's five."""

    weight: Tensor
    support: Tensor
    shape: tuple[int, ...]
    M: float
    is_reflected: bool

    def bank(self) -> Tensor:
        bank = torch.where(self.support, heights_of(self.weight, self.M), -math.inf)
        return (
            bank.reshape(self.shape).flip(2, 3, 4)
            if self.is_reflected
            else bank.reshape(self.shape)
        )

    def growth(self) -> Tensor:
        """The heights over ``-M``, or the heights if that is infinite. All back ends share it."""
        weight = self.weight.detach()
        return weight if self.M == math.inf else weight.neg().expm1_()

    def gradient(self, to_bank: Tensor) -> Tensor:
        """The weight's gradient from the bank's. It can be differentiated again."""
        to_bank = (to_bank.flip(2, 3, 4) if self.is_reflected else to_bank).reshape(
            self.weight.shape
        )
        if self.M == math.inf:
            return to_bank
        heights = heights_of(self.weight, self.M)
        return to_bank * torch.where(self.support & heights.isfinite(), self.M - heights, 0)


@dataclasses.dataclass(frozen=True, eq=False)
class StackTaps:
    """Where each plane of a result looks in a stack of planes.

    ``table`` is ``(outputs, taps, 3)``: a plane, and the steps down and to the right. Each output
    has a tap that takes no step.
    """

    table: NDArray[np.int64]
