"""Pointwise steps in few passes, where autograd's own would take longer than the morphology."""

from typing import Any

import torch
from torch import Tensor

from .. import isomorphism, pointwise
from ..dispatch.recorded import is_recorded


def _wants_grad(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


@pointwise.logarithm.kernel("cpu")
def logarithm(f: Tensor, M: float, unit: float) -> Tensor:
    """One look at the pixels shows that none is above ``M``, and that none is black."""
    if isomorphism.is_quick(f, M) and f.numel() and f.detach().amax().item() < M:
        return isomorphism.finite_logarithm(f, unit)
    return pointwise.logarithm.reference(f, M, unit)


class _Compress(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, knee: float) -> Tensor:
        ctx.save_for_backward(x)
        ctx.knee = knee
        return pointwise.gain_of(x, knee).mul_(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        gain = pointwise.gain_of(ctx.saved_tensors[0], ctx.knee)
        if is_recorded(grad):
            return gain**3 * grad * ctx.knee**2, None
        zero = grad.new_zeros(())
        return torch.addcmul(zero, gain.pow_(3), grad, value=ctx.knee**2, out=gain), None


@pointwise.compress.kernel("cpu")
def compress(x: Tensor, knee: float) -> Tensor:
    return _Compress.apply(x, knee) if _wants_grad(x) else pointwise.gain_of(x, knee).mul_(x)
