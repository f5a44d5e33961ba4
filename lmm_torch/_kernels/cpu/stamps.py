"""A depthwise transposed dilation, by the unrolled workers with their two sides exchanged."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import stamps as primitive
from ..terms import Selection
from ..window import Window, ceil_div, three_axes
from . import depthwise
from .recorded import by_reference, is_recorded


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
            found = by_reference(primitive.stamp, grad, (f, bank), *steps, way_back.M, 0.0)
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


@primitive.stamp.kernel("cpu")
def stamp(
    f: Tensor,
    bank: Tensor,
    stride: Sequence[int],
    rate: Sequence[int],
    M: float,
    temperature: float,
) -> Tensor:
    is_depthwise = bank.shape[:2] == (f.shape[-len(stride) - 1], 1)
    if is_depthwise and not temperature:
        way_back = _way_back(f, bank, stride, rate, M)
        trains = torch.is_grad_enabled() and (f.requires_grad or bank.requires_grad)
        heights = bank.numpy(force=True).reshape(way_back.bank_shape)
        found = depthwise.select(f, heights, way_back, trains, stamps=True)
        if found is not None:
            return _Stamped.apply(f, bank, (stride, rate), way_back, found)
    return primitive.stamp.reference(f, bank, stride, rate, M, temperature)
