"""A dilation or an erosion by a parabola along the last axis, however wide."""

import math

import torch
from torch import Tensor

from . import connected
from .dispatch import modes
from .dispatch.backends import implementation
from .dispatch.guard import Guarded


def stays_on_device(tensor: Tensor) -> bool:
    """Otherwise the CPU's loops serve, which take linear time."""
    return not tensor.is_cpu or isinstance(implementation(tensor), Guarded)


def _find_sources(lines: Tensor, weights: Tensor) -> Tensor:
    if stays_on_device(lines):
        return implementation(lines).parabola_sources(lines, weights)[0]
    return connected.parabola_sources(lines, weights)


_sources = torch.library.custom_op("lmm_torch::parabola_sources", _find_sources, mutates_args=())


@_sources.register_fake
def _(lines: Tensor, weights: Tensor) -> Tensor:
    return lines.new_empty(lines.shape, dtype=torch.int64)


def filter_lines(u: Tensor, weight: Tensor, sign: int) -> Tensor:
    """``sign max_y sign u[..., y] - weight (x - y)**2``; ``weight`` broadcasts to ``(..., 1)``."""
    places = torch.arange(u.shape[-1], device=u.device)
    if modes.is_exporting_onnx():
        squares = (places[:, None] - places).to(u.dtype).square()
        return sign * (sign * u[..., None, :] - weight[..., None] * squares).amax(-1)
    weights = weight.detach().expand(*u.shape[:-1], 1).reshape(-1)
    lines = u.detach().reshape(len(weights), u.shape[-1])
    is_eager = modes.is_eager(u, weight)
    learns = torch.is_grad_enabled() and (u.requires_grad or weight.requires_grad)
    if is_eager and not learns and not stays_on_device(u):
        return connected.parabola_values(lines, weights, sign).view(u.shape)
    find = _find_sources if is_eager else _sources
    sources = find(lines if sign > 0 else -lines, weights).view(u.shape)
    distances = (sources - places).to(u.dtype)
    return torch.addcmul(u.gather(-1, sources), distances * distances, weight, value=-sign)


def distances(mask: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """As ``connected.distances``, on any device: its square is an erosion by a paraboloid."""
    if not stays_on_device(mask):
        return connected.distances(mask, spacing)
    u = torch.zeros_like(mask, dtype=torch.float32).masked_fill_(mask, -math.inf)
    for step in reversed(spacing):
        u = filter_lines(u, u.new_full((), step**2), 1).movedim(-1, -len(spacing)).contiguous()
    return u.abs_().sqrt_()
