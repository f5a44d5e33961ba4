"""xi and its inverse on checked tensors, with no NaN in the gradients of infinite values.

float32 images at M=256 take log and exp, since log1p and expm1 can be ten times slower. That errs
by a unit in the last place of M, as grey levels near M do anyway; ``precise`` forbids it.
exp2 is faster still, but its last bit depends on where in the tensor a value lies.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import threshold

from .dispatch import modes
from .memory import empty

_M = 256
_PER_LEVEL = -1 / _M


def _buffer(like: Tensor) -> Tensor | None:
    """Somewhere to work in place, unless a higher derivative or a vmap is being recorded."""
    return empty(like, like.shape) if not torch.is_grad_enabled() and modes.is_plain(like) else None


def _light(f: Tensor, out: Tensor | None = None) -> Tensor:
    return torch.sub(f.new_ones(()), f, alpha=1 / _M, out=out)


class _FiniteXi(torch.autograd.Function):
    """Each pass in one buffer. Autograd's own temporaries would outlast a small filter."""

    @staticmethod
    def forward(ctx: Any, f: Tensor) -> Tensor:
        ctx.save_for_backward(f)
        return _light(f, _buffer(f)).log_().mul_(-_M)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        out = _buffer(grad)
        return torch.div(grad, _light(ctx.saved_tensors[0], out), out=out)


class _FiniteXiInverse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor) -> Tensor:
        ctx.save_for_backward(u)
        light = torch.mul(u, _PER_LEVEL, out=_buffer(u)).exp_()
        return torch.sub(u.new_full((), _M), light, alpha=_M, out=light)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        out = _buffer(grad)
        return torch.mul(grad, torch.mul(ctx.saved_tensors[0], _PER_LEVEL, out=out).exp_(), out=out)


def _is_quick(tensor: Tensor, M: float, precise: bool) -> bool:
    return not precise and M == _M and tensor.dtype == torch.float32


def xi(f: Tensor, M: float, precise: bool = False) -> Tensor:
    if M == math.inf:
        return f
    # threshold changes no value here. Its backward pass drops the 0 * inf of a black pixel.
    if not _is_quick(f, M, precise):
        return threshold(f / -M, -1.0, -1.0).log1p() * -M
    if modes.is_plain(f) and f.numel() and f.detach().amax().item() < M:
        return _FiniteXi.apply(f)
    return threshold(_light(f), 0.0, 0.0).log() * -M


def xi_of_number(level: float, M: float) -> float:
    if not level or M == math.inf:
        return level
    return math.inf if level == M else -M * math.log1p(-level / M)


def xi_inverse(u: Tensor, M: float, precise: bool = False) -> Tensor:
    if M == math.inf:
        return u
    overflow = -M * (math.log(torch.finfo(u.dtype).max) - max(math.log(M), 0))
    if not _is_quick(u, M, precise):
        return (threshold(u, overflow, -math.inf) / -M).expm1() * -M
    if modes.is_plain(u) and u.numel() and u.detach().amin().item() > overflow:
        return _FiniteXiInverse.apply(u)
    return M - M * (threshold(u, overflow, -math.inf) * _PER_LEVEL).exp()


def unit_of(M: float) -> float:
    return 1.0 if M == math.inf else M


def log_xi(f: Tensor, M: float) -> Tensor:
    """Here LIP multiples are sums. It is scaled as xi is, so that one temperature suits both."""
    return threshold(xi(f, M, precise=True), 0.0, 0.0).log() * unit_of(M)


def log_xi_of_number(level: float, M: float) -> float:
    return unit_of(M) * math.log(xi_of_number(level, M)) if level > 0 else -math.inf


def log_xi_inverse(u: Tensor, M: float) -> Tensor:
    return xi_inverse((u / unit_of(M)).exp(), M, precise=True)


def clamp_to_black(grey: Tensor, M: float) -> Tensor:
    """An erosion's empty window gives infinity, which on the grey scale is M."""
    return grey if M == math.inf else grey.clamp(max=M)


def void_above(grey: Tensor, M: float) -> Tensor:
    """On a device, where raising would make the host wait, a value out of range becomes NaN."""
    return grey if M == math.inf or grey.is_cpu else grey.masked_fill(grey > M, math.nan)
