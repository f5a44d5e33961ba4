"""A layer's results for each input channel, added up."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .dispatch import modes
from .dispatch.backends import Composite
from .terms import Probe, Selection

Operator = Callable[[Tensor, Probe], Tensor]


@Composite
def summed(u: Tensor, bank: Tensor, operator: Operator, selection: Selection | None) -> Tensor:
    """One input channel of each group at a time. The backward pass finds their winners anew.

    ``selection`` is that of all channels at once, if the operator is no more than a hard one.
    """

    def term_of(image: Tensor, heights: Tensor) -> Tensor:
        return operator(image, Probe(heights))

    depth = bank.shape[1]
    channel_axis = 1 - bank.dim()
    inputs = u.unflatten(channel_axis, (u.shape[channel_axis] // depth, depth)).unbind(channel_axis)
    may_recompute = not modes.is_transformed() and not torch.compiler.is_exporting()
    total = u.new_zeros(())
    for image, probes in zip(inputs, bank.split(1, 1), strict=True):
        if may_recompute and torch.is_grad_enabled():
            term = checkpoint(term_of, image, probes, use_reentrant=False, preserve_rng_state=False)
        else:
            term = term_of(image, probes)
        total = total + term
    return total
