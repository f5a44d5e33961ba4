"""What every decoder returns."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
MAX_PIXELS = 300_000_000
RANGE_ADVICE = (
    "give the values of black and white as value_range (fit: --data.value_range [LOW,HIGH]; other "
    "commands: --value-range LOW HIGH)"
)


class Unusable(Exception):
    """The file is sound, but not one picture that we take."""


class Decoded(NamedTuple):
    """``pixels`` is upright and ``(H, W, C)``: any number of bands, then perhaps alpha."""

    pixels: Array
    white: int | None = None  # If the file declares it.
    indices: Array | None = None  # (H, W), if the file has a palette that is not all grey.
    lossy: bool = False
    has_alpha: bool = False
    measured: Array | None = None  # In the file's own units, if ``pixels`` are a view of those.
    alpha_is_data: bool = False  # Such as infrared.
    nodata: float | None = None  # The value of pixels that hold no data, if the file declares it.
    valid: Array | None = None  # Bool (H, W), if the file has a mask of the pixels that hold data.
    is_negative: bool = False  # Whether the lowest of ``measured`` is white.

    @property
    def bands(self) -> Array:
        return self.pixels[..., :-1] if self.has_alpha else self.pixels


def holds_data(decoded: Decoded) -> Array | None:
    """Bool ``(H, W)``, or None if all pixels do. One band at the value may be a true colour."""
    if decoded.nodata is None and decoded.valid is None:
        return None
    missing: Any
    if decoded.nodata is None:
        missing = np.zeros(decoded.pixels.shape[:2], bool)
    elif decoded.indices is not None:
        missing = decoded.indices == decoded.nodata
    elif math.isnan(decoded.nodata):
        missing = np.isnan(decoded.bands).any(2)
    elif decoded.pixels.dtype.kind == "f":
        missing = np.isclose(decoded.bands, decoded.nodata, rtol=1e-6, atol=0).all(2)
    else:
        missing = (decoded.bands == decoded.nodata).all(2)
    if decoded.valid is not None:
        missing = missing | ~decoded.valid
    return ~missing if missing.any() else None


def without_gaps(decoded: Decoded, has_data: Array | None) -> Decoded:
    """Pixels with no data become the darkest of the rest, so that they decide no range or depth."""
    if has_data is None or not has_data.any():
        return decoded
    darkest = decoded.pixels[has_data].min(0)
    return decoded._replace(pixels=np.where(has_data[..., None], decoded.pixels, darkest))


def check_header(width: int, height: int, pages: int) -> None:
    if width * height > MAX_PIXELS:
        raise Unusable(f"{width}x{height} is past the limit of {MAX_PIXELS:,} pixels")
    if pages > 1:
        raise Unusable(f"it is a multi-page file of {pages} pages; save one picture per file")


def upright(pixels: Array, orientation: int = 1) -> Array:
    """Apply an EXIF orientation, and give a grey picture its channel axis."""
    pixels = pixels[..., None] if pixels.ndim == 2 else pixels
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels


def through_palette(indices: Array, colours: Array) -> Decoded:
    """``indices`` is ``(H, W)``, and ``colours`` ``(entries, 3)`` in uint8 or uint16."""
    white = int(np.iinfo(colours.dtype).max)
    used = colours[: int(indices.max()) + 1]
    shown = colours if np.ptp(used, axis=1).any() else colours[:, :1]
    return Decoded(shown[indices], white, indices if np.ptp(colours, axis=1).any() else None)
