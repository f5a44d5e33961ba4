"""Decode the common formats. Pillow does it, unless it would drop bits."""

import io
import math
import re
import struct
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import imagecodecs
import numpy as np
from PIL import ExifTags, Image

from .decoded import Array, Decoded, check_header, upright
from .files import PathLike

_FORMATS = ("PNG", "JPEG", "GIF", "BMP", "PPM", "WEBP", "AVIF", "JPEG2000")
_SIXTEEN_SIGNIFICANT_BITS = re.compile(rb"\x00\x00\x00[\x01-\x04]sBIT\x10")
_AVIF_DEEP = 0x40
_AVIF_TWELVE_BITS = 0x20
_pillow_limit_lock = threading.Lock()


@contextmanager
def _without_pillow_limit() -> Iterator[None]:
    # Pillow's own limit is a global, and lower than some cameras; ours is checked in its place.
    with _pillow_limit_lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="PIL")
        limit = Image.MAX_IMAGE_PIXELS
        Image.MAX_IMAGE_PIXELS = None
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def _deep_ppm(picture: Any, raw: bytes) -> tuple[Array, int] | None:
    """Pillow would round colours to bytes, and imagecodecs does not read this format."""
    codec, _, offset, arguments = picture.tile[0]
    if codec == "raw":
        return (np.asarray(picture).astype(np.uint16), 65535) if picture.mode == "I" else None
    if picture.mode == "1" or arguments[-1] < 256:
        return None
    shape = (picture.height, picture.width, len(picture.getbands()))
    if codec == "ppm_plain":
        samples = np.array(raw[offset:].split()[: math.prod(shape)], np.uint16)
    else:
        samples = np.frombuffer(raw, ">u2", math.prod(shape), offset).astype(np.uint16)
    return samples.reshape(shape), arguments[-1]


def _deep_png(picture: Any, raw: bytes) -> tuple[Array, int | None] | None:
    _, _, offset, raw_mode = picture.tile[0]
    if ";16" not in raw_mode:
        return None
    # Some cameras store fewer bits as they are, though the format wants them scaled up.
    white = 65535 if _SIXTEEN_SIGNIFICANT_BITS.search(raw, 0, offset) else None
    return imagecodecs.png_decode(raw), white


def _deep_jpeg(raw: bytes) -> Decoded | None:
    """Pillow does not open these at all."""
    at = 2
    orientation = 1
    while raw[:2] == b"\xff\xd8" and raw[at : at + 1] == b"\xff" and len(raw) > at + 9:
        marker = raw[at + 1]
        end = at + 2 + int.from_bytes(raw[at + 2 : at + 4])
        if raw[at + 4 : at + 8] == b"Exif":
            exif = Image.Exif()
            exif.load(raw[at + 4 : end])
            orientation = exif.get(ExifTags.Base.Orientation, 1)
        if 0xC0 <= marker <= 0xC3:
            bits, height, width = struct.unpack_from(">BHH", raw, at + 4)
            if bits == 8:
                return None
            check_header(width, height, 1)
            if b"\xff\xd9" not in raw[end:]:
                raise EOFError("it has no end")
            return Decoded(
                upright(imagecodecs.jpeg8_decode(raw), orientation), 2**bits - 1, None, True
            )
        at = end
    return None


def _deep(picture: Any, raw: bytes) -> tuple[Array, int | None] | None:
    if picture.format == "PPM":
        return _deep_ppm(picture, raw)
    if picture.format == "PNG":
        return _deep_png(picture, raw)
    if picture.format == "JPEG2000":
        bits = (raw[raw.index(b"\xff\x4f\xff\x51") + 42] & 0x7F) + 1
        return (imagecodecs.jpeg2k_decode(raw), 2**bits - 1) if bits > 8 else None
    if picture.format == "AVIF":
        flags = raw[raw.index(b"av1C") + 6]
        if flags & _AVIF_DEEP:
            return imagecodecs.avif_decode(raw), 4095 if flags & _AVIF_TWELVE_BITS else 1023
    return None


def _shown(picture: Any) -> Array:
    """What Pillow decodes: floats, or bytes in grey or colour and perhaps alpha."""
    if picture.mode == "F":
        return np.asarray(picture)
    mode = "L" if picture.mode in ("1", "L", "LA") else "RGB"
    if picture.has_transparency_data:
        mode += "A"
    pixels = np.asarray(picture.convert(mode))
    if picture.mode == "P" and (pixels[..., :3] == pixels[..., :1]).all():
        return pixels[..., ::3]  # One of the three equal colours, and alpha.
    return pixels


def decode_common(raw: bytes) -> Decoded:
    deep_jpeg = _deep_jpeg(raw)
    if deep_jpeg:
        return deep_jpeg
    with _without_pillow_limit(), Image.open(io.BytesIO(raw), formats=_FORMATS) as picture:
        # A camera's JPEG may carry previews as further frames.
        pages = 1 if picture.format == "MPO" else getattr(picture, "n_frames", 1)
        check_header(picture.width, picture.height, pages)
        pixels, white = _deep(picture, raw) or (_shown(picture), None)
        orientation = picture.getexif().get(ExifTags.Base.Orientation, 1)
        indices = None
        if picture.mode == "P" and np.ptp(np.reshape(picture.getpalette() or [], (-1, 3)), 1).any():
            indices = upright(np.asarray(picture), orientation)[..., 0]
        lossy = picture.format in ("JPEG", "MPO", "AVIF")
        pixels = upright(pixels, orientation)
        return Decoded(pixels, white, indices, lossy, pixels.shape[2] in (2, 4))


def orientation_of(path: PathLike) -> int:
    """The EXIF orientation, from the header alone; 1 if there is none, or no header to read."""
    with (
        suppress(Exception),
        _without_pillow_limit(),
        Image.open(path, formats=(*_FORMATS, "TIFF")) as picture,
    ):
        if picture.format != "PNG" or "exif" in picture.info:
            return int(picture.getexif().get(ExifTags.Base.Orientation, 1))
    return 1
