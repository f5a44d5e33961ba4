"""Into and out of logarithms of light in few launches, for a hat on a device.

Those logarithms are minus the densities, so a layer's weights are their heights as they are.
"""

from typing import Any

import torch
from torch import Tensor

from . import reference
from .dispatch.backends import implementation


def are_fused(f: Tensor) -> bool:
    """Whether the back end for ``f`` has a kernel for a hat's last step."""
    backend = implementation(f)
    return hasattr(backend, "lost_light") and backend is not reference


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
