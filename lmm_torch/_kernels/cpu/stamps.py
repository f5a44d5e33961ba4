"""The transposed dilation: by the unrolled workers with their sides exchanged, or as a sum."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .. import stamps as primitive
from ..dispatch.recorded import by_reference, is_recorded
from ..memory import is_channels_last, laid_out
from ..terms import Selection
from ..window import Window, ceil_div, three_axes
from . import depthwise


class _Stamped(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, f: Tensor, bank: Tensor, steps: Any, way_back: Selection, found: Any
    ) -> Tensor:
        values, index, tables = found
        ctx.save_for_backward(f, bank, index)
        ctx.rest = steps, way_back, tables
        size = way_back.image_shape[-way_back.axes :]
        return values.view(*f.shape[: -way_back.axes], *size).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        steps, way_back, tables = ctx.rest
        f, bank, index = ctx.saved_tensors
        if is_recorded(grad):
            found = by_reference(
                primitive.stamp.reference, grad, (f, bank), *steps, way_back.M, 0.0
            )
            return *found, None, None, None
        image = None if way_back.M == math.inf else f.reshape(way_back.output_shape)
        wants_f = ctx.needs_input_grad[0]
        grad = grad.reshape(index.shape)
        to_f, sums = depthwise.collect(grad, index, image, tables, way_back, wants_f, stamps=True)
        to_bank = torch.from_numpy(sums).to(grad.dtype).reshape(bank.shape)
        return None if to_f is None else to_f.reshape(f.shape), to_bank, None, None, None


def _way_back(
    f: Tensor, bank: Tensor, stride: Sequence[int], rate: Sequence[int], M: float
) -> Selection:
    """The selection that leads from all the stamps to the image's size."""
    axes = len(stride)
    window = Window(three_axes(stride), three_axes(rate), (0, 0, 0), (0, 0, 0))
    reach = window.reach(three_axes(bank.shape[2:]))[-axes:]
    size = [
        (n - 1 + ceil_div(far + 1, step)) * step
        for n, far, step in zip(f.shape[-axes:], reach, stride, strict=True)
    ]
    return Selection.of((*f.shape[:-axes], *size), bank.shape, axes, window, 1)._replace(M=M)


def _is_ordinary(values: Tensor, M: float) -> bool:
    if not values.numel():
        return False
    # Unlike ``aminmax``, these do not copy a channels-last tensor.
    values = values.detach()
    return math.isfinite(values.sum().item()) and (M == math.inf or values.amax().item() < M)


def _side_by_side(f: Tensor, stamps: Tensor, M: float) -> Tensor:
    """Stamps that lie apart are one sum. ``f`` is a batch, and ``stamps`` is ``(out, *stride)``."""
    is_last = is_channels_last(f)
    if len(stamps) > f.shape[1]:
        f = laid_out(f.repeat_interleave(len(stamps) // f.shape[1], 1), is_last)
    size = [length * step for length, step in zip(f.shape[2:], stamps.shape[1:], strict=True)]
    pixels = interpolate(f, size, mode="nearest-exact")
    # The backward pass sums quickly only along one axis at a time, in the order of memory.
    if is_last:
        pixels, stamps = pixels.movedim(1, -1), stamps.movedim(0, -1)
    for axis, length in reversed(list(enumerate(f.shape[2:], not is_last))):
        copies = stamps.unsqueeze(axis).expand(*stamps.shape[:axis], length, *stamps.shape[axis:])
        stamps = copies.flatten(axis, axis + 1).contiguous()
    sums = (
        pixels + stamps if M == math.inf else stamps.addcmul(pixels, 1 - stamps / M).clamp_(max=M)
    )
    return sums.movedim(-1, 1) if is_last else sums


@primitive.stamp.kernel("cpu")
def stamp(
    f: Tensor,
    bank: Tensor,
    stride: Sequence[int],
    rate: Sequence[int],
    M: float,
    temperature: float,
) -> Tensor:
    axes = len(stride)
    is_depthwise = bank.shape[:2] == (f.shape[-axes - 1], 1)
    if is_depthwise and not temperature:
        way_back = _way_back(f, bank, stride, rate, M)
        trains = torch.is_grad_enabled() and (f.requires_grad or bank.requires_grad)
        heights = bank.numpy(force=True).reshape(way_back.bank_shape)
        found = depthwise.select(f, heights, way_back, trains, stamps=True)
        if found is not None:
            return _Stamped.apply(f, bank, (stride, rate), way_back, found)
    sides = zip(bank.shape[2:], rate, stride, strict=True)
    are_apart = bank.shape[1] == 1 and all((side - 1) * gap < step for side, gap, step in sides)
    if are_apart and _is_ordinary(f, M):
        stamps = primitive.by_phase(bank, stride, rate).flatten(axes)
        if _is_ordinary(stamps, M):
            is_batch = f.dim() > axes + 1
            return _side_by_side(f, stamps, M) if is_batch else _side_by_side(f[None], stamps, M)[0]
    return primitive.stamp.reference(f, bank, stride, rate, M, temperature)
