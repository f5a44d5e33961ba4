"""Decode a single-frame DICOM file, through pydicom."""

from typing import IO, Any

import imagecodecs
import numpy as np
import pydicom
from pydicom import encaps, pixels, uid

from .decoded import Array, Decoded, Unusable, check_header, through_palette, upright

_LOSSLESS_JPEGS = {
    **dict.fromkeys((uid.JPEGLossless, uid.JPEGLosslessSV1), "jpegsof3_decode"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls_decode"),
}


def _stored(dataset: Any) -> Array:
    syntax = dataset.file_meta.TransferSyntaxUID
    codec = _LOSSLESS_JPEGS.get(syntax)
    if codec is None and dataset.BitsStored > 8 and syntax.is_compressed:
        is_jpeg = syntax in uid.JPEGTransferSyntaxes
        is_wavelet = syntax in uid.JPEG2000TransferSyntaxes and dataset.SamplesPerPixel == 3
        codec = "jpeg8_decode" if is_jpeg else "jpeg2k_decode" if is_wavelet else None
    if codec is None:
        return pixels.pixel_array(dataset)
    # pydicom would need further packages for these.
    frame = getattr(imagecodecs, codec)(
        next(encaps.generate_frames(dataset.PixelData, number_of_frames=1))
    )
    if syntax in _LOSSLESS_JPEGS and dataset.PhotometricInterpretation.startswith("YBR_FULL"):
        return pixels.convert_color_space(frame, "YBR_FULL", "RGB")
    return frame


def decode_dicom(file: IO[bytes]) -> Decoded:
    dataset = pydicom.dcmread(file)
    if "PixelData" not in dataset:
        raise Unusable("this DICOM file holds no picture")
    check_header(dataset.Columns, dataset.Rows, int(dataset.get("NumberOfFrames") or 1))
    stored, kind, white = (
        _stored(dataset),
        dataset.PhotometricInterpretation,
        2**dataset.BitsStored - 1,
    )
    if kind == "PALETTE COLOR":
        every = np.arange(white + 1, dtype=stored.dtype)[None]
        return through_palette(stored, pixels.apply_color_lut(every, dataset)[0, :, :3])
    if dataset.PixelRepresentation:
        stored = ((stored.astype(np.int64) + (white + 1) // 2) & white).astype(
            f"u{stored.itemsize}"
        )
    lossy = dataset.get("LossyImageCompression") == "01"
    return Decoded(upright(white - stored if kind == "MONOCHROME1" else stored), white, None, lossy)
