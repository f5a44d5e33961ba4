"""The primitives on runs, by the compiled functions of ``connected/runs.py``."""

import functools

import numpy as np
import torch
from torch import Tensor

from ..connected import components, properties, regions
from ..connected import runs as kernels
from ..connected.components import Components, Runs, joins_rows, links_of
from ..connected.launch import Array, offsets_of, share
from ..memory import empty
from .launch import compiled

# Following a link from a run takes about as long as reading so many.
_PIXELS_PER_LINK = 20
_NO_VALUES = np.empty(0, np.uint8)


def _runs_of_values(rows: Array, with_background: bool) -> tuple[Array, ...]:
    """Reading a large map takes most of the time, so threads share its rows."""
    parts = {}

    def work(part: slice) -> None:
        parts[part.start] = compiled(kernels.find_equal)(rows[part], with_background)

    share(work, len(rows), rows.size)
    if len(parts) == 1:
        return parts[0]
    bounds, firsts, values = [], [np.zeros(1, np.int64)], []
    for top, part in sorted(parts.items()):
        bounds.append(np.add(part[0], top * rows.shape[1], out=part[0]))
        firsts.append(part[1][1:] + firsts[-1][-1])
        values.append(part[2])
    return tuple(map(np.concatenate, (bounds, firsts, values)))


def _runs_of(volumes: Tensor, with_background: bool) -> tuple[Array, ...]:
    """The bounds, the first run of each row, and the values."""
    rows = volumes.contiguous().numpy().reshape(-1, volumes.shape[3])
    if volumes.dtype != torch.bool:
        return _runs_of_values(rows, with_background)
    packed = np.packbits(rows, axis=1, bitorder="little")
    return *compiled(kernels.find)(packed, rows.shape[1]), _NO_VALUES


@components.find_runs.kernel("cpu")
def find_runs(volumes: Tensor, with_background: bool, are_whole: bool) -> Runs:
    if not (are_whole and volumes.numel()):
        return components.find_runs.reference(volumes, with_background, are_whole)
    bounds, firsts, values = map(torch.from_numpy, _runs_of(volumes, with_background))
    return Runs(bounds, firsts, None if volumes.dtype == torch.bool else values, volumes.shape)


@functools.lru_cache(maxsize=64)
def _links_between_runs(points: bytes, shape: torch.Size, is_mask: bool) -> tuple[Array, bool]:
    """And whether it joins rows. Finding them would take as long as joining a small mask's runs."""
    footprint = torch.from_numpy(np.frombuffer(points, bool).reshape(shape).copy())
    offsets, are_whole = offsets_of(footprint), joins_rows(footprint)
    # Only the whole runs of a mask have gaps between them.
    longest = 3 if is_mask and are_whole else 2
    return links_of(offsets[(offsets != [0, 0, -1]).any(1)], longest), are_whole


def _links_for(footprint: Tensor, is_mask: bool) -> tuple[Array, bool]:
    return _links_between_runs(footprint.numpy(force=True).tobytes(), footprint.shape, is_mask)


def _roots(bounds: Array, firsts: Array, values: Array, links: Array, shape: torch.Size) -> Array:
    parents = np.arange(len(bounds))
    arrays = (bounds, firsts, values, links, parents, np.array(tuple(shape)[1:]))
    count = len(firsts) - 1
    seams = []

    def work(part: slice) -> None:
        stop = min(part.stop, count)
        compiled(kernels.join)(*arrays, np.array([part.start, stop] * 2))
        seams.append((part.start, stop))

    share(work, count, _PIXELS_PER_LINK * len(parents) * len(links))
    for start, stop in seams if len(seams) > 1 else ():
        reach = -int((links[:, 0] * shape[2] + links[:, 1]).min())
        compiled(kernels.join)(*arrays, np.array([start, min(start + reach, stop), 0, start]))
    return compiled(kernels.flatten)(parents)


@components.find_roots.kernel("cpu")
def find_roots(runs: Runs, footprint: Tensor) -> Tensor:
    links, _ = _links_for(footprint, runs.values is None)
    values = _NO_VALUES if runs.values is None else runs.values.numpy()
    return torch.from_numpy(
        _roots(runs.bounds.numpy(), runs.firsts.numpy(), values, links, runs.shape)
    )


@components.number.kernel("cpu")
def number(found: Components) -> Tensor:
    arrays = (found.roots.numpy(), found.runs.firsts.numpy())
    return torch.from_numpy(compiled(kernels.number)(*arrays, found.runs.shape[1:3].numel()))


@components.are_seeded.kernel("cpu")
def are_seeded(found: Components, seeds: Tensor) -> Tensor:
    pixels = seeds.cpu().contiguous().view(-1)
    arrays = (found.runs.bounds.numpy(), found.roots.numpy(), pixels.numpy())
    return torch.from_numpy(compiled(kernels.hold)(*arrays))


def _paint(result: Tensor, bounds: Array, firsts: Array, values: Array) -> Tensor:
    rows = result.numpy().reshape(len(firsts) - 1, result.shape[3])
    values = values.astype(rows.dtype, copy=False)

    def work(part: slice) -> None:
        compiled(kernels.paint)(bounds, firsts, values, rows[part], part.start)

    share(work, len(rows), rows.size)
    return result


@components.paint.kernel("cpu")
def paint(runs: Runs, values: Tensor, dtype: torch.dtype) -> Tensor:
    arrays = [each.numpy() for each in (runs.bounds, runs.firsts, values.to(dtype))]
    return _paint(empty(values, runs.shape, dtype), *arrays)


@components.numbered.kernel("cpu")
def numbered(volumes: Tensor, footprint: Tensor, dtype: torch.dtype) -> Tensor:
    shape = volumes.shape
    links, are_whole = _links_for(footprint, volumes.dtype == torch.bool)
    if not (are_whole and volumes.numel()):
        return components.numbered.reference(volumes, footprint, dtype)
    bounds, firsts, values = _runs_of(volumes, False)
    roots = _roots(bounds, firsts, values, links, shape)
    numbers = compiled(kernels.number)(roots, firsts, shape[1] * shape[2])
    return _paint(empty(volumes, shape, dtype), bounds, firsts, numbers)


@components.tally.kernel("cpu")
def tally(runs: Runs, groups: Tensor, count: int) -> Tensor:
    arrays = (runs.bounds.numpy(), runs.firsts.numpy(), groups.numpy())
    return torch.from_numpy(compiled(regions.tally)(*arrays, count, *runs.shape[1:]))


@components.highest.kernel("cpu")
def highest(runs: Runs, groups: Tensor, count: int, image: Tensor) -> Tensor:
    arrays = (runs.bounds.numpy(), groups.numpy(), count, image.contiguous().numpy().ravel())
    return torch.from_numpy(compiled(properties.highest)(*arrays))
