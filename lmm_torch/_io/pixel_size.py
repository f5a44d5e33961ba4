"""The size of a pixel, where a file declares one."""

import contextlib
import re
from pathlib import Path
from typing import NamedTuple

import tifffile

# Programs write these dots per inch when they know nothing.
_OF_SCREENS = (1, 72, 96)


class PixelSize(NamedTuple):
    width: float
    height: float
    unit: str


def _in_tiff(tiff: tifffile.TiffFile) -> PixelSize | None:
    page = tiff.pages.first
    scale = page.tags.valueof("ModelPixelScaleTag")
    if scale:
        return PixelSize(scale[0], scale[1], "map units")
    stated = dict(re.findall(r'PhysicalSize(X|Y|XUnit)="([^"]+)"', tiff.ome_metadata or ""))
    if {"X", "Y"} <= set(stated):
        return PixelSize(float(stated["X"]), float(stated["Y"]), stated.get("XUnit", "µm"))
    across, down = page.resolution
    unit = (tiff.imagej_metadata or {}).get("unit")
    if unit:
        return PixelSize(1 / across, 1 / down, unit)
    if page.resolutionunit == tifffile.RESUNIT.NONE or across in _OF_SCREENS:
        return None
    across, down = page.get_resolution(tifffile.RESUNIT.MILLIMETER)
    return PixelSize(1 / across, 1 / down, "mm")


def declared_pixel_size(path: Path) -> PixelSize | None:
    """That of a TIFF or a DICOM file."""
    with contextlib.suppress(ValueError, ZeroDivisionError), tifffile.TiffFile(path) as tiff:
        return _in_tiff(tiff)
    import pydicom  # It is slow to import.

    with contextlib.suppress(pydicom.errors.InvalidDicomError, AttributeError, TypeError):
        height, width = pydicom.dcmread(path, stop_before_pixels=True).PixelSpacing
        return PixelSize(float(width), float(height), "mm")
    return None
