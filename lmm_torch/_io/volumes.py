"""Read volumes: NIfTI files and TIFF stacks."""

import contextlib
import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .decoded import MAX_PIXELS, Array, Unusable
from .files import FileError, cause_of
from .grids import Grid
from .names import is_nifti
from .pixel_size import PixelSize, declared_pixel_size

# A header that names no unit means millimetres, by custom.
_NIFTI_UNITS = {"meter": (1000, "mm"), "micron": (1, "µm")}


Volume = tuple[Array, Grid]


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) not in (2, 3):
        raise Unusable(f"it is {shape}, but a volume has three axes; save one channel per file")
    if math.prod(shape) > MAX_PIXELS:
        raise Unusable(f"{shape} is past the limit of {MAX_PIXELS:,} voxels")


def _nifti(path: Path) -> Volume:
    import nibabel  # It is slow to import, and seldom needed.

    image: Any = nibabel.load(path, mmap=False)
    shape = image.shape
    while len(shape) > 2 and shape[-1] == 1:
        shape = shape[:-1]
    _check_shape(shape)
    factor, unit = _NIFTI_UNITS.get(image.header.get_xyzt_units()[0], (1, "mm"))
    # Through its shortest spelling, a float32 of 0.8 stays 0.8.
    x, y, *z = (factor * float(str(side)) for side in image.header.get_zooms()[: len(shape)])
    if not all(0 < side < math.inf for side in (x, y, *z)):
        raise Unusable(f"its header gives a spacing of {(x, y, *z)}")
    size = PixelSize(x, y, unit, depth=z[0] if z else None)
    grid = Grid(shape, "xyz"[: len(shape)], size, image.affine)
    return np.asarray(image.dataobj).reshape(shape), grid


def _slices(tiff: tifffile.TiffFile) -> list[Any]:
    """The series that make up a stack; none in a picture."""
    series = tiff.series[0]
    page = series.keyframe
    if series.shape != page.shape or page.imagedepth > 1:
        return [series]
    # Some programs write each slice as a series of its own.
    slices = [each for each in tiff.series if each.shape == page.shape]
    return slices if len(slices) > 1 else []


def _stack(path: Path) -> Volume:
    with tifffile.TiffFile(path) as tiff:
        first, *others = _slices(tiff)
        _check_shape((1 + len(others), *first.shape) if others else first.shape)
        if first.axes[0] in "CT":
            raise Unusable("its pages are channels or times, and no slices; save one per file")
        values = np.stack([s.asarray() for s in (first, *others)]) if others else first.asarray()
    return values, Grid(values.shape, "zyx", declared_pixel_size(path))


def is_volume(path: Path) -> bool:
    """A file that is damaged passes for a picture, whose reader names the fault."""
    if path.suffix.lower() not in (".tif", ".tiff"):
        return is_nifti(path)
    with contextlib.suppress(Exception), tifffile.TiffFile(path) as tiff:
        return bool(_slices(tiff))
    return False


def read_volume(path: Path) -> Volume:
    try:
        return _nifti(path) if is_nifti(path) else _stack(path)
    except Unusable as error:
        raise FileError(path, str(error)) from error
    except Exception as error:  # Decoders raise all kinds of errors on damaged data.
        raise FileError(path, f"truncated or damaged ({cause_of(error)})") from error
