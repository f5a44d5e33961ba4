"""Share a picture out among markers."""

import torch
from torch import Tensor

from .._checks import check_tensor
from .._kernels import connected
from ._neighbourhood import as_volumes, check_mask, connectivity


def watershed(
    f: Tensor,
    markers: Tensor,
    mask: Tensor | None = None,
    footprint: Tensor | None = None,
    *,
    dims: int | None = None,
) -> Tensor:
    """Flood ``f`` from its markers, from low to high, and give each pixel the first to reach it.

    It equals ``skimage.segmentation.watershed`` at the same connectivity, but for how ties fall. It
    only compares values, so ``f (+) c`` does not change it. It goes through the CPU.

    Source: Meyer, Congrès Reconnaissance des Formes et Intelligence Artificielle, 1991.

    Args:
        f: ``(..., *size)``, with no NaN.
        markers: integers of that shape, above 0 on each marker. ``label`` makes them from a mask.
        mask: bool of that shape, the pixels that may be flooded; by default all.
        footprint: the bool neighbourhood, with 1 to 3 axes, symmetric about its centre. The
            default is 3 along each spatial axis; ``probes.diamond(1)`` is scikit-image's.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        int64 of that shape, and 0 where no marker reaches.

    Examples:
        >>> F.watershed(torch.tensor([0.0, 1, 5, 3, 2]), torch.tensor([1, 0, 0, 0, 2]))
        tensor([1, 1, 1, 2, 2])
    """
    footprint = connectivity(f, footprint, dims)
    check_tensor(markers, "markers")
    if markers.is_floating_point() or markers.dtype == torch.bool:
        raise TypeError(f"markers must be integers, got {markers.dtype}; pass label(markers > 0)")
    if mask is not None:
        check_mask(mask)
    for name, operand in (("markers", markers), ("mask", mask)):
        if operand is not None and operand.shape != f.shape:
            raise ValueError(f"{name} must be {tuple(f.shape)} as f is, got {tuple(operand.shape)}")
    seeds = markers.long()
    if not f.numel():
        return seeds.clone()
    if seeds.amin() < 0:
        raise ValueError("markers must not be negative")
    if mask is not None:
        seeds = torch.where(mask, seeds, -1)
    volumes, points = as_volumes(f, footprint)
    return connected.watershed(volumes, seeds.reshape(volumes.shape), points).view(f.shape)
