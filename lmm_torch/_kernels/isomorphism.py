"""xi and its inverse on checked tensors, with no NaN in the gradients of infinite values.

An optical density is ``xi / M``. Both are logarithms of the light, in different units.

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
from .memory import with_huge_pages

_M = 256


def _buffer(like: Tensor) -> Tensor | None:
    """Somewhere to work in place, unless a higher derivative or a vmap is being recorded."""
    is_free = not torch.is_grad_enabled() and modes.is_plain(like)
    return with_huge_pages(torch.empty_like(like)) if is_free else None


def _light(f: Tensor, out: Tensor | None = None) -> Tensor:
    return torch.sub(f.new_ones(()), f, alpha=1 / _M, out=out)


class _FiniteLogarithm(torch.autograd.Function):
    """Each pass in one buffer. Autograd's own temporaries would take longer than a small filter."""

    @staticmethod
    def forward(ctx: Any, f: Tensor, unit: float) -> Tensor:
        ctx.save_for_backward(f)
        ctx.unit = unit
        return _light(f, _buffer(f)).log_().mul_(-unit)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        (f,) = ctx.saved_tensors
        out = _buffer(grad)
        light = torch.sub(f.new_full((), _M / ctx.unit), f, alpha=1 / ctx.unit, out=out)
        return torch.div(grad, light, out=out), None


class _FiniteExponential(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor, unit: float) -> Tensor:
        ctx.save_for_backward(u)
        ctx.unit = unit
        light = torch.mul(u, -1 / unit, out=_buffer(u)).exp_()
        return torch.sub(u.new_full((), _M), light, alpha=_M, out=light)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        out = _buffer(grad)
        light = torch.mul(ctx.saved_tensors[0], -1 / ctx.unit, out=out).exp_()
        return torch.addcmul(light.new_zeros(()), grad, light, value=_M / ctx.unit, out=out), None


def finite_logarithm(f: Tensor, unit: float) -> Tensor:
    """Of ordinary float32 memory with no pixel from 256 on."""
    if f.requires_grad and torch.is_grad_enabled():
        return _FiniteLogarithm.apply(f, unit)
    return _light(f).log_().mul_(-unit)


def is_quick(tensor: Tensor, M: float, precise: bool = False) -> bool:
    return not precise and M == _M and tensor.dtype == torch.float32


def logarithm(f: Tensor, M: float, unit: float, precise: bool = False) -> Tensor:
    """``-unit log(1 - f / M)``, or ``f`` if ``M`` is infinite."""
    if M == math.inf:
        return f
    # threshold changes no value here. Its backward pass drops the 0 * inf of a black pixel.
    if not is_quick(f, M, precise):
        return threshold(f / -M, -1.0, -1.0).log1p() * -unit
    if modes.is_plain(f) and f.numel() and f.detach().amax().item() < M:
        return finite_logarithm(f, unit)
    if not torch.is_grad_enabled():
        return threshold(_light(f), 0.0, 0.0, inplace=True).log_().mul_(-unit)
    return threshold(_light(f), 0.0, 0.0).log() * -unit


def exponential(u: Tensor, M: float, unit: float, precise: bool = False) -> Tensor:
    """The inverse of ``logarithm``."""
    if M == math.inf:
        return u
    overflow = -unit * (math.log(torch.finfo(u.dtype).max) - max(math.log(M), 0))
    if not is_quick(u, M, precise):
        return (threshold(u, overflow, -math.inf) / -unit).expm1() * -M
    if modes.is_plain(u) and u.numel() and u.detach().amin().item() > overflow:
        return _FiniteExponential.apply(u, unit)
    if not torch.is_grad_enabled():
        return torch.rsub(threshold(u, overflow, -math.inf).mul_(-1 / unit).exp_(), M, alpha=M)
    return M - M * (threshold(u, overflow, -math.inf) * (-1 / unit)).exp()


def xi(f: Tensor, M: float, precise: bool = False) -> Tensor:
    return logarithm(f, M, M, precise)


def xi_inverse(u: Tensor, M: float, precise: bool = False) -> Tensor:
    return exponential(u, M, M, precise)


def density(f: Tensor, M: float, precise: bool = False) -> Tensor:
    return logarithm(f, M, 1, precise)


def from_density(u: Tensor, M: float, precise: bool = False) -> Tensor:
    return exponential(u, M, 1, precise)


def density_of_number(level: float, M: float) -> float:
    if not level or M == math.inf:
        return level
    return math.inf if level == M else -math.log1p(-level / M)


def unit_of(M: float) -> float:
    """A density of 1 in xi-space."""
    return 1.0 if M == math.inf else M


def clamp_to_black(grey: Tensor, M: float) -> Tensor:
    """An erosion's empty window gives infinity, which on the grey scale is M."""
    return grey if M == math.inf else grey.clamp(max=M)


def void_above(grey: Tensor, M: float) -> Tensor:
    """On a device, where raising would make the host wait, a value out of range becomes NaN."""
    return grey if M == math.inf or grey.is_cpu else grey.masked_fill(grey > M, math.nan)
