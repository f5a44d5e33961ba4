"""How far each class's contour in one map lies from its contour in another."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._operands import Steps
from . import distances
from .connected import contours
from .connected.launch import has_kernels, kernel

# It stands where pixels do not count, in both maps.
VOID = -1


def _contours_in_torch(
    y: Tensor, spatial: tuple[bool, ...], classes: int
) -> tuple[Tensor, list[int]]:
    is_contour = torch.zeros_like(y, dtype=torch.bool)
    counts = y != VOID if y.is_signed() else ~is_contour
    for axis in itertools.compress(range(3), spatial):
        values, known, found = (each.movedim(axis, 0) for each in (y, counts, is_contour))
        differs = (values[1:] != values[:-1]) & known[1:] & known[:-1]
        found[1:] |= differs
        found[:-1] |= differs
        found[0] |= known[0]
        found[-1] |= known[-1]
    numbers, order = y[is_contour].long().sort(stable=True)
    starts = torch.searchsorted(numbers, torch.arange(classes + 1, device=y.device))
    return is_contour.nonzero()[order], starts.tolist()


def _contours(y: Tensor, spatial: tuple[bool, ...], classes: int) -> list[Tensor]:
    """For each class, rows of z, y and x."""
    if has_kernels(y):
        found = kernel(contours.find)(y.contiguous().numpy(), np.array(spatial), classes, VOID)
        points, starts = torch.from_numpy(found[0]), found[1].tolist()
    else:
        points, starts = _contours_in_torch(y, spatial, classes)
    return [points[starts[number] : starts[number + 1]] for number in range(classes)]


def _by_transform(points: Tensor, targets: Tensor, steps: Steps) -> Tensor:
    low, high = torch.cat([points, targets]).aminmax(dim=0)
    is_far = torch.ones((high - low + 1).tolist(), dtype=torch.bool, device=points.device)
    is_far[tuple((targets - low).T)] = False
    return distances.squares_to_false(is_far, steps)[tuple((points - low).T)].sqrt()


def _to_nearest(points: Tensor, targets: Tensor, steps: Steps, scratch: Tensor) -> Tensor:
    found = scratch.new_full((len(points),), math.inf)
    if not (len(points) and len(targets)):
        return found
    if has_kernels(points):
        arrays = (points.numpy(), targets.numpy(), np.array(steps), scratch.numpy(), found.numpy())
        if kernel(contours.search)(*arrays):
            return found
    return _by_transform(points, targets, steps)


def surface_distances(
    guess: Tensor, truth: Tensor, classes: int, spacing: Steps
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each class of one image: from the guess's contour to the truth's, and the other way."""
    size = distances.with_three(guess.shape, 1)
    steps = distances.with_three(spacing, 1.0)
    spatial = distances.with_three([True] * len(spacing), False)
    ours, theirs = (_contours(y.reshape(size), spatial, classes) for y in (guess, truth))
    scratch = guess.new_empty(guess.numel() if has_kernels(guess) else 0, dtype=torch.float32)
    for first, second in zip(ours, theirs, strict=True):
        there = _to_nearest(first, second, steps, scratch)
        yield there, _to_nearest(second, first, steps, scratch)
