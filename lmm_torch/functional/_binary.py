"""Operators on masks: labelling, distances, patterns and skeletons."""

from typing import Literal, overload

import torch
from torch import Tensor

from .._conditions import as_footprint
from .._kernels import connected, distances
from .._kernels.border import Border
from .._kernels.connected.components import numbered
from .._kernels.sliding import slide_centred
from .._operands import Spacing, as_label_map, by_spacing, spacings_of, spatial_dims, void_in
from .._public import check_eager, public
from ._neighbourhood import as_volumes, check_mask, connectivity


@public(reads_values=True)
def label(
    mask: Tensor,
    footprint: Tensor | None = None,
    *,
    dims: int | None = None,
    dtype: torch.dtype = torch.int64,
    ignore_index: int | None = None,
) -> Tensor:
    """Number the connected components in scan order, from 1 in each image; the background is 0.

    A mask gives what ``scipy.ndimage.label`` does with the same structure. In a label map a
    connected component is of one value, as in ``skimage.measure.label``.

    Source: Rosenfeld and Pfaltz, Journal of the ACM, 1966.

    Args:
        mask: bool or integers, ``(..., *size)``, which is also the result's shape.
        footprint: the bool neighbourhood, with 1 to 3 axes, symmetric about its centre. The
            default is 3 along each spatial axis.
        dims: how many of the last axes are spatial, if the shape leaves that open.
        dtype: ``torch.int64``, or ``torch.int32``, which is quicker to write.
        ignore_index: a value that counts as background.

    Returns:
        The numbers, in the shape of the mask.

    Raises:
        TypeError: if the mask holds numbers that are not whole.
        ValueError: if the footprint is not symmetric, ``dtype`` is another one, or the spatial axes
            are unclear.

    Examples:
        >>> F.label(torch.tensor([True, True, False, True]))
        tensor([1, 1, 0, 2])
        >>> F.label(torch.tensor([7, 7, 3, 7]))
        tensor([1, 1, 2, 3])
    """
    y = as_label_map(mask, "mask")
    if dtype not in (torch.int32, torch.int64):
        raise ValueError(f"dtype must be torch.int32 or torch.int64, got {dtype}")
    if footprint is None:
        dims = spatial_dims(y, dims, are_classes=True)
    void = void_in(y, ignore_index)
    y = y if void is None else y * (y != void)
    volumes, footprint = as_volumes(y, connectivity(y, footprint, dims, "mask"))
    return numbered(volumes, footprint, dtype).view_as(y)


@overload
def distance_transform(
    mask: Tensor,
    spacing: Spacing = None,
    *,
    dims: int | None = None,
    return_indices: Literal[False] = False,
) -> Tensor: ...


@overload
def distance_transform(
    mask: Tensor, spacing: Spacing = None, *, dims: int | None = None, return_indices: Literal[True]
) -> tuple[Tensor, Tensor]: ...


@public(reads_values=True)
def distance_transform(
    mask: Tensor, spacing: Spacing = None, *, dims: int | None = None, return_indices: bool = False
) -> Tensor | tuple[Tensor, Tensor]:
    """The exact Euclidean distance from each pixel to the nearest false one.

    It equals ``scipy.ndimage.distance_transform_edt``, and works axis by axis (Saito and Toriwaki,
    Pattern Recognition 27, 1994). What lies beyond the border is not false, so an image that is
    all true gives ``inf``, and indices of -1.

    Args:
        mask: bool ``(..., *size)``.
        spacing: the size of a pixel along each of the last 1 to 3 axes, or such a row for each
            sample of the first axis; by default 1.
        dims: how many of the last axes are spatial, if the shape leaves that open.
        return_indices: also return where that pixel is, as int64 ``(..., dims, *size)``.

    Returns:
        float32 of the mask's shape.

    Raises:
        TypeError: if the mask is not bool.
        ValueError: if the spacing is invalid, or the spatial axes are unclear.

    Examples:
        >>> F.distance_transform(torch.tensor([False, True, True, True, False]), [0.5])
        tensor([0.0000, 0.5000, 1.0000, 0.5000, 0.0000])
    """
    check_mask(mask)
    check_eager(mask)
    spacings = spacings_of(mask, spacing, dims)
    if not return_indices:
        return distances.root_of(by_spacing(distances.squares_to_false, spacings, mask))
    samples = [mask] if len(spacings) == 1 else mask
    found = [distances.nearest_false(*each) for each in zip(samples, spacings, strict=True)]
    squares, places = found[0] if len(found) == 1 else map(torch.stack, zip(*found, strict=True))
    size = mask.shape[-len(spacings[0]) :]
    indices = [places // size[axis + 1 :].numel() % n for axis, n in enumerate(size)]
    stacked = torch.stack(
        [each.masked_fill_(squares.isinf(), -1) for each in indices], -len(size) - 1
    )
    return distances.root_of(squares), stacked.long()


@public(reads_values=True)
def signed_distance(mask: Tensor, spacing: Spacing = None, *, dims: int | None = None) -> Tensor:
    """``distance_transform(~mask) - distance_transform(mask)``: negative inside the mask.

    An empty mask gives ``inf``, and one that is all true ``-inf``.

    Source: Osher and Sethian, Journal of Computational Physics, 1988.

    Args:
        mask: bool ``(..., *size)``.
        spacing: as in ``distance_transform``.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Returns:
        float32 of the mask's shape.

    Raises:
        TypeError: if the mask is not bool.
        ValueError: if the spacing is invalid, or the spatial axes are unclear.

    Examples:
        >>> F.signed_distance(torch.tensor([False, False, True, True]), [1])
        tensor([ 2.,  1., -1., -2.])
    """
    check_mask(mask)
    return distance_transform(~mask, spacing, dims=dims) - distance_transform(
        mask, spacing, dims=dims
    )


@public(reads_values=True)
def thin(mask: Tensor, dims: int | None = None) -> Tensor:
    """Thin a mask to lines one pixel wide, keeping its connected components, holes and tunnels.

    Components connect through corners. The end of a line stays, and so does the wall of a cavity.
    What lies beyond the border is false. It goes through the CPU.

    Source: Rosenfeld, Information and Control 29, 1975; in 3-D, Bertrand and Malandain, Pattern
    Recognition Letters 15, 1994.

    Args:
        mask: bool ``(..., *size)``, as is the result.
        dims: how many of the last axes are spatial, 2 or 3.

    Returns:
        A bool mask of the same shape.

    Raises:
        TypeError: if the mask is not bool.
        ValueError: if the spatial axes are unclear, or there are not 2 or 3 of them.

    Examples:
        >>> F.thin(torch.ones(3, 7, dtype=torch.bool)).sum(1).tolist()
        [0, 7, 0]
    """
    check_mask(mask)
    check_eager(mask)
    dims = spatial_dims(mask, dims, least=2)
    return connected.thinned(mask, dims) if mask.numel() else mask.clone()


@public()
def hit_or_miss(mask: Tensor, hit: Tensor, miss: Tensor) -> Tensor:
    """Where every point of ``hit`` is true and every point of ``miss`` is false (Serra, 1982).

    It equals ``scipy.ndimage.binary_hit_or_miss``: what lies beyond the border is false. A
    footprint with no point asks for nothing.

    Args:
        mask: bool ``(..., *size)``, as is the result.
        hit: a bool footprint of 1 to 3 axes.
        miss: another, of as many axes.

    Returns:
        A bool mask of the same shape.

    Raises:
        TypeError: if the mask or a footprint is not bool.
        ValueError: if the footprints' axes differ, or are more than the mask's.

    Examples:
        >>> alone = torch.tensor([False, True, False])
        >>> F.hit_or_miss(torch.tensor([True, False, True, True]), alone, ~alone)
        tensor([ True, False, False, False])
    """
    check_mask(mask)
    hit = as_footprint(hit, "hit")
    miss = as_footprint(miss, "miss")
    if hit.dim() != miss.dim():
        raise ValueError(f"hit and miss must have as many axes, got {hit.dim()} and {miss.dim()}")
    if not 1 <= hit.dim() <= min(mask.dim(), 3) or not (hit.numel() and miss.numel()):
        raise ValueError(
            "hit and miss must have 1 to 3 axes, none of them empty, and no more than mask; got "
            f"{tuple(hit.shape)} and {tuple(miss.shape)} for {tuple(mask.shape)}"
        )
    if not mask.numel():
        return mask.clone()
    pixels = mask.float()
    lowest = slide_centred(pixels, hit.to(mask.device), -1, border=Border("constant"))
    highest = slide_centred(pixels, miss.to(mask.device), 1, border=Border("constant"))
    return ((lowest > 0) & (highest < 1)).contiguous()
