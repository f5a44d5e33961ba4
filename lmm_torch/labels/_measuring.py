"""Measure the objects of a mask."""

import math

import numpy as np
import torch
from torch import Tensor

from .. import functional as F
from .. import probes
from .._kernels.connected import components, properties, topology
from .._kernels.connected.launch import Array, kernel
from .._operands import Spacing
from .._public import public
from ._graph import CentreLines
from ._maps import LabelMap
from ._objects import Objects, with_margin, without_pinholes
from ._regions import principal_axes
from ._tables import Columns, of_batch

# Up to this many times the square or the cube on its width, an object is a blob.
_COMPACT = 1.35
_TINY_AREA = 4


def _may_have_holes(objects: Objects) -> Array:
    if objects.image.ndim == 3:
        # A tunnel may cancel a cavity in the Euler number.
        return np.ones(objects.count + 1, bool)
    volumes = objects.image.reshape(objects.runs.shape)
    runs = (objects.runs.bounds.numpy(), objects.runs.firsts.numpy())
    return objects.totals(kernel(topology.euler_shares)(volumes, *runs, True)) < 1


class _Shapes:
    """Each object's ``radii``, ``lengths`` and ``ends``, by its number. The least step is 1."""

    def __init__(self, objects: Objects, areas: Array, steps: Array) -> None:
        self.objects = objects
        self.areas = areas
        self.steps = steps
        self.radii = objects.radii(steps)
        self.lengths = np.where(areas == 1, steps.max(), 0)
        self.ends = np.zeros(len(areas), np.int64)
        has_holes = _may_have_holes(objects)
        for layer in objects.layers(has_holes | self._are_long()):
            self._measure(layer, bool(has_holes[layer].any()))
        is_blob = self.lengths == 0
        self.lengths[is_blob] = self._blob_lengths(is_blob)[is_blob]

    def _are_long(self) -> Array:
        compact = _COMPACT * (2 * self.radii - 0.5) ** len(self.steps) / self.steps.prod()
        return self.areas > np.maximum(compact, _TINY_AREA)

    def _measure(self, layer: Array, has_holes: bool) -> None:
        mask = self.objects.painted(layer, torch.bool)
        solid = without_pinholes(mask) if has_holes else mask
        if solid is not mask:
            self.radii[layer] = self.objects.radii(self.steps, solid)[layer]
        is_long = layer & self._are_long()
        if not is_long.any():
            return
        lines = self.objects.painted(is_long, torch.bool)
        found = CentreLines(
            lines if solid is mask else without_pinholes(lines), self.steps
        ).branches()
        if found is None:
            return
        owners = self.objects.at(found.pixels[found.starts[:-1]], is_long)
        lengths, caps, tips = (
            np.bincount(owners, each, len(layer))
            for each in (found.lengths, found.caps, (found.degrees == 1).sum(1))
        )
        is_long &= lengths >= 2 * self.radii
        self.lengths[is_long] = (lengths + caps)[is_long]
        self.ends[is_long] = tips[is_long]

    def _blob_lengths(self, is_blob: Array) -> Array:
        runs = np.flatnonzero(is_blob[self.objects.of_run])
        runs = runs[np.argsort(self.objects.of_run[runs], kind="stable")]
        groups = (self.objects.runs.bounds.numpy()[runs], self.objects.of_run[runs], len(is_blob))
        size = self.objects.image.shape
        if len(size) == 2:
            return kernel(properties.rectangle_lengths)(*groups, size[1], self.steps)
        # A voxel's own extent counts, or a flat blob would have no thickness.
        moments = kernel(properties.covariances)(*groups, *size) + np.eye(3) / 12
        return principal_axes(moments * np.outer(self.steps, self.steps))[0][:, 0]


def _mean_widths(areas: Array, lengths: Array, dims: int) -> Array:
    """Those of a strip, or of a cylinder."""
    return areas / lengths if dims == 2 else np.sqrt(4 / math.pi * areas / lengths)


def _beside_the_region(objects: Objects, region: Array) -> Array:
    """Whether each lies beside a pixel that does not count."""
    inside = torch.from_numpy(with_margin(region))
    rim = ~F.erosion(inside, probes.box((3,) * region.ndim, device="cpu"))
    each_run = components.Components(objects.runs, torch.from_numpy(np.arange(len(objects.of_run))))
    return objects.totals(components.are_seeded(each_run, rim).numpy()) > 0


def _columns_of(image: Array, steps: Array, region: Array | None) -> Columns:
    dims = image.ndim
    objects = Objects(with_margin(image))
    table = components.tally(
        objects.runs, torch.from_numpy(objects.of_run), objects.count + 1
    ).numpy()
    firsts, stops = table[:, 7 - dims : 7], table[:, 10 - dims :]
    touches = ((firsts == 1) | (stops > image.shape)).any(1)
    if region is not None and not region.all():
        touches = _beside_the_region(objects, region)
    unit = steps.min()
    shapes = _Shapes(objects, table[:, 0], steps / unit)

    areas = table[1:, 0] * steps.prod()
    lengths = shapes.lengths[1:] * unit
    mean_widths = _mean_widths(areas, lengths, dims)
    # A distance r runs to the centre of a background pixel, so the width is 2 r - 1 or 2 r. Where
    # the object is as wide all along, its mean width tells which.
    widest = 2 * shapes.radii[1:] * unit
    is_even = (mean_widths > widest - 1.05 * unit) | (widest == 2 * unit)
    max_widths = np.where(is_even, mean_widths.clip(widest - unit, widest), widest - unit / 2)
    return {
        "label": objects.classes[1:],
        "area": areas,
        "length": lengths,
        "mean_width": np.minimum(mean_widths, max_widths),
        "max_width": max_widths,
        "ends": shapes.ends[1:],
        "centroid": (table[1:, 4 - dims : 4] / (2 * table[1:, :1]) - 1) * steps,
        "touches_border": touches[1:],
    }


def _by_value(parts: Columns) -> Columns:
    """One row for all the connected components of each value."""
    values, starts = np.unique(parts["label"], return_index=True)
    areas, lengths, ends = (
        np.add.reduceat(parts[name], starts) for name in ("area", "length", "ends")
    )
    max_widths = np.maximum.reduceat(parts["max_width"], starts)
    moments = np.add.reduceat(parts["centroid"] * parts["area"][:, None], starts)
    return {
        "label": values,
        "area": areas,
        "length": lengths,
        "mean_width": np.minimum(_mean_widths(areas, lengths, moments.shape[1]), max_widths),
        "max_width": max_widths,
        "ends": ends,
        "centroid": moments / areas[:, None],
        "touches_border": np.maximum.reduceat(parts["touches_border"], starts),
    }


def _no_rows(dims: int) -> Columns:
    table: Columns = {"label": np.zeros(0, np.int64)}
    table |= {name: np.zeros(0) for name in ("area", "length", "mean_width", "max_width")}
    table |= {"ends": np.zeros(0, np.int64), "centroid": np.zeros((0, dims))}
    return table | {"touches_border": np.zeros(0, bool)}


def _broadcasts(small: Tensor, large: Tensor, dims: int) -> bool:
    sizes = zip(reversed(small.shape), reversed(large.shape), strict=False)
    fits = small.dim() <= large.dim() and all(size in (1, full) for size, full in sizes)
    return fits and small.shape[-dims:] == large.shape[-dims:]


@public(reads_values=True, gives_a_map=False)
def measure(
    y: Tensor,
    spacing: Spacing = None,
    region: Tensor | None = None,
    *,
    instances: bool = False,
    dims: int | None = None,
    ignore_index: int | None = None,
) -> dict[str, Tensor]:
    """The length, width and area of each object of each image, as a table. It runs on the CPU.

    An object is a connected component of one class, connected through corners. Objects that touch
    count as one, so first pass round ones through ``split``. A pinhole, which is far smaller than
    its object is thick, lessens the area and nothing else.

    In a volume the area is the volume, the mean width is that of a cylinder, and a blob's length is
    its longest axis.

    Args:
        y: label maps ``(..., *size)``, with 2 or 3 spatial axes.
        region: bool, the pixels that count. It broadcasts to ``y``.
        spacing: the size of a pixel along each spatial axis, or such a row for each sample.
        dims: the number of spatial axes, if neither the shape nor ``spacing`` tells.
        instances: each value is one object, in however many parts.
        ignore_index: a value that counts as background.

    Returns:
        A dict of columns, with a row for each object. Rows are sorted by image, by class, and then
        from the top. ``"sample"``, ``"label"`` and ``"centroid"`` are as in ``regions``.
        ``"area"``, ``"length"``, ``"mean_width"``, ``"max_width"``, ``"ends"`` and
        ``"touches_border"`` are as in ``segmentation.Measurement``.

    Raises:
        TypeError: if ``y`` holds numbers that are not whole.
        ValueError: if the spatial axes are unclear, or ``spacing`` or ``region`` does not fit.

    Examples:
        >>> y = torch.zeros(2, 1, 20, 60, dtype=torch.int64)
        >>> y[1, 0, 5:10, 10:50] = 3
        >>> table = labels.measure(y, spacing=0.5)
        >>> table["sample"].tolist(), table["label"].tolist(), table["length"].round().tolist()
        ([1], [3], [20.0])
    """
    given = LabelMap.of(y, spacing, dims, ignore_index)
    given.refuse_signals()
    if region is not None and not _broadcasts(region, y, given.dims):
        raise ValueError(
            f"region must be {tuple(y.shape)} as the mask is, got {tuple(region.shape)}"
        )
    tables = []
    for n, (image, steps) in enumerate(given.on_the_host()):
        inside = None
        if region is not None:
            place = np.unravel_index(n, y.shape[: -given.dims]) if y.dim() > given.dims else ()
            inside = region.expand(y.shape)[place].bool().numpy(force=True)
        table = _columns_of(image, steps, inside)
        tables.append(_by_value(table) if instances and len(table["label"]) else table)
    return of_batch(tables, _no_rows(given.dims), y.device)
