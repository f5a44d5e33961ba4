"""Single random numbers, from torch's generator so that its seed fixes them."""

import math
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import interpolate

_Choice = TypeVar("_Choice")


def between(low: float, high: float) -> float:
    return low + (high - low) * torch.rand(()).item()


def chance(probability: float) -> bool:
    return torch.rand(()).item() < probability


def factor(low: float, high: float) -> float:
    return math.exp(between(math.log(low), math.log(high)))


def pick(choices: Sequence[_Choice]) -> _Choice:
    return choices[int(torch.randint(len(choices), ()))]


def smooth_noise(size: tuple[int, ...], grain: float) -> Tensor:
    """A field ``(1, H, W)`` whose hills are about ``grain`` pixels wide."""
    coarse = torch.randn(1, 1, *(math.ceil(n / grain) + 2 for n in size))
    return interpolate(coarse, size, mode="bicubic")[0]
