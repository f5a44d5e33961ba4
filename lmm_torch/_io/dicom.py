"""Decode a single-frame DICOM file, through pydicom."""

from typing import IO, Any

import imagecodecs
import numpy as np
import pydicom
from pydicom import encaps, pixels, uid

from .decoded import Array, Decoded, Unusable, check_header, through_palette, upright

_HIGH_THROUGHPUT = (uid.HTJ2K, uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL)
_LOSSLESS_JPEGS = {
    **dict.fromkeys((uid.JPEGLossless, uid.JPEGLosslessSV1), "jpegsof3_decode"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls_decode"),
}


def _codec_for(dataset: Any) -> str | None:
    """The function of imagecodecs for a compression that pydicom cannot decode alone."""
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax in _HIGH_THROUGHPUT:
        return "jpeg2k_decode"
    if syntax in _LOSSLESS_JPEGS:
        return _LOSSLESS_JPEGS[syntax]
    if dataset.BitsStored <= 8:
        return None
    if syntax in uid.JPEGTransferSyntaxes:
        return "jpeg8_decode"
    if syntax in uid.JPEG2000TransferSyntaxes and dataset.SamplesPerPixel == 3:
        return "jpeg2k_decode"
    return None


def _stored(dataset: Any) -> Array:
    syntax = dataset.file_meta.TransferSyntaxUID
    codec = _codec_for(dataset)
    if codec is None:
        return pixels.pixel_array(dataset)
    encoded = next(encaps.generate_frames(dataset.PixelData, number_of_frames=1))
    frame = getattr(imagecodecs, codec)(encoded)
    if syntax in _LOSSLESS_JPEGS and dataset.PhotometricInterpretation.startswith("YBR_FULL"):
        return pixels.convert_color_space(frame, "YBR_FULL", "RGB")
    if dataset.PixelRepresentation and frame.dtype.kind == "u":
        half = 2 ** (dataset.BitsStored - 1)
        return ((frame.astype(np.int32) + half) % (2 * half)) - half
    return frame


def _through_table(values: Array, table: Any, dataset: Any) -> Array:
    """From 0 to 1. pydicom would wrap the index round in a table of bytes."""
    count, first, bits = table.LUTDescriptor
    count = count or 2**16
    entries = table.LUTData
    if isinstance(entries, bytes):
        word = "<u2" if dataset.file_meta.TransferSyntaxUID.is_little_endian else ">u2"
        entries = np.frombuffer(entries, word if len(entries) >= 2 * count else "u1")
    places = (values.round() - first).clip(0, count - 1).astype(np.int64)
    return np.ravel(entries)[places] / (2**bits - 1)


def _whole_range(stored: Array, dataset: Any) -> tuple[Array, int]:
    """With no window, all that the file could store is shown. It also gives the level of white."""
    bits = dataset.BitsStored
    if dataset.PixelRepresentation:
        # No picture fills 32 bits. One that needs more than 16 is refused for its range.
        bits = min(bits, 16)
        stored = stored.astype(np.int64) + 2 ** (bits - 1)
        if 0 <= stored.min() <= stored.max() < 2**16:
            stored = stored.astype(np.uint16)
    white = 2**bits - 1
    return white - stored if (dataset.get("RescaleSlope") or 1) < 0 else stored, white


def _windowed(measured: Array, dataset: Any) -> Array | None:
    """From 0 to 1, by the first window that the file declares (DICOM PS3.3, C.11.2), if any."""
    if dataset.get("VOILUTSequence"):
        return _through_table(measured, dataset.VOILUTSequence[0], dataset)
    if dataset.get("WindowWidth") and dataset.get("WindowCenter") is not None:
        centre, width = (float(np.ravel(x)[0]) for x in (dataset.WindowCenter, dataset.WindowWidth))
        shape = dataset.get("VOILUTFunction") or "LINEAR"
        if shape == "SIGMOID":
            return (1 + np.tanh(2 * (measured - centre) / width)) / 2
        if shape == "LINEAR":
            centre = centre - 0.5
            width = max(width - 1, 1e-6)
        return ((measured - centre) / width + 0.5).clip(0, 1)
    return None


def decode_dicom(file: IO[bytes]) -> Decoded:
    dataset = pydicom.dcmread(file)
    if "PixelData" not in dataset:
        raise Unusable("this DICOM file holds no picture")
    check_header(dataset.Columns, dataset.Rows, int(dataset.get("NumberOfFrames") or 1))
    stored = _stored(dataset)
    kind = dataset.PhotometricInterpretation
    white = 2**dataset.BitsStored - 1
    if kind == "PALETTE COLOR":
        every = np.arange(white + 1, dtype=stored.dtype)[None]
        return through_palette(stored, pixels.apply_color_lut(every, dataset)[0, :, :3])
    lossy = dataset.get("LossyImageCompression") == "01"
    measured = None
    if stored.ndim == 2:
        measured = upright(pixels.apply_modality_lut(stored, dataset))
        windowed = _windowed(measured.astype(np.float64), dataset)
        if windowed is None and dataset.get("ModalityLUTSequence"):
            windowed = measured / (2 ** dataset.ModalityLUTSequence[0].LUTDescriptor[2] - 1)
        if windowed is not None:
            stored = (windowed * 65535).round().astype(np.uint16)
            white = 65535
        else:
            stored, white = _whole_range(stored, dataset)
    is_negative = kind == "MONOCHROME1"
    shown = upright(white - stored if is_negative else stored)
    return Decoded(shown, white, None, lossy, measured=measured, is_negative=is_negative)
