"""Measure the objects of a mask."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import functional as F
from .. import labels, probes
from .._operands import as_label_map
from .._public import public
from ._objects import Array, centre_lines, layers, numbered, without_pinholes

# Up to this many times the square on its width, an object is a blob, whatever its centre line.
_COMPACT = 1.35
_TINY_AREA = 4
# The directions within a right angle in which a rectangle is laid round a blob.
_DIRECTIONS = 60


class Measurement(NamedTuple):
    """One object. Lengths are in the unit of ``pixel_size``, and the area in its square.

    Attributes:
        class_number: 1 for a bool mask.
        area: that of its pixels.
        length: of its centre line from tip to tip, with all its branches. For a blob, which has no
            such line, it is the longer side of the smallest rectangle round it.
        mean_width: the area over the length.
        max_width: the diameter of the largest disc within it.
        ends: the tips of its centre line: 2 for a worm, and 0 for a ring or a blob.
        x: of its centroid, from the centre of the first column.
        y: likewise, from that of the first row.
        touches_border: whether the edge of the picture, or of the region, may cut it short.
    """

    class_number: int
    area: float
    length: float
    mean_width: float
    max_width: float
    ends: int
    x: float
    y: float
    touches_border: bool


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


def _spacing_of(pixel_size: float | Sequence[float]) -> Array:
    spacing = np.ravel(pixel_size).astype(float)
    if len(spacing) not in (1, 2) or not ((spacing > 0) & (spacing < math.inf)).all():
        raise ValueError(f"pixel_size must be one positive number or two, got {pixel_size}")
    return np.broadcast_to(spacing, 2)


def _at_the_border(objects: Array, region: Tensor | None) -> Array:
    """The numbers of the objects that lie beside a pixel that does not count."""
    size = tuple(length - 2 for length in objects.shape)
    inside = (
        torch.ones(size, dtype=torch.bool, device="cpu") if region is None else region.cpu().bool()
    )
    if inside.shape != size:
        raise ValueError(f"region must be {size} as the mask is, got {tuple(inside.shape)}")
    deep = F.erosion(torch.nn.functional.pad(inside, (1, 1, 1, 1)), probes.box(3, device="cpu"))
    return objects[~deep.numpy()]


def _class_numbers(mask: Tensor) -> Array:
    mask = as_label_map(mask, "mask")
    if mask.dim() != 2:
        raise ValueError(f"mask must be one picture (H, W), got {tuple(mask.shape)}")
    return mask.numpy(force=True).astype(np.int64)


@public(reads_values=True)
def number_objects(mask: Tensor, *, instances: bool = False) -> Tensor:
    """Each pixel's row in what ``measure`` gives, from 1, and 0 on the background.

    Examples:
        >>> segmentation.number_objects(torch.tensor([[2, 0, 1, 0, 1]]))
        tensor([[3, 0, 1, 0, 2]], dtype=torch.int32)
    """
    objects, values = numbered(_class_numbers(mask))
    if instances:
        rows = np.unique(values, return_inverse=True)[1]
        objects = np.pad(rows + 1, (1, 0)).astype(np.int32)[objects]
    return torch.from_numpy(objects).to(mask.device)


def _joined(parts: list[Measurement]) -> Measurement:
    """One object of several connected components."""
    area = sum(part.area for part in parts)
    length = sum(part.length for part in parts)
    max_width = max(part.max_width for part in parts)
    return Measurement(
        parts[0].class_number,
        area,
        length,
        min(area / length, max_width),
        max_width,
        sum(part.ends for part in parts),
        sum(part.x * part.area for part in parts) / area,
        sum(part.y * part.area for part in parts) / area,
        any(part.touches_border for part in parts),
    )


@public(reads_values=True, gives_a_map=False)
def measure(
    mask: Tensor,
    pixel_size: float | Sequence[float] = 1.0,
    region: Tensor | None = None,
    *,
    instances: bool = False,
) -> list[Measurement]:
    """The length, width and area of each object, by class and then from the top.

    An object is a connected component of one class, connected through corners. Class 0 is the
    background. Objects that touch are one; to part round ones, measure what ``split`` or ``parted``
    gives. Pinholes, which are far smaller than their object is thick, lessen its area and nothing
    else.

    Args:
        mask: bool or class numbers, ``(H, W)``.
        pixel_size: the side of a pixel, in any unit; or its height and its width.
        region: bool ``(H, W)``, the pixels that count.
        instances: each value is one object, in however many parts, and is its ``class_number``.

    Examples:
        >>> mask = torch.zeros(20, 60, dtype=torch.bool)
        >>> mask[5:10, 10:50] = True
        >>> (bar,) = segmentation.measure(mask, pixel_size=0.5)
        >>> bar.area, round(bar.length), round(bar.mean_width, 1)
        (50.0, 20, 2.5)
    """
    steps = _spacing_of(pixel_size)
    objects, class_numbers = numbered(np.pad(_class_numbers(mask), 1))
    table = labels.regions(torch.from_numpy(objects))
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
    columns = [class_numbers, areas, lengths, mean_widths, max_widths, shapes.ends[1:]]
    columns += [x * steps[1], y * steps[0], touches[1:]]
    rows = list(map(Measurement, *(column.tolist() for column in columns)))
    if not instances:
        return rows
    return [_joined(list(parts)) for _, parts in itertools.groupby(rows, lambda row: row[0])]
