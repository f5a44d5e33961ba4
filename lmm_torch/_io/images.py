"""Read and write images."""

import contextlib
import io
import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from .._images import check_picture
from .classes import Classes
from .decode import decode_file
from .decoded import RANGE_ADVICE, Decoded, holds_data, without_gaps
from .files import FileError, PathLike, write_file
from .names import SUFFIXES


def is_undeclared(decoded: Decoded) -> bool:
    return (
        decoded.white is None and decoded.pixels.dtype.kind in "ui" and decoded.pixels.itemsize > 1
    )


class SharedBits:
    """One scale for a whole set, so that no pixel's value depends on those around it.

    ``paths`` gives the files, which are looked through only once one of them needs it.
    """

    def __init__(self, paths: Callable[[], Iterable[PathLike]]) -> None:
        self.paths = paths
        self.known: int | None = None

    @property
    def bits(self) -> int:
        self.known = self.known or self._settle()
        return self.known

    def _settle(self) -> int:
        top = 0
        for path in self.paths():
            with contextlib.suppress(FileError):
                decoded = decode_file(path)
                decoded = without_gaps(decoded, holds_data(decoded))
                if is_undeclared(decoded):
                    top = max(top, int(decoded.bands.max()))
            if top >= 4096:
                return 16
        return 8 if top < 256 else 12


class ModelBits(SharedBits):
    """The scale of a model's training, or None if it met no such file."""

    def __init__(self, known: int | None) -> None:
        super().__init__(tuple)
        self.known = known

    @property
    def bits(self) -> int:
        return self.known or 16


Bits = int | SharedBits | None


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


_UNDERSHOOT = -128


def _opaque(decoded: Decoded) -> NDArray[Any]:
    """Drop alpha. What is fully transparent has no real colour, so it becomes black."""
    if not decoded.has_alpha or decoded.alpha_is_data:
        return decoded.bands
    return np.where(decoded.pixels[..., -1:] > 0, decoded.bands, 0)


def _stretched(values: NDArray[Any], value_range: Sequence[float], path: PathLike) -> NDArray[Any]:
    if len(value_range) != 2 or not -math.inf < value_range[0] < value_range[1] < math.inf:
        raise ValueError(f"value_range must be two rising numbers, got {value_range!r}")
    if np.isnan(values).any():
        raise FileError(path, "it holds NaN; fill those pixels in, and mask them")
    low, high = map(float, value_range)
    return ((values - low) / (high - low)).clip(0, 1).astype(np.float32)


def _from_floats(pixels: NDArray[Any], path: PathLike) -> NDArray[Any]:
    if not 0 <= pixels.min() <= pixels.max() <= 1:
        raise FileError(path, f"float pixels must lie in [0, 1]; or else {RANGE_ADVICE}")
    return pixels.astype(np.float32)


def _white(decoded: Decoded, top: int, bits: Bits, path: PathLike) -> int:
    if bits is not None and not isinstance(bits, SharedBits) and decoded.pixels.itemsize > 1:
        return 2 ** int(bits) - 1
    if not is_undeclared(decoded):
        return decoded.white or 255
    if isinstance(bits, ModelBits) and bits.known is None and 0 < top < 256:
        raise FileError(
            path,
            f"it declares no depth, and no value exceeds {top}; give --bits 8, or --bits 16 if it "
            "is that dark",
        )
    return 2 ** (bits.bits if isinstance(bits, SharedBits) else 16) - 1


def _without_undershoot(pixels: NDArray[Any]) -> NDArray[Any]:
    """Subtracting a dark frame leaves a few pixels just below black. More are no light."""
    if pixels.dtype.kind == "i" and _UNDERSHOOT <= pixels.min() < 0 and (pixels < 0).mean() < 0.05:
        return pixels.clip(min=0)
    return pixels


def _from_integers(
    pixels: NDArray[Any], decoded: Decoded, bits: Bits, path: PathLike
) -> NDArray[Any]:
    """As uint8 or uint16, stretched so that white is the highest value of that type."""
    if pixels.dtype == np.int8:
        # Signed bytes have black at their most negative value.
        pixels = (pixels.astype(np.int16) + 128).astype(np.uint8)
        decoded = Decoded(pixels, 255)
    pixels = _without_undershoot(pixels)
    low = int(pixels.min())
    top = int(pixels.max())
    white = _white(decoded, top, bits, path)
    full = np.iinfo("u1" if pixels.itemsize == 1 else "u2")
    if low < 0 or top > white or white > full.max:
        limit = min(white, full.max)
        advice = RANGE_ADVICE
        if isinstance(bits, ModelBits) and is_undeclared(decoded) and 0 <= low <= top <= full.max:
            advice = f"the model was trained on {bits.bits} bits; for others give --bits"
        raise FileError(path, f"pixels must lie in [0, {limit}], but reach {low}, {top}; {advice}")
    if white == full.max and pixels.dtype == full.dtype:
        return pixels
    stretched = np.rint(np.arange(white + 1) * (full.max / white)).astype(full.dtype)
    return stretched[pixels]


def read_image(
    path: PathLike,
    bits: Bits = None,
    *,
    value_range: Sequence[float] | None = None,
    keep_alpha: bool | None = None,
) -> Tensor:
    """Read an upright image ``(bands, H, W)``: uint8, uint16, or float32 in ``[0, 1]``.

    Args:
        path: a file in any format of the manual's page on files.
        bits: how many bits of a 16-bit file hold data, which are stretched to the full range with
            none lost; 16 keeps the stored numbers. By default the file's own declaration decides.
            Without one, the stored numbers are kept.
        value_range: the values that are black and white, in the file's own units. The result is
            then float32, and what lies beyond them is clipped.
        keep_alpha: take an alpha channel as one more band. By default, only one of a TIFF that is
            no transparency but data, such as infrared.

    Returns:
        The image, ``(bands, H, W)``.

    Raises:
        ValueError: if ``bits`` or ``value_range`` is invalid.
        FileError: if the file is damaged, has several pages, exceeds ``MAX_PIXELS``, or its range
            of values is unclear.

    Examples:
        >>> data.read_image("photo.png").shape
        torch.Size([3, 200, 200])
    """
    return read_with_gaps(path, bits, value_range=value_range, keep_alpha=keep_alpha)[0]


def read_with_gaps(
    path: PathLike,
    bits: Bits = None,
    *,
    value_range: Sequence[float] | None = None,
    keep_alpha: bool | None = None,
) -> tuple[Tensor, Tensor | None]:
    """``read_image``, and which pixels hold data, if a TIFF says that some do not."""
    if not isinstance(bits, SharedBits) and bits is not None and bits not in range(1, 17):
        raise ValueError(f"bits must be None or 1 to 16, got {bits!r}")
    decoded = decode_file(path)
    has_data = holds_data(decoded)
    if has_data is not None and not has_data.any():
        raise FileError(path, "all its pixels have its nodata value")
    decoded = without_gaps(decoded, has_data)
    if keep_alpha is None:
        keep_alpha = decoded.alpha_is_data
    pixels = decoded.pixels if keep_alpha else _opaque(decoded)
    if value_range is not None:
        values = pixels if decoded.measured is None else decoded.measured
        pixels = _stretched(values, value_range, path)
        pixels = 1 - pixels if decoded.is_negative else pixels
    if pixels.dtype.kind == "f":
        pixels = _from_floats(pixels, path)
    else:
        pixels = _from_integers(pixels, decoded, bits, path)
    image = torch.from_numpy(np.array(pixels.transpose(2, 0, 1), order="C"))
    return image, None if has_data is None else torch.from_numpy(has_data)


def write_image(image: Tensor, path: PathLike) -> None:
    """Write ``(H, W)``, ``(1, H, W)`` or ``(3, H, W)`` in the suffix's format, whole or not at all.

    Any format takes bool and uint8, PNG and TIFF take uint16, and TIFF takes floats.

    Args:
        image: the picture or the mask.
        path: the file, whose suffix names the format.

    Raises:
        FileError: if that format cannot hold the dtype, or the file cannot be written.

    Examples:
        >>> data.write_image(torch.eye(2).bool(), "mask.png")
        >>> data.read_image("mask.png").tolist()
        [[[255, 0], [0, 255]]]
    """
    write_file(path, encode_image(image, path))
