"""The size of a pixel, where a file declares one."""

import contextlib
import html
import math
import re
import warnings
from collections.abc import Sequence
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
    depth: float | None = None

    def along(self, axes: str) -> tuple[float, ...]:
        """The spacing of an array whose axes are some of x, y and z."""
        if "z" in axes and self.depth is None:
            raise ValueError("the distance between its slices is unknown; give --pixel-size X,Y,Z")
        sides = {"x": self.width, "y": self.height, "z": self.depth or 0}
        return tuple(sides[axis] for axis in axes)


IN_PIXELS = PixelSize(1, 1, "px", depth=1)


def given_size(sides: Sequence[float] | None) -> PixelSize | None:
    """That of ``--pixel-size``."""
    if sides is None:
        return None
    if len(sides) > 3 or not all(0 < side < math.inf for side in sides):
        raise ValueError("--pixel-size must be a positive number, or one for each axis")
    width, height, *depth = [*sides] * 3 if len(sides) == 1 else sides
    return PixelSize(width, height, "given", depth=depth[0] if depth else None)


def trusted(declared: PixelSize | None) -> PixelSize:
    """The size to measure in, if none was given."""
    if declared and declared.doubtful:
        width, height, unit, *_ = declared
        size = f"{width:g}" if width == height else f"{width:g},{height:g}"
        warnings.warn(
            f"its pixel size of {size} {unit} may be that of a print or a map, so the tables "
            f"are in pixels; to measure in that unit, give --pixel-size {size}",
            stacklevel=1,
        )
    return declared if declared and not declared.doubtful else IN_PIXELS


def _by_dots(width: float, height: float) -> PixelSize:
    return PixelSize(width, height, "mm", max(width, height) >= _FINER_THAN_PRINT)


def _in_tiff(tiff: tifffile.TiffFile) -> PixelSize | None:
    page = tiff.pages.first
    scale = page.tags.valueof("ModelPixelScaleTag")
    if scale:
        return PixelSize(scale[0], scale[1], "map units", doubtful=True)
    stated = dict(re.findall(r'PhysicalSize([XYZ](?:Unit)?)="([^"]+)"', tiff.ome_metadata or ""))
    if {"X", "Y"} <= set(stated):
        x_unit, y_unit, z_unit = (html.unescape(stated.get(f"{axis}Unit", "µm")) for axis in "XYZ")
        depth = float(stated["Z"]) if "Z" in stated and z_unit == x_unit else None
        size = PixelSize(float(stated["X"]), float(stated["Y"]), x_unit, depth=depth)
        return size if x_unit == y_unit else None
    across, down = page.resolution
    imagej = tiff.imagej_metadata or {}
    unit = imagej.get("unit")
    if unit in _OF_PRINT:
        return _by_dots(_OF_PRINT[unit] / across, _OF_PRINT[unit] / down)
    if unit and unit not in ("pixel", "pixels"):
        name = "µm" if unit in _MICROMETRES else str(unit)
        # ImageJ leaves out a spacing of 1.
        depth = abs(float(imagej.get("spacing", 1))) if imagej.get("zunit", unit) == unit else 0
        return PixelSize(1 / across, 1 / down, name, depth=depth or None)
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
