"""The objects of a mask, and their lengths along the lines that thinning leaves."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from .. import functional as F
from .. import probes
from .._kernels.connected import centre_lines as kernels
from .._kernels.connected.launch import kernel

Array = NDArray[Any]


def centre_lines(
    thin: Array, components: Array, radius: Array, spacing: Array
) -> tuple[Array, Array]:
    """By each component's number, its centre line's length and ends. A blob gets 0 for both.

    It takes the thinned mask, which has a margin, and the distance to the background. ``spacing``
    is the height and the width of a pixel, of which the smaller is 1.
    """
    width = thin.shape[1]
    count = int(components.max()) + 1
    lines, components, radius = thin.flatten(), components.ravel(), radius.ravel()
    spacing = np.array(spacing)
    pixels = np.flatnonzero(lines)
    widest = np.zeros(count, radius.dtype)
    np.maximum.at(widest, components[pixels], radius[pixels])
    while True:
        path, starts, degrees = kernel(kernels.branches)(lines, pixels, width)
        sizes = kernel(kernels.lengths)(path, starts[:-1], starts[1:], width, spacing)
        spurs = path[kernel(kernels.spurs)(path, starts, degrees, sizes, radius)]
        if not len(spurs):
            break
        lines[spurs] = False
        pixels = pixels[lines[pixels]]
    owners = components[path[starts[:-1]]]
    is_long = np.bincount(owners, sizes, count) >= 2 * widest
    ends = np.bincount(components[pixels[degrees[pixels] == 1]], minlength=count)
    bounds = starts[:-1].copy(), starts[1:].copy()
    beyond = kernel(kernels.straighten)(path, *bounds, degrees, radius, width, spacing)
    sizes = kernel(kernels.lengths)(path, *bounds, width, spacing)
    return np.bincount(owners, sizes + beyond, count) * is_long, ends * is_long


# The neighbours that come later in the scan.
_LATER = ((0, 1), (1, -1), (1, 0), (1, 1))


def numbered(classes: Array) -> tuple[Array, Array]:
    """Each pixel's object, from 1, by class and then from the top; and each object's class."""
    components = F.label(torch.from_numpy(classes), dtype=torch.int32).numpy()
    count = int(components.max(initial=0))
    class_of = np.zeros(count + 1, np.int64)
    class_of[components] = classes
    order = np.argsort(class_of[1:], kind="stable")
    number_of = np.zeros(count + 1, np.int32)
    number_of[order + 1] = np.arange(1, count + 1)
    return number_of[components], class_of[1:][order]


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
    components = F.label(mask).numpy().ravel()
    radii = np.zeros(components.max() + 1, np.float32)
    np.maximum.at(radii, components, F.distance_transform(mask).numpy().ravel())

    # Above the first pixel of a hole lies its object, and above that of an object its background.
    width = mask.shape[1]
    owners = components[_first_places(gaps) - width]
    is_pinhole = np.bincount(gaps) <= (radii[owners] / 2) ** 2
    starts = _first_places(components)[1:]
    is_pinhole[gaps[starts[starts >= width] - width]] = False
    return mask | (holes & torch.from_numpy(is_pinhole[gaps].reshape(mask.shape)))


def _first_places(numbers: Array) -> Array:
    places = np.zeros(numbers.max() + 1, np.int64)
    places[numbers[::-1]] = np.arange(len(numbers))[::-1]
    return places
