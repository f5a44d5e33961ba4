"""The connected components of one picture or volume on the host, and what measuring them needs."""

import functools
from collections.abc import Iterator

import numpy as np
import torch

from .._kernels import distances
from .._kernels.connected import centre_lines, components
from .._kernels.connected.launch import Array, kernel
from .._kernels.overlaps import overlaps

# So many pixels are a pinhole in any object.
_LEAST_PINHOLE = 2
# So is a hole whose box is no larger than a square or a cube of this share of the width there.
_PINHOLE = 0.2


def with_margin(image: Array, value: int = 0) -> Array:
    """As ``np.pad`` by one, which takes as long as labelling a small mask."""
    grown = np.full([length + 2 for length in image.shape], value, image.dtype)
    without_margin(grown)[...] = image
    return grown


def without_margin(image: Array) -> Array:
    return image[(slice(1, -1),) * image.ndim]


def _components(image: Array, footprint: torch.Tensor) -> components.Components:
    volume = np.ascontiguousarray(image).reshape(1, -1, *image.shape[-2:])
    return components.components(torch.from_numpy(volume), footprint)


def _run_at(bounds: Array, places: Array) -> Array:
    """Or else the next run. A run's start and stop are neighbours in the flat bounds."""
    return np.searchsorted(bounds.ravel(), places, "right") // 2


class Objects:
    """Numbered from 1, by class and then from the top. Arrays by number have an entry for 0."""

    def __init__(self, image: Array) -> None:
        if image.dtype == np.uint8 and image.max(initial=0) <= 1:
            image = image.view(bool)
        self.image = image
        found = _components(image, components.CORNERS)
        self.runs = found.runs
        in_scan_order = components.number(found).numpy()
        self.count = int(in_scan_order.max(initial=0))
        classes = np.zeros(self.count + 1, np.int64)
        classes[in_scan_order] = 1 if self.runs.values is None else self.runs.values.numpy()
        order = np.concatenate([[0], np.argsort(classes[1:], kind="stable") + 1])
        self.classes = classes[order]
        self.of_run = np.argsort(order)[in_scan_order]

    def painted(self, values: Array, dtype: torch.dtype) -> Array:
        """An image with each object's value."""
        found = components.paint(self.runs, torch.from_numpy(values[self.of_run]), dtype)
        return found.numpy().reshape(self.image.shape)

    @functools.cached_property
    def numbers(self) -> Array:
        return self.painted(np.arange(self.count + 1), torch.int32)

    def at(self, places: Array, layer: Array | None = None) -> Array:
        """The objects, perhaps of one layer, at flat places on them or in their pinholes."""
        runs = slice(None) if layer is None else layer[self.of_run]
        return self.of_run[runs][_run_at(self.runs.bounds.numpy()[runs], places)]

    def totals(self, by_run: Array) -> Array:
        return np.bincount(self.of_run, by_run, self.count + 1)

    def radii(self, steps: Array, mask: Array | None = None) -> Array:
        """The farthest that each one's pixels lie from another value, or from beyond ``mask``."""
        image = self.image if mask is None else mask
        transform = (
            distances.squares_to_false if image.dtype == bool else distances.squares_to_another
        )
        squares = transform(torch.from_numpy(image), tuple(steps.tolist()))
        found = components.highest(
            self.runs, torch.from_numpy(self.of_run), self.count + 1, squares
        )
        return np.sqrt(found.numpy().clip(0), dtype=float)

    def _touching(self) -> list[list[int]]:
        """Rows of two numbers, the higher first. The image has a margin."""
        flat = torch.from_numpy(self.numbers).view(-1)
        steps = (
            centre_lines.neighbourhood(self.image.ndim)[0]
            @ self.numbers.strides
            // self.numbers.itemsize
        )
        tables = [overlaps(flat[:-step], flat[step:]).numpy() for step in steps[steps > 0].tolist()]
        pairs = np.sort(np.concatenate(tables)[:, :2])[:, ::-1]
        return np.unique(pairs[(pairs[:, 0] != pairs[:, 1]) & (pairs[:, 1] > 0)], axis=0).tolist()

    def layers(self, is_chosen: Array) -> Iterator[Array]:
        """A few sets that hold each chosen object once, and in which no two touch."""
        layer_of = is_chosen.astype(np.int64)
        layer_of[0] = 0
        earlier: dict[int, list[int]] = {}
        if layer_of.sum() > 1 and self.classes[1] != self.classes[-1]:
            for number, other in self._touching():
                earlier.setdefault(number, []).append(other)
        for number, others in earlier.items():
            taken = set(layer_of[others].tolist())
            layer_of[number] *= min(set(range(1, len(taken) + 2)) - taken)
        return (layer_of == layer for layer in range(1, layer_of.max() + 1))


def rows_of(image: Array, instances: bool) -> Array:
    """Each pixel's row in the table of ``measure``, from 1."""
    objects = Objects(image)
    if not instances:
        return objects.numbers
    rows = np.unique(objects.classes[1:], return_inverse=True)[1]
    return objects.painted(np.concatenate([[0], rows + 1]), torch.int32)


def reaches(
    mask: Array, pixels: Array, directions: Array, steps: Array, shifts: Array | None = None
) -> Array:
    """As ``centre_lines.reaches``. No ray may reach the border."""
    rays = np.ascontiguousarray(directions, np.float32)
    starts = np.zeros(rays.shape[::2], np.float32) if shifts is None else shifts
    grid = (np.array(mask.strides), steps)
    return kernel(centre_lines.reaches)(mask.ravel(), pixels, starts, rays, *grid)


def _widths_round(holes: Array, mask: Array, background: Array) -> Array:
    """The shortest way across each of these pixels' holes and the mask on both its sides."""
    compass = centre_lines.compass(mask.ndim)
    steps = np.ones(mask.ndim)
    rays = np.broadcast_to(compass, (len(holes), *compass.shape))
    within = reaches(background, holes, rays, steps)
    exits = (
        holes[:, None] + np.rint((within[..., None] + 0.01) * rays).astype(np.int64) @ mask.strides
    )
    beyond = reaches(mask, exits.ravel(), rays.reshape(-1, 1, mask.ndim), steps)
    ways = within + beyond.reshape(within.shape)
    return (ways + ways[:, ::-1]).min(1)


def without_pinholes(mask: Array) -> Array:
    """Fill the holes that are far smaller than the mask is wide there.

    A net leaves such holes, and each would add a loop to a centre line. So would the single pixels
    that the grid cuts off a sharp notch. The mask has a margin, and is returned itself if it has no
    pinhole.
    """
    background = ~mask
    gaps = _components(background, components.SIDES)
    roots = gaps.roots.numpy()
    numbers = components.number(gaps) - 1
    firsts = np.flatnonzero(roots == np.arange(len(roots)))
    # The first lies outside.
    if len(firsts) < 2:
        return mask
    table = components.tally(gaps.runs, numbers, len(firsts)).numpy()
    boxes = (table[:, 7:] - table[:, 4:7]).prod(1)
    is_pinhole = table[:, 0] <= _LEAST_PINHOLE
    holes = np.flatnonzero(~is_pinhole)[1:]
    # A ray may slip out of its hole through a corner, and must stop within the margin.
    for axis in range(mask.ndim):
        background.swapaxes(0, axis)[[0, -1]] = False
    widths = _widths_round(gaps.runs.bounds.numpy()[firsts[holes], 0], mask, background)
    is_pinhole[holes] = boxes[holes] <= (_PINHOLE * widths) ** mask.ndim
    if not is_pinhole.any():
        return mask
    is_open = torch.from_numpy(~is_pinhole)[numbers]
    solid = components.paint(gaps.runs, is_open, torch.bool).numpy().reshape(mask.shape)
    return np.logical_not(solid, out=solid)
