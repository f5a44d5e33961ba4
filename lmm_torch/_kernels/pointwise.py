"""Steps before and after a selection that take several passes in torch, and one in a kernel."""

import torch
from torch import Tensor

from .._conditions import grey_levels
from . import isomorphism
from .dispatch.backends import Composite
from .residues import difference, never_negative


@Composite
def logarithm(f: Tensor, M: float, unit: float) -> Tensor:
    """``isomorphism.logarithm``, on the condition that no pixel is above ``M``."""
    return isomorphism.logarithm(grey_levels(f, M, "f"), M, unit)


@Composite
def hat(upper: Tensor, lower: Tensor, M: float) -> Tensor:
    """The LIP difference of two densities that broadcast. Only rounding could make it negative."""
    return isomorphism.from_density(never_negative(difference(upper, lower)), M)


def gain_of(x: Tensor, knee: float) -> Tensor:
    return torch.addcmul(x.new_full((), knee**2), x, x, value=1 / 16).rsqrt_()


@Composite
def compress(x: Tensor, knee: float) -> Tensor:
    """``x / knee`` near 0, and never beyond 4 in size."""
    gain = gain_of(x, knee)
    return x * gain if torch.is_grad_enabled() else gain.mul_(x)
