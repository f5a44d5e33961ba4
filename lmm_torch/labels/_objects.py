"""The connected components of one picture or volume on the host, and what measuring them needs."""

import functools
from collections.abc import Iterator

import numpy as np
import torch

from .._kernels import distances
from .._kernels.connected import components
from .._kernels.connected.centre_lines import neighbourhood
from .._kernels.connected.launch import Array
from .._kernels.overlaps import overlaps

# So many pixels are a pinhole in any object.
_LEAST_PINHOLE = 2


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
        self.are_of_one_class = len(np.unique(classes[1:])) < 2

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
        steps = neighbourhood(self.image.ndim)[0] @ self.numbers.strides // self.numbers.itemsize
        tables = [overlaps(flat[:-step], flat[step:]).numpy() for step in steps[steps > 0].tolist()]
        pairs = np.sort(np.concatenate(tables)[:, :2])[:, ::-1]
        return np.unique(pairs[(pairs[:, 0] != pairs[:, 1]) & (pairs[:, 1] > 0)], axis=0).tolist()

    def layers(self, is_chosen: Array) -> Iterator[Array]:
        """A few sets that hold each chosen object once, and in which no two touch."""
        layer_of = is_chosen.astype(np.int64)
        layer_of[0] = 0
        earlier: dict[int, list[int]] = {}
        if layer_of.sum() > 1 and not self.are_of_one_class:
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


def without_pinholes(mask: Array) -> Array:
    """Fill the holes that are no larger than a square or a cube of half their object's radius.

    A net leaves such holes, and each would add a loop to a centre line. So would the single pixels
    that the grid cuts off a sharp notch. The mask has a margin, and is returned itself if it has no
    pinhole.
    """
    gaps = _components(~mask, components.SIDES)
    roots = gaps.roots.numpy()
    holes = np.flatnonzero(roots == np.arange(len(roots)))[1:]
    if not len(holes):
        return mask
    objects = Objects(mask)
    # Before the first pixel of a hole lies its object, and before that of an object its background.
    owners = objects.at(gaps.runs.bounds.numpy()[holes, 0] - 1)
    largest = (objects.radii(np.ones(mask.ndim))[owners] / 2) ** mask.ndim
    is_pinhole = np.zeros(len(roots), bool)
    is_pinhole[holes] = gaps.areas().numpy()[holes] <= largest.clip(_LEAST_PINHOLE)
    firsts = objects.runs.bounds.numpy()[np.unique(objects.of_run, return_index=True)[1], 0]
    is_pinhole[roots[_run_at(gaps.runs.bounds.numpy(), firsts - 1)]] = False
    if not is_pinhole.any():
        return mask
    filling = components.paint(gaps.runs, torch.from_numpy(is_pinhole[roots]), torch.bool)
    return mask | filling.numpy().reshape(mask.shape)
