"""Each pointwise step with its slope, in one launch. A backward pass then takes one more."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from ..._conditions import check_grey_levels
from .. import pointwise
from ..dispatch.recorded import by_reference
from ..isomorphism import is_quick
from ..memory import dense
from ..window import ceil_div
from . import launch
from .guard import FLOATS, Kind, drawn, drawn_image, guarded
from .launch import THREADS, kernel
from .tiles import Number

_LOGARITHM, _HAT, _COMPRESS = (tl.constexpr(n) for n in range(3))
# A hat is a difference of numbers near M.
_ROUNDING = 8000


@kernel
def _with_slopes(
    first: tl.tensor,
    second: tl.tensor,
    values: tl.tensor,
    slopes: tl.tensor,
    count: Number,
    has_slopes: Number,
    STEP: tl.constexpr,
    LEVEL: tl.constexpr,
    UNIT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    dtype: tl.constexpr = values.dtype.element_ty
    at = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = at < count
    learns = live & (has_slopes != 0)
    x = tl.load(first + at, mask=live, other=0.0)
    level = tl.full((), LEVEL, dtype)
    if STEP == _LOGARITHM:
        unit = tl.full((), UNIT, dtype)
        value = tl.log(1 - x * tl.full((), 1 / LEVEL, dtype)) * -unit
        slope = tl.where(x == level, 0.0, unit / (level - x))
    elif STEP == _HAT:
        lower = tl.load(second + at, mask=live, other=0.0)
        is_level = x <= lower
        kept = level * tl.exp(tl.where(is_level, 0.0, lower - x))
        value = level - kept
        slope = tl.where(is_level, 0.0, kept)
        tl.store(slopes + count + at, -slope, mask=learns)
    else:
        gain = 1 / tl.sqrt(level * level + x * x / 16)
        value = x * gain
        slope = gain * gain * gain * level * level
    tl.store(values + at, value, mask=live)
    tl.store(slopes + at, slope, mask=learns)


class _Pointwise(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, settings: Any, *operands: Tensor) -> Tensor:
        ctx.reference, has_slopes, constants = settings
        first = operands[0]
        values = first.new_empty(first.shape)
        slopes = first.new_empty((len(operands), *first.shape) if has_slopes else 0)
        pixels = [dense(each) for each in operands]
        count = first.numel()
        arguments = (pixels[0], pixels[-1], values, slopes, count, int(has_slopes))
        programs = ceil_div(count, THREADS)
        launch.launch(_with_slopes, programs, first.device, *arguments, **constants, BLOCK=THREADS)
        ctx.save_for_backward(slopes, *operands)
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        slopes, *operands = ctx.saved_tensors
        if not torch.is_grad_enabled():
            return None, *(grad * slopes).unbind()
        # The slopes themselves have no derivative, which a double backward needs.
        return None, *by_reference(ctx.reference, grad, operands)


def _apply(
    reference: Callable[..., Tensor], step: Any, level: float, unit: float, *operands: Tensor
) -> Tensor:
    has_slopes = torch.is_grad_enabled() and any(each.requires_grad for each in operands)
    constants = {"STEP": step.value, "LEVEL": float(level), "UNIT": float(unit)}
    return _Pointwise.apply((reference, has_slopes, constants), *operands)


def _logarithms(kind: Kind) -> Iterator[tuple[Any, ...]]:
    yield drawn_image(kind._replace(M=256), 3, 260), 256, 1


@guarded(pointwise.logarithm, _logarithms, [{"dtype": torch.float32}], tolerance=_ROUNDING)
def logarithm(f: Tensor, M: float, unit: float) -> Tensor:
    def reference(f: Tensor) -> Tensor:
        return pointwise.logarithm.reference(f, M, unit)

    if not is_quick(f, M):
        return reference(f)
    check_grey_levels(f, M, "f")
    return _apply(reference, _LOGARITHM, M, unit, f)


def _hats(kind: Kind) -> Iterator[tuple[Any, ...]]:
    densities = drawn_image(kind, 3, 260) / 256
    yield densities, densities.roll(3), 256


@guarded(pointwise.hat, _hats, [{"dtype": dtype} for dtype in FLOATS], tolerance=_ROUNDING)
def hat(upper: Tensor, lower: Tensor, M: float) -> Tensor:
    def reference(upper: Tensor, lower: Tensor) -> Tensor:
        return pointwise.hat.reference(upper, lower, M)

    if M == math.inf:
        return reference(upper, lower)
    return _apply(reference, _HAT, M, 1, *torch.broadcast_tensors(upper, lower))


def _residues(kind: Kind) -> Iterator[tuple[Any, ...]]:
    yield 40 * drawn(kind, 3, 260) - 99, 16.0


@guarded(pointwise.compress, _residues, [{"dtype": dtype} for dtype in FLOATS], tolerance=500)
def compress(x: Tensor, knee: float) -> Tensor:
    return _apply(lambda x: pointwise.compress.reference(x, knee), _COMPRESS, knee, 1, x)
