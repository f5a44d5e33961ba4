"""Stamps that do not overlap are one sum, of the enlarged image and the tiled stamps."""

import math

from torch import Tensor
from torch.nn.functional import interpolate

from .. import stamps as primitive
from ..memory import is_channels_last, laid_out


def _is_ordinary(values: Tensor, M: float) -> bool:
    if not values.numel():
        return False
    # Unlike ``aminmax``, these do not copy a channels-last tensor.
    values = values.detach()
    return math.isfinite(values.sum().item()) and (M == math.inf or values.amax().item() < M)


def _side_by_side(f: Tensor, stamps: Tensor, M: float) -> Tensor:
    """``f`` is a batch, and ``stamps`` is ``(out, *stride)``."""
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
def stamp(f: Tensor, phases: Tensor, M: float, temperature: float) -> Tensor:
    axes = phases.dim() // 2 - 1
    are_apart = phases.shape[axes + 1 :].numel() == 1
    if are_apart and _is_ordinary(f, M) and _is_ordinary(phases, M):
        if f.dim() == axes + 1:
            return _side_by_side(f[None], phases.flatten(axes), M)[0]
        return _side_by_side(f, phases.flatten(axes), M)
    return primitive.stamp.reference(f, phases, M, temperature)
