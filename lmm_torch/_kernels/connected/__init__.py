"""Primitives that follow connections across a whole image: the max-tree, basins and skeletons.

Their references are functions of NumPy arrays, so they go through the CPU from any device.
Each image is ``(D, H, W)``.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..dispatch.backends import Primitive
from ..memory import empty
from . import basins, max_tree, thinning
from .launch import CPU, Array, kernel, offsets_of, share

# That of a voxel, in copies of one.
_THINNING_COST = 100


def _rising_order(values: Array) -> Array:
    if values.dtype.kind == "f" and 0 <= values.min() <= values.max() < 2**16:
        whole = values.astype(np.uint16 if values.max() > 255 else np.uint8)
        values = whole if np.array_equal(whole, values) else values
    # NumPy sorts short integers by radix, and other numbers quickest if ties may fall anyhow.
    return np.argsort(values, kind="stable" if values.itemsize <= 2 else None)


@Primitive
def area_sources(f: Tensor, footprint: Tensor, area: int, sign: int) -> Tensor:
    """For each pixel of ``(N, D, H, W)``, where in its image its area opening's level comes from.

    With ``sign`` -1 it is the closing's.
    """
    offsets, size = offsets_of(footprint), np.array(f.shape[1:])
    offsets = offsets[offsets.any(1) & (np.abs(offsets) < size).all(1)]
    margins = np.abs(offsets).max(0, initial=0)
    if (size + 2 * margins).prod() >= 2**31:
        raise ValueError(f"an image of {tuple(f.shape[1:])} is too large for an area filter")
    levels = f.detach().cpu().flatten(1)
    levels = levels.float() if levels.is_floating_point() and levels.itemsize < 4 else levels
    sources = empty(CPU, levels.shape, torch.int64)
    for values, found in zip(levels.numpy(), sources.numpy(), strict=True):
        order = np.ascontiguousarray(_rising_order(values)[::-sign])
        kernel(max_tree.sources)(order, size, margins, offsets, min(area, len(values) + 1), found)
    return sources.to(f.device)


def _ranks(values: Array) -> tuple[Array, int]:
    """Whole numbers from 0 in the values' order, and how many there can be."""
    if values.dtype.kind in "bu" and values.itemsize <= 2:
        return values.astype(np.int32), 256**values.itemsize
    distinct, ranks = np.unique(values, return_inverse=True)
    return ranks.reshape(values.shape).astype(np.int32), len(distinct)


@Primitive
def watershed(f: Tensor, seeds: Tensor, footprint: Tensor) -> Tensor:
    """Both are ``(N, D, H, W)``. ``seeds`` is int64, and -1 where the flood may not go."""
    offsets = offsets_of(footprint)
    offsets = offsets[offsets.any(1)]
    offsets = offsets[np.argsort((offsets**2).sum(1), kind="stable")]
    margins = [(n // 2, n // 2) for n in footprint.shape]
    inner = tuple(
        slice(before, before + n) for (before, _), n in zip(margins, f.shape[1:], strict=True)
    )
    if math.prod(n + sum(both) for n, both in zip(f.shape[1:], margins, strict=True)) >= 2**31:
        raise ValueError(f"an image of {tuple(f.shape[1:])} is too large for a watershed")
    f = f.float() if f.is_floating_point() and f.itemsize < 4 else f
    found = empty(CPU, f.shape, torch.int64)
    for values, given, result in zip(
        f.numpy(force=True), seeds.numpy(force=True), found.numpy(), strict=True
    ):
        ranks, count = _ranks(values)
        labels = np.ascontiguousarray(np.pad(given, margins, constant_values=-1))
        steps = offsets @ (np.array(labels.strides) // labels.itemsize)
        kernel(basins.flood)(np.pad(ranks, margins).ravel(), labels.reshape(-1), steps, count)
        np.maximum(labels[inner], 0, out=result)
    return found.to(f.device)


def _thinned_planes(planes: Array) -> Array:
    count, height, width = planes.shape
    packed = np.packbits(planes, axis=2, bitorder="little")
    # A word of 0 ends each row, and two rows of 0 begin and end each plane.
    pitch = math.ceil(width / 64) + 1
    words = np.zeros((count, height + 4, pitch), "<u8")
    inner = words.view(np.uint8)[:, 2:-2, : packed.shape[2]]
    inner[...] = packed
    kernel(thinning.peel)(words.reshape(-1), pitch)
    return np.unpackbits(inner, axis=2, count=width, bitorder="little").view(bool)


def _thinned_volumes(volumes: Array) -> Array:
    pixels = np.zeros((len(volumes), *np.add(volumes.shape[1:], 2)), np.uint8)
    if pixels[0].size >= 2**31:
        raise ValueError(f"a volume of {volumes.shape[1:]} is too large to thin")
    inner = pixels[:, 1:-1, 1:-1, 1:-1].view(bool)
    # A true byte may be anything but 0: Pillow's are 255.
    np.not_equal(volumes.view(np.uint8), 0, out=inner)
    thin = kernel(thinning.thin)

    def work(part: slice) -> None:
        for volume in pixels[part]:
            thin(volume.reshape(-1), np.array(volume.strides))

    share(work, len(pixels), _THINNING_COST * pixels.size)
    return np.ascontiguousarray(inner)


@Primitive
def thinned(mask: Tensor, dims: int) -> Tensor:
    """Over the last 2 or 3 axes of a bool tensor."""
    images = mask.numpy(force=True).reshape(-1, *mask.shape[-dims:])
    found = _thinned_planes(images) if dims == 2 else _thinned_volumes(images)
    return torch.from_numpy(found).reshape(mask.shape).to(mask.device)
