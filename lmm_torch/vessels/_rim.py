"""Find the round rim of a field of view from its edge.

Edges are measured as ratios of brightness, so the rim is as plain in a shadow as in full light.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ._circle import Circle, circle_through

Array = NDArray[Any]
_SEARCH_SIDE = 256
_GUESSES = 3000
_GUESS_ANGLES = 48
_RAYS = 360
# The least step of log brightness that counts as an edge.
_LEAST_STEP = 0.15


class Rim(NamedTuple):
    """``seen`` is the fraction of it, within the frame, along which there is an edge."""

    region: Array
    seen: float
    has_twin: bool


def _along(picture: Array, circle: Any, angles: Array, radii: Array) -> Array:
    """Samples at polar coordinates that broadcast; NaN beyond the frame."""
    rows = circle[1] + radii * np.sin(angles)
    columns = circle[0] + radii * np.cos(angles)
    return ndimage.map_coordinates(picture, [rows, columns], order=1, cval=np.nan)


def _guesses(logs: Array) -> Array:
    """Rows of x, y and radius: where the normals of two edge points meet, as far from both."""
    slopes = np.stack([ndimage.gaussian_filter(logs, 1.5, order) for order in ((0, 1), (1, 0))])
    steepness = np.hypot(*slopes).ravel().astype(float)
    weights = steepness**2 + 1e-20
    pairs = np.random.default_rng(0).choice(logs.size, (2, _GUESSES), p=weights / weights.sum())
    points = np.stack([pairs % logs.shape[1], pairs // logs.shape[1]])
    normals = slopes.reshape(2, -1)[:, pairs] / (steepness[pairs] + 1e-12)
    turn = normals[:, 0] - normals[:, 1]
    gap = points[:, 1] - points[:, 0]
    radii = (gap * turn).sum(0) / ((turn**2).sum(0) + 1e-9)
    fit = np.hypot(*(gap - radii * turn)) < 0.15 * np.hypot(*gap)
    fit &= (np.hypot(*turn) > 0.7) & (np.abs(radii) > min(logs.shape) / 20)
    centres = (points + radii * normals).mean(1)
    return np.c_[centres.T, np.abs(radii)][fit]


def _search(logs: Array) -> tuple[Circle, float, bool] | None:
    """The circle with the longest edge, 1 if it is bright inside, and whether it has a twin."""
    step = math.ceil(max(logs.shape) / _SEARCH_SIDE)
    small = ndimage.uniform_filter(logs, step)[::step, ::step]
    circles = _guesses(small)
    if not len(circles):
        return None
    columns = circles.T[..., None]
    angles = np.linspace(0, 2 * np.pi, _GUESS_ANGLES, endpoint=False)
    band = np.maximum(0.03 * columns[2], 2)
    inner, outer = (_along(small, columns, angles, columns[2] + way * band) for way in (-1, 1))
    lengths = np.nansum(np.tanh(inner - outer), 1) * circles[:, 2]
    best = np.abs(lengths).argmax()
    elsewhere = np.hypot(*(circles[:, :2] - circles[best, :2]).T) > 1.5 * circles[best, 2]
    has_twin = (lengths[elsewhere] * lengths[best] > 0.5 * lengths[best] ** 2).any()
    return Circle(*circles[best] * step), np.sign(lengths[best]), bool(has_twin)


def _edges(logs: Array, tone: Array, circle: Circle, spread: float) -> tuple[Array, Array]:
    """On each ray, the radius of the steepest fall near the circle, and its depth in ``logs``."""
    angles = np.linspace(0, 2 * np.pi, _RAYS, endpoint=False)[:, None]
    band = math.ceil(spread * circle.radius) + 6
    radii = circle.radius + np.arange(-band, band + 1.0)
    profile = _along(logs, circle, angles, radii)
    falls = np.nan_to_num(profile[:, :-6] - profile[:, 6:])
    near = radii[3:-3][falls.argmax(1)][:, None] + np.arange(-4, 4.1, 0.5)
    # The logarithm shifts an edge to its dark side, so the place is taken from the tones.
    drops = np.diff(-_along(tone, circle, angles, near))
    drops = np.nan_to_num(drops).clip(0) ** 2 + 1e-20
    places = (drops * (near[:, 1:] - 0.25)).sum(1) / drops.sum(1)
    in_frame = ~np.isnan(profile[:, band + 3])
    return places, np.where(in_frame, falls.max(1), np.nan)


def _cut_off(logs: Array, region: Array, ring: Array, is_rim: Array, depth: float) -> None:
    """Cameras cut the disc's sides straight. Unlike a shadow, that hides the rim beyond it."""
    for picture, mask, places in ((logs, region, ring[:, 1]), (logs.T, region.T, ring[:, 0])):
        for way in (1, -1):
            lines = picture[::way]
            inside = mask[::way]
            heights = places if way == 1 else len(lines) - 1 - places
            is_edge = (lines[4:] - lines[:-4] > max(depth / 6, _LEAST_STEP)) & inside[2:-2]
            chords = inside[2:-2].sum(1)
            straight = np.flatnonzero(is_edge.sum(1) > 0.7 * np.maximum(chords, chords.max() / 4))
            rows = [
                row
                for row in straight[straight < np.quantile(heights, 0.35)]
                if is_rim[heights < row].sum() <= 0.4 * (heights < row).sum()
            ]
            if rows:
                inside[: round(np.mean([row for row in rows if row > rows[-1] - 6]) + 2)] = False


def find_rim(tone: Array) -> Rim | None:
    """``tone`` is a grey picture ``(H, W)``. The result may be no rim at all; see ``seen``."""
    if min(tone.shape) < 16:
        return None
    tone = ndimage.gaussian_filter(tone, 0.8)
    # Some cameras lift black to grey. The floor keeps a surround's noise from looking like edges.
    black, white = np.quantile(tone[::4, ::4], [0.03, 0.99])
    logs = np.log((tone - black).clip(0) + 0.02 * (white - black) + 1e-9)
    found = _search(logs)
    if found is None:
        return None
    circle, sign, has_twin = found
    logs = sign * logs
    tone = sign * tone
    angles = np.linspace(0, 2 * np.pi, _RAYS, endpoint=False)
    for spread in (0.08, 0.04):
        radii, depths = _edges(logs, tone, circle, spread)
        points = np.c_[circle.x + radii * np.cos(angles), circle.y + radii * np.sin(angles)]
        origin = circle
        fitted = circle_through(points[depths > _LEAST_STEP])
        if fitted is None or not 0.7 < fitted.radius / circle.radius < 1.4:
            return None
        circle = fitted
    misfit = np.hypot(*(points - circle[:2]).T) - circle.radius
    # A rim is smooth, where the edges of a texture jump from ray to ray. A notch is left out too.
    smooth = ndimage.median_filter(np.where(depths > _LEAST_STEP, misfit, 0), 31, mode="wrap")
    is_rim = (depths > _LEAST_STEP) & (np.abs(misfit - smooth) < 0.006 * circle.radius + 1)
    if is_rim.sum() < _RAYS / 8:
        return None
    rows, columns = np.ogrid[: tone.shape[0], : tone.shape[1]]
    bearing = np.arctan2(rows - origin.y, columns - origin.x)
    bulge = np.interp(bearing, angles[is_rim], smooth[is_rim], period=2 * np.pi)
    region = np.hypot(columns - circle.x, rows - circle.y) <= circle.radius + bulge
    ring = np.c_[np.cos(angles), np.sin(angles)] * circle.radius + circle[:2]
    _cut_off(
        logs,
        region,
        ring,
        is_rim & (np.abs(misfit) < 0.015 * circle.radius),
        np.median(depths[is_rim]),
    )
    expected = _along(region * 1.0, circle, angles, np.array(0.96 * circle.radius)) > 0.5
    expected &= ~np.isnan(depths)
    return Rim(region, (is_rim & expected).sum() / max(expected.sum(), 1), has_twin)
