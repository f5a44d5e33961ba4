"""The size of a pixel, where a file declares one."""

import contextlib
import html
import math
import re
from pathlib import Path
from typing import NamedTuple

import tifffile

# Programs write these dots per inch when they know nothing.
_OF_SCREENS = (1, 72, 96)
# In millimetres. No printer has dots as small as this, which are 5,080 to the inch.
_FINER_THAN_PRINT = 0.005
_MICROMETRES = ("um", "micron", "microns", "\\u00B5m", "\N{GREEK SMALL LETTER MU}m")
# ImageJ takes these over from a file's dots per inch.
_OF_PRINT = {"inch": 25.4, "inches": 25.4, "cm": 10}


class PixelSize(NamedTuple):
    """It is ``doubtful`` if it may be that of a print, or differ from place to place on a map."""

    width: float
    height: float
    unit: str
    doubtful: bool = False


def _by_dots(width: float, height: float) -> PixelSize:
    return PixelSize(width, height, "mm", max(width, height) >= _FINER_THAN_PRINT)


def _in_tiff(tiff: tifffile.TiffFile) -> PixelSize | None:
    page = tiff.pages.first
    scale = page.tags.valueof("ModelPixelScaleTag")
    if scale:
        return PixelSize(scale[0], scale[1], "map units", doubtful=True)
    stated = dict(re.findall(r'PhysicalSize([XY](?:Unit)?)="([^"]+)"', tiff.ome_metadata or ""))
    if {"X", "Y"} <= set(stated):
        x_unit, y_unit = (html.unescape(stated.get(f"{axis}Unit", "µm")) for axis in "XY")
        return (
            PixelSize(float(stated["X"]), float(stated["Y"]), x_unit) if x_unit == y_unit else None
        )
    across, down = page.resolution
    unit = (tiff.imagej_metadata or {}).get("unit")
    if unit in _OF_PRINT:
        return _by_dots(_OF_PRINT[unit] / across, _OF_PRINT[unit] / down)
    if unit and unit not in ("pixel", "pixels"):
        return PixelSize(1 / across, 1 / down, "µm" if unit in _MICROMETRES else str(unit))
    if page.resolutionunit == tifffile.RESUNIT.NONE or across in _OF_SCREENS:
        return None
    across, down = page.get_resolution(tifffile.RESUNIT.MILLIMETER)
    return _by_dots(1 / across, 1 / down)


def _in_file(path: Path) -> PixelSize | None:
    with contextlib.suppress(ValueError, ZeroDivisionError), tifffile.TiffFile(path) as tiff:
        size = _in_tiff(tiff)
        if size and tiff.pages.first.tags.valueof("Orientation", 1) > 4:
            return size._replace(width=size.height, height=size.width)  # It is read upright.
        return size
    import pydicom  # It is slow to import.

    faults = (pydicom.errors.InvalidDicomError, AttributeError, TypeError, ValueError)
    with contextlib.suppress(*faults):
        height, width = pydicom.dcmread(path, stop_before_pixels=True).PixelSpacing
        return PixelSize(float(width), float(height), "mm")
    return None


def declared_pixel_size(path: Path) -> PixelSize | None:
    """That of a TIFF or a DICOM file."""
    size = _in_file(path)
    return size if size and all(0 < side < math.inf for side in size[:2]) else None
