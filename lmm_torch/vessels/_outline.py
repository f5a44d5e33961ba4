"""The field of view (FOV): the bright disc that a fundus camera records."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import ConvexHull
from torch import Tensor

from .._images import check_picture, intensities, plain
from ._circle import row_ends
from ._rim import find_rim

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
    """For a field that is not round: the largest piece that differs from even corners."""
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
    pieces, count = ndimage.label(ndimage.binary_opening(apart > threshold, iterations=2))
    return pieces == np.bincount(pieces.ravel())[1:].argmax() + 1 if count else None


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
    out from even corners, or else all of it. An all-black picture is a ValueError.
    Shapes: ``(C, H, W)`` or ``(N, C, H, W)`` to bool ``(H, W)`` or ``(N, H, W)``.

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
