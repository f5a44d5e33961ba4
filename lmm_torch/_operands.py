"""How operands are read: numbers, dtypes, spatial axes and label maps."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._checks import check_bound, check_dims, check_tensor
from ._conditions import grey_levels, required
from ._public import check_eager

LUMINANCE_WEIGHTS = (0.299, 0.587, 0.114)


def promoted(dtypes: Sequence[torch.dtype]) -> tuple[torch.dtype, torch.dtype]:
    """The dtype to return, and the dtype to compute in."""
    widest = None
    for dtype in dtypes:
        if dtype.is_floating_point and dtype != widest:
            widest = dtype if widest is None else torch.promote_types(widest, dtype)
    widest = widest or torch.float32
    return widest, torch.float64 if widest == torch.float64 else torch.float32


def float_dtypes(*operands: Tensor | float) -> tuple[torch.dtype, torch.dtype]:
    return promoted([operand.dtype for operand in operands if isinstance(operand, Tensor)])


def as_tensor(value: Any, dtype: torch.dtype | None = None) -> Tensor:
    """``torch.as_tensor``, which would move a tensor to the default device."""
    device = value.device if isinstance(value, Tensor) else "cpu"
    return torch.as_tensor(value, dtype=dtype, device=device)


def grey_operands(M: float, **greys: Tensor | float) -> tuple[Any, ...]:
    """The dtype to return, then each operand checked and ready to compute with."""
    check_bound(M)
    greys = {
        name: grey if isinstance(grey, (int, float)) else as_tensor(grey)
        for name, grey in greys.items()
    }
    dtype, working = float_dtypes(*greys.values())
    tensors = [grey_levels(as_tensor(grey, working), M, name) for name, grey in greys.items()]
    return dtype, *tensors


def as_heights(b: Tensor) -> Tensor:
    """A footprint as the flat probe that it stands for; any other probe as it is."""
    return torch.where(b, 0.0, -math.inf) if b.dtype == torch.bool else b


def round_half_away(value: float) -> int:
    """Round halves away from zero, also where a sine or cosine falls just short of one."""
    return int(math.copysign(math.floor(abs(value) + 0.5 + 1e-9), value))


def spatial_dims(f: Tensor, dims: int | None, least: int = 1, are_classes: bool = False) -> int:
    """``dims``, or what the shape leaves no doubt of. A mask or class map has no channels."""
    check_tensor(f, "f")
    if dims is None:
        dims = _by_shape(f, are_classes or f.dtype == torch.bool)
    check_dims(dims, f, least)
    return dims


def _by_shape(f: Tensor, are_classes: bool) -> int:
    if f.dim() == 3:
        is_unclear = f.shape[0] not in (1, 3)
    else:
        is_unclear = f.dim() > 5 or (f.dim() == 4 and are_classes and f.shape[1] != 1)
    if is_unclear and f.numel():
        raise ValueError(
            f"{tuple(f.shape)} may be a batch of pictures or hold volumes; pass dims=2 or dims=3"
        )
    return 3 if f.dim() == 5 else max(min(f.dim(), 2), 1)


def check_implied(dims: int | None, implied: int, name: str) -> None:
    if dims not in (None, implied):
        raise ValueError(f"dims is {dims}, but {name} has {implied} axes")


# One size of a pixel for all axes, one for each axis, or such a row for each sample.
Spacing = float | Sequence[float] | Sequence[Sequence[float]] | Tensor | None
Steps = tuple[float, ...]


def _refuse_collated(spacing: Spacing) -> None:
    if not isinstance(spacing, (list, tuple)):
        return
    if any([isinstance(entry, Tensor) and entry.dim() for entry in spacing]):  # noqa: C419
        raise ValueError(
            "spacing is a list of tensors, which may hold one for each axis or for each sample; "
            "pass torch.stack(spacing, 1) if a DataLoader made it of tuples, and "
            "torch.stack(spacing) if each is a sample's"
        )


def spacings_of(
    f: Tensor, spacing: Spacing, dims: int | None, are_classes: bool = False
) -> list[Steps]:
    """The steps of all samples, or those of each along the first axis. They imply ``dims``."""
    _refuse_collated(spacing)
    given: Any = 1 if spacing is None else spacing
    given = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(given, numbers.Real):
        given = [given] * spatial_dims(f, dims, are_classes=are_classes)
    try:
        is_each = any([isinstance(entry, (list, tuple, np.ndarray)) for entry in given])  # noqa: C419
        rows = [tuple(float(step + 0) for step in row) for row in (given if is_each else [given])]
    except (TypeError, ValueError):
        rows = [()]
    axes = len(rows[0])
    are_sizes = all(len(row) == axes and all(1e-12 <= n <= 1e12 for n in row) for row in rows)
    if not (are_sizes and 1 <= axes <= min(f.dim(), 3)):
        raise ValueError(
            "spacing must hold a number from 1e-12 to 1e12 for each of 1 to 3 axes, or such a row "
            f"for each sample; got {spacing!r:.200} for {tuple(f.shape)}"
        )
    check_implied(dims, axes, "spacing")
    if dims is None and axes == 3 and f.dim() < 5 and f.shape[-3] == 1:
        raise ValueError(
            f"with three numbers as its spacing, {tuple(f.shape)} would hold volumes of one slice; "
            "for pictures give two numbers, and for such volumes pass dims=3"
        )
    if dims is None and is_each and axes == 1 and f.dim() > 2:
        raise ValueError(
            f"with one number in each row of its spacing, {tuple(f.shape)} would hold signals; "
            "give a number for each axis, or for signals pass dims=1"
        )
    if len(rows) > 1 and (f.dim() == axes or len(rows) != len(f)):
        raise ValueError(f"spacing has {len(rows)} rows, but {tuple(f.shape)} is no batch of those")
    return rows[:1] if len(set(rows)) == 1 else rows


def by_spacing(function: Callable[..., Tensor], spacings: list[Steps], *batches: Tensor) -> Tensor:
    """``function(*batches, steps)``, sample by sample if their steps differ."""
    if len(spacings) == 1:
        return function(*batches, spacings[0])
    return torch.stack([function(*each) for each in zip(*batches, spacings, strict=True)])


def signed(y: Tensor, name: str) -> Tensor:
    """Torch hardly computes with its wider unsigned types."""
    if y.dtype == torch.uint64:
        y = y.long()
        return required(y, y < 0, f"{name} holds a value of 2**63 or more, beyond int64")
    return y.to({torch.uint16: torch.int32, torch.uint32: torch.int64}.get(y.dtype, y.dtype))


def as_label_map(y: Tensor, name: str = "y") -> Tensor:
    """In a type that torch and the kernels both compute with. Floats must be whole numbers."""
    check_tensor(y, name)
    if not y.is_floating_point():
        return signed(y, name)
    check_eager(y)
    whole = y.detach().long()
    if not torch.equal(whole.to(y.dtype), y):
        raise TypeError(
            f"{name} must hold whole numbers, but holds others; for scores pass their argmax, or "
            f"{name} > 0.5"
        )
    return whole


def void_in(y: Tensor, ignore_index: int | None) -> int | None:
    """``ignore_index``, or None if the map cannot hold it; torch would wrap it round."""
    if ignore_index is None:
        return None
    if isinstance(ignore_index, bool) or not isinstance(ignore_index, numbers.Integral):
        raise ValueError(f"ignore_index must be an integer or None, got {ignore_index!r}")
    if y.dtype == torch.bool:
        return int(ignore_index) if ignore_index in (0, 1) else None
    limits = torch.iinfo(y.dtype)
    return int(ignore_index) if limits.min <= ignore_index <= limits.max else None
