"""The circle of a field of view."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from skimage.measure import CircleModel
from torch import Tensor

from .._checks import check_tensor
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
