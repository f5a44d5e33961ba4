"""The soft skeleton, which is differentiable."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .. import probes
from .._checks import check_tensor, integer
from .._conditions import required
from .._kernels import EXACT_IN_FLOAT32, connected
from .._kernels.connected.launch import has_kernels
from .._kernels.dispatch import modes
from .._kernels.dispatch.backends import backend, chosen
from .._operands import spatial_dims
from .._public import public
from ._basic import dilation, erosion
from ._call import TRUSTED

# By so much a probability may overshoot.
SLACK = 1e-4
_CLASSICAL: Any = {"M": math.inf, TRUSTED: True}


@public()
def skeleton(f: Tensor, iterations: int, dims: int | None = None) -> Tensor:
    """The soft skeleton of Shit et al. (CVPR 2021): what an opening removes, after each erosion.

    It equals MONAI's ``soft_skel``, and is differentiable. It is for probabilities, so it has no
    logarithmic form. The border does not erode, so a constant image gives 0. NaN spreads by a pixel
    at each step. Unlike a thinning, it may break a line where its width changes.

    Args:
        f: bool, or floats in ``[0, 1]``, ``(..., *size)``. The result has its shape and dtype.
        iterations: the erosions; at least half the width of the thickest structure.
        dims: how many of the last axes are spatial, from 1 to 3.

    Examples:
        >>> F.skeleton(torch.tensor([0.0, 1, 1, 1, 1, 1, 0]), 3, dims=1)
        tensor([0., 0., 0., 1., 0., 0., 0.])
    """
    check_tensor(f, "f")
    iterations = integer(iterations, "iterations", 0)
    dims = spatial_dims(f, dims)
    if not f.numel():
        return f.clone()
    level = f.to(torch.promote_types(f.dtype, torch.float32))
    if f.dtype != torch.bool:
        is_beyond = (level < -SLACK) | (level > 1 + SLACK)
        level = required(level, is_beyond, "f must lie in [0, 1]; for a mask pass f > 0")
    found = soft_skeleton(level, iterations, dims)
    if found.requires_grad:
        # NaN then has a gradient of NaN, whichever way that is computed.
        found = found * (1 + 0 * found.detach())
    return found.to(f.dtype)


def soft_skeleton(
    level: Tensor, iterations: int, dims: int, counts: Tensor | None = None, whole: bool = False
) -> Tensor:
    """Pixels that do not count are as those beyond the border.

    ``whole`` adds the skeleton of what the erosions leave of a mask, however thick that is.
    """
    if not torch.compiler.is_exporting():
        iterations = min(iterations, sum(level.shape[-dims:]))  # By then the image is flat.
    shape = level.shape
    level = level.reshape(-1, *shape[-dims:])
    if counts is not None:
        counts = counts.expand(shape).reshape(level.shape)
    peel: Any = _Peeling.apply if modes.is_eager(level) else _peeled
    rest, core = peel(level, counts, iterations + 1, dims)
    if whole and not (modes.is_readable(core) and (core <= 0.5).all()):
        rest = rest * (1 - _ridges_of(core.detach(), counts, dims))
    return (1 - rest).view(shape)


def _outside_as(value: float, planes: Tensor, counts: Tensor | None) -> Tensor:
    return planes if counts is None else torch.where(counts, planes, value)


def _eroded(level: Tensor, counts: Tensor | None, dims: int) -> Tensor:
    cross = probes.diamond(1, dims, device=level.device)
    return _outside_as(0, erosion(_outside_as(1, level, counts), cross, **_CLASSICAL), counts)


def _dilated(level: Tensor, dims: int) -> Tensor:
    return dilation(level, probes.box((3,) * dims, device=level.device), **_CLASSICAL)


def _peeled_once(level: Tensor, counts: Tensor | None, dims: int) -> tuple[Tensor, Tensor]:
    """One minus what an opening removes, and the next level."""
    eroded = _eroded(level, counts, dims)
    return 1 - (level - _dilated(eroded, dims)).relu_(), eroded


def _peeled(level: Tensor, counts: Tensor | None, steps: int, dims: int) -> tuple[Tensor, Tensor]:
    """One minus the skeleton, and the last level."""
    rest, level = _peeled_once(level, counts, dims)
    for _ in range(steps - 1):
        factor, level = _peeled_once(level, counts, dims)
        rest = rest * factor
    return rest, level


def _levels_backwards(
    level: Tensor, counts: Tensor | None, steps: int, dims: int
) -> Iterator[Tensor]:
    """By halving, so that only ``log2(steps)`` of them are held at a time."""
    if steps == 1:
        yield level
        return
    middle = level
    for _ in range(steps // 2):
        middle = _eroded(middle, counts, dims)
    yield from _levels_backwards(middle, counts, steps - steps // 2, dims)
    del middle
    yield from _levels_backwards(level, counts, steps // 2, dims)


def _gradient(
    first: Tensor, rest: Tensor, grad: Tensor, counts: Tensor | None, steps: int, dims: int
) -> Tensor:
    flow = torch.zeros_like(first)
    for level in _levels_backwards(first.detach(), counts, steps, dims):
        level = level.detach().requires_grad_()
        with torch.enable_grad():
            eroded = _eroded(level, counts, dims)
            opened = _dilated(eroded, dims)
        factor = torch.sub(level, opened)
        is_flat = factor <= 0
        factor.neg_().add_(1)
        # The ridges of a pixel add up to 1 at most. So if one factor is 0, the others are 1.
        is_zero = factor == 0
        others = torch.div(rest, factor, out=factor).masked_fill_(is_zero, 1)
        pull = others.mul_(grad).masked_fill_(is_flat, 0)
        flow = torch.autograd.grad((opened, eroded), level, (pull, flow))[0].sub_(pull)
        del eroded, opened, factor, others, pull  # Before the next level is found.
    return flow


class _Peeling(torch.autograd.Function):
    """``_peeled``, for which autograd would keep eight maps of every step."""

    @staticmethod
    def forward(ctx: Any, level: Tensor, counts: Tensor | None, *numbers: int) -> Any:
        fits = 0 < level.numel() < len(level) * 2**29
        ctx.has_kernel = fits and has_kernels(level) and not level.sum().isnan()
        if ctx.has_kernel:
            rest, core = connected.peeled(level, counts, numbers[0])
        else:
            rest, core = _peeled(level, counts, *numbers)
        ctx.numbers = numbers
        ctx.backend = chosen.get()
        ctx.save_for_backward(level, rest, counts)
        ctx.mark_non_differentiable(core)
        ctx.set_materialize_grads(False)
        return rest, core

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, _: Any) -> Any:
        level, rest, counts = ctx.saved_tensors
        steps, dims = ctx.numbers
        if grad is None:
            return None, None, None, None
        is_recorded = torch.is_grad_enabled()
        with backend(ctx.backend):
            if not is_recorded and modes.is_eager(grad) and ctx.has_kernel:
                weights = torch.where(rest == 0, 1, rest).mul_(grad)
                return connected.peeled(level, counts, steps, weights)[0], None, None, None
            if not is_recorded and modes.is_eager(grad):
                return _gradient(level, rest, grad, counts, steps, dims), None, None, None
            with torch.enable_grad():
                again = _peeled(level, counts, steps, dims)[0]
            (flow,) = torch.autograd.grad(again, level, grad, create_graph=is_recorded)
        return flow, None, None, None


def _ridges_of(core: Tensor, counts: Tensor | None, dims: int) -> Tensor:
    """What further steps would find in a mask: the peaks of its city-block distance."""
    is_inside = core > 0.5
    far = float(EXACT_IN_FLOAT32 // 2)
    depth = _outside_as(far, is_inside.float() * far, counts)
    for axis in range(-dims, 0):
        places = torch.arange(core.shape[axis], device=core.device).view(-1, *[1] * (-axis - 1))
        ahead = (depth - places).cummin(axis).values + places
        behind = (depth + places).flip(axis).cummin(axis).values.flip(axis) - places
        depth = torch.minimum(ahead, behind)
    depth = depth * is_inside
    return core * (is_inside & (depth == _dilated(depth, dims)))
