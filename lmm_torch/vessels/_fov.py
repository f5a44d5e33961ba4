"""The field of view (FOV): the bright disc that a fundus camera records."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import ConvexHull
from skimage.measure import CircleModel
from torch import Tensor

from .._checks import check_tensor
from .._images import check_picture, intensities, plain

# The outline is found on a copy about this large.
_WORKING_SIDE = 800
# A pixel is inside if it differs from the surround by this share of what the middle does.
_CONTRAST_SHARE = 0.15


class Circle(NamedTuple):
    """A circle in pixels: ``x`` counts columns and ``y`` rows."""

    x: float
    y: float
    radius: float


def _row_ends(mask: NDArray[np.bool_]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The rows that hold a point, and their first and last columns."""
    rows = np.flatnonzero(mask.any(1))
    return rows, mask.argmax(1)[rows], mask.shape[1] - 1 - mask[:, ::-1].argmax(1)[rows]


def _convex_fill(region: NDArray[np.bool_], step: int, shape: tuple[int, int]) -> Tensor:
    """Draw at full size the convex hull of a region that was sampled every ``step`` pixels."""
    rows, first, last = _row_ends(region)
    y, fov = np.arange(shape[0]), np.ones(shape, bool)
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


def _without_notch(region: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Cut off the small tab by which cameras mark the top, which would drag the hull outwards."""
    x, y, radius = fit_circle(torch.from_numpy(region))
    rows, columns = np.ogrid[: region.shape[0], : region.shape[1]]
    round_part = region & (np.hypot(columns - x, rows - y) <= 1.005 * radius + 0.5)
    return round_part if round_part.sum() > 0.99 * region.sum() else region


def _estimate(image: Tensor) -> Tensor:
    height, width = image.shape[-2:]
    step = math.ceil(max(height, width) / _WORKING_SIDE)
    small = intensities(image[:, ::step, ::step]).float().numpy()
    if not small.any():
        raise ValueError("the image is all black, so it has no field of view")
    rows, columns = small.shape[1:]
    side = max(min(rows, columns) // 20, 1)
    ends = np.r_[:side, -side:0]
    surround = np.median(small[:, ends][:, :, ends], (1, 2), keepdims=True)
    apart = np.abs(small - surround).max(0)
    middle = np.median(apart[rows // 6 : rows - rows // 6, columns // 6 : columns - columns // 6])
    threshold = _CONTRAST_SHARE * middle
    whole = torch.ones(height, width, dtype=torch.bool)
    # Corners that vary, or that look like the middle, are picture and not a surround.
    if not np.median(apart[ends][:, ends]) < threshold / 2:
        return whole
    # The opening cuts off specks and lettering.
    pieces, count = ndimage.label(ndimage.binary_opening(apart > threshold, iterations=2))
    if not count:
        return whole
    largest = np.bincount(pieces.ravel())[1:].argmax() + 1
    return _convex_fill(_without_notch(pieces == largest), step, (height, width))


def estimate_fov(image: Tensor) -> Tensor:
    """Find the convex region that stands out from the even colour of the corners.

    A picture with no such surround is all field of view; an all-black one is a ValueError.
    Shapes: ``(C, H, W)`` or ``(N, C, H, W)`` to bool ``(H, W)`` or ``(N, H, W)``.
    """
    check_picture(image)
    fovs = torch.empty(image.shape[:-3] + image.shape[-2:], dtype=torch.bool)
    pictures = plain(image).detach().cpu().reshape(-1, *image.shape[-3:])
    for fov, picture in zip(fovs.view(-1, *image.shape[-2:]), pictures, strict=True):
        fov.copy_(_estimate(picture))
    return fovs.to(image.device)


def fit_circle(fov: Tensor) -> Circle:
    """The circle through the rim of a bool ``(H, W)`` field of view.

    Stretches where the frame cuts the disc are left out. Without a round rim, it is the circle
    whose diameter is the longer side of the region.
    """
    check_tensor(fov, "fov")
    if fov.dim() != 2 or not fov.any():
        raise ValueError(f"fov must be (H, W) and not empty, got shape {tuple(fov.shape)}")
    mask = fov.bool().cpu().numpy()
    rows, first, last = _row_ends(mask)
    rim = np.r_[np.c_[first, rows][first > 0], np.c_[last, rows][last < mask.shape[1] - 1]]
    extent = max(rows[-1] - rows[0], last.max() - first.min()) + 1
    kept = rim
    for _ in range(3):
        model: Any = CircleModel.from_estimate(kept) if len(kept) >= 8 else None
        if not model or not extent / 4 < model.radius < extent:
            middle = (first.min() + last.max()) / 2, (rows[0] + rows[-1]) / 2
            return Circle(float(middle[0]), float(middle[1]), float(extent / 2))
        misfit = np.abs(model.residuals(rim))
        kept = rim[misfit <= max(3 * np.median(misfit), 1)]
    return Circle(float(model.center[0]), float(model.center[1]), float(model.radius))


def with_fovs(image: Tensor, fov: Tensor | None) -> list[tuple[Tensor, Tensor]]:
    """Each ``(C, H, W)`` picture of a batch with its field of view, given or estimated."""
    check_picture(image)
    size = image.shape[-2:]
    pictures = plain(image).reshape(-1, *image.shape[-3:])
    if not len(pictures):
        raise ValueError("image must hold at least one picture")
    if fov is None:
        fov = estimate_fov(pictures)
    check_tensor(fov, "fov")
    if fov.shape[-2:] != size or fov.numel() // size.numel() not in (1, len(pictures)):
        raise ValueError(
            f"fov must be (H, W) or (N, H, W) for an image of {tuple(image.shape)}, "
            f"got {tuple(fov.shape)}"
        )
    fovs = plain(fov).to(image.device, torch.bool).reshape(-1, *size).expand(len(pictures), *size)
    return list(zip(pictures, fovs, strict=True))


def stack_like(image: Tensor, results: list[Tensor]) -> Tensor:
    """Give per-picture results a batch axis if the image had one."""
    return torch.stack(results) if image.dim() == 4 else results[0]
