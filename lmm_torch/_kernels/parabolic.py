"""A dilation or an erosion by a parabola along one axis, however wide."""

import math
from typing import Any

import torch
from torch import Tensor

from .dispatch import modes
from .dispatch.backends import Composite, Primitive


@Primitive
def parabola_sources(lines: Tensor, weights: Tensor) -> Tensor:
    """For each point of ``(count, length)``, where ``line[y] - weight (x - y)**2`` is highest."""
    places = torch.arange(lines.shape[1], dtype=lines.dtype, device=lines.device)
    best = torch.full_like(lines, -math.inf)
    found = torch.zeros_like(lines, dtype=torch.int64)
    for place in range(lines.shape[1]):
        term = lines[:, place, None] - weights[:, None] * (places - place).square()
        wins = (term > best) | term.isnan()
        best = torch.where(wins, term, best)
        found.masked_fill_(wins, place)
    return found


def _find_sources(lines: Tensor, weights: Tensor) -> Tensor:
    return parabola_sources(lines, weights)


_sources = torch.library.custom_op("lmm_torch::parabola_sources", _find_sources, mutates_args=())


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


@Composite
def filter_along(u: Tensor, weight: Tensor, sign: int, axis: int) -> Tensor:
    """``sign max_y sign u[y] - weight (x - y)**2`` along an axis that is counted from the end.

    ``weight`` broadcasts to ``u``, and does not vary along that axis or a later one.
    """
    return _filter_lines(u.movedim(axis, -1).contiguous(), weight, sign).movedim(-1, axis)
