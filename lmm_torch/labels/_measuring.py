"""Measure the objects of a mask."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import functional as F
from .. import probes
from .._operands import Spacing, as_label_map, spacings_of
from .._public import check_eager, public
from ._objects import Array, centre_lines, layers, numbered, without_pinholes
from ._regions import regions

# Up to this many times the square on its width, an object is a blob, whatever its centre line.
_COMPACT = 1.35
_TINY_AREA = 4
# The directions within a right angle in which a rectangle is laid round a blob.
_DIRECTIONS = 60


class _Pixels(NamedTuple):
    """Those of some objects, in the objects' order."""

    rows: Array
    columns: Array
    # Each object's number, and where its pixels start.
    numbers: Array
    starts: Array

    @classmethod
    def of(cls, objects: Array, chosen: Array) -> "_Pixels":
        rows, columns = chosen.nonzero()
        numbers = objects[rows, columns]
        order = np.argsort(numbers, kind="stable")
        numbers = numbers[order]
        starts = np.flatnonzero(np.diff(numbers, prepend=0))
        return cls(rows[order], columns[order], numbers[starts], starts)

    def extents(self, direction: Array, spacing: Array) -> Array:
        along = self.rows * (direction[0] * spacing[0]) + self.columns * (direction[1] * spacing[1])
        between = np.maximum.reduceat(along, self.starts) - np.minimum.reduceat(along, self.starts)
        # The outermost centres lie half a pixel within the rim, and nearer along a slanted axis.
        axis = np.abs(direction).argmax()
        return between + spacing[axis] * direction[axis] ** 4


def _blob_lengths(rims: _Pixels, spacing: Array) -> Array:
    smallest = np.full(len(rims.numbers), np.inf)
    lengths = np.zeros(len(rims.numbers))
    for angle in np.linspace(0, math.pi / 2, _DIRECTIONS, endpoint=False):
        cos, sin = math.cos(angle), math.sin(angle)
        first = rims.extents(np.array([cos, sin]), spacing)
        second = rims.extents(np.array([-sin, cos]), spacing)
        # The margins shrink at a slant, which must not pass for a closer fit.
        slant = 1 - max(cos, sin) ** 4
        area = (first + slant * spacing.max()) * (second + slant * spacing.max())
        lengths = np.where(area < smallest, np.maximum(first, second), lengths)
        smallest = np.minimum(area, smallest)
    return lengths


class _Shapes:
    """Each object's ``radii``, ``lengths`` and ``ends``, by its number."""

    def __init__(self, objects: Array, areas: Array, spacing: Array) -> None:
        self.objects = objects
        self.areas = areas
        self.spacing = spacing
        self.radii = np.zeros(len(areas), np.float32)
        self.lengths = np.where(areas == 1, spacing.max(), 0)
        self.ends = np.zeros(len(areas), np.int64)
        for layer in layers(objects):
            self._measure(layer)

    def _measure(self, layer: Array) -> None:
        solid = without_pinholes(torch.from_numpy(layer))
        radius = F.distance_transform(solid, self.spacing.tolist()).numpy()
        np.maximum.at(self.radii, self.objects[layer], radius[layer])
        compact = _COMPACT * (2 * self.radii - 0.5) ** 2 / self.spacing.prod()
        is_long = (self.areas > np.maximum(compact, _TINY_AREA))[self.objects] & layer
        if is_long.any():
            self._follow_centre_lines(F.reconstruction(torch.from_numpy(is_long), solid), radius)
        rim = layer & ~F.erosion(solid, probes.diamond(1, device="cpu")).numpy()
        blobs = _Pixels.of(self.objects, rim & (self.lengths == 0)[self.objects])
        if len(blobs.numbers):
            self.lengths[blobs.numbers] = _blob_lengths(blobs, self.spacing)

    def _follow_centre_lines(self, solid: Tensor, radius: Array) -> None:
        # A line may run through a pinhole, where no object's number stands.
        components = F.label(solid).numpy()
        places = np.flatnonzero(components)
        _, firsts = np.unique(components.ravel()[places], return_index=True)
        numbers = self.objects.ravel()[places[firsts]]
        lengths, ends = centre_lines(F.thin(solid).numpy(), components, radius, self.spacing)
        self.lengths[numbers] = lengths[1:]
        self.ends[numbers] = ends[1:]


def _at_the_border(objects: Array, region: Tensor | None) -> Array:
    """The numbers of the objects that lie beside a pixel that does not count."""
    size = tuple(length - 2 for length in objects.shape)
    inside = torch.ones(size, dtype=torch.bool, device="cpu") if region is None else region
    deep = F.erosion(torch.nn.functional.pad(inside, (1, 1, 1, 1)), probes.box(3, device="cpu"))
    return objects[~deep.numpy()]


def _columns_of(classes: Array, steps: Array, region: Tensor | None) -> dict[str, Array]:
    """Of one picture."""
    objects, class_numbers = numbered(np.pad(classes, 1))
    table = regions(torch.from_numpy(objects))
    areas = np.pad(table["area"].long().numpy(), (1, 0))
    unit = steps.min()
    shapes = _Shapes(objects, areas, steps / unit)
    touches = np.zeros(len(areas), bool)
    touches[_at_the_border(objects, region)] = True

    y, x = table["centroid"].numpy().T - 1
    areas = areas[1:] * steps.prod()
    lengths = shapes.lengths[1:] * unit
    mean_widths = areas / lengths
    # A distance r runs to the centre of a background pixel, so the width is 2 r - 1 or 2 r. Where
    # the object is as wide all along, its mean width tells which.
    widest = 2 * shapes.radii[1:].astype(float) * unit
    is_even = (mean_widths > widest - 1.05 * unit) | (widest == 2 * unit)
    max_widths = np.where(is_even, mean_widths.clip(widest - unit, widest), widest - unit / 2)
    mean_widths = np.minimum(mean_widths, max_widths)
    return {
        "label": class_numbers,
        "area": areas,
        "length": lengths,
        "mean_width": mean_widths,
        "max_width": max_widths,
        "ends": shapes.ends[1:],
        "centroid": np.stack([y, x], 1) * steps,
        "touches_border": touches[1:],
    }


@public(reads_values=True, gives_a_map=False)
def measure(y: Tensor, spacing: Spacing = None, region: Tensor | None = None) -> dict[str, Tensor]:
    """The length, width and area of each object of each picture, as a table. It runs on the CPU.

    An object is a connected component of one class, connected through corners. Objects that touch
    count as one, so first pass round ones through ``split``. A pinhole, which is far smaller than
    its object is thick, lessens the area and nothing else.

    Args:
        y: label maps ``(..., H, W)``.
        spacing: the size of a pixel, or its height and width, or such a row for each sample.
        region: bool, the pixels that count. It broadcasts to ``y``.

    Returns:
        A dict of columns on the CPU, with a row for each object. Rows are sorted by picture, by
        class, and then from the top. ``"sample"`` counts the pictures over all leading axes,
        ``"label"`` is the class, and ``"centroid"`` is ``(rows, 2)``, as in ``regions``.
        ``"area"``, ``"length"``, ``"mean_width"``, ``"max_width"``, ``"ends"`` and
        ``"touches_border"`` are as in ``segmentation.Measurement``.

    Raises:
        TypeError: if ``y`` holds numbers that are not whole.
        ValueError: if ``y`` has fewer than two axes, or ``spacing`` or ``region`` does not fit it.

    Examples:
        >>> y = torch.zeros(2, 20, 60, dtype=torch.int64)
        >>> y[1, 5:10, 10:50] = 3
        >>> table = labels.measure(y, spacing=0.5)
        >>> table["sample"].tolist(), table["label"].tolist(), table["length"].round().tolist()
        ([1], [3], [20.0])
    """
    y = as_label_map(y)
    check_eager(y)
    spacings = spacings_of(y, spacing, 2)
    count = y.shape[:-2].numel()
    pictures = y.numpy(force=True).astype(np.int64).reshape(count, *y.shape[-2:])
    insides: Any = [None] * count
    if region is not None:
        if region.shape[-2:] != y.shape[-2:] or not _broadcasts(region, y):
            raise ValueError(
                f"region must be {tuple(y.shape)} as the mask is, got {tuple(region.shape)}"
            )
        insides = region.cpu().bool().expand(y.shape).reshape(pictures.shape)
    # An empty batch takes its columns from an empty picture.
    tables = [] if count else [_columns_of(np.zeros((1, 1), np.int64), np.ones(2), None)]
    for n, (picture, inside) in enumerate(zip(pictures, insides, strict=True)):
        tables.append(_columns_of(picture, np.array(spacings[n * len(spacings) // count]), inside))
    samples = np.repeat(np.arange(len(tables)), [len(table["label"]) for table in tables])
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    return {
        name: torch.from_numpy(column) for name, column in ({"sample": samples} | columns).items()
    }


def _broadcasts(small: Tensor, large: Tensor) -> bool:
    sizes = zip(reversed(small.shape), reversed(large.shape), strict=False)
    return small.dim() <= large.dim() and all(size in (1, full) for size, full in sizes)
