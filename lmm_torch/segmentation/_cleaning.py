"""Tidy a mask."""

import dataclasses

import torch
from torch import Tensor

from .. import labels
from .._checks import check_tensor, integer
from .._operands import Steps, spatial_dims
from .._public import public


@public(reads_values=True)
def clean(mask: Tensor, min_area: int = 0, max_hole: int = 0, *, dims: int | None = None) -> Tensor:
    """Drop the small connected components of a mask, and then fill its small holes.

    Components connect through corners, and holes only through sides. With more than two classes, a
    connected component that is dropped takes the nearest class around it, and only class 0 is
    filled.

    Args:
        mask: bool or class numbers, ``(..., *size)``.
        min_area: the fewest pixels of a connected component that stays.
        max_hole: the most pixels of a hole that is filled.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        A map of the same shape and dtype.

    Raises:
        TypeError: if the mask holds numbers that are not whole.
        ValueError: if a size is negative, or the spatial axes are unclear.

    Examples:
        >>> ring = torch.tensor([[1, 1, 1, 0, 0], [1, 0, 1, 0, 1], [1, 1, 1, 0, 0]])
        >>> segmentation.clean(ring, min_area=2, max_hole=1)[1]
        tensor([1, 1, 1, 0, 0])
    """
    check_tensor(mask, "mask")
    min_area = integer(min_area, "min_area", 0)
    max_hole = integer(max_hole, "max_hole", 0)
    dims = spatial_dims(mask, dims, least=2, are_classes=True)
    cleaned = labels.remove_small(mask, min_area, dims=dims)
    dropped = cleaned != mask
    if mask.dtype != torch.bool and dropped.any():
        cleaned = labels.fill_nearest(cleaned, dropped, dims=dims)
    return labels.fill_holes(cleaned, max_hole, dims=dims) if max_hole else cleaned


@dataclasses.dataclass(frozen=True)
class MaskSteps:
    """What is done to a mask after the model; ``Segmenter`` describes the fields."""

    threshold: float | None = None
    min_area: int = 0
    max_hole: int = 0
    split: bool = False

    def __post_init__(self) -> None:
        if self.threshold is not None and not 0 < self.threshold < 1:
            raise ValueError(f"threshold must lie between 0 and 1, got {self.threshold}")
        integer(self.min_area, "min_area", 0)
        integer(self.max_hole, "max_hole", 0)

    def __call__(
        self,
        mask: Tensor,
        region: Tensor | None,
        score: Tensor | None = None,
        spacing: Steps | None = None,
    ) -> Tensor:
        """Of one picture or volume. Sizes are in pixels, whatever the spacing."""
        dims = mask.dim() if spacing else 2
        if (self.threshold or self.split) and mask.dtype != torch.bool:
            raise ValueError("a threshold and splitting are for two classes, but there are more")
        if self.threshold and score is not None:
            mask = score > self.threshold
        if self.min_area or self.max_hole:
            mask = clean(mask, self.min_area, self.max_hole, dims=dims)
            mask = mask if region is None else mask * region.to(mask.device)
        if self.split:
            mask = labels.remove_small(
                labels.parted(mask, spacing=spacing, dims=dims), self.min_area, dims=dims
            )
        return mask
