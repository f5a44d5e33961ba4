"""How far each class's contour in one map lies from its contour in another."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._operands import Steps
from . import distances
from .connected import components
from .dispatch.backends import Primitive

# It stands where pixels do not count, in both maps.
VOID = -1
# Rows of z, y and x in the order of their classes, and where each class's start.
Contours = tuple[Tensor, list[int]]


def _is_contour(y: Tensor, spatial: tuple[bool, ...]) -> Tensor:
    is_contour = torch.zeros_like(y, dtype=torch.bool)
    counts = y != VOID if y.is_signed() else ~is_contour
    for axis in itertools.compress(range(3), spatial):
        values, known, found = (each.movedim(axis, 0) for each in (y, counts, is_contour))
        differs = (values[1:] != values[:-1]) & known[1:] & known[:-1]
        found[1:] |= differs
        found[:-1] |= differs
        found[0] |= known[0]
        found[-1] |= known[-1]
    return is_contour


def _listed(y: Tensor, is_contour: Tensor, classes: int) -> Contours:
    numbers, order = y[is_contour].long().sort(stable=True)
    starts = torch.searchsorted(numbers, torch.arange(classes + 1, device=y.device))
    return is_contour.nonzero()[order].int(), starts.tolist()


@Primitive
def find_contours(y: Tensor, spatial: tuple[bool, ...], classes: int) -> Contours:
    return _listed(y, _is_contour(y, spatial), classes)


def sealed_off(counts: Tensor, seen: Tensor) -> Tensor:
    """The connected components of the pixels that count which hold no ``seen`` pixel.

    Both are ``(D, H, W)``. Such a component is of one class, with an ignored band all round it.
    """
    found = components.components(counts[None], components.SIDES)
    return components.paint(found.runs, ~components.are_seeded(found, seen), torch.bool)[0]


def _marked(points: Tensor, size: torch.Size) -> Tensor:
    marks = points.new_zeros(size, dtype=torch.bool)
    marks[tuple(points.int().T)] = True
    return marks


def sealed_in(target: Tensor) -> Tensor:
    """The objects of one image whose whole contour an ignored band hides."""
    volume = target.reshape(distances.with_three(target.shape, 1))
    spatial = distances.with_three([True] * target.dim(), False)
    return sealed_off(volume != VOID, _is_contour(volume, spatial)).view(target.shape)


def _with_rims(
    maps: list[Tensor], found: list[Contours], spatial: tuple[bool, ...], classes: int
) -> list[Contours]:
    """Where an ignored band hides the target's whole contour, its inner rim stands for that."""
    size = maps[1].shape
    sealed = sealed_off(maps[1] != VOID, _marked(found[1][0], size))
    if not sealed.any():
        return found
    rims = _is_contour(sealed.byte(), spatial) & sealed
    pairs = zip(maps, found, strict=True)
    return [_listed(y, rims | _marked(points, size), classes) for y, (points, _) in pairs]


@Primitive
def to_nearest(points: Tensor, targets: Tensor, steps: Steps, scratch: Tensor) -> Tensor:
    """Each point's distance to the nearest target. ``scratch`` has a float for each pixel."""
    points, targets = points.int(), targets.int()
    low, high = torch.cat([points, targets]).aminmax(dim=0)
    is_far = torch.ones((high - low + 1).tolist(), dtype=torch.bool, device=points.device)
    is_far[tuple((targets - low).T)] = False
    return distances.squares_to_false(is_far, steps)[tuple((points - low).T)].sqrt()


def _distances(points: Tensor, targets: Tensor, steps: Steps, scratch: Tensor) -> Tensor:
    if len(points) and len(targets):
        return to_nearest(points, targets, steps, scratch)
    return scratch.new_full((len(points),), math.inf)


def surface_distances(
    prediction: Tensor, target: Tensor, scored: range, spacing: Steps, has_void: bool
) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Each class of one image that has a contour, with its distances to the target and back."""
    classes = scored.stop
    size = distances.with_three(prediction.shape, 1)
    steps = distances.with_three(spacing, 1.0)
    spatial = distances.with_three([True] * len(spacing), False)
    maps = [y.reshape(size) for y in (prediction, target)]
    found = [find_contours(y, spatial, classes) for y in maps]
    if has_void:
        found = _with_rims(maps, found, spatial, classes)
    scratch = prediction.new_empty(prediction.numel(), dtype=torch.float32)
    counts = np.add(*(np.diff(starts[: classes + 1]) for _, starts in found))
    for number in (np.flatnonzero(counts[scored.start :]) + scored.start).tolist():
        ours, theirs = (points[starts[number] : starts[number + 1]] for points, starts in found)
        there = _distances(ours, theirs, steps, scratch)
        yield number, there, _distances(theirs, ours, steps, scratch)
