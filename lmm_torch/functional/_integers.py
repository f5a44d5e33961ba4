"""Carry integers exactly through kernels that only know floats."""

import math

import torch
from torch import Tensor

from .._conditions import above_black, check_grey_levels, known_range, required
from .._kernels.reconstruction import places_of
from .._kernels.terms import EXACT_IN_FLOAT32
from .._operands import signed

_EXACT_IN_FLOAT64 = 1 << 53


def _limits(dtype: torch.dtype) -> tuple[int, int]:
    """As far as int64 reaches."""
    if dtype == torch.bool:
        return 0, 1
    return torch.iinfo(dtype).min, min(torch.iinfo(dtype).max, 2**63 - 1)


def check_dtype(dtype: torch.dtype | None, image: torch.dtype, only_selects: bool) -> None:
    if not (dtype is None or (isinstance(dtype, torch.dtype) and not dtype.is_complex)):
        raise TypeError(f"dtype must be a real torch.dtype, got {dtype!r}")
    if dtype is None or dtype.is_floating_point:
        return
    if not only_selects or image.is_floating_point:
        raise ValueError(
            f"dtype={dtype} needs an operator that only selects, an image of bools or integers, "
            "a bool footprint and no temperature"
        )


def within(f: Tensor, dtype: torch.dtype | None) -> Tensor:
    """``f``, on the condition that an integer ``dtype`` holds its values."""
    if dtype is None or dtype.is_floating_point:
        return f
    f = signed(f, "f") if f.dtype == torch.uint64 else f
    low, high = _limits(dtype)
    own = _limits(f.dtype)
    if low <= own[0] and own[1] <= high:
        return f
    return required(f, (f.long() < low) | (f.long() > high), f"f holds values that {dtype} cannot")


def integer_levels(f: Tensor, M: float) -> Tensor:
    """``f``, on the condition that none is above ``M``. As floats they may be mere places."""
    if _limits(f.dtype)[1] <= M:
        return f
    check_grey_levels(signed(f, "f"), M, "f")  # Where it can, that names the value.
    return required(f, f.long() > math.floor(M), above_black("f"))


def kept_exact(f: Tensor, dtype: torch.dtype) -> Tensor:
    """Wide integers as these floats, unless that would change one."""
    if f.is_floating_point() or f.itemsize < 4:
        return f
    floats = f.to(torch.promote_types(dtype, torch.float32))
    return required(
        floats,
        floats.to(dtype).to(f.dtype) != f,
        f"f holds integers that would lose digits as {dtype}; with a bool footprint pass "
        f"dtype={f.dtype}, and otherwise f.double()",
    )


def as_floats(f: Tensor, border: float | None) -> tuple[Tensor, Tensor | None]:
    """``border`` is the padding value, if it is used.

    Integers that no float holds become their places in the order, which is then returned too.
    """
    if border is not None and math.isfinite(border) and border != int(border):
        raise ValueError(f"padding_value must be a whole number for an integer dtype, got {border}")
    reach: float = max(map(abs, _limits(f.dtype)))
    if reach > EXACT_IN_FLOAT32:
        reach = max(map(abs, known_range(f.long()) or [reach]))
    reach = max(reach, abs(border) if border and math.isfinite(border) else 0)
    if reach <= EXACT_IN_FLOAT32:
        return f.float(), None
    if reach <= _EXACT_IN_FLOAT64 and not f.is_mps:
        return f.double(), None
    if border is not None and math.isfinite(border):
        raise ValueError(
            f'"constant" padding cannot be exact for this {f.dtype} image; pad it first'
        )
    ordered, places = places_of(f.long(), 1)
    return places, ordered


def as_integers(grey: Tensor, ordered: Tensor | None, dtype: torch.dtype) -> Tensor:
    """An empty window, or a border beyond the range, gives the dtype's end."""
    low, high = _limits(dtype)
    whole = grey.detach().nan_to_num(0, 0, 0).long()
    if ordered is not None and ordered.numel():
        whole = ordered[whole]
    whole = whole.masked_fill(grey == -math.inf, low).masked_fill(grey == math.inf, high)
    return whole.clamp(low, high).to(dtype)
