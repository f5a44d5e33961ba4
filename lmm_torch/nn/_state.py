"""The stored form of what gives a layer's ``weight`` its meaning.

It is a tensor, so that safetensors can hold it: the version, then ``M`` and the temperature. It is
float32, since Apple's GPUs have nothing wider, and two more pairs hold what rounding left out.
"""

import math

import numpy as np
import torch
from torch import Tensor

VERSION = 2
_PAIRS = 3


def pack(M: float, temperature: float) -> Tensor:
    numbers = [float(VERSION)]
    rest = [float(M), float(temperature)]
    for _ in range(_PAIRS):
        rounded = [float(np.float32(value)) for value in rest]
        numbers += rounded
        rest = [a - b if math.isfinite(b) else 0.0 for a, b in zip(rest, rounded, strict=True)]
    return torch.tensor(numbers, dtype=torch.float32, device="cpu")


def unpack(state: Tensor) -> tuple[int, float, float]:
    """The version, ``M`` and the temperature. Version 1 is one pair in float64."""
    version, *numbers = state.tolist()
    return round(version), math.fsum(numbers[::2]), math.fsum(numbers[1::2])
