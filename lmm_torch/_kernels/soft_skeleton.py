"""The soft skeleton of images ``(N, *size)``, and its gradient in little memory."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .dispatch import modes
from .dispatch.backends import Primitive, backend, chosen
from .sliding import slide_centred
from .terms import EXACT_IN_FLOAT32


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
    run: Any = _Peeling.apply if modes.is_eager(level) else _peeled
    rest, core = run(level, counts, iterations + 1)
    if whole and not (modes.is_readable(core) and (core <= 0.5).all()):
        rest = rest * (1 - _ridges_of(core.detach(), counts))
    return (1 - rest).view(shape)


def _outside_as(value: float, planes: Tensor, counts: Tensor | None) -> Tensor:
    return planes if counts is None else torch.where(counts, planes, value)


def _city_block(like: Tensor) -> Tensor:
    """The distance from the centre, for each point of a neighbourhood."""
    steps = torch.arange(-1, 2, device=like.device).abs()
    return torch.stack(torch.meshgrid([steps] * (like.dim() - 1), indexing="ij")).sum(0)


def _eroded(level: Tensor, counts: Tensor | None) -> Tensor:
    cross = _city_block(level) <= 1
    return _outside_as(0, slide_centred(_outside_as(1, level, counts), cross, -1), counts)


def _dilated(level: Tensor) -> Tensor:
    return slide_centred(level, level.new_ones((3,) * (level.dim() - 1), dtype=torch.bool), 1)


def _peeled_once(level: Tensor, counts: Tensor | None) -> tuple[Tensor, Tensor]:
    """One minus what an opening removes, and the next level."""
    eroded = _eroded(level, counts)
    return 1 - (level - _dilated(eroded)).relu_(), eroded


def _peeled(level: Tensor, counts: Tensor | None, steps: int) -> tuple[Tensor, Tensor]:
    """One minus the skeleton, and the last level."""
    rest, level = _peeled_once(level, counts)
    for _ in range(steps - 1):
        factor, level = _peeled_once(level, counts)
        rest = rest * factor
    return rest, level


peel = Primitive(_peeled)


def _levels_backwards(level: Tensor, counts: Tensor | None, steps: int) -> Iterator[Tensor]:
    """By halving, so that only ``log2(steps)`` of them are held at a time."""
    if steps == 1:
        yield level
        return
    middle = level
    for _ in range(steps // 2):
        middle = _eroded(middle, counts)
    yield from _levels_backwards(middle, counts, steps - steps // 2)
    del middle
    yield from _levels_backwards(level, counts, steps // 2)


@Primitive
def peel_backward(
    first: Tensor, rest: Tensor, grad: Tensor, counts: Tensor | None, steps: int
) -> Tensor:
    """The gradient of the first level, from that of ``rest``."""
    flow = torch.zeros_like(first)
    for level in _levels_backwards(first.detach(), counts, steps):
        level = level.detach().requires_grad_()
        with torch.enable_grad():
            eroded = _eroded(level, counts)
            opened = _dilated(eroded)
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
    def forward(ctx: Any, level: Tensor, counts: Tensor | None, steps: int) -> Any:
        rest, core = peel(level, counts, steps)
        ctx.steps = steps
        ctx.backend = chosen.get()
        ctx.save_for_backward(level, rest, counts)
        ctx.mark_non_differentiable(core)
        ctx.set_materialize_grads(False)
        return rest, core

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, _: Any) -> Any:
        level, rest, counts = ctx.saved_tensors
        if grad is None:
            return None, None, None
        is_recorded = torch.is_grad_enabled()
        with backend(ctx.backend):
            if not is_recorded and modes.is_eager(grad):
                return peel_backward(level, rest, grad, counts, ctx.steps), None, None
            with torch.enable_grad():
                again = _peeled(level, counts, ctx.steps)[0]
            (flow,) = torch.autograd.grad(again, level, grad, create_graph=is_recorded)
        return flow, None, None


def _ridges_of(core: Tensor, counts: Tensor | None) -> Tensor:
    """What further steps would find in a mask: the peaks of its city-block distance."""
    is_inside = core > 0.5
    far = float(EXACT_IN_FLOAT32 // 2)
    depth = _outside_as(far, is_inside.float() * far, counts)
    for axis in range(1 - core.dim(), 0):
        places = torch.arange(core.shape[axis], device=core.device).view(-1, *[1] * (-axis - 1))
        ahead = (depth - places).cummin(axis).values + places
        behind = (depth + places).flip(axis).cummin(axis).values.flip(axis) - places
        depth = torch.minimum(ahead, behind)
    depth = depth * is_inside
    return core * (is_inside & (depth == _dilated(depth)))
