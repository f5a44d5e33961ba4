"""Tidy a mask."""

import torch
from torch import Tensor

from .. import functional as F
from .. import probes
from .._checks.arguments import check_tensor, integer


def _small_holes(mask: Tensor, largest: int) -> Tensor:
    sides = probes.diamond(1)
    return F.area_closing(mask, largest + 1, sides) & F.fill_holes(mask, sides) & ~mask


def clean(mask: Tensor, min_area: int = 0, max_hole: int = 0) -> Tensor:
    """Drop the small pieces of a mask, and then fill its small holes. It goes through the CPU.

    Pieces connect through corners, and holes only through sides. With more than two classes, a
    piece that is dropped becomes class 0, and only class 0 is filled.

    Args:
        mask: bool or class numbers, ``(..., H, W)``.
        min_area: the fewest pixels of a piece that stays.
        max_hole: the most pixels of a hole that is filled.

    Examples:
        >>> ring = torch.tensor([[1, 1, 1, 0, 0], [1, 0, 1, 0, 1], [1, 1, 1, 0, 0]])
        >>> segmentation.clean(ring, min_area=2, max_hole=1)[1]
        tensor([1, 1, 1, 0, 0])
    """
    check_tensor(mask, "mask")
    min_area = integer(min_area, "min_area", 0)
    max_hole = integer(max_hole, "max_hole", 0)
    if mask.is_floating_point():
        raise TypeError(f"mask must be bool or class numbers, got {mask.dtype}; pass mask > 0.5")
    numbers = [True] if mask.dtype == torch.bool else [n for n in mask.unique().tolist() if n]
    cleaned = torch.zeros_like(mask)
    for number in numbers:
        cleaned.masked_fill_(F.area_opening(mask == number, min_area), number)
    if not max_hole:
        return cleaned
    for number in numbers:
        cleaned.masked_fill_(_small_holes(cleaned == number, max_hole) & (cleaned == 0), number)
    return cleaned
