"""A layer's bank as it is stored, for back ends that derive its heights themselves."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import threshold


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
