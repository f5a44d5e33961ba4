"""Carry a GeoTIFF's place on the earth over to its mask."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .decoded import Array

# The pixel scale, the tie points, the transformation, three tags of keys, and a sensor model.
_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_NODATA_TAG = 42113


def _value_of(tag: Any, tiff: tifffile.TiffFile) -> Any:
    """Text stays the bytes that it was, which need not be ASCII, and which other tags count."""
    if tag.dtype != tifffile.DATATYPE.ASCII:
        return tag.value
    tiff.filehandle.seek(tag.valueoffset)
    return tiff.filehandle.read(tag.count)


def georeference_of(path: Path) -> list[tuple[Any, ...]]:
    """Its tags, as tifffile writes them; none for any other file."""
    try:
        with tifffile.TiffFile(path) as tiff:
            tags = tiff.pages.first.tags
            if tags.valueof("Orientation", 1) != 1:
                return []  # The mask is upright, so they would not fit it.
            found = [tags[code] for code in _TAGS if code in tags]
            if found and _NODATA_TAG in tags:
                found.append(tags[_NODATA_TAG])
            return [(tag.code, tag.dtype, tag.count, _value_of(tag, tiff), True) for tag in found]
    except tifffile.TiffFileError:
        return []


def encode_geotiff(
    pixels: Array, georeference: list[tuple[Any, ...]], counts: Array | None, nodata: int
) -> bytes:
    """Pixels that do not count become ``nodata``."""
    tags = [tag for tag in georeference if tag[0] != _NODATA_TAG]
    if counts is not None or tags != georeference:
        if counts is not None:
            pixels = np.where(counts, pixels, np.array(nodata, np.min_scalar_type(nodata)))
        tags.append((_NODATA_TAG, "s", 0, str(nodata), True))
    buffer = io.BytesIO()
    tifffile.imwrite(buffer, pixels, compression="zlib", extratags=tags)
    return buffer.getvalue()
