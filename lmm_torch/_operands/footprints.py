"""Ones and zeros are a footprint in other libraries, and could be heights here."""

import math

import torch
from torch import Tensor

from .._checks.arguments import check_tensor, may_read
from .._kernels.dispatch import modes

_KNOWN = "_lmm_torch_heights"


def known_heights(b: Tensor) -> Tensor:
    """Mark a probe whose ones and zeros are meant as heights."""
    if not modes.is_traced():
        setattr(b, _KNOWN, True)
    return b


def _is_binary(b: Tensor) -> Tensor:
    return ((b == 0) | (b == 1)).all() & (b == 1).any()


def _checked_floats(b: Tensor, name: str) -> Tensor:
    if b.requires_grad or isinstance(b, torch.nn.Parameter) or not modes.is_eager(b):
        return b
    if hasattr(b, _KNOWN):
        return b
    if not may_read(b):
        return b.masked_fill(_is_binary(b), math.nan)
    # One look settles most probes, in less time than a small filter takes.
    if b.is_cpu and b.itemsize > 2 and b.numpy(force=True).item(0) not in (0, 1):
        return b
    if _is_binary(b):
        raise ValueError(
            f"{name} holds only ones and zeros, as floats. For a footprint pass {name}.bool(), and "
            f"for heights probes.heights({name})"
        )
    return b


def as_probe(b: Tensor, name: str) -> Tensor:
    """Integers of 0 and 1 become a footprint. Such floats are refused, or on a device are NaN."""
    check_tensor(b, name)
    if b.dtype == torch.bool or not b.numel():
        return b
    if b.is_floating_point():
        return _checked_floats(b, name)
    if may_read(b):
        return b.bool() if _is_binary(b) else b
    return torch.where(_is_binary(b), torch.where(b == 1, 0.0, -math.inf), b.float())


def as_footprint(b: Tensor, name: str) -> Tensor:
    """For an operator that takes no heights."""
    check_tensor(b, name)
    if b.is_floating_point() or (b.dtype != torch.bool and may_read(b) and (b != b.bool()).any()):
        raise TypeError(f"{name} must be bool, or integers of 0 and 1; pass {name}.bool()")
    return b.bool()
