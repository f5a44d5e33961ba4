"""Conditions on probes: which are footprints, and that each has points enough."""

import math

import numpy as np
import torch
from torch import Tensor

from .._checks import check_tensor
from .._kernels.dispatch import modes
from .core import may_read, required
from .heights import is_binary, is_marked, may_be_binary
from .levels import able_to_fail, grey_levels


def _checked_floats(b: Tensor, name: str) -> Tensor:
    if b.requires_grad or isinstance(b, torch.nn.Parameter) or is_marked(b) or not may_be_binary(b):
        return b
    return required(
        b,
        is_binary(b),
        f"{name} holds only ones and zeros, as floats. For a footprint pass {name}.bool(), and "
        f"for heights probes.heights({name})",
    )


def as_probe(b: Tensor, name: str, one: float = 0.0) -> Tensor:
    """Integers of 0 and 1 become a footprint. Such floats are refused.

    Where integers cannot be read, they become floats, and such a footprint has the height ``one``.
    """
    check_tensor(b, name)
    if b.dtype == torch.bool or not b.numel():
        return b
    if b.is_floating_point():
        return _checked_floats(b, name)
    if may_read(b):
        return b.bool() if is_binary(b) else b
    return torch.where(is_binary(b), torch.where(b == 1, one, -math.inf), b.float())


def as_footprint(b: Tensor, name: str) -> Tensor:
    """For an operator that takes no heights."""
    check_tensor(b, name)
    if b.dtype == torch.bool:
        return b
    message = f"{name} must be bool, or integers of 0 and 1; pass {name}.bool()"
    if b.is_floating_point():
        raise TypeError(message)
    return required(b != 0, (b != 0) & (b != 1), message, error=TypeError)


def _is_plainly_valid(probe: Tensor, outputs: int, rank: int, M: float) -> bool:
    """NumPy settles most probes in less time than a small filter takes."""
    if not modes.is_readable(probe):
        return False
    points = probe.numpy(force=True)
    if points.dtype != bool:
        if M != math.inf and not points.max() <= M:
            return False
        points = points != -math.inf
    count = np.count_nonzero(points)
    if outputs > 1:
        is_whole = count == points.size
        count = count // outputs if is_whole else points.reshape(outputs, -1).sum(1).min()
    return bool(count >= rank)


def with_support(
    probe: Tensor, name: str, outputs: int, rank: int, M: float, result: torch.dtype
) -> Tensor:
    """A probe or a bank, on the condition that each has ``rank`` points and none is above ``M``."""
    if _is_plainly_valid(probe, outputs, rank, M):
        return probe
    bank = probe if probe.dtype == torch.bool else grey_levels(probe, M, name)
    bank = able_to_fail(bank, result).reshape(outputs, -1)
    points = (bank if bank.dtype == torch.bool else bank != -math.inf).sum(1, keepdim=True)
    message = f"{name} has an empty support; it needs a point above -inf, or True"
    bank = required(bank, points == 0, message)
    if rank > 1:
        most = f" ({int(points.min())}), got {rank}" if may_read(bank) else ""
        bank = required(bank, points < rank, f"k must be 1 to the size of {name}'s support{most}")
    return bank.reshape(probe.shape)
