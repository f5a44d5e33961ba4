"""The objects of a mask, and their lengths along the lines that thinning leaves."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from .. import functional as F
from .. import probes

Array = NDArray[Any]
Pixel = tuple[int, int]
Branch = list[Pixel]

# A side branch within this many radii of its fork only leads into a corner or a bump.
_SPUR = 1.7
# Steps from pixel to pixel are up to 8% longer than the line, so it is taken in chords of so many.
_CHORD = 5
_RAY_STEP = 0.25


class CentreLine(NamedTuple):
    length: float
    ends: int


def _neighbours(pixel: Pixel, pixels: set[Pixel]) -> list[Pixel]:
    """A corner counts only where no way leads there by two sides."""
    row, column = pixel
    found = [(row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)]
    for other_row in (row - 1, row + 1):
        for other_column in (column - 1, column + 1):
            if (other_row, column) not in pixels and (row, other_column) not in pixels:
                found.append((other_row, other_column))
    return [each for each in found if each in pixels]


def _branches(pixels: set[Pixel]) -> Iterator[Branch]:
    """Each runs between two ends or forks, or is a whole ring."""
    links = {pixel: _neighbours(pixel, pixels) for pixel in sorted(pixels)}
    stops = [pixel for pixel, others in links.items() if len(others) != 2]
    is_stop = set(stops)
    for start in [*stops, *links]:
        while links[start]:
            branch = [start]
            while len(branch) == 1 or (branch[-1] not in is_stop and links[branch[-1]]):
                following = links[branch[-1]].pop()
                links[following].remove(branch[-1])
                branch.append(following)
            yield branch


def _length_of(branch: Branch, spacing: Array) -> float:
    chords = math.ceil((len(branch) - 1) / _CHORD)
    corners = np.array(branch)[np.linspace(0, len(branch) - 1, chords + 1).round().astype(int)]
    return float(np.hypot(*(np.diff(corners, axis=0) * spacing).T).sum())


def _meetings(branches: list[Branch]) -> Counter[Pixel]:
    return Counter(pixel for branch in branches for pixel in (branch[0], branch[-1]))


def _without_spurs(branches: list[Branch], radius: Array, spacing: Array) -> list[Branch]:
    meetings = _meetings(branches)
    spurs = set()
    for branch in branches:
        for tip, fork in ((branch[0], branch[-1]), (branch[-1], branch[0])):
            if meetings[tip] == 1 and meetings[fork] > 2:
                reach = _length_of(branch, spacing) + radius[tip]
                if reach <= _SPUR * radius[fork] + 1.5:
                    spurs |= set(branch) - {fork}
    kept = {pixel for branch in branches for pixel in branch} - spurs
    return _without_spurs(list(_branches(kept)), radius, spacing) if spurs else branches


def _run_to_rim(start: Array, direction: Array, radius: Array) -> float:
    """For how many pixels a ray stays in the mask, which has a margin of background."""
    step = direction * _RAY_STEP
    steps = 0
    while radius[tuple((start + (steps + 1) * step).round().astype(int))] > 0:
        steps += 1
    return (steps + 0.5) * _RAY_STEP


def _straightened(branch: Branch, radius: Array, spacing: Array) -> tuple[Branch, float]:
    """Without its first pixels, which bend into a corner; and the way straight on to the rim."""
    usual = float(np.median([radius[pixel] for pixel in branch]))
    dropped = min(math.ceil(1.5 * usual), (len(branch) - 1) // 3)
    branch = branch[dropped:]
    inner = branch[min(math.ceil(2 * usual) + _CHORD, len(branch) - 1)]
    start = np.array(branch[0], float)
    direction = (start - inner) / np.hypot(*(start - inner))
    return branch, _run_to_rim(start, direction, radius) * np.hypot(*(direction * spacing))


def centre_line(pixels: set[Pixel], radius: Array, spacing: Array) -> CentreLine | None:
    """From an object's thinned pixels, and the distance to the background. None for a blob.

    ``spacing`` is the height and the width of a pixel, of which the smaller is 1.
    """
    branches = _without_spurs(list(_branches(pixels)), radius, spacing)
    if sum(_length_of(each, spacing) for each in branches) < 2 * max(
        radius[pixel] for pixel in pixels
    ):
        return None
    meetings = _meetings(branches)
    length = 0.0
    ends = 0
    for branch in branches:
        for is_end in (meetings[branch[0]] == 1, meetings[branch[-1]] == 1):
            if is_end:
                branch, beyond = _straightened(branch, radius, spacing)
                length += beyond
                ends += 1
            branch = branch[::-1]
        length += _length_of(branch, spacing)
    return CentreLine(float(length), ends)


# The neighbours that come later in the scan.
_LATER = ((0, 1), (1, -1), (1, 0), (1, 1))


def numbered(classes: Array) -> tuple[Array, Array]:
    """Each pixel's object, from 1, by class and then from the top; and each object's class."""
    pieces = F.label(torch.from_numpy(classes), dtype=torch.int32).numpy()
    count = int(pieces.max(initial=0))
    class_of = np.zeros(count + 1, np.int64)
    class_of[pieces] = classes
    order = np.argsort(class_of[1:], kind="stable")
    number_of = np.zeros(count + 1, np.int32)
    number_of[order + 1] = np.arange(1, count + 1)
    return number_of[pieces], class_of[1:][order]


def _touching(objects: Array) -> Array:
    """Rows of two numbers, the higher first. ``objects`` has a margin of 0."""
    flat = objects.ravel()
    pairs = []
    for down, right in _LATER:
        step = down * objects.shape[1] + right
        first = flat[:-step]
        second = flat[step:]
        touches = (first != second) & (first > 0) & (second > 0)
        pairs.append(np.stack([first[touches], second[touches]], 1))
    return np.unique(np.sort(np.concatenate(pairs))[:, ::-1], axis=0)


def layers(objects: Array) -> Iterator[NDArray[np.bool_]]:
    """A few masks that hold every object once, and in which no two touch."""
    earlier: dict[int, list[int]] = {}
    for number, other in _touching(objects).tolist():
        earlier.setdefault(number, []).append(other)
    layer_of = np.ones(objects.max() + 1, np.int32)
    layer_of[0] = 0
    for number, others in earlier.items():
        taken = set(layer_of[others].tolist())
        layer_of[number] = min(set(range(1, len(taken) + 2)) - taken)
    in_layers = layer_of[objects]
    return (in_layers == layer for layer in range(1, layer_of.max() + 1))


def without_pinholes(mask: torch.Tensor) -> torch.Tensor:
    """Fill the holes that are no larger than a square of half their object's radius.

    A net leaves such holes, and each would add a loop to a centre line. ``mask`` is ``(H, W)``.
    """
    sides = probes.diamond(1, device="cpu")
    holes = F.fill_holes(mask, sides) & ~mask
    if not holes.any():
        return mask
    gaps = F.label(~mask, sides).numpy().ravel()
    pieces = F.label(mask).numpy().ravel()
    radii = np.zeros(pieces.max() + 1, np.float32)
    np.maximum.at(radii, pieces, F.distance_transform(mask).numpy().ravel())

    # Above the first pixel of a hole lies its object, and above that of an object its ground.
    width = mask.shape[1]
    owners = pieces[_first_places(gaps) - width]
    is_pinhole = np.bincount(gaps) <= (radii[owners] / 2) ** 2
    starts = _first_places(pieces)[1:]
    is_pinhole[gaps[starts[starts >= width] - width]] = False
    return mask | (holes & torch.from_numpy(is_pinhole[gaps].reshape(mask.shape)))


def _first_places(numbers: Array) -> Array:
    places = np.zeros(numbers.max() + 1, np.int64)
    places[numbers[::-1]] = np.arange(len(numbers))[::-1]
    return places
