"""Connected pieces of masks and of label maps, as runs along x in scan order.

Each step has a kernel in ``runs.py``, and is spelt here in plain torch for any other device.
"""

import functools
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


def _roots_by_hooking(count: int, pairs: Tensor) -> Tensor:
    """Each root hooks onto its lowest neighbour, and pointers jump until all reach a root."""
    parents = torch.arange(count, device=pairs.device)
    while pairs.shape[1]:
        parents.scatter_reduce_(0, pairs.amax(0), pairs.amin(0), "amin")
        while not torch.equal(jumped := parents[parents], parents):
            parents = jumped
        pairs = parents[pairs]
        pairs = pairs[:, pairs[0] != pairs[1]]
    return parents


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

    def places(self) -> tuple[Tensor, Tensor, Tensor]:
        """The z, y and x at which each starts."""
        _, depth, height, width = self.shape
        rows = self.bounds[:, 0] // width
        return rows // height % depth, rows % height, self.bounds[:, 0] - rows * width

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
        return steps[:-1].cumsum(0, dtype=values.dtype).view(self.shape)

    def tally(self, groups: Tensor, count: int) -> Tensor:
        """As ``regions.tally``."""
        if has_kernels(groups):
            arrays = (self.bounds.numpy(), self.firsts.numpy(), groups.numpy())
            return torch.from_numpy(kernel(regions.tally)(*arrays, count, *self.shape[1:]))
        z, y, x = self.places()
        lengths = self.lengths
        sums = torch.stack([torch.ones_like(z), 2 * z, 2 * y, 2 * x + lengths - 1], 1)
        parts = {
            "sum": sums * lengths[:, None],
            "amin": torch.stack([z, y, x], 1),
            "amax": torch.stack([z + 1, y + 1, x + lengths], 1),
        }
        columns = []
        for name, part in parts.items():
            index = groups[:, None].expand_as(part)
            column = part.new_zeros(count, part.shape[1])
            columns.append(column.scatter_reduce_(0, index, part, name, include_self=False))
        return torch.cat(columns, 1)

    def touching(self, footprint: Tensor) -> Tensor:
        """``(2, pairs)``: the runs that are neighbours, whatever their values."""
        height, width = self.shape[2:]
        z, y, x = self.places()
        starts, stops = self.bounds.T.contiguous()
        pairs = [self.bounds.new_empty(2, 0)]
        for dz, dy, low, high in _links(offsets_of(footprint), width + 2).tolist():
            origin = starts - x + (dz * height + dy) * width
            left = origin + (x + low).clamp(0, width)
            right = origin + (x + self.lengths + high).clamp(0, width)
            first = torch.searchsorted(stops, left, right=True)
            is_inside = (z + dz >= 0) & (y + dy >= 0) & (y + dy < height) & (left < right)
            counts = (torch.searchsorted(starts, right) - first) * is_inside
            ours = torch.repeat_interleave(counts)
            skipped = first - counts.cumsum(0) + counts
            theirs = torch.arange(len(ours), device=ours.device) + skipped[ours]
            pairs.append(torch.stack([ours, theirs]))
        return torch.cat(pairs, 1)

    def roots(self, footprint: Tensor) -> Tensor:
        """The first run of each run's piece. ``footprint`` is symmetric and has three axes."""
        if not has_kernels(self.bounds):
            pairs = self.touching(footprint)
            if self.values is not None:
                pairs = pairs[:, self.values[pairs[0]] == self.values[pairs[1]]]
            return _roots_by_hooking(len(self.bounds), pairs)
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


def _runs_in_torch(volumes: Tensor, with_ground: bool, are_whole: bool) -> Runs:
    rows = volumes.flatten(0, 2)
    is_start = torch.ones_like(rows, dtype=torch.bool)
    if are_whole:
        is_start[:, 1:] = rows[:, 1:] != rows[:, :-1]
    starts = is_start.flatten().nonzero()[:, 0]
    stops = torch.cat([starts, starts.new_full((1,), rows.numel())])[1:]
    bounds = torch.stack([starts, stops], 1)
    values = rows.flatten()[starts]
    if not with_ground:
        bounds = bounds[values != 0]
        values = values[values != 0]
    origins = torch.arange(len(rows) + 1, device=rows.device) * rows.shape[1]
    firsts = torch.searchsorted(bounds[:, 0].contiguous(), origins)
    return Runs(volumes.shape, bounds, firsts, None if values.dtype == torch.bool else values)


def _runs_of_values(rows: Array, with_ground: bool) -> tuple[Array, ...]:
    """Reading a large map takes most of the time, so threads share its rows."""
    parts = {}

    def work(part: slice) -> None:
        parts[part.start] = kernel(runs.find_equal)(rows[part], with_ground)

    share(work, len(rows), rows.size)
    if len(parts) == 1:
        return parts[0]
    bounds, firsts, values = [], [np.zeros(1, np.int64)], []
    for top, part in sorted(parts.items()):
        bounds.append(part[0] + top * rows.shape[1])
        firsts.append(part[1][1:] + firsts[-1][-1])
        values.append(part[2])
    return tuple(map(np.concatenate, (bounds, firsts, values)))


def runs_of(volumes: Tensor, with_ground: bool = False, are_whole: bool = True) -> Runs:
    """Those of 0 are left out, unless asked for. If they are not whole, each is one pixel."""
    if with_ground and volumes.dtype == torch.bool:
        volumes = volumes.byte()
    if not (are_whole and volumes.numel() and has_kernels(volumes)):
        return _runs_in_torch(volumes, with_ground, are_whole)
    rows = volumes.flatten(0, 2).contiguous().numpy()
    if volumes.dtype == torch.bool:
        packed = np.packbits(rows, axis=1, bitorder="little")
        bounds, firsts = map(torch.from_numpy, kernel(runs.find)(packed, rows.shape[1]))
        return Runs(volumes.shape, bounds, firsts, None)
    return Runs(volumes.shape, *map(torch.from_numpy, _runs_of_values(rows, with_ground)))


class Pieces(NamedTuple):
    """Every method gives one entry for each run, which is that of its piece."""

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


def pieces(volumes: Tensor, footprint: Tensor) -> Pieces:
    """Of a mask or a label map ``(N, D, H, W)``. ``footprint`` is symmetric and has three axes."""
    found = runs_of(volumes, are_whole=_joins_rows(footprint))
    return Pieces(found, found.roots(footprint))


def holes(volumes: Tensor, dims: int, void: int | None) -> tuple[Runs, Tensor, Tensor]:
    """All runs; for each the value of the piece that encloses it, or 0; and that hole's area.

    Objects connect through corners, and the ground through sides.
    """
    found = runs_of(volumes, with_ground=True)
    values: Any = found.values
    offsets = torch.stack(torch.meshgrid([torch.arange(-1, 2, device="cpu")] * 3, indexing="ij"))
    sides = offsets.abs().sum(0) <= 1
    is_object = (values != 0) & (values != (void or 0))
    roots = torch.where(is_object, found.roots(torch.ones_like(sides)), found.roots(sides))
    firsts, nodes = roots.unique(return_inverse=True)
    outside = len(firsts)

    starts = found.places()
    lasts = (*starts[:2], starts[2] + found.lengths - 1)
    is_at_border = torch.zeros_like(is_object)
    for axis in range(-dims, 0):
        is_at_border |= (starts[axis] == 0) | (lasts[axis] == volumes.shape[axis] - 1)
    rim = nodes[is_at_border]
    pairs = nodes[found.touching(sides)]
    pairs = pairs[:, pairs[0] != pairs[1]]
    pairs = torch.cat([pairs, torch.stack([rim, torch.full_like(rim, outside)])], 1)
    edges = (pairs * (outside + 1) + pairs.flip(0)).unique()

    # Only this graph of the pieces goes through the host.
    graph = (
        torch.searchsorted(edges, torch.arange(outside + 2, device=edges.device) * (outside + 1)),
        edges % (outside + 1),
        pad(is_object[firsts], (0, 1)),
        nodes.new_zeros(outside + 1).index_add_(0, nodes, found.lengths),
    )
    searched = kernel(regions.enclosers)(*(each.numpy(force=True) for each in graph))
    owners, areas = (torch.from_numpy(each).to(nodes.device) for each in searched)
    return found, pad(values[firsts], (0, 1))[owners][nodes], areas[nodes]
