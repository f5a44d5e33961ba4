"""Distances along the shortest paths through a picture."""

import itertools
import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._checks import check_tensor
from .._conditions import with_bound
from .._kernels import isomorphism
from .._kernels.connected import shortest
from .._kernels.connected.launch import kernel, share
from .._operands import Spacing, Steps, by_spacing, grey_operands, spacings_of
from .._public import check_eager, public
from ._neighbourhood import check_mask


def _padded(images: Tensor, dims: int, value: float, dtype: torch.dtype) -> Tensor:
    """On the host, as ``(images, *size)`` with a margin of one pixel."""
    size = images.shape[-dims:]
    result = torch.full(
        (images.shape[:-dims].numel(), *(n + 2 for n in size)), value, dtype=dtype, device="cpu"
    )
    # In two steps, since Apple's GPUs may write nothing if a copy also widens to float64.
    _inner(result).copy_(images.detach().cpu().reshape(-1, *size))
    return result


def _inner(padded: Tensor) -> Tensor:
    return padded[(slice(None), *[slice(1, -1)] * (padded.dim() - 1))]


class _PathCosts(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor, seeds: Tensor, spacing: Steps, weight: float) -> Tensor:
        dims = len(spacing)
        levels = _padded(u, dims, math.nan, u.dtype)
        if levels[0].numel() >= 2**30:
            raise ValueError(f"an image of {tuple(u.shape[-dims:])} is too large for its paths")
        costs = torch.full_like(levels, math.inf, dtype=torch.float64)
        _inner(costs).masked_fill_(seeds.cpu().reshape(_inner(costs).shape), 0)
        came = torch.full_like(levels, -1, dtype=torch.int8)
        offsets = np.array(
            [each for each in itertools.product((-1, 0, 1), repeat=dims) if any(each)]
        )
        steps = offsets @ levels.stride()[1:]
        lengths = np.linalg.norm(offsets * spacing, axis=1)
        flat, found, last = (each.flatten(1).numpy() for each in (levels, costs, came))
        orders = {}

        def work(part: slice) -> None:
            for n in range(len(flat))[part]:
                orders[n] = kernel(shortest.spread)(
                    flat[n], steps, lengths, weight, found[n], last[n]
                )

        share(work, len(flat), flat.size * len(steps) * 8)
        ctx.paths = (flat, steps, weight, last, orders, dims)
        return _inner(costs).to(u.dtype, copy=True).contiguous().view(u.shape).to(u.device)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Any:
        flat, steps, weight, last, orders, dims = ctx.paths
        flow = _padded(grad, dims, 0, torch.float64)
        for n, image in enumerate(flow.flatten(1).numpy()):
            image[:] = kernel(shortest.gather)(flat[n], steps, weight, last[n], orders[n], image)
        return _inner(flow).to(grad.dtype).reshape(grad.shape).to(grad.device), None, None, None


@public(reads_values=True)
def geodesic_distance(
    f: Tensor,
    seeds: Tensor,
    spacing: Spacing = None,
    *,
    weight: float = 1.0,
    M: float | None = None,
    dims: int | None = None,
) -> Tensor:
    """The cost of the cheapest path from each pixel to a seed, such as a scribble or a click.

    A step to any of the 8 or 26 neighbours costs its length, plus ``weight`` times its change of
    ``xi(f)``. So the result does not change under ``f (+) c``. It is exact on any path, and has a
    gradient in ``f``. With no seed it is ``inf``, and no path enters or leaves pixels at ``M``. It
    goes through the CPU.

    Source: Toivanen, Pattern Recognition Letters 17, 1996, here in xi-space.

    Args:
        f: grey levels, ``(..., *size)``. Each channel has paths of its own.
        seeds: bool; it and ``f`` broadcast to the result's shape.
        spacing: as in ``distance_transform``.
        weight: the length that a change of one grey level near white is worth.
        M: the level of black, by default 256; with ``math.inf`` a step costs its change of ``f``.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        Floats of the broadcast shape.

    Raises:
        TypeError: if ``seeds`` is not bool.
        ValueError: if ``f`` holds NaN, a grey level is above ``M``, the shapes do not broadcast,
            ``weight`` is negative, or the spatial axes are unclear.

    Examples:
        >>> f = torch.tensor([0.0, 0, 50, 50])
        >>> F.geodesic_distance(f, torch.tensor([True, False, False, False]), M=math.inf)
        tensor([ 0.,  1., 52., 53.])
    """
    check_tensor(f, "f")
    check_mask(seeds, "seeds")
    check_eager(f)
    if not isinstance(weight, numbers.Real) or not 0 <= weight < math.inf:
        raise ValueError(f"weight must be a finite number of at least 0, got {weight!r}")
    f, M = with_bound(f, M)
    dtype, f = grey_operands(M, f=f)
    if f.isnan().any():
        raise ValueError("f must not hold NaN")
    u = isomorphism.xi(f, M, precise=True)
    try:
        u, seeds = torch.broadcast_tensors(u, seeds.to(u.device))
    except RuntimeError:
        raise ValueError(
            f"seeds of {tuple(seeds.shape)} do not fit f of {tuple(f.shape)}"
        ) from None
    spacings = spacings_of(u, spacing, dims)
    if not u.numel():
        return u.to(dtype).clone()
    costs = by_spacing(lambda *given: _PathCosts.apply(*given, float(weight)), spacings, u, seeds)
    return costs.to(torch.promote_types(dtype, torch.float32))
