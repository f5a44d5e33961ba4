"""The field of view (FOV): the bright disc that a fundus camera sees, its rim and its circle."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import ConvexHull
from skimage.measure import CircleModel
from torch import Tensor

from .._checks import check_tensor
from .._images import check_picture, intensities
from .._public import plain
from ..data.transforms._lip import Circle


def row_ends(mask: NDArray[np.bool_]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The rows that hold a point, and their first and last columns."""
    rows = np.flatnonzero(mask.any(1))
    return rows, mask.argmax(1)[rows], mask.shape[1] - 1 - mask[:, ::-1].argmax(1)[rows]


def circle_through(points: NDArray[Any]) -> Circle | None:
    """Fit rows of x and y, leaving out those that lie far off."""
    kept = points
    for _ in range(3):
        model: Any = CircleModel.from_estimate(kept) if len(kept) >= 8 else None
        if not model:
            return None
        misfit = np.abs(model.residuals(points))
        kept = points[misfit <= max(3 * np.median(misfit), 1)]
    return Circle(float(model.center[0]), float(model.center[1]), float(model.radius))


def fit_circle(fov: Tensor) -> Circle:
    """The circle through the rim of a bool ``(H, W)`` field of view.

    Stretches where the frame cuts the disc are left out. Without a round rim, it is the circle
    whose diameter is the longer side of the region.

    Args:
        fov: bool ``(H, W)``.

    Returns:
        A ``Circle``.

    Raises:
        ValueError: if the field of view is empty, or has another number of axes.

    Examples:
        >>> [round(value) for value in vessels.fit_circle(probes.disc(40))]
        [40, 40, 40]
    """
    check_tensor(fov, "fov")
    if fov.dim() != 2 or not fov.any():
        raise ValueError(f"fov must be (H, W) and not empty, got shape {tuple(fov.shape)}")
    mask = fov.bool().cpu().numpy()
    rows, first, last = row_ends(mask)
    rim = np.r_[np.c_[first, rows][first > 0], np.c_[last, rows][last < mask.shape[1] - 1]]
    extent = max(rows[-1] - rows[0], last.max() - first.min()) + 1
    circle = circle_through(rim)
    if circle is not None and extent / 4 < circle.radius < extent:
        return circle
    middle = (first.min() + last.max()) / 2, (rows[0] + rows[-1]) / 2
    return Circle(float(middle[0]), float(middle[1]), float(extent / 2))


def disc_of(circle: Circle, size: tuple[int, ...]) -> NDArray[np.bool_]:
    rows, columns = np.ogrid[: size[0], : size[1]]
    half_chords = circle.radius**2 - (rows - circle.y) ** 2
    return (columns - circle.x) ** 2 <= half_chords


def is_round(fov: Tensor) -> bool:
    """Whether a region is a disc, perhaps cut straight at its sides, with its corners missing."""
    mask = fov.cpu().numpy()
    if not mask.any():
        return False
    rows, first, last = row_ends(mask)
    box = np.s_[rows[0] : rows[-1] + 1, first.min() : last.max() + 1]
    corners = ~mask[box]
    expected = ~disc_of(fit_circle(fov), mask.shape)[box]
    alike = (corners & expected).sum() > 0.75 * (corners | expected).sum()
    return bool(alike and corners.mean() > 0.02)


# Edges are measured as ratios of brightness, so the rim is as plain in a shadow as in full light.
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


# The outline is found on a copy about this large.
_WORKING_SIDE = 800
# A pixel is inside if it differs from the surround by this fraction of what the middle does.
_CONTRAST_FRACTION = 0.15
# A retina stands out most in red.
_RETINA = np.array([0.6, 0.3, 0.1], np.float32)


def _convex_fill(region: NDArray[np.bool_], step: int, shape: tuple[int, int]) -> Tensor:
    """Draw at full size the convex hull of a region that was sampled every ``step`` pixels."""
    rows, first, last = row_ends(region)
    y = np.arange(shape[0])
    fov = np.ones(shape, bool)
    for ends, outward, limit in ((first, -1, 0), (last, 1, region.shape[1] - 1)):
        edge = np.where(ends == limit, ends + outward, ends + outward * 0.49)
        # Two far points close the outline on its other side, and are then dropped.
        far = [(rows[0], -outward * 1e6), (rows[-1] + 1e-3, -outward * 1e6)]
        corners = np.sort(ConvexHull(np.r_[np.c_[rows, edge], far]).vertices)[:-2]
        bound = np.interp(y, rows[corners] * step, edge[corners] * step)
        fov &= outward * np.arange(shape[1]) <= outward * bound[:, None]
    fov[: max(rows[0] * step - step // 2, 0)] = False
    if rows[-1] < len(region) - 1:
        fov[rows[-1] * step + step // 2 + 1 :] = False
    return torch.from_numpy(fov)


def _apart_from_corners(small: NDArray[Any]) -> NDArray[np.bool_] | None:
    """For a field that is not round: the largest component that differs from uniform corners."""
    rows, columns = small.shape[1:]
    side = max(min(rows, columns) // 20, 1)
    ends = np.r_[:side, -side:0]
    surround = np.median(small[:, ends][:, :, ends], (1, 2), keepdims=True)
    apart = np.abs(small - surround).max(0)
    middle = np.median(apart[rows // 6 : rows - rows // 6, columns // 6 : columns - columns // 6])
    threshold = _CONTRAST_FRACTION * middle
    # Corners that vary, or that look like the middle, are picture and not a surround.
    if not np.median(apart[ends][:, ends]) < threshold / 2:
        return None
    # The opening cuts off specks and lettering.
    components, count = ndimage.label(ndimage.binary_opening(apart > threshold, iterations=2))
    return components == np.bincount(components.ravel())[1:].argmax() + 1 if count else None


def _region(small: NDArray[Any]) -> tuple[NDArray[np.bool_] | None, str | None]:
    """The field, or None for the whole picture; and any doubt about it."""
    tone = np.tensordot(_RETINA, small, 1) if len(small) == 3 else small[0]
    rim = find_rim(tone)
    if rim is not None and rim.seen > 0.5 and 0 < rim.region.sum() < rim.region.size:
        inside = np.median(tone[rim.region])
        low, outside, high = np.quantile(tone[~rim.region], [0.15, 0.5, 0.85])
        contrast = abs(inside - outside)
        is_even = high - low < 0.35 * contrast or high < 0.4 * inside
        # A small disc amid more picture is rather the optic disc of a crop.
        is_large = rim.region.mean() > 0.2 or (rim.has_twin and outside < 0.4 * inside)
        # Curved vessels or noise can trace a circle, but it is then alike on both sides.
        if contrast > 0.12 * max(inside, outside) and (is_even or is_large):
            if rim.has_twin:
                return rim.region, "there is more than one disc, and only one is used"
            if not is_even:
                return rim.region, "the disc's surround is not even"
            return rim.region, None if rim.seen > 0.7 else "much of the disc's rim cannot be seen"
    region = _apart_from_corners(small)
    used = "the whole picture" if region is None else "what stands out from the corners"
    return region, f"no round rim was found, so {used} is used"


def _estimate(image: Tensor) -> Tensor:
    height, width = image.shape[-2:]
    step = math.ceil(max(height, width) / _WORKING_SIDE)
    small = intensities(image[:, ::step, ::step]).float().numpy()
    if not small.any():
        raise ValueError("the image is all black, so it has no field of view")
    region, doubt = _region(small)
    if doubt is not None:
        warnings.warn(
            f"the field of view is doubtful: {doubt}; if that is wrong, give a mask with --mask, "
            "or as fov in Python",
            stacklevel=3,
        )
    if region is None:
        return torch.ones(height, width, dtype=torch.bool)
    return _convex_fill(region, step, (height, width))


def estimate_fov(image: Tensor) -> Tensor:
    """Find a fundus camera's disc from the edge and the shape of its rim, in any light.

    A doubtful fit gives a warning. So does a picture with no round rim, whose field is what stands
    out from even corners, or else all of it.

    Args:
        image: ``(C, H, W)`` or ``(N, C, H, W)``, uint8, uint16 or float in ``[0, 1]``.

    Returns:
        bool ``(H, W)`` or ``(N, H, W)``.

    Raises:
        ValueError: if the picture is all black.

    Examples:
        >>> image = data.read_image("photo.png")
        >>> vessels.estimate_fov(image).shape
        torch.Size([200, 200])
    """
    check_picture(image)
    fovs = torch.empty(image.shape[:-3] + image.shape[-2:], dtype=torch.bool)
    pictures = plain(image).detach().cpu().reshape(-1, *image.shape[-3:])
    for fov, picture in zip(fovs.view(-1, *image.shape[-2:]), pictures, strict=True):
        fov.copy_(_estimate(picture))
    return fovs.to(image.device)
