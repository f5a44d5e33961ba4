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


@components.find_runs.kernel("cpu")
def find_runs(volumes: Tensor, with_background: bool, are_whole: bool) -> Runs:
    if not (are_whole and volumes.numel()):
        return components.find_runs.reference(volumes, with_background, are_whole)
    rows = volumes.flatten(0, 2).contiguous().numpy()
    if volumes.dtype == torch.bool:
        packed = np.packbits(rows, axis=1, bitorder="little")
        bounds, firsts = map(torch.from_numpy, compiled(kernels.find)(packed, rows.shape[1]))
        return Runs(bounds, firsts, None, volumes.shape)
    bounds, firsts, values = map(torch.from_numpy, _runs_of_values(rows, with_background))
    return Runs(bounds, firsts, values, volumes.shape)


@functools.lru_cache(maxsize=64)
def _links_between_runs(points: bytes, shape: torch.Size, longest: int) -> Array:
    """Finding them would take as long as joining a small mask's runs."""
    offsets = offsets_of(torch.from_numpy(np.frombuffer(points, bool).reshape(shape).copy()))
    return links_of(offsets[(offsets != [0, 0, -1]).any(1)], longest)


@components.find_roots.kernel("cpu")
def find_roots(runs: Runs, footprint: Tensor) -> Tensor:
    # Only the whole runs of a mask have gaps between them.
    have_gaps = runs.values is None and joins_rows(footprint)
    points = footprint.numpy(force=True).tobytes(), footprint.shape
    links = _links_between_runs(*points, longest=3 if have_gaps else 2)
    values = _NO_VALUES if runs.values is None else runs.values.numpy()
    parents = np.arange(len(runs.bounds))
    arrays = (
        runs.bounds.numpy(),
        runs.firsts.numpy(),
        values,
        links,
        parents,
        np.array(runs.shape[1:]),
    )
    count = len(runs.firsts) - 1
    seams = []

    def work(part: slice) -> None:
        stop = min(part.stop, count)
        compiled(kernels.join)(*arrays, np.array([part.start, stop] * 2))
        seams.append((part.start, stop))

    share(work, count, _PIXELS_PER_LINK * len(parents) * len(links))
    for start, stop in seams if len(seams) > 1 else ():
        reach = -(links[:, 0] * runs.shape[2] + links[:, 1]).min()
        compiled(kernels.join)(*arrays, np.array([start, min(start + reach, stop), 0, start]))
    return torch.from_numpy(compiled(kernels.flatten)(parents))


@components.number.kernel("cpu")
def number(found: Components) -> Tensor:
    arrays = (found.roots.numpy(), found.runs.firsts.numpy())
    return torch.from_numpy(compiled(kernels.number)(*arrays, found.runs.shape[1:3].numel()))


@components.are_seeded.kernel("cpu")
def are_seeded(found: Components, seeds: Tensor) -> Tensor:
    pixels = seeds.cpu().contiguous().view(-1)
    arrays = (found.runs.bounds.numpy(), found.roots.numpy(), pixels.numpy())
    return torch.from_numpy(compiled(kernels.hold)(*arrays))


@components.paint.kernel("cpu")
def paint(runs: Runs, values: Tensor, dtype: torch.dtype) -> Tensor:
    result = empty(values, runs.shape, dtype)
    rows = result.flatten(0, 2).numpy()
    arrays = [each.numpy() for each in (runs.bounds, runs.firsts, values.to(dtype))]

    def work(part: slice) -> None:
        compiled(kernels.paint)(*arrays, rows[part], part.start)

    share(work, len(rows), rows.size)
    return result


@components.tally.kernel("cpu")
def tally(runs: Runs, groups: Tensor, count: int) -> Tensor:
    arrays = (runs.bounds.numpy(), runs.firsts.numpy(), groups.numpy())
    return torch.from_numpy(compiled(regions.tally)(*arrays, count, *runs.shape[1:]))


@components.highest.kernel("cpu")
def highest(runs: Runs, groups: Tensor, count: int, image: Tensor) -> Tensor:
    arrays = (runs.bounds.numpy(), groups.numpy(), count, image.contiguous().numpy().ravel())
    return torch.from_numpy(compiled(properties.highest)(*arrays))
