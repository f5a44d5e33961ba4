"""A dilation or an erosion by a parabola along one axis, however wide."""

from typing import Any

import torch
from torch import Tensor

from .dispatch import modes
from .dispatch.backends import implementation


def parabola_sources(lines: Tensor, weights: Tensor) -> Tensor:
    return implementation(lines).parabola_sources(lines, weights)[0]


_sources = torch.library.custom_op("lmm_torch::parabola_sources", parabola_sources, mutates_args=())


@_sources.register_fake
def _(lines: Tensor, weights: Tensor) -> Tensor:
    return lines.new_empty(lines.shape, dtype=torch.int64)


@_sources.register_vmap
def _(info: Any, in_dims: Any, lines: Tensor, weights: Tensor) -> tuple[Tensor, int]:
    lines, weights = (
        each.expand(info.batch_size, *each.shape) if dim is None else each.movedim(dim, 0)
        for each, dim in zip((lines, weights), in_dims, strict=True)
    )
    return _sources(lines.flatten(0, 1), weights.flatten()).view(lines.shape), 0


def _filter_lines(u: Tensor, weight: Tensor, sign: int) -> Tensor:
    """Along the last axis, with gradients."""
    places = torch.arange(u.shape[-1], device=u.device)
    if modes.is_exporting_onnx():
        squares = (places[:, None] - places).to(u.dtype).square()
        return sign * (sign * u[..., None, :] - weight[..., None] * squares).amax(-1)
    weights = weight.detach().expand(*u.shape[:-1], 1).reshape(-1)
    lines = u.detach().reshape(len(weights), u.shape[-1])
    find = parabola_sources if modes.is_eager(u, weight) else _sources
    sources = find(lines if sign > 0 else -lines, weights).view(u.shape)
    distances = (sources - places).to(u.dtype)
    return torch.addcmul(u.gather(-1, sources), distances * distances, weight, value=-sign)


def filter_along(u: Tensor, weight: Tensor, sign: int, axis: int) -> Tensor:
    """``sign max_y sign u[y] - weight (x - y)**2`` along an axis that is counted from the end.

    ``weight`` broadcasts to ``u``, and does not vary along that axis or a later one.
    """
    learns = torch.is_grad_enabled() and (u.requires_grad or weight.requires_grad)
    if modes.is_eager(u, weight) and not learns and u.numel():
        shortcut = getattr(implementation(u), "parabola_values", None)
        if shortcut is not None:
            weights = weight.detach().expand(u.shape[:axis] + (1,) * -axis).reshape(-1)
            lines = u.detach().reshape(len(weights), u.shape[axis], -1)
            return shortcut(lines, weights, sign).view(u.shape)
    return _filter_lines(u.movedim(axis, -1).contiguous(), weight, sign).movedim(-1, axis)
