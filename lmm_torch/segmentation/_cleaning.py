"""Tidy a mask."""

import dataclasses
import math

import torch
from torch import Tensor

from .. import functional as F
from .. import labels, probes
from .._checks import check_tensor, integer
from .._operands import spatial_dims
from .._public import public
from ._objects import without_pinholes


@public(reads_values=True)
def split(mask: Tensor, depth: float = 1.0, *, dims: int | None = None) -> Tensor:
    """Number the objects of a mask, and part those that touch by a watershed at their necks.

    A pinhole in a picture makes no neck.

    Args:
        mask: bool ``(..., *size)``.
        depth: by how many pixels an object's radius must exceed that of the neck beside it.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        int64 of the mask's shape, from 1 in each image, and 0 on the background.

    Examples:
        >>> pair = torch.nn.functional.pad(probes.disc(6).repeat(1, 2), (1, 1, 1, 1))
        >>> int(F.label(pair).max()), int(segmentation.split(pair).max())
        (1, 2)
    """
    dims = spatial_dims(mask, dims, least=2)
    solid = mask
    if dims == 2 and mask.numel():
        pictures = mask.cpu().reshape(-1, *mask.shape[-2:])
        solid = torch.stack([without_pinholes(each) for each in pictures]).view_as(mask).to(mask)
    return _split(solid, depth, dims) * mask


def _split(mask: Tensor, depth: float, dims: int) -> Tensor:
    box = probes.box((3,) * dims, device=mask.device)
    distance = F.distance_transform(mask, dims=dims).clamp(max=sum(mask.shape[-dims:]))
    # Lowered peaks that meet above the neck between them are one object.
    lowered = F.reconstruction(distance - depth, distance, box)
    cores = F.regional_maxima(lowered.masked_fill(~mask, -depth - 1), box) & mask
    cores |= mask & ~F.reconstruction(cores, mask, box)
    return F.watershed(-distance, F.label(cores, box), mask, box)


@public(reads_values=True)
def parted(mask: Tensor, depth: float = 1.0, *, dims: int | None = None) -> Tensor:
    """The mask with a gap of one pixel between the objects that ``split`` finds.

    Examples:
        >>> pair = torch.nn.functional.pad(probes.disc(6).repeat(1, 2), (1, 1, 1, 1))
        >>> int(F.label(segmentation.parted(pair)).max())
        2
    """
    dims = spatial_dims(mask, dims, least=2)
    objects = split(mask, depth, dims=dims)
    box = probes.box((3,) * dims, device=mask.device)
    return mask & (F.dilation(objects, box, M=math.inf, dtype=torch.int64) == objects)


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

    def __call__(self, mask: Tensor, region: Tensor | None, score: Tensor | None = None) -> Tensor:
        if (self.threshold or self.split) and mask.dtype != torch.bool:
            raise ValueError("a threshold and splitting are for two classes, but there are more")
        if self.threshold and score is not None:
            mask = score > self.threshold
        if self.min_area or self.max_hole:
            mask = clean(mask, self.min_area, self.max_hole, dims=2)
            mask = mask if region is None else mask * region.to(mask.device)
        if self.split:
            mask = labels.remove_small(parted(mask, dims=2), self.min_area, dims=2)
        return mask
