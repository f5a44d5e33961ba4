"""Openings and closings of pictures, which need no gradient. One pass then finds the probe's."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import sliding
from ..dispatch.autograd import WithGradients
from ..dispatch.recorded import by_reference, is_recorded
from ..terms import FIRST, Probe, Selection
from .push import push
from .selection import select
from .transposing import channels_first


class _Twice(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, image: Tensor, values: Tensor, rest: Any, found: Any) -> Tensor:
        ctx.rest = rest
        ctx.save_for_backward(image, values, found[0].winners, found[1].winners)
        return found[1].values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        image, values, earlier, index = ctx.saved_tensors
        _, first, second = ctx.rest
        if is_recorded(grad):
            found = by_reference(sliding.slide_twice.reference, grad, (image, values), *ctx.rest)
            return None, found[1], None, None
        grad = channels_first(grad.reshape(index.shape))
        settings = (second.image_shape, second.window, (False, True), math.inf, earlier)
        _, sums = push(grad, index, None, np.empty(second.bank_shape), *settings)
        own, inner = torch.from_numpy(sums).unbind(1)
        to_bank = second.sign * second.as_bank(own) + first.sign * first.as_bank(inner)
        return None, to_bank.to(grad.dtype).reshape(values.shape), None, None


@sliding.slide_twice.kernel("cpu")
def slide_twice(
    image: Tensor, values: Tensor, support: Tensor | None, first: Selection, second: Selection
) -> Tensor:
    only_learns = torch.is_grad_enabled() and values.requires_grad and not image.requires_grad
    if not (only_learns and first.border.mode == "ignore" and first.M == math.inf):
        return sliding.slide_twice.reference(image, values, support, first, second)
    probe = Probe(values, support)
    inner = select(image, probe, first, FIRST, True)
    outer = select(inner.values, probe, second, FIRST, True)
    if inner.winners.dtype == outer.winners.dtype == torch.int32:
        return _Twice.apply(image, values, (support, first, second), (inner, outer))
    # The unrolled workers have made these, and are quicker to follow them one at a time.
    between = WithGradients.apply(image, values, probe, first, inner)
    return WithGradients.apply(between, values, probe, second, outer)
