"""Connected components of masks and of label maps, as runs along x in scan order.

Each step has a kernel in ``runs.py``, and is spelt here in plain torch for any other device.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..memory import empty
from . import regions, runs
from .launch import Array, has_kernels, kernel, offsets_of, share

_OFFSETS = torch.stack(torch.meshgrid([torch.arange(-1, 2, device="cpu")] * 3, indexing="ij"))
# The footprints by which pixels connect through their sides, and through corners too.
SIDES = _OFFSETS.abs().sum(0) <= 1
CORNERS = torch.ones_like(SIDES)
_RUNS_AT_A_TIME = 1 << 16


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


@functools.lru_cache(maxsize=64)
def _links_between_runs(points: bytes, shape: torch.Size, longest: int) -> Array:
    """Finding them would take as long as joining a small mask's runs."""
    offsets = offsets_of(torch.from_numpy(np.frombuffer(points, bool).reshape(shape).copy()))
    return _links(offsets[(offsets != [0, 0, -1]).any(1)], longest)


def _exact_floats(like: Tensor) -> torch.dtype:
    """Apple's GPUs have no float64, and before macOS 15 no ``scatter_reduce`` on integers."""
    return torch.float32 if like.is_mps else torch.float64


def _roots_by_hooking(count: int, lists: list[Tensor]) -> Tensor:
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

    shape: torch.Size
    # The flat places where each starts and stops.
    bounds: Tensor
    # The first run of each row.
    firsts: Tensor
    # None for a mask.
    values: Tensor | None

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

    def painted(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        """Each run's pixels get its value, and all others 0."""
        if not has_kernels(values):
            return self._painted_by_sums(values).to(dtype)
        result = empty(values, self.shape, dtype)
        rows = result.flatten(0, 2).numpy()
        arrays = [each.numpy() for each in (self.bounds, self.firsts, values.to(dtype))]
        share(
            lambda part: kernel(runs.paint)(*arrays, rows[part], part.start), len(rows), rows.size
        )
        return result

    def _painted_by_sums(self, values: Tensor) -> Tensor:
        values = values.int() if values.itemsize < 4 else values
        steps = values.new_zeros(self.shape.numel() + 1)
        steps[self.bounds[:, 0]] = values
        steps[self.bounds[:, 1]] -= values
        return steps[:-1].cumsum_(0).view(self.shape)

    def tally(self, groups: Tensor, count: int) -> Tensor:
        """As ``regions.tally``."""
        if has_kernels(groups):
            arrays = (self.bounds.numpy(), self.firsts.numpy(), groups.numpy())
            return torch.from_numpy(kernel(regions.tally)(*arrays, count, *self.shape[1:]))
        z, y, x = self.places()
        lengths = self.lengths
        sums = torch.stack([torch.ones_like(z), 2 * z, 2 * y, 2 * x + lengths - 1], 1)
        columns = [sums.new_zeros(count, 4).index_add_(0, groups, sums * lengths[:, None])]
        for name, corner in (("amin", (z, y, x)), ("amax", (z + 1, y + 1, x + lengths))):
            part = torch.stack(corner, 1).to(_exact_floats(groups))
            box = part.new_zeros(count, 3)
            box.scatter_reduce_(0, groups[:, None].expand_as(part), part, name, include_self=False)
            columns.append(box.long())
        return torch.cat(columns, 1)

    def _joined(self, footprint: Tensor) -> Iterator[Tensor]:
        """Lists ``(2, pairs)`` of the runs that are neighbours and of one value."""
        height, width = self.shape[2:]
        starts, stops = self.bounds.T.contiguous()
        links = _links(offsets_of(footprint), width + 2).tolist()
        # In noise most neighbours differ, and a list of them all would dwarf the map.
        step = max(len(starts) // 32, _RUNS_AT_A_TIME)
        for at in range(0, len(starts), step):
            part = slice(at, at + step)
            z, y, x = self.places(part)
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
                if self.values is not None:
                    pairs = pairs[:, self.values[pairs[0]] == self.values[pairs[1]]]
                yield pairs

    def roots(self, footprint: Tensor) -> Tensor:
        """The first run of each run's component. ``footprint`` is symmetric and has three axes."""
        if not has_kernels(self.bounds):
            dtype = torch.int32 if len(self.bounds) < 2**31 else torch.int64
            lists = [self.bounds.new_empty(2, 0, dtype=dtype)]
            lists += [pairs.to(dtype) for pairs in self._joined(footprint)]
            return _roots_by_hooking(len(self.bounds), lists)
        arrays = (self.bounds.numpy(), self.firsts.numpy())
        points = footprint.numpy(force=True).tobytes(), footprint.shape
        if self.values is None:
            links = _links_between_runs(*points, longest=3 if _joins_rows(footprint) else 2)
            found = kernel(runs.join)(*arrays, links, *self.shape[1:])
        else:
            links = _links_between_runs(*points, longest=self.shape[3] + 2)
            found = kernel(runs.join_equal)(*arrays, self.values.numpy(), links, *self.shape[1:])
        return torch.from_numpy(found)


def _joins_rows(footprint: Tensor) -> bool:
    row = footprint.numpy(force=True)[footprint.shape[0] // 2, footprint.shape[1] // 2]
    return len(row) > 1 and bool(row[len(row) // 2 + 1])


def _runs_in_torch(volumes: Tensor, with_background: bool, are_whole: bool) -> Runs:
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
    return Runs(
        volumes.shape, bounds.contiguous(), firsts, None if values.dtype == torch.bool else values
    )


def _runs_of_values(rows: Array, with_background: bool) -> tuple[Array, ...]:
    """Reading a large map takes most of the time, so threads share its rows."""
    parts = {}

    def work(part: slice) -> None:
        parts[part.start] = kernel(runs.find_equal)(rows[part], with_background)

    share(work, len(rows), rows.size)
    if len(parts) == 1:
        return parts[0]
    bounds, firsts, values = [], [np.zeros(1, np.int64)], []
    for top, part in sorted(parts.items()):
        bounds.append(np.add(part[0], top * rows.shape[1], out=part[0]))
        firsts.append(part[1][1:] + firsts[-1][-1])
        values.append(part[2])
    return tuple(map(np.concatenate, (bounds, firsts, values)))


def runs_of(volumes: Tensor, with_background: bool = False, are_whole: bool = True) -> Runs:
    """Those of 0 are left out, unless asked for. If they are not whole, each is one pixel."""
    if with_background and volumes.dtype == torch.bool:
        volumes = volumes.byte()
    if not (are_whole and volumes.numel() and has_kernels(volumes)):
        return _runs_in_torch(volumes, with_background, are_whole)
    rows = volumes.flatten(0, 2).contiguous().numpy()
    if volumes.dtype == torch.bool:
        packed = np.packbits(rows, axis=1, bitorder="little")
        bounds, firsts = map(torch.from_numpy, kernel(runs.find)(packed, rows.shape[1]))
        return Runs(volumes.shape, bounds, firsts, None)
    return Runs(volumes.shape, *map(torch.from_numpy, _runs_of_values(rows, with_background)))


class Components(NamedTuple):
    """Every method gives one entry for each run, which is that of its component."""

    runs: Runs
    roots: Tensor

    def numbers(self) -> Tensor:
        """From 1 in each image."""
        rows = self.runs.shape[1:3].numel()
        if has_kernels(self.roots):
            arrays = (self.roots.numpy(), self.runs.firsts.numpy())
            return torch.from_numpy(kernel(runs.number)(*arrays, rows))
        is_root = self.roots == torch.arange(len(self.roots), device=self.roots.device)
        before = is_root.cumsum(0) - is_root.long()
        return before[self.roots] - before[self.runs.firsts[self.runs.samples * rows]] + 1

    def areas(self) -> Tensor:
        return torch.zeros_like(self.roots).index_add_(0, self.roots, self.runs.lengths)[self.roots]

    def hold(self, seeds: Tensor) -> Tensor:
        """Whether it holds one of the seeds, which are of the mask's shape."""
        bounds = self.runs.bounds
        pixels = seeds.to(bounds.device).contiguous().view(-1)
        if has_kernels(bounds):
            arrays = (bounds.numpy(), self.roots.numpy(), pixels.numpy())
            return torch.from_numpy(kernel(runs.hold)(*arrays))
        before = pad(pixels.cumsum(0), (1, 0))
        within = before[bounds[:, 1]] - before[bounds[:, 0]]
        return torch.zeros_like(self.roots).index_add_(0, self.roots, within)[self.roots] > 0


def components(volumes: Tensor, footprint: Tensor) -> Components:
    """Of a mask or a label map ``(N, D, H, W)``. ``footprint`` is symmetric and has three axes."""
    found = runs_of(volumes, are_whole=_joins_rows(footprint))
    return Components(found, found.roots(footprint))


def _nodes_of(found: Runs, is_object: Tensor) -> tuple[Tensor, Tensor]:
    """Whether each run is the first of its component, and that component's number from 0."""
    roots = torch.where(is_object, found.roots(CORNERS).int(), found.roots(SIDES).int())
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
