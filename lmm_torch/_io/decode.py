"""Decode a file to an upright array, by its content and not its name."""

import gzip
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import UnidentifiedImageError

from .common import decode_common
from .decoded import Decoded, Unusable, check_header, upright
from .files import FileError, PathLike, cause_of
from .names import DICOM_MARK, UNREAD, UNREAD_ADVICE
from .tiff import decode_tiff

_GZIP_MARK, _NUMPY_MARK = b"\x1f\x8b", b"\x93NUMPY"
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def _decode_array(file: IO[bytes]) -> Decoded:
    header = (
        np.lib.format.read_array_header_1_0
        if np.lib.format.read_magic(file)[0] == 1
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = header(file)
    is_planar = len(shape) == 3 and shape[0] in (1, 3) and (shape[2] > 4 or shape[2] not in (1, 3))
    if dtype.kind not in "buif" or not (
        len(shape) == 2 or is_planar or shape[2:] in ((1,), (3,), (4,))
    ):
        raise Unusable(f"an array of {dtype} {shape} is no picture; save (H, W) or 3 channels")
    check_header(*shape[is_planar : is_planar + 2][::-1], 1)  # type: ignore[call-arg]
    file.seek(0)
    array = np.load(file, allow_pickle=False)
    array = (
        array.astype(np.uint8) * 255 if dtype.kind == "b" else array.astype(dtype.newbyteorder("="))
    )
    return Decoded(upright(np.moveaxis(array, 0, -1) if is_planar else array))


def _decode(file: Any) -> Decoded:
    head = file.read(132)
    file.seek(0)
    if not head:
        raise Unusable("the file is empty")
    if head.endswith(DICOM_MARK):
        from .dicom import decode_dicom  # pydicom is slow to import, and seldom needed.

        return decode_dicom(file)
    if head.startswith(_TIFF_MARKS):
        return decode_tiff(file)
    return _decode_array(file) if head.startswith(_NUMPY_MARK) else decode_common(file.read())


def decode_file(path: PathLike) -> Decoded:
    # Many raw formats are TIFFs, whose preview would pass for the picture.
    if Path(path).suffix.lower() in UNREAD:
        raise FileError(path, UNREAD_ADVICE)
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
