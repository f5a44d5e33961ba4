"""How every package reads numbers: dtypes, operands, footprints and rounding."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks.arguments import check_bound, check_grey_levels
from .._kernels.isomorphism import void_above

LUMINANCE_WEIGHTS = (0.299, 0.587, 0.114)


def float_dtypes(*operands: Tensor | float) -> tuple[torch.dtype, torch.dtype]:
    """The dtype to return, and the dtype to compute in."""
    dtype = None
    for operand in operands:
        if isinstance(operand, Tensor) and operand.is_floating_point():
            dtype = operand.dtype if dtype is None else torch.promote_types(dtype, operand.dtype)
    dtype = dtype or torch.float32
    return dtype, torch.float64 if dtype == torch.float64 else torch.float32


def grey_operands(M: float, **greys: Tensor | float) -> tuple[Any, ...]:
    """The dtype to return, then each operand checked and ready to compute with."""
    check_bound(M)
    greys = {
        name: grey if isinstance(grey, (int, float)) else torch.as_tensor(grey)
        for name, grey in greys.items()
    }
    dtype, working = float_dtypes(*greys.values())
    tensors = []
    for name, grey in greys.items():
        tensors.append(torch.as_tensor(grey, dtype=working))
        check_grey_levels(tensors[-1], M, name)
        tensors[-1] = void_above(tensors[-1], M)
    return dtype, *tensors


def as_heights(b: Tensor) -> Tensor:
    """A footprint as the flat probe that it stands for; any other probe as it is."""
    return torch.where(b, 0.0, -math.inf) if b.dtype == torch.bool else b


def round_half_away(value: float) -> int:
    """Round halves away from zero, also where a sine or cosine falls just short of one."""
    return int(math.copysign(math.floor(abs(value) + 0.5 + 1e-9), value))
