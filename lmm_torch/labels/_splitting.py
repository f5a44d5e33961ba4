"""Separate objects that touch."""

import math

import torch
from torch import Tensor

from .. import functional as F
from .. import probes
from .._operands import spatial_dims
from .._public import public
from ._objects import without_pinholes


@public(reads_values=True)
def split(mask: Tensor, depth: float = 1.0, *, dims: int | None = None) -> Tensor:
    """Number the objects of a mask, and separate those that touch by a watershed at their necks.

    A pinhole in a picture makes no neck.

    Args:
        mask: bool ``(..., *size)``.
        depth: by how many pixels an object's radius must exceed that of the neck beside it.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        int64 of the mask's shape, from 1 in each image, and 0 on the background.

    Raises:
        TypeError: if the mask is not bool.
        ValueError: if the spatial axes are unclear.

    Examples:
        >>> pair = torch.nn.functional.pad(probes.disc(6).repeat(1, 2), (1, 1, 1, 1))
        >>> int(F.label(pair).max()), int(labels.split(pair).max())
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

    Args:
        mask: bool ``(..., *size)``.
        depth: as in ``split``.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        A bool mask of the same shape.

    Raises:
        TypeError: if the mask is not bool.
        ValueError: if the spatial axes are unclear.

    Examples:
        >>> pair = torch.nn.functional.pad(probes.disc(6).repeat(1, 2), (1, 1, 1, 1))
        >>> int(F.label(labels.parted(pair)).max())
        2
    """
    dims = spatial_dims(mask, dims, least=2)
    objects = split(mask, depth, dims=dims)
    box = probes.box((3,) * dims, device=mask.device)
    return mask & (F.dilation(objects, box, M=math.inf, dtype=torch.int64) == objects)
