"""Into and out of logarithms of light, for a top-hat or a bottom-hat layer.

Those logarithms are minus the densities, so a layer's weights are their heights as they are.
"""

from typing import Any

import torch
from torch import Tensor

from . import primitives as reference
from .dispatch.backends import implementation
from .isomorphism import xi, xi_inverse
from .residues import difference, never_negative


class LogLight(torch.autograd.Function):
    """``log(M - f)``. A black pixel gets no gradient, and one beyond black gives NaN."""

    @staticmethod
    def forward(ctx: Any, f: Tensor, M: float) -> Tensor:
        ctx.M = M
        light = M - f
        ctx.save_for_backward(f, light)
        return light.log()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        f, light = ctx.saved_tensors
        if torch.is_grad_enabled():
            return grad / (f - ctx.M).masked_fill(light == 0, -torch.inf), None
        return torch.ops.aten.threshold_backward(grad.neg().div_(light), light, 0), None


class LostLight(torch.autograd.Function):
    """``reference.lost_light``, by the back end."""

    @staticmethod
    def forward(ctx: Any, darker: Tensor, brighter: Tensor, M: float) -> Tensor:
        ctx.M = M
        values, slopes = implementation(darker).lost_light(darker, brighter, M)
        ctx.save_for_backward(darker, brighter, slopes)
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        darker, brighter, slopes = ctx.saved_tensors
        if torch.is_grad_enabled():
            _, slopes = reference.lost_light(darker, brighter, ctx.M)
        return *(grad * slopes).unbind(), None


def _is_fused(f: Tensor) -> bool:
    backend = implementation(f)
    return hasattr(backend, "lost_light") and backend is not reference


def log_light(f: Tensor, M: float) -> Tensor:
    """Up to a constant. On a CPU it is rounded as ``xi`` is, so that every way gives one result."""
    return LogLight.apply(f, M) if _is_fused(f) else xi(f, M) / -M


def lost_light(darker: Tensor, brighter: Tensor, M: float) -> Tensor:
    """The LIP difference of two logarithms of light, never below 0. On a GPU it is one launch."""
    if _is_fused(darker):
        return LostLight.apply(darker, brighter, M)
    return xi_inverse(never_negative(difference(brighter, darker)) * M, M)
