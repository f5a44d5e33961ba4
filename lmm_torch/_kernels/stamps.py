"""The transposed dilation: each pixel stamps a probe on a larger image, and the highest stays."""

import math
from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import pad

from .dispatch import modes
from .dispatch.backends import Composite
from .sliding import slide
from .terms import Probe, Selection
from .window import Window, three_axes


def by_phase(bank: Tensor, stride: Sequence[int], rate: Sequence[int]) -> Tensor:
    """``(out, *stride, in, *small)``: the taps that reach each phase of the output."""
    axes = len(stride)
    for axis in range(-axes, 0):
        later = (0, 0) * (-axis - 1)
        length = rate[axis] * (bank.shape[axis] - 1) + 1
        bank = pad(bank.unsqueeze(axis), (*later, 0, rate[axis] - 1), value=-math.inf)
        bank = bank.flatten(axis - 1, axis).narrow(axis, 0, length)
        bank = pad(bank, (*later, 0, -length % stride[axis]), value=-math.inf)
    for axis, step in enumerate(stride):
        bank = bank.unflatten(2 + 2 * axis, (-1, step)).movedim(3 + 2 * axis, 1 + axis)
    return bank


@Composite
def stamp(
    f: Tensor,
    bank: Tensor,
    stride: Sequence[int],
    rate: Sequence[int],
    M: float,
    temperature: float,
) -> Tensor:
    """Every stamp whole, and 0 where none reaches. Each phase is a small dilation of ``f``."""
    axes = len(stride)
    phases = by_phase(bank, stride, rate)
    bank = phases.flatten(0, axes)
    is_empty = bank.isneginf().flatten(1).all(1).view(-1, *[1] * axes)
    bank = bank.masked_fill(is_empty.unsqueeze(1), 0)
    margins = tuple([side - 1 for side in three_axes(bank.shape[2:])])
    window = Window((1, 1, 1), (1, 1, 1), margins, margins)
    selection = Selection.of(f.shape, bank.shape, axes, window, 1, True)._replace(M=M)
    stamped = slide(f, Probe(bank), selection, temperature=temperature)
    is_known = modes.is_readable(stamped) and not is_empty.any()
    if not (is_known and stamped.detach().sum().isfinite()):
        stamped = stamped.masked_fill(stamped.isneginf() | is_empty, 0)
    stamped = stamped.unflatten(-axes - 1, phases.shape[: axes + 1])
    for axis in range(-axes, 0):
        stamped = stamped.movedim(-axes + axis, axis).flatten(axis - 1, axis)
    return stamped
