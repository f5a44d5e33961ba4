"""Encode a picture in the format that a suffix names."""

import io
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
import torch
from PIL import Image
from torch import Tensor

from .._images import check_picture
from .classes import Classes
from .files import FileError, PathLike
from .names import SUFFIXES

_PNG_HEADER = 33


def _all_bits_count(channels: int) -> bytes:
    chunk = b"sBIT" + bytes([16] * channels)
    return channels.to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4)


def encode_image(image: Tensor, path: PathLike) -> bytes:
    """The bytes of the file that ``write_image`` would write."""
    image = image[None] if image.dim() == 2 else image
    check_picture(image, batched=False)
    if image.dtype == torch.bool:
        image = image.to(torch.uint8) * 255
    pixels = image.detach().cpu().numpy().transpose(1, 2, 0)
    pixels = pixels[..., 0] if len(image) == 1 else pixels
    # ascontiguousarray would keep the odd strides of a single pixel, which the encoder refuses.
    pixels = pixels.ravel().reshape(pixels.shape)
    suffix = Path(path).suffix.lower()
    buffer = io.BytesIO()
    # A 16-bit file says that it is one, or a dark picture would be taken for 12 bits.
    is_deep = pixels.dtype == np.uint16
    if suffix in (".tif", ".tiff"):
        colour = "rgb" if len(image) == 3 else "minisblack"
        white = ("MaxSampleValue", "H", len(image), (65535,) * len(image), True)
        tags = [white] if is_deep else []
        tifffile.imwrite(buffer, pixels, photometric=colour, compression="zlib", extratags=tags)
    elif suffix == ".png" and pixels.dtype in (np.uint8, np.uint16):
        png = bytes(imagecodecs.png_encode(pixels, level=1))
        depth = _all_bits_count(len(image)) if is_deep else b""
        buffer.write(png[:_PNG_HEADER] + depth + png[_PNG_HEADER:])
    elif suffix in SUFFIXES and pixels.dtype == np.uint8:
        Image.fromarray(pixels).save(buffer, Image.registered_extensions()[suffix])
    else:
        advice = "use .png" if pixels.dtype in (np.uint8, np.uint16) else "use .tif, or give uint8"
        raise FileError(path, f"cannot store {pixels.dtype} as {suffix or 'no suffix'}; {advice}")
    return buffer.getvalue()


def encode_classes(numbers: Tensor, classes: Classes) -> bytes:
    """Class numbers ``(H, W)`` as a palette PNG; past 256 classes, as a 16-bit one."""
    stored = stored_mask(numbers, classes)
    if stored.dtype != torch.uint8:
        return encode_image(stored, "classes.png")
    colours = np.zeros((max(classes.mask_values) + 1, 3), np.uint8)
    colours[classes.mask_values] = classes.palette
    picture = Image.fromarray(stored.numpy())
    buffer = io.BytesIO()
    picture.putpalette(colours.tobytes())
    picture.save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()


def stored_mask(mask: Tensor, classes: Classes) -> Tensor:
    """As the whole numbers of a file: black and white, or ``Classes.mask_values``."""
    if mask.dtype == torch.bool:
        return mask.cpu().to(torch.uint8) * 255
    if len(classes) > 256:
        return mask.cpu().to(torch.uint16)
    return torch.tensor(classes.mask_values, dtype=torch.uint8)[mask.cpu()]
