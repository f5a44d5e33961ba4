"""Decode a file to an upright array, by its content and not its name."""

import base64
import gzip
import io
import json
import re
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
from PIL import UnidentifiedImageError

from .decoded import Decoded, Unusable, check_header, upright
from .files import FileError, PathLike, cause_of
from .names import DICOM_MARK, UNREAD, why_unread
from .pillow import decode_common
from .tiff import decode_tiff

_GZIP_MARK = b"\x1f\x8b"
_MOST_BANDS = 32
_VIDEO_MARK = re.compile(
    rb"....ftyp(isom|iso\d|mp4|qt  |M4V|avc1|3gp|dash)|RIFF....AVI |\x1aE\xdf\xa3", re.DOTALL
)
_JSON_MARK = re.compile(rb'(\xef\xbb\xbf)?\s*{\s*"')


def _is_planar(shape: tuple[int, ...]) -> bool | None:
    """Whether the bands come first, or None if that cannot be told."""
    first, middle, last = shape
    if last in (1, 3) or first in (1, 3):
        return last not in (1, 3)
    if min(first, last) <= _MOST_BANDS and first != last:
        return first < last
    return None if (first == middle) == (middle == last) else middle == last


def _decode_array(file: IO[bytes]) -> Decoded:
    if np.lib.format.read_magic(file)[0] == 1:
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    is_planar = _is_planar(shape) if len(shape) == 3 else False
    if dtype.kind not in "buif" or len(shape) not in (2, 3) or is_planar is None:
        raise Unusable(f"an array of {dtype} {shape} is no picture; save (H, W) or (H, W, bands)")
    height, width = shape[1:] if is_planar else shape[:2]
    check_header(width, height, 1)
    file.seek(0)
    array = np.load(file, allow_pickle=False)
    if dtype.kind == "b":
        array = array.astype(np.uint8) * 255
    else:
        array = array.astype(dtype.newbyteorder("="))
    return Decoded(upright(np.moveaxis(array, 0, -1) if is_planar else array))


def _decode_embedded(file: IO[bytes]) -> Decoded:
    """labelme keeps a copy of the picture in its JSON."""
    encoded = json.load(file).get("imageData")
    if not encoded:
        raise Unusable("it is JSON, and holds no picture as imageData")
    content = base64.b64decode(encoded)
    if imagecodecs.tiff_check(content):
        return decode_tiff(io.BytesIO(content))
    return decode_common(content)


def _decode(file: Any) -> Decoded:
    head = file.read(132)
    file.seek(0)
    if not head:
        raise Unusable("the file is empty")
    if _VIDEO_MARK.match(head):
        raise Unusable(UNREAD[".mp4"])
    if head.endswith(DICOM_MARK):
        from .dicom import decode_dicom  # pydicom is slow to import, and seldom needed.

        return decode_dicom(file)
    if _JSON_MARK.match(head):
        return _decode_embedded(file)
    if imagecodecs.tiff_check(head):
        return decode_tiff(file)
    return (
        _decode_array(file)
        if head.startswith(np.lib.format.MAGIC_PREFIX)
        else decode_common(file.read())
    )


def decode_file(path: PathLike) -> Decoded:
    # Many raw formats are TIFFs, whose preview would pass for the picture.
    if cause := why_unread(Path(path)):
        raise FileError(path, cause)
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise FileError(path, f"cannot be read ({cause_of(error)})") from error
    with file:
        try:
            zipped = file.peek(2).startswith(_GZIP_MARK)
            return _decode(gzip.GzipFile(fileobj=file) if zipped else file)
        except Unusable as error:
            raise FileError(path, str(error)) from error
        except UnidentifiedImageError as error:
            raise FileError(path, "damaged, or in no image format that is read") from error
        except Exception as error:  # Decoders raise all kinds of errors on damaged data.
            raise FileError(path, f"truncated or damaged ({cause_of(error)})") from error
