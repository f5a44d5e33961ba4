"""Carry a GeoTIFF's place on the earth over to its mask."""

import io
from pathlib import Path
from typing import Any

import tifffile

from .decoded import Array

# The pixel scale, the tie points, the transformation, three tags of keys, and a sensor model.
_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)


def georeference_of(path: Path) -> list[tuple[Any, ...]]:
    """Its tags, as tifffile writes them; none for any other file."""
    try:
        with tifffile.TiffFile(path) as tiff:
            tags = tiff.pages.first.tags
            if tags.valueof("Orientation", 1) != 1:
                return []  # The mask is upright, so they would not fit it.
            found = [tags[code] for code in _TAGS if code in tags]
            return [(tag.code, tag.dtype, tag.count, tag.value, True) for tag in found]
    except tifffile.TiffFileError:
        return []


def encode_geotiff(pixels: Array, georeference: list[tuple[Any, ...]]) -> bytes:
    buffer = io.BytesIO()
    tifffile.imwrite(buffer, pixels, compression="zlib", extratags=georeference)
    return buffer.getvalue()
