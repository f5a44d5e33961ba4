"""The short way for uint8, uint16 and bool under a footprint, on which they never become floats."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _kernels
from .._kernels.window import Window
from ._call import Options
from ._geometry import Geometry

DILATION = (1,)
EROSION = (-1,)
OPENING = (-1, 1)
CLOSING = (1, -1)
_HIGHEST = {torch.bool: 1, torch.uint8: 255, torch.uint16: 65535}
_OPTIONS = frozenset({"M", "dtype", "padding_mode"})
_MODES = ("ignore", "replicate", "reflect", "circular")
_MEDIAN_SIDES = (3, 5)


def _suits(f: Any, b: Any, options: Options) -> bool:
    """Whatever is invalid or unusual is left to the general way."""
    if not (isinstance(f, Tensor) and isinstance(b, Tensor)) or f.dtype not in _HIGHEST:
        return False
    asked = options.get("dtype", torch.bool)
    if b.dtype != torch.bool or asked != f.dtype or not _OPTIONS.issuperset(options):
        return False
    M = options.get("M", 256)
    if type(M) not in (int, float) or not M >= _HIGHEST[f.dtype]:
        return False
    has_axes = 1 <= b.dim() <= min(f.dim(), 3)
    return has_axes and b.is_cpu and options.get("padding_mode", "ignore") in _MODES


@functools.lru_cache(maxsize=256)
def _settled(size: torch.Size, kernel: torch.Size, sign: int) -> tuple[Any, Window]:
    axes = len(kernel)
    ones = (1,) * (3 - axes)
    shapes = (math.prod(size[:-axes]), 1, *ones, *size[-axes:]), (1, 1, *ones, *kernel)
    image, bank = (torch.empty((), device="meta").expand(shape) for shape in shapes)
    return shapes, Geometry(axes, None, "same", "ignore", 1, 1).window(image, bank, sign > 0, True)


def flat_filter(
    f: Tensor, b: Tensor, signs: Sequence[int], options: Options, k: int = 1
) -> Tensor | None:
    """A dilation for each 1 in ``signs``, and an erosion for each -1. None if unsuited."""
    select = _kernels.integer_selection(f, b) if _suits(f, b, options) else None
    if select is None or not f.numel():
        return None
    points = b.numpy().tobytes()
    if b"\1" not in points:
        return None
    mode = options.get("padding_mode", "ignore")
    for sign in signs:
        shapes, window = _settled(f.shape, b.shape, sign)
        f = select(f, shapes, points, window, mode, k, sign)
    return f


def small_median(f: Tensor, b: Tensor, options: Options, general: Any) -> Tensor | None:
    """Under a square of 3 or 5. ``general`` takes the rim, if the border leaves points out."""
    if not _suits(f, b, options) or _kernels.integer_selection(f, b) is None:
        return None
    side = len(b)
    if side not in _MEDIAN_SIDES or b.shape != (side, side) or not b.all():
        return None
    rank = side**2 // 2 + 1
    if options.get("padding_mode", "ignore") != "ignore":
        return flat_filter(f, b, EROSION, options, rank)
    margin = side // 2
    if min(f.shape[-2:]) < 16 * side:
        return None
    found = flat_filter(f, b, EROSION, {**options, "padding_mode": "replicate"}, rank)
    if found is None:
        return None
    for axis in (-2, -1):
        # Both ends of an axis go in one call.
        length = f.shape[axis]
        ends = [f.narrow(axis, start, 2 * margin) for start in (0, length - 2 * margin)]
        rims = general(torch.cat(ends, axis))
        found.narrow(axis, 0, margin).copy_(rims.narrow(axis, 0, margin))
        found.narrow(axis, length - margin, margin).copy_(rims.narrow(axis, 3 * margin, margin))
    return found
