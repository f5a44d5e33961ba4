"""Connected components of masks and of label maps, as runs along x in scan order.

Each step is a primitive. The CPU's kernels for them are in ``cpu/components.py``.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..dispatch.backends import Primitive
from ..memory import widest_floats
from . import regions
from .launch import Array, kernel, offsets_of

_OFFSETS = torch.stack(torch.meshgrid([torch.arange(-1, 2, device="cpu")] * 3, indexing="ij"))
# The footprints by which pixels connect through their sides, and through corners too.
SIDES = _OFFSETS.abs().sum(0) <= 1
CORNERS = torch.ones_like(SIDES)
_RUNS_AT_A_TIME = 1 << 16


def links_of(offsets: Array, longest: int) -> Array:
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


def roots_by_hooking(count: int, lists: list[Tensor]) -> Tensor:
    """Each root hooks onto its lowest neighbour, and pointers jump until all reach a root."""
    pairs = torch.cat(lists, 1)
    lists.clear()
    parents = torch.arange(count, dtype=pairs.dtype, device=pairs.device)
    while pairs.shape[1]:
        low, high = pairs.aminmax(dim=0)
        # Rounding may let a slightly higher neighbour win, which does as well.
        lowest = low.new_empty(count, dtype=torch.float32)
        lowest.scatter_reduce_(0, high.long(), low.float(), "amin", include_self=False)
        wins = lowest[high] == low.float()
        parents[high[wins]] = low[wins]
        while not torch.equal(jumped := parents[parents], parents):
            parents = jumped
        pairs = parents[pairs]
        pairs = pairs[:, pairs[0] != pairs[1]]
    return parents.long()


class Runs(NamedTuple):
    """Stretches of one value in a batch ``(N, D, H, W)``."""

    # The flat indices at which each starts and stops.
    bounds: Tensor
    # The first run of each row.
    firsts: Tensor
    # None for a mask.
    values: Tensor | None
    shape: torch.Size

    @property
    def lengths(self) -> Tensor:
        return self.bounds[:, 1] - self.bounds[:, 0]

    @property
    def samples(self) -> Tensor:
        counts = self.firsts[:: max(self.shape[1:3].numel(), 1)].diff()
        return torch.repeat_interleave(counts, output_size=len(self.bounds))

    def places(self, part: slice = slice(None)) -> tuple[Tensor, Tensor, Tensor]:
        """The z, y and x at which each starts."""
        _, depth, height, width = self.shape
        starts = self.bounds[part, 0]
        rows = starts // width
        return rows // height % depth, rows % height, starts - rows * width


@Primitive
def find_runs(volumes: Tensor, with_background: bool, are_whole: bool) -> Runs:
    """Runs of 0 are left out, unless asked for. If runs are not whole, each is one pixel."""
    rows = volumes.flatten(0, 2)
    is_start = torch.ones_like(rows, dtype=torch.bool)
    if are_whole:
        is_start[:, 1:] = rows[:, 1:] != rows[:, :-1]
    starts = is_start.flatten().nonzero()[:, 0]
    bounds = pad(starts, (0, 2), value=rows.numel()).unfold(0, 2, 1)[:-1]
    values = rows.flatten()[starts]
    if not with_background:
        bounds = bounds[values != 0]
        values = values[values != 0]
    origins = torch.arange(len(rows) + 1, device=rows.device) * rows.shape[1]
    firsts = torch.searchsorted(bounds[:, 0].contiguous(), origins)
    is_mask = values.dtype == torch.bool
    return Runs(bounds.contiguous(), firsts, None if is_mask else values, volumes.shape)


def runs_of(volumes: Tensor, with_background: bool = False) -> Runs:
    if with_background and volumes.dtype == torch.bool:
        volumes = volumes.byte()
    return find_runs(volumes, with_background, True)


@Primitive
def paint(runs: Runs, values: Tensor, dtype: torch.dtype) -> Tensor:
    """Each run's pixels get its value, and all others 0."""
    if values.is_floating_point():
        # A running sum would round them.
        places = torch.arange(1, len(values) + 1, device=values.device)
        return pad(values, (1, 0))[paint.reference(runs, places, torch.int64)].to(dtype)
    values = values.int() if values.itemsize < 4 else values
    steps = values.new_zeros(runs.shape.numel() + 1)
    steps[runs.bounds[:, 0]] = values
    steps[runs.bounds[:, 1]] -= values
    return steps[:-1].cumsum_(0).view(runs.shape).to(dtype)


@Primitive
def tally(runs: Runs, groups: Tensor, count: int) -> Tensor:
    """For each group of runs: its area, twice the sums of z, y and x, and its bounding box."""
    z, y, x = runs.places()
    lengths = runs.lengths
    sums = torch.stack([torch.ones_like(z), 2 * z, 2 * y, 2 * x + lengths - 1], 1)
    columns = [sums.new_zeros(count, 4).index_add_(0, groups, sums * lengths[:, None])]
    for name, corner in (("amin", (z, y, x)), ("amax", (z + 1, y + 1, x + lengths))):
        # Before macOS 15, Apple's GPUs have no ``scatter_reduce`` on integers.
        part = torch.stack(corner, 1).to(widest_floats(groups.device))
        box = part.new_zeros(count, 3)
        box.scatter_reduce_(0, groups[:, None].expand_as(part), part, name, include_self=False)
        columns.append(box.long())
    return torch.cat(columns, 1)


@Primitive
def highest(runs: Runs, groups: Tensor, count: int, image: Tensor) -> Tensor:
    """For each group of runs, the maximum of a float image over its pixels."""
    owners = paint(runs, groups + 1, torch.int64).flatten()
    lowest = image.new_full((count + 1,), -torch.inf)
    return lowest.scatter_reduce_(0, owners, image.flatten(), "amax")[1:]


def _joined(runs: Runs, footprint: Tensor) -> Iterator[Tensor]:
    """Lists ``(2, pairs)`` of the runs that are neighbours and of one value."""
    height, width = runs.shape[2:]
    starts, stops = runs.bounds.T.contiguous()
    links = links_of(offsets_of(footprint), width + 2).tolist()
    # In noise most neighbours differ, and a list of them all would dwarf the map.
    step = max(len(starts) // 32, _RUNS_AT_A_TIME)
    for at in range(0, len(starts), step):
        part = slice(at, at + step)
        z, y, x = runs.places(part)
        for dz, dy, low, high in links:
            origin = starts[part] - x + (dz * height + dy) * width
            left = origin + (x + low).clamp(0, width)
            right = origin + (x + stops[part] - starts[part] + high).clamp(0, width)
            first = torch.searchsorted(stops, left, right=True)
            is_inside = (z + dz >= 0) & (y + dy >= 0) & (y + dy < height) & (left < right)
            counts = (torch.searchsorted(starts, right) - first) * is_inside
            ours = torch.repeat_interleave(counts)
            skipped = first - counts.cumsum(0) + counts
            theirs = torch.arange(len(ours), device=ours.device) + skipped[ours]
            pairs = torch.stack([ours + at, theirs])
            if runs.values is not None:
                pairs = pairs[:, runs.values[pairs[0]] == runs.values[pairs[1]]]
            yield pairs


@Primitive
def find_roots(runs: Runs, footprint: Tensor) -> Tensor:
    """The first run of each run's component. ``footprint`` is symmetric and has three axes."""
    dtype = torch.int32 if len(runs.bounds) < 2**31 else torch.int64
    lists = [runs.bounds.new_empty(2, 0, dtype=dtype)]
    lists += [pairs.to(dtype) for pairs in _joined(runs, footprint)]
    return roots_by_hooking(len(runs.bounds), lists)


def joins_rows(footprint: Tensor) -> bool:
    row = footprint.numpy(force=True)[footprint.shape[0] // 2, footprint.shape[1] // 2]
    return len(row) > 1 and bool(row[len(row) // 2 + 1])


class Components(NamedTuple):
    """What is said of components has one entry for each run, which is that of its component."""

    runs: Runs
    roots: Tensor

    def areas(self) -> Tensor:
        return torch.zeros_like(self.roots).index_add_(0, self.roots, self.runs.lengths)[self.roots]


@Primitive
def number(found: Components) -> Tensor:
    """From 1 in each image."""
    runs, roots = found
    is_root = roots == torch.arange(len(roots), device=roots.device)
    before = is_root.cumsum(0) - is_root.long()
    return before[roots] - before[runs.firsts[runs.samples * runs.shape[1:3].numel()]] + 1


@Primitive
def are_seeded(found: Components, seeds: Tensor) -> Tensor:
    """Whether a component holds one of the seeds, which are of the mask's shape."""
    runs, roots = found
    before = pad(seeds.to(roots.device).flatten().cumsum(0), (1, 0))
    within = before[runs.bounds[:, 1]] - before[runs.bounds[:, 0]]
    return torch.zeros_like(roots).index_add_(0, roots, within)[roots] > 0


def components(volumes: Tensor, footprint: Tensor) -> Components:
    """Of a mask or a label map ``(N, D, H, W)``. ``footprint`` is symmetric and has three axes."""
    found = find_runs(volumes, False, joins_rows(footprint))
    return Components(found, find_roots(found, footprint))


@Primitive
def numbered(volumes: Tensor, footprint: Tensor, dtype: torch.dtype) -> Tensor:
    """Each pixel's component. Passing runs on as tensors takes longer than a small mask's work."""
    found = components(volumes, footprint)
    return paint(found.runs, number(found), dtype)


def _nodes_of(found: Runs, is_object: Tensor) -> tuple[Tensor, Tensor]:
    """Whether each run is the first of its component, and that component's number from 0."""
    roots = torch.where(is_object, find_roots(found, CORNERS).int(), find_roots(found, SIDES).int())
    is_first = roots == torch.arange(len(roots), dtype=roots.dtype, device=roots.device)
    return is_first, (is_first.cumsum(0, dtype=torch.int32) - 1).index_select(0, roots)


def _enclosers(found: Runs, nodes: Tensor, is_object: Tensor, dims: int) -> list[Tensor]:
    """As ``regions.enclosers``. Only the runs go through the host, which searches their graph."""
    arrays = [each.numpy(force=True) for each in (found.bounds, found.firsts, nodes)]
    starts, neighbours, areas = kernel(regions.graph)(*arrays, *found.shape[1:], dims)
    objects = pad(is_object, (0, 1)).numpy(force=True)
    searched = kernel(regions.enclosers)(starts, neighbours, objects, areas)
    return [torch.from_numpy(each).to(nodes.device) for each in searched]


def holes(volumes: Tensor, dims: int, void: int | None) -> tuple[Runs, Tensor, Tensor]:
    """All runs; for each the value of the component that encloses it, or 0; and that hole's area.

    Objects connect through corners, and the background through sides.
    """
    found = runs_of(volumes, with_background=True)
    values: Any = found.values
    if len(values) >= 2**31:
        raise ValueError(f"a map of {tuple(volumes.shape)} has too many runs to find its holes")
    is_object = (values != 0) & (values != (void or 0))
    is_first, nodes = _nodes_of(found, is_object)
    owners, areas = _enclosers(found, nodes, is_object[is_first], dims)
    return (
        found,
        pad(values[is_first], (0, 1))[owners].index_select(0, nodes),
        areas.index_select(0, nodes),
    )
