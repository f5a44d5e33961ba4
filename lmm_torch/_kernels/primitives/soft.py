"""Log-sum-exp in place of the selection, in plain torch.

The soft k-th largest is the log-sum-exp of the terms that remain once the k - 1 largest are
dropped. Given the hard result, the ``pivot``, that needs no sorting: each term below it counts as
``exp((term - pivot) / temperature)``, and each that equals it and was not dropped counts as 1.
The pivot is subtracted first, so nothing overflows or loses its ties as the temperature falls.
Both passes visit one tap at a time, so memory does not depend on the probe's area.

The *state* that the backward pass needs stacks the pivot, the sum of the counts and, for a rank,
the fraction of the tied terms that were kept.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..dispatch.backends import Primitive
from ..terms import Rank
from ..window import Window
from .selection import by_unfolding, points_of


def _by_group(output: Tensor, groups: int) -> Tensor:
    return output.unflatten(1, (groups, output.shape[1] // groups, 1))


def _gaps(
    padded: Tensor, bank: Tensor, pivot: Tensor, window: Window
) -> Iterator[tuple[tuple[Any, ...], tuple[Any, ...], Tensor]]:
    """Yield each tap, the pixels under it, and ``term - pivot``.

    The last is shaped ``(N, groups, out // groups, C // groups, *output size)``.
    """
    groups = padded.shape[1] // bank.shape[1]
    pixels = padded.unflatten(1, (groups, 1, bank.shape[1]))
    heights = bank.unflatten(0, (groups, bank.shape[0] // groups))
    pivot = _by_group(pivot, groups)
    for tap in itertools.product(*map(range, bank.shape[2:])):
        under = (..., *(window.under_tap(a, tap[a], pivot.shape[4 + a]) for a in range(3)))
        gap = pixels[under] + heights[(..., *tap, None, None, None)] - pivot
        # NaN here is an absorbed infinity, or belongs to a pivot that is returned as it is.
        yield (..., *tap), under, gap.nan_to_num(nan=-math.inf, neginf=-math.inf)


def _weigh(gap: Tensor, temperature: Tensor) -> Tensor:
    # The floor keeps exp away from subnormal numbers, which are slow and count for nothing.
    cooled = gap / temperature
    return torch.where((gap < 0) & (cooled > -80), cooled.clamp(-80, 0).exp(), 0)


@Primitive
def soften(
    image: Tensor, bank: Tensor, window: Window, rank: Rank, sign: int, temperature: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the soft result and its state. ``temperature`` is a tensor of one number."""
    pivot, _ = by_unfolding(image, bank, window, rank, sign, False)
    padded, pivot = pad(image * sign, window.torch_padding(), value=-math.inf), pivot * sign
    below, tied, above = (torch.zeros_like(pivot) for _ in range(3))
    for _, _, gap in _gaps(padded, bank, pivot, window):
        below = below + _weigh(gap, temperature).sum(3).flatten(1, 2)
        tied = tied + (gap == 0).to(gap.dtype).sum(3).flatten(1, 2)
        if rank.k > 1:
            above = above + (gap > 0).to(gap.dtype).sum(3).flatten(1, 2)
    kept, more = tied.clamp(min=1), []
    if rank.k > 1:
        kept = (above + tied + 1 - rank.among(points_of(image, bank, window))).clamp(min=1)
        more = [kept / tied.clamp(min=1)]
    total = below + kept
    return (pivot + temperature * total.log()) * sign + 0.0, torch.stack([pivot, total, *more])


@Primitive
def soften_backward(
    grad: Tensor,
    image: Tensor,
    bank: Tensor,
    state: Tensor,
    window: Window,
    sign: int,
    temperature: Tensor,
) -> tuple[Tensor, Tensor]:
    """Spread each output's gradient over the terms that it summed."""
    margins, groups = window.torch_padding(), image.shape[1] // bank.shape[1]
    padded = pad(image * sign, margins, value=-math.inf)
    per_below = _by_group((grad / state[1]).masked_fill(~state[0].isfinite(), 0), groups)
    per_tied = per_below * _by_group(state[2], groups) if len(state) > 2 else per_below
    to_image, to_bank = padded.new_zeros(padded.shape), bank.new_zeros(bank.shape)
    for tap, under, gap in _gaps(padded, bank, state[0], window):
        flow = _weigh(gap, temperature) * per_below + (gap == 0) * per_tied
        to_image[under] += flow.sum(2).flatten(1, 2)
        to_bank[tap] = flow.sum((0, 4, 5, 6)).flatten(0, 1)
    return pad(to_image, [-margin for margin in margins]).contiguous(), to_bank * sign
