"""Separate objects that touch."""

import math

import numpy as np
import torch
from torch import Tensor

from .. import functional as F
from .. import probes
from .._kernels.connected.launch import Array
from .._operands import Spacing
from .._public import public
from ..functional._neighbourhood import check_mask
from ._maps import LabelMap, check_size
from ._objects import Objects, with_margin, without_margin, without_pinholes

# A neck is at most this share as wide as the smaller object beside it.
_NECK = 0.65
# What has less than this share of the usual radius is a bump on an object, and none of its own.
_BUMP = 0.4


def _usual_radius(mask: Array, steps: Array) -> float:
    """The median of the connected components' radii, weighted by them, so specks hardly count."""
    radii = np.sort(Objects(mask).radii(steps))
    return radii[np.searchsorted(radii.cumsum(), radii.sum() / 2)]


def _split_image(image: Array, steps: Array, depth: float | None) -> Tensor:
    solid = without_pinholes(with_margin(image.view(bool)))
    mask = torch.from_numpy(without_margin(solid).copy())
    box = probes.box((3,) * image.ndim, device="cpu")
    distance = F.distance_transform(mask, steps.tolist(), dims=image.ndim)
    distance.clamp_(max=float(steps @ image.shape))
    # Lowered peaks that meet above the neck between them are one object.
    lowered = distance - (float(steps.max()) if depth is None else depth)
    if depth is None:
        # A distance runs to a pixel's centre, which lies up to a pixel beyond the rim.
        lowered = lowered.minimum(_NECK * distance + (1 - _NECK) * steps.min())
    lowered = F.reconstruction(lowered, distance, box).masked_fill_(~mask, -math.inf)
    cores = F.regional_maxima(lowered, box) & mask
    if depth is None:
        cores &= lowered >= _NECK * _BUMP * _usual_radius(solid, steps)
    cores |= mask & ~F.reconstruction(cores, mask, box)
    return F.watershed(-distance, F.label(cores, box), mask, box)


@public(reads_values=True)
def split(
    mask: Tensor, depth: float | None = None, *, spacing: Spacing = None, dims: int | None = None
) -> Tensor:
    """Number the objects of a mask, and separate those that touch by a watershed at their necks.

    By default it follows the objects' size. A neck is at most 0.65 as wide as the smaller object
    beside it, and a part with under 0.4 of the image's usual radius is not cut off. A pinhole makes
    no neck. It suits round objects, and runs on the CPU.

    Args:
        mask: bool ``(..., *size)``, with 2 or 3 spatial axes.
        depth: in place of that rule, by how much an object's radius must exceed that of its neck,
            in the spacing's unit.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.

    Returns:
        int64 of the mask's shape, from 1 in each image, and 0 on the background.

    Raises:
        TypeError: if the mask is not bool.
        ValueError: if the spatial axes are unclear, or ``depth`` is negative.

    Examples:
        >>> pair = torch.nn.functional.pad(probes.disc(6).repeat(1, 2), (1, 1, 1, 1))
        >>> int(F.label(pair).max()), int(labels.split(pair).max())
        (1, 2)
    """
    check_mask(mask)
    check_size(depth or 0, "depth")
    given = LabelMap.of(mask, spacing, dims, None)
    given.refuse_signals()
    if not mask.numel():
        return mask.long()
    found = [_split_image(image, steps, depth) for image, steps in given.on_the_host()]
    return torch.stack(found).view(mask.shape).to(mask.device) * mask


@public(reads_values=True)
def parted(
    mask: Tensor, depth: float | None = None, *, spacing: Spacing = None, dims: int | None = None
) -> Tensor:
    """The mask with a gap of one pixel between the objects that ``split`` finds.

    Args:
        mask: bool ``(..., *size)``.
        depth: as in ``split``.
        spacing: as in ``split``.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.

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
    objects = split(mask, depth, spacing=spacing, dims=dims)
    box = probes.box((3,) * LabelMap.of(mask, spacing, dims, None).dims, device=mask.device)
    return mask & (F.dilation(objects, box, M=math.inf, dtype=torch.int64) == objects)
