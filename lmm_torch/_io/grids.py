"""Where a file's pixels lie in space, and whether two files agree on that."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .decoded import Array
from .files import FileError
from .pixel_size import PixelSize

# Headers are float32, and programs round them.
_TOLERANCE = 1e-3


class Grid(NamedTuple):
    """``axes`` names those of the array, such as ``"zyx"``. Only a NIfTI file has an affine."""

    shape: tuple[int, ...]
    axes: str
    size: PixelSize | None
    affine: Array | None = None


def _check_spacing(path: Path, own: PixelSize, other: PixelSize, axes: str, name: str) -> None:
    if own.depth is None or other.depth is None:
        axes = axes.replace("z", "")
    ours, theirs = own.along(axes), other.along(axes)
    if own.unit != other.unit or not np.allclose(ours, theirs, _TOLERANCE, 0):
        raise FileError(
            path, f"its spacing is {ours} {own.unit}, but {name}'s {theirs} {other.unit}"
        )


def _check_orientation(path: Path, own: Array, other: Array, dims: int, name: str) -> None:
    from nibabel import aff2axcodes  # It is loaded by now.

    steps = [np.linalg.norm(affine[:3, :dims], axis=0) for affine in (own, other)]
    if not np.allclose(own[:3, :dims] / steps[0], other[:3, :dims] / steps[1], 0, _TOLERANCE):
        ours, theirs = ("".join(map(str, aff2axcodes(affine))) for affine in (own, other))
        if ours == theirs:
            raise FileError(path, f"its orientation is at an angle to {name}'s")
        raise FileError(path, f"its orientation is {ours}, but {name}'s {theirs}")
    if np.linalg.norm(own[:3, 3] - other[:3, 3]) > steps[1].min() / 2:
        warnings.warn(f"its origin is not {name}'s; they are laid voxel on voxel", stacklevel=1)


def check_same_grid(path: Path, own: Grid, other: Grid, name: str) -> None:
    """``name`` is what a message calls the other file. A size that only one declares is both's."""
    if own.shape != other.shape:
        raise FileError(path, f"its shape is {own.shape}, but {name}'s {other.shape}")
    if own.axes != other.axes:
        raise FileError(path, f"its orientation may not be {name}'s, since only one is NIfTI")
    if own.size and other.size and not (own.size.doubtful or other.size.doubtful):
        _check_spacing(path, own.size, other.size, own.axes, name)
    if own.affine is not None and other.affine is not None:
        _check_orientation(path, own.affine, other.affine, len(own.axes), name)
