"""The mean of a window's terms, weighted by ``exp(alpha term)``."""

import math

import torch
from torch import Tensor

from .dispatch import modes
from .dispatch.backends import Composite
from .primitives import portable
from .residues import difference
from .sliding import slide
from .terms import Probe, Selection
from .window import Window

# The step of the central difference, as a fraction of alpha.
_STEP = 0.03


def _log_sum_exp(u: Tensor, w: Tensor, alpha: Tensor, window: Window) -> Tensor:
    """Of ``alpha`` times the terms, with one probe and one ``alpha`` for each group."""
    alpha = alpha.view(-1, 1, 1, 1, 1)
    image = (u.unflatten(1, (len(w), w.shape[1])) * alpha).flatten(1, 2)
    is_absent = w == -math.inf
    bank = (w.masked_fill(is_absent, 0) * alpha).masked_fill(is_absent, -math.inf)
    selection = Selection.of(image.shape, bank.shape, 3, window, 1)
    return slide(image, Probe(bank), selection, temperature=1.0)


def _by_difference(u: Tensor, w: Tensor, alpha: Tensor, unit: Tensor, window: Window) -> Tensor:
    """It is the derivative of the log-sum-exp by ``alpha``, for which there is a kernel."""
    step = _STEP * (alpha.square() + unit**-2).sqrt()
    above = _log_sum_exp(u, w, alpha + step, window)
    below = _log_sum_exp(u, w, alpha - step, window)
    return difference(above, below) * (0.5 / step).view(-1, 1, 1, 1)


def _spread_of(u: Tensor, groups: int, unit: float) -> Tensor:
    """Half of each group's range where that is far beyond ``unit``, which would be too coarse."""
    if not u.numel():
        return u.new_full((), unit)
    values = u.detach().nan_to_num(0, 0, 0).unflatten(1, (groups, -1))
    axes = (0, 2, 3, 4, 5)
    half = (values.amax(axes) - values.amin(axes)) / 2
    return torch.where(half > 4 * unit, half, unit)


@Composite
def weighted_mean(
    u: Tensor, bank: Tensor, alpha: Tensor, window: Window, unit: float, is_bounded: bool
) -> Tensor:
    """In five axes, with an ``alpha`` for each output. ``unit`` is about the range of the terms."""
    if modes.is_exporting_onnx():
        return portable.weighted_mean(u, bank, alpha, window)
    groups = u.shape[1] // bank.shape[1]
    may_be_coarse = not is_bounded and u.dtype != torch.float64
    spread = _spread_of(u, groups, unit) if may_be_coarse else u.new_full((), unit)
    # Each output scales the image by its own alpha, so a group's outputs are taken in turn.
    banks = bank.unflatten(0, (groups, -1)).unbind(1)
    alphas = alpha.reshape(groups, -1).unbind(1)
    means = [_by_difference(u, *each, spread, window) for each in zip(banks, alphas, strict=True)]
    return means[0] if len(means) == 1 else torch.stack(means, 2).flatten(1, 2)
