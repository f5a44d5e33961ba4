"""Sum a layer's input channels, as a convolution does."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._kernels.dispatch import modes


def summed(operator: Callable[[Tensor, Tensor], Tensor], u: Tensor, bank: Tensor) -> Tensor:
    """One input channel of each group at a time. The backward pass finds their winners anew."""
    depth = bank.shape[1]
    channel_axis = 1 - bank.dim()
    inputs = u.unflatten(channel_axis, (u.shape[channel_axis] // depth, depth)).unbind(channel_axis)
    may_recompute = not modes.is_transformed() and not torch.compiler.is_exporting()
    total = u.new_zeros(())
    for image, probes in zip(inputs, bank.split(1, 1), strict=True):
        if may_recompute and torch.is_grad_enabled():
            term = checkpoint(
                operator, image, probes, use_reentrant=False, preserve_rng_state=False
            )
        else:
            term = operator(image, probes)
        total = total + term
    return total
