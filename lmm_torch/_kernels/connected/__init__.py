"""Primitives that follow connections across a whole image: pieces, basins, distances and more.

They run on the CPU whatever the tensors' device. Each image is ``(D, H, W)``.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..dispatch.backends import implementation
from ..memory import empty
from . import basins, distance, max_tree, runs, thinning

Array = NDArray[Any]
_CPU = torch.empty(0, device="cpu")
_PIXELS_PER_THREAD = 100_000


def _kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled, or on the reference back end as the plain Python that it is."""
    compiled = getattr(implementation(_CPU, cpu_only=True), "compiled", None)
    return function if compiled is None else compiled(function)


def _share(work: Callable[[slice], None], count: int, pixels: int) -> None:
    """Run ``work`` on slices of ``range(count)``, on torch's threads if that pays."""
    in_parallel = getattr(implementation(_CPU, cpu_only=True), "in_parallel", None)
    threads = min(torch.get_num_threads(), 1 + pixels // _PIXELS_PER_THREAD)
    if in_parallel is None or threads == 1:
        work(slice(0, count))
    else:
        in_parallel(work, count, threads)


def _offsets(footprint: Tensor) -> Array:
    points = footprint.numpy(force=True)
    return np.argwhere(points) - np.array(points.shape) // 2


def _links(offsets: Array, longest: int) -> Array:
    """The footprint's earlier half as stretches along x: rows of dz, dy, and first and last dx."""
    links: list[list[int]] = []
    for dz, dy, dx in offsets.tolist():
        if (dz, dy, dx) >= (0, 0, 0):
            break
        follows = bool(links) and links[-1][:2] == [dz, dy] and links[-1][3] == dx - 1
        if follows and dx - links[-1][2] < longest:
            links[-1][3] = dx
        else:
            links.append([dz, dy, dx, dx])
    return np.array(links, np.int64).reshape(-1, 4)


class Pieces(NamedTuple):
    """The true pixels of a batch, as runs along x in scan order."""

    shape: torch.Size
    # Where each run starts and stops.
    bounds: Array
    # The first run of each row.
    firsts: Array
    # The first run of each run's piece.
    roots: Array

    def painted(self, values: Array, dtype: torch.dtype) -> Tensor:
        """Each run's pixels get its value, and all others 0."""
        result = empty(_CPU, self.shape, dtype)
        rows = result.flatten(0, 2).numpy()
        paint = _kernel(runs.paint)

        def work(part: slice) -> None:
            paint(self.bounds, self.firsts, values, rows[part], part.start)

        _share(work, len(rows), rows.size)
        return result

    def numbers(self) -> Array:
        """Of each run's piece, from 1 in each image."""
        return _kernel(runs.number)(self.roots, self.firsts, self.shape[1] * self.shape[2])

    def areas(self) -> Array:
        """Of each run's piece."""
        return np.bincount(self.roots, self.bounds[:, 1] - self.bounds[:, 0])[self.roots]

    def hold(self, seeds: Tensor) -> Array:
        """Whether each run's piece holds one of the seeds, which are of the mask's shape."""
        pixels = seeds.contiguous().numpy(force=True).reshape(-1)
        return _kernel(runs.hold)(self.bounds, self.roots, pixels)


def pieces(mask: Tensor, footprint: Tensor) -> Pieces:
    """``mask`` is bool ``(N, D, H, W)``, and ``footprint`` is symmetric and has three axes."""
    offsets = _offsets(footprint)
    rows = mask.flatten(0, 2).contiguous().numpy(force=True)
    if [0, 0, 1] in offsets.tolist():
        bounds, firsts = _kernel(runs.find)(
            np.packbits(rows, axis=1, bitorder="little"), mask.shape[3]
        )
        links = _links(offsets[(offsets != [0, 0, -1]).any(1)], longest=3)
    else:
        bounds, firsts = runs.singles(rows)
        links = _links(offsets, longest=2)
    roots = _kernel(runs.join)(bounds, firsts, links, *mask.shape[1:])
    return Pieces(mask.shape, bounds, firsts, roots)


def _rising_order(values: Array) -> Array:
    if values.dtype.kind == "f" and 0 <= values.min() <= values.max() < 2**16:
        whole = values.astype(np.uint16 if values.max() > 255 else np.uint8)
        values = whole if np.array_equal(whole, values) else values
    # NumPy sorts short integers by radix, and other numbers quickest if ties may fall anyhow.
    return np.argsort(values, kind="stable" if values.itemsize <= 2 else None)


def area_sources(f: Tensor, footprint: Tensor, area: int, sign: int) -> Tensor:
    """For each pixel of ``(N, D, H, W)``, where in its image its area opening's level comes from.

    With ``sign`` -1 it is the closing's.
    """
    offsets, size = _offsets(footprint), np.array(f.shape[1:])
    offsets = offsets[offsets.any(1) & (np.abs(offsets) < size).all(1)]
    margins = np.abs(offsets).max(0, initial=0)
    if (size + 2 * margins).prod() >= 2**31:
        raise ValueError(f"an image of {tuple(f.shape[1:])} is too large for an area filter")
    levels = f.detach().cpu().flatten(1)
    levels = levels.float() if levels.is_floating_point() and levels.itemsize < 4 else levels
    sources = empty(_CPU, levels.shape, torch.int64)
    for values, found in zip(levels.numpy(), sources.numpy(), strict=True):
        order = np.ascontiguousarray(_rising_order(values)[::-sign])
        _kernel(max_tree.sources)(order, size, margins, offsets, min(area, len(values) + 1), found)
    return sources.to(f.device)


def _lower_envelope(squares: Array, step: float) -> None:
    envelope = _kernel(distance.lower_envelope)
    _share(lambda part: envelope(squares[part], step), len(squares), squares.size)


def distances(mask: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """To the nearest false pixel, over the last axes of a bool tensor, one for each spacing."""
    pixels, axes = mask.contiguous().numpy(force=True).view(np.uint8), len(spacing)
    squares = empty(_CPU, mask.shape, torch.float32)
    for axis, step in enumerate(spacing if mask.numel() else (), mask.dim() - axes):
        lines = (-1, mask.shape[axis], mask.shape[axis + 1 :].numel())
        if axis == mask.dim() - axes:
            _kernel(distance.sweep)(pixels.reshape(lines), step, squares.numpy().reshape(lines))
        else:
            _lower_envelope(squares.numpy().reshape(lines), step)
    np.sqrt(squares.numpy(), out=squares.numpy())  # torch takes a slow way for every 0.
    return squares.to(mask.device)


def _ranks(values: Array) -> tuple[Array, int]:
    """Whole numbers from 0 in the values' order, and how many there can be."""
    if values.dtype.kind in "bu" and values.itemsize <= 2:
        return values.astype(np.int32), 256**values.itemsize
    distinct, ranks = np.unique(values, return_inverse=True)
    return ranks.reshape(values.shape).astype(np.int32), len(distinct)


def watershed(f: Tensor, seeds: Tensor, footprint: Tensor) -> Tensor:
    """Both are ``(N, D, H, W)``. ``seeds`` is int64, and -1 where the flood may not go."""
    offsets = _offsets(footprint)
    offsets = offsets[offsets.any(1)]
    offsets = offsets[np.argsort((offsets**2).sum(1), kind="stable")]
    margins = [(n // 2, n // 2) for n in footprint.shape]
    inner = tuple(
        slice(before, before + n) for (before, _), n in zip(margins, f.shape[1:], strict=True)
    )
    if math.prod(n + sum(both) for n, both in zip(f.shape[1:], margins, strict=True)) >= 2**31:
        raise ValueError(f"an image of {tuple(f.shape[1:])} is too large for a watershed")
    f = f.float() if f.is_floating_point() and f.itemsize < 4 else f
    found = empty(_CPU, f.shape, torch.int64)
    for values, given, result in zip(
        f.numpy(force=True), seeds.numpy(force=True), found.numpy(), strict=True
    ):
        ranks, count = _ranks(values)
        labels = np.ascontiguousarray(np.pad(given, margins, constant_values=-1))
        steps = offsets @ (np.array(labels.strides) // labels.itemsize)
        _kernel(basins.flood)(np.pad(ranks, margins).ravel(), labels.reshape(-1), steps, count)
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
    _kernel(thinning.peel)(words.reshape(-1), pitch)
    return np.unpackbits(inner, axis=2, count=width, bitorder="little").view(bool)


def _thinned_volumes(volumes: Array) -> Array:
    offsets, in_mask, in_background, faces = thinning.neighbourhood()
    # A true byte may be anything but 0: Pillow's are 255.
    ones = np.minimum(volumes.view(np.uint8), 1)
    pixels = np.ascontiguousarray(np.pad(ones, [(0, 0), (1, 1), (1, 1), (1, 1)]))
    steps = np.array(pixels.strides[1:])
    sides = np.stack([-steps, steps], 1).ravel()
    known = np.zeros(2 ** len(offsets), np.uint8)
    numbers = np.zeros(pixels.size, np.uint32)
    _kernel(thinning.thin)(
        pixels.reshape(-1), numbers, offsets @ steps, in_mask, in_background, faces, sides, known
    )
    return pixels[:, 1:-1, 1:-1, 1:-1] != 0


def thinned(mask: Tensor, dims: int) -> Tensor:
    """Over the last 2 or 3 axes of a bool tensor."""
    images = mask.numpy(force=True).reshape(-1, *mask.shape[-dims:])
    found = _thinned_planes(images) if dims == 2 else _thinned_volumes(images)
    return torch.from_numpy(found).reshape(mask.shape).to(mask.device)
